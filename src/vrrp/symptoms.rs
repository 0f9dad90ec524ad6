//! What an instance can tell of trouble on its link, though it carries on. It touches no socket and no clock.

use std::mem::discriminant;
use std::net::IpAddr;
use std::time::Duration;

use super::machine::Heard;
use crate::sys::clock::Moment;

/// One refused advert may be a link that is just going down.
const REFUSALS_TO_TELL: u8 = 3;
/// A sender counts as gone after three of its intervals and this.
const SILENCE_MARGIN: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Symptom {
    /// A lesser master goes on advertising.
    Rival {
        source: IpAddr,
    },
    Refused {
        errno: i32,
    },
    /// A neighbour advertises one of this instance's addresses under another VRID.
    Conflict {
        source: IpAddr,
        vrid: u8,
        address: IpAddr,
    },
}

/// A run of adverts that show one symptom.
struct Sighting {
    symptom: Symptom,
    /// It counts if it is still seen by then. When two masters meet, the loser sends an advert or two.
    counts_from: Moment,
    counts: bool,
    lapses_at: Moment,
}

#[derive(Default)]
pub struct Symptoms {
    /// At most one of each kind.
    sightings: Vec<Sighting>,
    refusals: u8,
    errno: i32,
}

impl Symptoms {
    pub fn list(&self) -> Vec<Symptom> {
        let seen = self.sightings.iter().filter(|sighting| sighting.counts).map(|sighting| sighting.symptom);
        seen.chain((self.refusals == REFUSALS_TO_TELL).then_some(Symptom::Refused { errno: self.errno })).collect()
    }

    /// This and the next two return whether the list has changed.
    pub fn see(&mut self, symptom: Symptom, heard: Heard, now: Moment) -> bool {
        let lapses_at = now + heard.interval * 3 + SILENCE_MARGIN;
        let is_same_kind = |sighting: &&mut Sighting| discriminant(&sighting.symptom) == discriminant(&symptom);
        match self.sightings.iter_mut().find(is_same_kind) {
            None => {
                let counts_from = now + (heard.interval * 2).max(SILENCE_MARGIN);
                self.sightings.push(Sighting { symptom, counts_from, counts: false, lapses_at });
                false
            }
            Some(sighting) if sighting.symptom == symptom => {
                sighting.lapses_at = lapses_at;
                let begins_to_count = !sighting.counts && now >= sighting.counts_from;
                sighting.counts |= begins_to_count;
                begins_to_count
            }
            Some(_) => false,
        }
    }

    /// `errno` is `None` if the advert went, or if the instance has no more to send.
    pub fn note_sending(&mut self, errno: Option<i32>) -> bool {
        let was_told = self.refusals == REFUSALS_TO_TELL;
        self.refusals = if errno.is_some() { (self.refusals + 1).min(REFUSALS_TO_TELL) } else { 0 };
        self.errno = errno.unwrap_or_default();
        was_told != (self.refusals == REFUSALS_TO_TELL)
    }

    pub fn lapse(&mut self, now: Moment) -> bool {
        self.sightings.extract_if(.., |sighting| sighting.lapses_at <= now).filter(|gone| gone.counts).count() > 0
    }

    pub fn deadline(&self) -> Moment {
        self.sightings.iter().map(|sighting| sighting.lapses_at).min().unwrap_or(Moment::NEVER)
    }
}
