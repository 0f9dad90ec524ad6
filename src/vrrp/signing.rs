//! One instance's authentication in both directions, with the wall clock that `auth_hmac` needs.

use std::net::IpAddr;

use super::Assignment;
use super::auth::Sequences;
use super::machine::Heard;
use super::packet::{Envelope, Stamp};
use super::screen::{Reject, screen};
use super::trailer::Signatures;
use crate::model::config::{Auth, Instance, OldChecksum};
use crate::sys::clock::since_epoch;
use crate::sys::ip::Family;

pub struct Signing {
    pub sequences: Sequences,
    pub signatures: Signatures,
    /// A peer has used the checksum of keepalived before 1.3.6, and so expects it.
    has_old_peer: bool,
}

impl Signing {
    pub fn new(job: &Assignment) -> Signing {
        let mut sequences = Sequences::default();
        sequences.highest = job.sequence;
        Signing { sequences, signatures: Signatures::after(job.signature), has_old_peer: false }
    }

    /// Whether an advert may differ from the last one of its priority.
    pub fn stamps_each(&self, spec: &Instance) -> bool {
        self.has_old_peer || matches!(spec.auth, Auth::Ah(_)) || spec.hmac.is_some()
    }

    pub fn next_stamp(&mut self, spec: &Instance) -> Stamp {
        Stamp {
            sequence: if matches!(spec.auth, Auth::Ah(_)) { self.sequences.next() } else { 0 },
            signature: spec.hmac.as_ref().map_or(0, |hmac| self.signatures.next(hmac, since_epoch())),
            old_checksum: spec.family == Family::V4
                && (self.has_old_peer || spec.old_unicast_checksum == OldChecksum::Always),
        }
    }

    /// As [`screen`], with the signature checked too.
    pub fn admit(
        &mut self,
        job: &Assignment,
        envelope: &Envelope<'_>,
        master: Option<IpAddr>,
    ) -> Result<(Heard, Option<Reject>), Reject> {
        let admitted = screen(&job.spec, envelope, job.condition.source, master, &mut self.sequences)?;
        if let Some(hmac) = &job.spec.hmac {
            let advert = envelope.advert()?;
            self.signatures.verify(hmac, envelope.source, advert.message, advert.trailer, since_epoch())?;
        }
        self.has_old_peer |= !job.spec.peers.is_empty() && envelope.advert()?.has_old_checksum;
        Ok(admitted)
    }
}
