//! What an interface's thread is told, and what it reports. Each message carries a whole state, so the
//! newest is always enough.

use std::net::IpAddr;
use std::sync::Arc;

use super::group::Readiness;
use super::machine::{Cause, Condition, Heard};
use super::screen::Reject;
use super::symptoms::Symptom;
use super::wire::Attachment;
use crate::model::Set;
use crate::model::config::Instance;
use crate::model::holding::{Announcement, Holding, LinkAddress};
use crate::model::vrrp::State;
use crate::sys::clock::Moment;
use crate::sys::scheduling::Scheduling;

/// Never reused, so a late message cannot reach the wrong instance.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RouterId(pub u64);

pub enum Command {
    /// Is answered with `Done`.
    Update(Update),
    /// These instances should check their holdings; these addresses are known to have gone.
    Disturbed {
        routers: Vec<RouterId>,
        lost: Arc<Set<LinkAddress>>,
    },
    Survey {
        clear: bool,
    },
    /// Is answered with a last report on each instance, and then `Done`.
    End(Ending),
}

pub enum Event {
    Reports(Vec<Report>),
    /// The kernel has caught up with this many more commands, and all that they caused has been reported.
    Done {
        interface: Option<String>,
        commands: u32,
    },
    Surveyed(Survey),
    /// This comes as seldom as its line in the log.
    Rejected {
        id: RouterId,
        source: IpAddr,
        reject: Reject,
    },
}

#[derive(Default)]
pub struct Update {
    /// `None` while the interface is missing.
    pub attachment: Option<Attachment>,
    pub scheduling: Scheduling,
    /// Only those that are new or have changed.
    pub assignments: Vec<Assignment>,
    pub removed: Set<RouterId>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Ending {
    Release,
    /// Resign, and release once a successor has been heard or has had its time.
    Resign,
    /// Resign, and leave the addresses.
    Keep,
    /// Leave everything as it is, for the next process.
    HandOver,
}

/// All that the coordinator decides for an instance.
#[derive(Clone)]
pub struct Assignment {
    pub id: RouterId,
    pub spec: Arc<Instance>,
    pub holdings: Arc<[Holding]>,
    /// Holdings that may be in the kernel from before. They are removed unless it is master.
    pub leftovers: Vec<Holding>,
    pub condition: Condition,
    /// Its yield will be taken back if no successor is heard.
    pub is_on_trial: bool,
    /// Where a unicast instance announces its source address.
    pub source_outlet: Option<Announcement>,
    /// Raised to make the instance assume the master's role.
    pub epoch: u32,
    /// Raised when another member of its group has heard a rival, which was then master here too.
    pub group_rivals: u32,
    /// An AH sequence number to count on from.
    pub sequence: u32,
    /// The same for `auth_hmac`.
    pub signature: u64,
}

/// All that the coordinator needs to know of an instance.
#[derive(Clone, Debug)]
pub struct Report {
    pub id: RouterId,
    pub epoch: u32,
    pub state: State,
    pub cause: Cause,
    pub readiness: Readiness,
    /// The kernel has caught up with `state`, so scripts may run.
    pub settled: bool,
    /// A master of lower priority has been heard since the last report.
    pub rival: bool,
    pub sequence: u32,
    pub symptoms: Vec<Symptom>,
    pub master: Option<Heard>,
    pub signature: u64,
}

pub struct Survey {
    pub interface: Option<String>,
    /// Packets for no instance here: those too short to have a VRID, and those with another.
    pub strays: u64,
    pub routers: Vec<(RouterId, Traffic)>,
}

#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub sent: u64,
    pub received: u64,
    pub rejected: [u64; Reject::NAMES.len()],
    /// Those of the rejected whose authentication type is not one of the three.
    pub unknown_auth_types: u64,
    pub resignations_sent: u64,
    pub resignations_received: u64,
    pub takeovers: u64,
    pub releases: u64,
    pub repairs: u64,
    pub mismatch: Option<Mismatch>,
    pub master: Option<Heard>,
}

/// The last advert with a flaw.
#[derive(Clone, Copy)]
pub struct Mismatch {
    pub at: Moment,
    pub source: IpAddr,
    pub flaw: Reject,
}
