# See README.md. The targets that need root use sudo by themselves.

PREFIX ?= /usr/local
DESTDIR ?=
CARGO ?= cargo
CARGO_FLAGS ?=
CARGO_TARGET_DIR ?= target
TARGET ?= $$(rustc -vV | sed -n 's/^host: //p')
RELEASE = $(CARGO_TARGET_DIR)/release

UNITS = $(DESTDIR)$(PREFIX)/lib/systemd/system
INSTALL = DESTDIR='$(DESTDIR)' PREFIX='$(PREFIX)' RELEASE='$(RELEASE)' UNITS='$(UNITS)' etc/install

SETUP = tests/tools/setup
ISOLATED = $(CARGO) --config 'target."cfg(all())".runner="tests/tools/isolated"'
SCRIPTS = tests/tools/* etc/cross etc/lean-flags etc/install etc/init/keepalived etc/debian/build etc/debian/post* etc/debian/prerm etc/completion/*
COMPARED_WITH_IPVS = behaviour::ipvs::$(ONLY) meaning::ipvs::$(ONLY)
PAGES = man/keepalived.8 man/keepalivedctl.8 man/keepalived.conf.5 man/genhash.1

.PHONY: all demo test system-test test-packages ipvs-test compare lint soak fuzz bench lean static ports install uninstall deb

all:
	$(CARGO) build --release --locked $(CARGO_FLAGS)

demo:
	$(SETUP) build lab
	$(ISOLATED) test --locked --quiet --test demo

test:
	$(SETUP) build lab test
	$(CARGO) test --locked
	$(MAKE) system-test
	$(MAKE) compare ONLY=quick

# ONLY=word runs the system tests that have the word in their names.
# A guest kernel uses one core, so the packages are built beside it.
system-test:
	[ -e /proc/net/ip_vs ] || $(SETUP) qemu
	$(CARGO) test --locked --no-run --test system
	tests/tools/released
	$(MAKE) -j2 test-packages ipvs-test
	$(ISOLATED) test --locked --test system -- --test-threads 8 --skip ipvs:: $(ONLY)

test-packages:
	nice -n 19 $(MAKE) all
	nice -n 19 tests/tools/packages

ipvs-test:
	IPVS=1 $(ISOLATED) test --locked --test system -- --test-threads 3 --skip nft_and_ipvs:: ipvs::$(ONLY)
	IPVS=with-nftables $(ISOLATED) test --locked --test system -- --test-threads 2 nft_and_ipvs::$(ONLY)

# Runs Debian's keepalived beside this daemon. ONLY=word selects tests. COMPARE_FILES names folders of further
# configurations for ONLY=given.
compare:
	$(SETUP) build lab test
	$(CARGO) test --locked --no-run --test compare
	$(ISOLATED) test --locked --test compare -- --test-threads 4 --skip ipvs:: $(ONLY)
	IPVS=1 $(ISOLATED) test --locked --test compare -- --test-threads 2 $(COMPARED_WITH_IPVS)

lint:
	$(SETUP) build lint
	$(CARGO) fmt --check
	$(CARGO) clippy --locked --all-targets -- -D warnings
	$(CARGO) clippy --locked --test '*' -- -D warnings
	$(CARGO) check --locked
	$(CARGO) clippy --locked --no-default-features -- -D warnings
	mandoc -T lint -W warning $(PAGES)
	! for page in $(PAGES); do groff -mandoc -Tutf8 -ww $$page 2>&1; done | grep -E '^(troff|mdoc)|’’'
	shellcheck $(SCRIPTS) etc/init/openrc etc/init/procd

# SOAK_SECONDS and SOAK_SEED set the length and the faults.
soak:
	$(SETUP) build lab
	$(ISOLATED) test --locked --quiet --release --test soak

# FUZZ_SECONDS is the time for each target.
fuzz:
	$(SETUP) build
	tests/tools/fuzz

# ONLY=word runs the benchmarks that have the word in their names. BENCH_ROUNDS is 3 by default.
bench: lean
	$(SETUP) build lab test bench qemu
	$(ISOLATED) bench --locked --quiet --bench side_by_side -- native $(ONLY)
	IPVS=1 $(ISOLATED) bench --locked --quiet --bench side_by_side -- guest $(ONLY)
	IPVS=with-nftables $(ISOLATED) bench --locked --quiet --bench side_by_side -- qemu $(ONLY)

# With no TLS, mail or PCRE, in target/lean/release. The linker must be GNU ld or lld.
lean:
	for program in keepalived keepalivedctl genhash; do \
		$(CARGO) rustc --release --locked --no-default-features --target-dir target/lean --bin $$program \
			--config "build.rustflags = ['--cfg', 'sha2_backend_soft=\"compact\"']" \
			-- $$(etc/lean-flags) || exit; \
	done

# The same, linked statically, in target/static/TARGET/release. LINKER names the target's C compiler.
static:
	etc/cross $(TARGET) build --release

# ONLY=TARGET tries one.
ports:
	$(SETUP) build lab test ports
	tests/tools/released
	tests/tools/ports $(ONLY)

# This builds only if there is no binary yet, so that `sudo make install` needs no cargo.
install:
	test -x $(RELEASE)/keepalived || $(MAKE) all
	$(INSTALL) put

uninstall:
	$(INSTALL) remove

deb: all
	etc/debian/build
