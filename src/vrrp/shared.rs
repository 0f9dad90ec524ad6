//! What an interface's instances share.

use super::announce::Announcer;
use super::holdings::Holdings;
use crate::sys::clock::Moment;
use crate::sys::link::LinkIndex;

pub struct Shared {
    pub holdings: Holdings,
    pub announcer: Announcer,
    /// No instance's deadline is earlier than this.
    pub next_timer: Moment,
    /// Some instance has a report or an advert waiting.
    pub reports_waiting: bool,
    pub adverts_waiting: bool,
    pub link: LinkIndex,
}

impl Default for Shared {
    fn default() -> Shared {
        Shared {
            holdings: Holdings::default(),
            announcer: Announcer::default(),
            next_timer: Moment::NEVER,
            reports_waiting: false,
            adverts_waiting: false,
            link: 0,
        }
    }
}
