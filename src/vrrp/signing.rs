//! One instance's authentication in both directions, with the wall clock that `auth_hmac` needs.

use std::net::IpAddr;

use super::Assignment;
use super::auth::Sequences;
use super::machine::Heard;
use super::packet::{Envelope, Stamp};
use super::screen::{Reject, screen};
use super::trailer::Signatures;
use crate::model::config::{Auth, Instance};
use crate::sys::clock::since_epoch;

pub struct Signing {
    pub sequences: Sequences,
    pub signatures: Signatures,
}

impl Signing {
    pub fn new(job: &Assignment) -> Signing {
        let mut sequences = Sequences::default();
        sequences.highest = job.sequence;
        Signing { sequences, signatures: Signatures::after(job.signature) }
    }

    /// Whether no two adverts are alike.
    pub fn stamps_each(spec: &Instance) -> bool {
        matches!(spec.auth, Auth::Ah(_)) || spec.hmac.is_some()
    }

    pub fn next_stamp(&mut self, spec: &Instance) -> Stamp {
        Stamp {
            sequence: if matches!(spec.auth, Auth::Ah(_)) { self.sequences.next() } else { 0 },
            signature: spec.hmac.as_ref().map_or(0, |hmac| self.signatures.next(hmac, since_epoch())),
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
        Ok(admitted)
    }
}
