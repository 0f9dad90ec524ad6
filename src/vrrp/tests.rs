use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use super::auth::{Sequences, hmac_md5};
use super::group::{Directive, Readiness};
use super::interface::{Interface, Kernel, Transmitter};
use super::ip_header::v4;
use super::machine::{Condition, Heard, Machine, Rules};
use super::packet::Stamp;
use super::packet::{Envelope, build};
use super::screen::{Reject, screen};
use super::wire::{Attachment, Outgoing};
use super::{Assignment, Command, Ending, RouterId, Update};
use crate::model::config::Instance;
use crate::model::holding::{Holding, Item};
use crate::model::vrrp::State;
use crate::runtime::mailbox::Sender;
use crate::sys::clock::Moment;
use crate::sys::netlink::Message;
use crate::sys::raw::Datagram;

const OWN: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 5));
const PEER: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 2));
/// Where the VRRP message starts in a packet with no AH.
const MESSAGE: usize = v4::LENGTH;
const PASS: &str = "authentication { auth_type PASS auth_pass one }";
const AH: &str = "authentication { auth_type AH auth_pass one }";

fn instance(extra: &str) -> Arc<Instance> {
    let text = format!(
        "vrrp_instance A {{\ninterface lo\nvirtual_router_id 7\nvirtual_ipaddress {{ 192.0.2.100 }}\n{extra}\n}}"
    );
    crate::config::load_bytes("".as_ref(), text.as_bytes(), "").config.instances.remove(0)
}

fn advert(extra: &str, priority: u8, sequence: u32) -> Vec<u8> {
    let spec = instance(extra);
    build(
        &spec,
        priority,
        PEER,
        if spec.peers.is_empty() { spec.multicast } else { OWN },
        Stamp { sequence, ..Stamp::default() },
    )
}

fn receive(extra: &str, packet: &[u8]) -> Result<u8, Reject> {
    let envelope = Envelope::open(&Datagram::V4(packet)).unwrap();
    screen(&instance(extra), &envelope, OWN, Some(PEER), &mut Sequences::default()).map(|(heard, _)| heard.priority)
}

#[test]
fn adverts_have_the_layout_of_the_rfcs() {
    assert_eq!(
        advert(PASS, 100, 0)[MESSAGE..],
        [0x21, 7, 100, 1, 1, 1, 0xe3, 0x22, 192, 0, 2, 100, b'o', b'n', b'e', 0, 0, 0, 0, 0]
    );
    assert_eq!(
        advert("version 3\nadvert_int 0.3\nv3_checksum_as_v2", 100, 0)[MESSAGE..],
        [0x31, 7, 100, 1, 0, 30, 0xa8, 0x74, 192, 0, 2, 100]
    );
}

#[test]
fn hmac_matches_rfc_2202() {
    assert_eq!(
        hmac_md5(b"Jefe", &[b"what do ya want ", b"for nothing?"]),
        0x750c783e6ab0b503eaa86e310a5db738u128.to_be_bytes()
    );
}

#[test]
fn every_receive_check_names_its_reason() {
    let unicast = "unicast_peer { 192.0.2.2 }";
    let cases = [
        ("", "", Ok(100)),
        (PASS, PASS, Ok(100)),
        (AH, AH, Ok(100)),
        ("version 3", "version 3\nv3_checksum_as_v2", Ok(100)),
        ("version 3\nv3_checksum_as_v2", "version 3\nadvert_int 0.5", Ok(100)),
        ("", "version 3", Err(Reject::Version(3))),
        ("", PASS, Err(Reject::AuthType(1))),
        (PASS, AH, Err(Reject::AuthType(2))),
        (PASS, &PASS.replace("one", "two"), Err(Reject::Password)),
        (AH, &AH.replace("one", "two"), Err(Reject::Password)),
        ("", "advert_int 2", Err(Reject::Interval(Duration::from_secs(2)))),
        ("", "virtual_ipaddress { 192.0.2.101 }", Ok(100)),
        ("version 3", "version 3\nvirtual_ipaddress { 192.0.2.101 }", Ok(100)),
        ("skip_check_adv_addr", "virtual_ipaddress { 192.0.2.101 }", Ok(100)),
        ("virtual_ipaddress { 192.0.2.8 192.0.2.9 }", "virtual_ipaddress { 192.0.2.9 192.0.2.8 }", Ok(100)),
        ("", unicast, Err(Reject::Destination(OWN))),
        ("mcast_dst_ip 224.0.0.19", "", Err(Reject::Destination([224, 0, 0, 18].into()))),
        ("unicast_peer { 192.0.2.3 }", unicast, Ok(100)),
        ("unicast_peer { 192.0.2.3 }\ncheck_unicast_src", unicast, Err(Reject::Source)),
        ("unicast_peer { 192.0.2.2 min_ttl 10 max_ttl 20 }", &format!("{unicast}\nunicast_ttl 20"), Ok(100)),
        ("unicast_peer { 192.0.2.2 min_ttl 10 max_ttl 20 }", &format!("{unicast}\nunicast_ttl 9"), Err(Reject::Ttl(9))),
    ];
    for (ours, theirs, expected) in cases {
        assert_eq!(receive(ours, &advert(theirs, 100, 1)), expected, "{ours:?} hearing {theirs:?}");
    }

    let version_and_type = MESSAGE;
    let priority = MESSAGE + 2;
    let address_count = MESSAGE + 3;
    for (offset, value, expected) in [
        (v4::TTL, 254, Reject::Ttl(254)),
        (version_and_type, 0x22, Reject::Type),
        (priority, 99, Reject::Checksum),
        (address_count, 9, Reject::Length),
    ] {
        let mut packet = advert("", 100, 0);
        packet[offset] = value;
        assert_eq!(receive("", &packet), Err(expected));
    }
}

#[test]
fn ah_covers_the_ip_id_and_ignores_what_routers_change() {
    let unicast = format!("{AH}\nunicast_peer {{ 192.0.2.2 }}");
    let ip_id = 5;
    let ah_sequence = v4::LENGTH + 11;
    for (offset, expected) in
        [(v4::TOS, Ok(100)), (v4::TTL, Ok(100)), (ip_id, Err(Reject::Password)), (ah_sequence, Err(Reject::Password))]
    {
        let mut packet = advert(&unicast, 100, 1);
        packet[offset] ^= 2;
        assert_eq!(receive(&unicast, &packet), expected, "offset {offset}");
    }
}

#[test]
fn replays_are_dropped_and_numbers_stay_above_all_seen() {
    let mut sequences = Sequences::default();
    assert!(sequences.accept(PEER, 500) && !sequences.accept(PEER, 500) && !sequences.accept(PEER, 7));
    assert_eq!(sequences.next(), 501);
    assert!(sequences.accept(PEER, 501), "two masters counting in step must hear each other");
    assert!(sequences.accept(PEER, u32::MAX) && sequences.accept(PEER, 1));
    assert_eq!(sequences.next(), 2);
}

fn at(milliseconds: u64) -> Moment {
    Moment(milliseconds * 1_000_000)
}

fn machine(extra: &str) -> Machine {
    machine_under(Directive::Lead, extra)
}

fn fit(spec: &Instance, directive: Directive) -> Condition {
    Condition {
        priority: spec.priority,
        source: OWN,
        fault: None,
        waiting: false,
        yielded: false,
        yields: 0,
        offers: 0,
        directive,
    }
}

fn machine_under(directive: Directive, extra: &str) -> Machine {
    let spec = instance(extra);
    let condition = fit(&spec, directive);
    let mut machine = Machine::new(Rules::from(&*spec), condition.clone());
    _ = machine.update(Rules::from(&*spec), condition, false, at(0));
    machine
}

fn heard(priority: u8, milliseconds: u64) -> Heard {
    Heard { source: PEER, priority, interval: Duration::from_millis(milliseconds) }
}

#[test]
fn timers_follow_the_rfcs() {
    assert_eq!(machine("priority 128\nadvert_int 2").deadline(), at(6500));
    assert_eq!(machine("priority 128\nadvert_int 2\nversion 3").deadline(), at(7000));
    assert_eq!(machine("priority 128\ndown_timer_adverts 5").deadline(), at(5500));
    assert_eq!(machine("priority 255").state(), State::Master);
    let mut backup = machine("priority 128\nversion 3");
    _ = backup.on_advert(heard(200, 100), at(1000));
    assert_eq!(backup.deadline(), at(1350), "the master's interval is adopted");
    _ = backup.on_advert(heard(0, 100), at(1100));
    assert_eq!(backup.deadline(), at(1150));
    assert_eq!(backup.on_timer(at(1150)).advert, Some(128));
    assert_eq!(backup.stop(at(1200)).advert, Some(0));
}

#[test]
fn preemption_can_be_put_off_or_forbidden() {
    let takeover = |extra: &str| {
        let mut backup = machine(&format!("priority 128\n{extra}"));
        (1..40).map(|half| half * 500).find(|&time| {
            if time % 1000 == 0 {
                _ = backup.on_advert(heard(100, 1000), at(time));
            }
            backup.on_timer(at(time)).advert.is_some()
        })
    };
    assert_eq!([takeover(""), takeover("preempt_delay 5"), takeover("nopreempt")], [Some(3500), Some(8500), None]);
}

#[test]
fn a_backup_that_was_paused_listens_before_it_takes_over() {
    let mut backup = machine("");
    assert_eq!(backup.on_timer(at(60_000)).advert, None);
    assert_eq!(backup.on_timer(at(61_250)).advert, Some(100));
}

#[test]
fn a_member_that_awaits_its_group_gives_way_to_a_lesser_rival_only_at_a_later_advert() {
    let stays_willing = |priority| {
        let mut member = machine_under(Directive::Hold, "nopreempt");
        _ = member.on_timer(member.deadline());
        [4000, 4100, 5000].map(|time| {
            _ = member.on_advert(heard(priority, 1000), at(time));
            member.readiness() == Readiness::Willing
        })
    };
    assert_eq!(stays_willing(99), [true, true, false]);
    assert_eq!(stays_willing(101), [false; 3]);
}

#[test]
fn two_masters_sort_it_out_without_a_storm() {
    let contest = |extra: &str, priority| {
        let mut master = machine(extra);
        _ = master.on_timer(master.deadline());
        let answers = [0, 1].map(|delay| master.on_advert(heard(priority, 1000), at(4000 + delay)));
        (answers.map(|actions| actions.advert), answers[0].rival, master.state())
    };
    assert_eq!(contest("", 100), ([Some(100), None], true, State::Master));
    assert_eq!(contest("lower_prio_no_advert", 99), ([None, None], true, State::Master));
    assert_eq!(contest("", 101), ([Some(100), None], false, State::Backup));
    assert_eq!(contest("higher_prio_send_advert false", 101), ([None, None], false, State::Backup));
}

#[test]
fn an_overlapping_list_is_followed_and_shown_and_a_stranger_s_is_dropped() {
    let hear = |theirs: &[[u8; 4]], priority: u8| {
        let spec = Instance { advertised: theirs.iter().map(|&ip| ip.into()).collect(), ..(*instance("")).clone() };
        let packet = build(&spec, priority, PEER, spec.multicast, Stamp::default());
        let envelope = Envelope::open(&Datagram::V4(&packet)).unwrap();
        screen(&instance(""), &envelope, OWN, None, &mut Sequences::default()).map(|(_, flaw)| flaw)
    };
    assert_eq!(hear(&[[192, 0, 2, 101], [192, 0, 2, 100]], 100), Ok(Some(Reject::Addresses(2))));
    assert_eq!(hear(&[], 100), Ok(Some(Reject::Addresses(0))));
    assert_eq!(hear(&[[192, 0, 2, 101]], 100), Err(Reject::Addresses(1)));
    assert_eq!(hear(&[[192, 0, 2, 101]], 255), Ok(Some(Reject::Addresses(1))));
}

/// A kernel whose clock moves only while it works. It notes what it is asked for, a letter each.
#[derive(Default)]
struct SlowKernel {
    clock: Moment,
    to_listen: Duration,
    to_execute: Duration,
    /// `r` for a request, and `p` for a packet.
    asked: String,
}

impl Kernel for SlowKernel {
    fn now(&self) -> Moment {
        self.clock
    }

    fn execute(&mut self, _: &Message) -> io::Result<()> {
        self.clock = self.clock + self.to_execute;
        self.asked.push('r');
        Ok(())
    }

    fn attach(&mut self, _: Option<Attachment>) -> bool {
        false
    }

    fn listen(&mut self, _: &Instance) -> io::Result<()> {
        self.clock = self.clock + self.to_listen;
        Ok(())
    }
}

impl Transmitter for SlowKernel {
    fn send<'a>(&mut self, packets: impl Iterator<Item = &'a Outgoing> + Clone) -> io::Result<()> {
        self.asked.extend(packets.map(|_| 'p'));
        Ok(())
    }
}

fn interface_with(extra: &str, holdings: Vec<Holding>, kernel: &mut SlowKernel) -> Interface {
    let assignment = Assignment {
        id: RouterId(1),
        spec: instance(extra),
        holdings: holdings.into(),
        leftovers: Vec::new(),
        condition: fit(&instance(extra), Directive::Lead),
        is_on_trial: false,
        source_outlet: None,
        epoch: 0,
        group_rivals: 0,
        sequence: 0,
        signature: 0,
    };
    let mut interface = Interface::new(None, Sender::calling(drop));
    interface.obey(Command::Update(Update { assignments: vec![assignment], ..Update::default() }), kernel);
    interface
}

#[test]
fn a_master_s_silence_counts_only_from_when_it_could_be_heard() {
    let mut kernel = SlowKernel { to_listen: Duration::from_secs(5), ..SlowKernel::default() };
    let interface = interface_with("", Vec::new(), &mut kernel);
    assert_eq!((interface.deadline() - kernel.now()).as_secs(), 3);
}

#[test]
fn a_successor_with_a_vmac_advertises_once_it_can_serve_unless_that_takes_long() {
    let takeover = |extra: &str, heard: Option<u8>, milliseconds_each: u64| {
        let mut kernel = SlowKernel { to_execute: Duration::from_millis(milliseconds_each), ..SlowKernel::default() };
        let holdings = (1..=3).map(|link| Holding::new(Item::Vmac(link), true)).collect();
        let mut interface = interface_with(extra, holdings, &mut kernel);
        if let Some(priority) = heard {
            interface.receive(&Datagram::V4(&advert(extra, priority, 0)), kernel.now());
        }
        kernel.clock = interface.deadline();
        for _ in 0..4 {
            let now = kernel.now();
            interface.fire_timers(false, &mut kernel, now);
            interface.send_adverts(&mut kernel, now);
            interface.work(&mut kernel);
        }
        kernel.asked
    };
    assert_eq!(takeover("use_vmac", Some(0), 1), "rrrp");
    assert_eq!(takeover("use_vmac", Some(50), 1), "rrrp");
    assert_eq!(takeover("use_vmac", Some(0), 60), "rrpr");
    assert_eq!(takeover("use_vmac", None, 1), "prrr");
    assert_eq!(takeover("", Some(0), 1), "prrr");
}

#[test]
fn a_master_that_stops_keeps_its_vmac_while_its_successor_adds_addresses() {
    let mut kernel = SlowKernel::default();
    let mut interface = interface_with("use_vmac", vec![Holding::new(Item::Vmac(1), true)], &mut kernel);
    let took_over = interface.deadline();
    let turn = |interface: &mut Interface, kernel: &mut SlowKernel, milliseconds| {
        kernel.clock = took_over + Duration::from_millis(milliseconds);
        kernel.asked.clear();
        interface.fire_timers(false, kernel, took_over + Duration::from_millis(milliseconds));
        interface.work(kernel);
        kernel.asked.contains('r')
    };
    assert!(turn(&mut interface, &mut kernel, 0));
    interface.obey(Command::End(Ending::Resign), &mut kernel);
    interface.receive(&Datagram::V4(&advert("", 50, 0)), took_over);
    assert_eq!([20, 30].map(|milliseconds| turn(&mut interface, &mut kernel, milliseconds)), [false, true]);
}
