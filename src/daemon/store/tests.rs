use std::os::unix::fs::{PermissionsExt, symlink};

use super::*;
use crate::model::holding::LinkAddress;
use crate::model::pool::Admin;
use crate::model::record::{Balancing, Owned, Setting};
use crate::model::vrrp::State;
use crate::plan::Accepted;
use crate::sys::ip::Prefix;
use crate::sys::ipvs::ServiceKey;
use crate::sys::link::{Assigned, Link};

fn released(name: &str) -> Vec<u8> {
    fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored/format-1").join(name)).unwrap()
}

fn options() -> Options {
    Options::parse(vec!["-f".into(), "/run/keepalived.conf".into()], "/".into()).unwrap()
}

/// The host that wrote the released files, with the two VIPs of its address owner.
fn released_kernel() -> monitor::Snapshot {
    let listing = String::from_utf8(released("links")).unwrap();
    let names: Vec<&str> = listing.lines().map(|line| line.split(": ").nth(1).unwrap()).collect();
    let index_of =
        |name: &str| names.iter().position(|listed| listed.split('@').next() == Some(name)).map(|at| at as u32 + 1);
    let link = |listed: &&str| {
        let (name, base) = listed.split_once('@').unwrap_or((listed, ""));
        let index = index_of(name).unwrap();
        Link {
            index,
            name: name.into(),
            enabled: true,
            up: true,
            mac: None,
            mtu: 1500,
            group: 0,
            macvlan_of: index_of(base),
            macvlan_mode: None,
            ..Link::default()
        }
    };
    let address = |(ip, length): (&str, u8)| {
        let prefix = Prefix { ip: ip.parse().unwrap(), length };
        Assigned { link: 3, prefix, usable: true, secondary: false, permanent: true }
    };
    let addresses = [("198.51.100.1", 24), ("198.51.100.100", 32)].map(address).into();
    monitor::Snapshot { links: names.iter().map(link).collect(), addresses }
}

fn released_config() -> Accepted {
    let Ok(StoredConfig::Reparsed(old)) = decode_config(&released("config"), &options()) else {
        panic!("it is not read")
    };
    old
}

fn released_record() -> Record {
    decode_record(&released("ledger"), Some(&released_config().config), &released_kernel()).unwrap()
}

fn encoded(format: u32, content: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    file::encode(format, content, &mut bytes).unwrap();
    bytes
}

#[test]
fn the_released_config_is_read_whole() {
    let config = released_config().config;
    let names: Vec<&str> = config.instances.iter().map(|spec| &*spec.name).collect();
    assert_eq!(names, ["A", "SIX", "MAC", "YIELDED", "OLD", "OWNER", "INSIDE"]);
    assert_eq!((config.servers.len(), config.trackers.len(), config.statics.addresses.len()), (2, 2, 3));
}

#[test]
fn the_released_state_is_read_whole_and_written_back_the_same() {
    let memory = decode_memory(&released("state")).unwrap();
    assert_eq!((memory.instances["A"].state, memory.instances["YIELDED"].yielded), (State::Master, true));
    assert_eq!(memory.services["192.0.2.100:80/tcp"].orders[&"127.0.0.1:81".parse().unwrap()], Admin::Drained);
    let as_json = |bytes: &[u8]| serde_json::from_slice::<serde_json::Value>(bytes).unwrap();
    assert_eq!(as_json(&encoded(STATE_FORMAT, &memory)), as_json(&released("state")));
}

#[test]
#[cfg_attr(target_endian = "big", ignore = "the released ledger holds a little-endian host's netlink messages")]
fn the_released_ledger_is_read_whole() {
    let record = released_record();
    let ledger: serde_json::Value = serde_json::from_slice(&released("ledger")).unwrap();
    let descriptions = ledger["entries"].as_object().unwrap().keys();
    assert_eq!(record.owned.len(), descriptions.len());
    for description in descriptions.filter(|description| !description.starts_with("sysctl")) {
        let without_digest = description.split(" (").next().unwrap();
        assert!(record.owned.iter().any(|entry| entry.to_string() == without_digest), "{description}");
    }
    assert!(record.owned.contains(&Owned::Vmac { name: "vrrp1.53".into(), base: 3 }));
    assert!(record.owned.contains(&Owned::Setting(Setting {
        link: Some(2),
        name: "arp_announce".into(),
        value: 2,
        was: 0
    })));
    let own = LinkAddress { link: 3, ip: "198.51.100.1".parse().unwrap() };
    assert_eq!(record.host_addresses, [own].into_iter().collect());
}

#[test]
fn the_other_entries_of_a_released_ledger_are_read_too() {
    let ledger = br#"{"format":1,"entries":{"a":{"service":"[2001:db8::1]:80/tcp"},"b":{"service":"fwmark:7/IPv6"},
        "c":{"sync_daemon":true},"d":{"sysctl":"ipv4/vs/expire_nodest_conn","value":"0"},
        "the administrator's":{"sysctl":"ipv4/conf/eth0/arp_ignore","value":"2"}}}"#;
    let service = |key| Owned::Balancer(Balancing::Service(ServiceKey::parse(key).unwrap()));
    let expected = [
        service("[2001:db8::1]:80/tcp"),
        service("fwmark:7/IPv6"),
        Owned::Balancer(Balancing::SyncDaemon(Default::default())),
        Owned::Setting(Setting { link: None, name: "ipv4/vs/expire_nodest_conn".into(), value: 1, was: 0 }),
    ];
    assert_eq!(decode_record(ledger, None, &released_kernel()).unwrap().owned, expected.into_iter().collect());
}

#[test]
#[cfg_attr(target_endian = "big", ignore = "it starts from the released ledger")]
fn what_is_written_is_read_back_the_same() {
    use std::os::unix::ffi::OsStrExt;
    let mut record = released_record();
    record.owned.insert(Owned::Fifo(std::ffi::OsStr::from_bytes(b"/run/\xff").into()));
    let bytes = encoded(LEDGER_FORMAT, &record);
    assert_eq!(decode_record(&bytes, None, &Default::default()).unwrap(), record);
    let bytes = encoded(CONFIG_FORMAT, &released_config());
    assert!(matches!(decode_config(&bytes, &options()), Ok(StoredConfig::Resolved(read)) if read == released_config()));
}

#[test]
fn a_file_that_cannot_be_used_says_why() {
    let why = |bytes: &[u8]| decode_memory(bytes).unwrap_err().to_string();
    assert_eq!(why(br#"{"format":9}"#), "has format 9, from a newer release");
    assert_eq!(why(br#"{"format":1,"instances":"secret"}"#), "is damaged");
    assert_eq!(why(&released("state")[..100]), "is damaged");
}

#[test]
fn a_file_that_others_can_write_or_a_link_is_set_aside() {
    let folder = std::env::temp_dir().join(format!("keepalived-store-{}", std::process::id()));
    fs::create_dir(&folder).unwrap();
    let (state, link) = (folder.join("0a1b2c3d.state"), folder.join("link"));
    file::write(&state, &|file| file.write_all(b"{}")).unwrap();
    symlink(&state, &link).unwrap();
    assert_eq!((read(&state), read(&link)), (Some(b"{}".to_vec()), None));
    fs::set_permissions(&state, fs::Permissions::from_mode(0o666)).unwrap();
    assert_eq!(read(&state), None);
    assert_eq!(fs::read(folder.join("0a1b2c3d.state.unread")).unwrap(), b"{}");
    fs::remove_dir_all(folder).unwrap();
}
