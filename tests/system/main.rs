//! The real programs on test hosts, seen from outside. `make test` runs these as root, and runs those
//! with `ipvs::` in their names under a kernel that has IPVS.

#[path = "../lab/mod.rs"]
mod lab;

/// Makes two tests of each function that takes a `Farm`.
macro_rules! on_both_back_ends {
    ($($name:ident,)*) => {
        on_both_back_ends!(nftables: $($name)*);
        on_both_back_ends!(ipvs: $($name)*);
    };
    ($dataplane:ident: $($name:ident)*) => {
        mod $dataplane {$(
            #[test]
            fn $name() {
                super::$name(crate::balancing::Farm::new(stringify!($dataplane)));
            }
        )*}
    };
}

mod alerts;
mod balancing;
mod bfd;
mod checks;
mod control;
mod directors;
mod ecmp;
mod election;
mod faults;
mod files;
mod guard;
mod handover;
mod holdings;
mod installing;
mod interop;
mod ipvs;
mod launching;
mod links;
mod namespaces;
mod nftables;
mod oddities;
mod ownership;
mod packages;
mod platforms;
mod pools;
mod problems;
mod recovery;
mod reloading;
mod scripts;
mod signing;
mod snmp;
mod stalls;
mod tracking;
mod tuning;
mod upgrading;
mod vmacs;

/// What nearly every test uses.
mod prelude {
    pub use nix::sys::signal::Signal::*;

    pub use crate::lab::daemon::*;
    pub use crate::lab::servers::*;
    pub use crate::lab::*;

    /// A host with eth0, alone on its LAN.
    pub fn lone() -> (Lab, Host) {
        let lab = Lab::new();
        let host = lab.host("a", &["192.0.2.1/24 2001:db8::1/64"]);
        (lab, host)
    }

    /// Starts the pair, and returns once `a` is master and `b` has heard it.
    pub fn settled(pair: &Pair, first: &str, second: &str) -> (Daemon, Daemon) {
        let one = pair.a.start(first);
        pair.a.reaches("A", "MASTER");
        let two = pair.b.start(second);
        eventually("b hears a", || pair.b.instance("A")["master"]["local"] == false);
        (one, two)
    }

    /// `/run/note` appends its arguments to `/run/notes`.
    pub fn notebook(host: &Host) {
        host.script("/run/note", "echo \"$*\" >>/run/notes");
    }

    #[track_caller]
    pub fn assert_has(text: &str, words: &str) {
        assert!(text.contains(words), "{words:?} is not in:\n{text}");
    }
}
