//! Something that an operator should mend, and how.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    /// Clients are still served.
    #[default]
    Warning,
    /// Clients may be refused, or this router cannot stand in for its peer.
    Critical,
}

impl Severity {
    pub fn name(self) -> &'static str {
        match self {
            Severity::Warning => "warning",
            Severity::Critical => "critical",
        }
    }
}

/// keepalivedctl(8) says what each means.
#[derive(Clone, Copy, Debug)]
pub struct Kind {
    pub name: &'static str,
    pub severity: Severity,
}

impl Kind {
    pub const FAULT: Kind = Kind::critical("fault");
    pub const RIVAL_MASTER: Kind = Kind::critical("rival_master");
    pub const ADVERTS_REFUSED: Kind = Kind::critical("adverts_refused");
    pub const ADDRESS_CONFLICT: Kind = Kind::critical("address_conflict");
    pub const SERVICE_ERROR: Kind = Kind::critical("service_error");
    pub const NO_QUORUM: Kind = Kind::critical("no_quorum");
    pub const FORWARDING_OFF: Kind = Kind::critical("forwarding_off");
    pub const FIREWALL_DROP: Kind = Kind::critical("firewall_drop");
    pub const NO_REPLIES: Kind = Kind::critical("no_replies");
    pub const FIREWALL_BYPASS: Kind = Kind::warning("firewall_bypass");
    pub const MISMATCH: Kind = Kind::warning("mismatch");
    pub const DEGRADED_MASTER: Kind = Kind::warning("degraded_master");
    pub const SERVER_DOWN: Kind = Kind::warning("server_down");
    pub const STALLED_JOB: Kind = Kind::warning("stalled_job");
    pub const BFD_DOWN: Kind = Kind::warning("bfd_down");
    pub const SNMP: Kind = Kind::warning("snmp");
    pub const MAIL: Kind = Kind::warning("mail");
    pub const RELOAD_FAILED: Kind = Kind::warning("reload_failed");

    pub const ALL: [Kind; 18] = [
        Kind::FAULT,
        Kind::RIVAL_MASTER,
        Kind::ADVERTS_REFUSED,
        Kind::ADDRESS_CONFLICT,
        Kind::SERVICE_ERROR,
        Kind::NO_QUORUM,
        Kind::FORWARDING_OFF,
        Kind::FIREWALL_DROP,
        Kind::NO_REPLIES,
        Kind::FIREWALL_BYPASS,
        Kind::MISMATCH,
        Kind::DEGRADED_MASTER,
        Kind::SERVER_DOWN,
        Kind::STALLED_JOB,
        Kind::BFD_DOWN,
        Kind::SNMP,
        Kind::MAIL,
        Kind::RELOAD_FAILED,
    ];

    const fn critical(name: &'static str) -> Kind {
        Kind { name, severity: Severity::Critical }
    }

    const fn warning(name: &'static str) -> Kind {
        Kind { name, severity: Severity::Warning }
    }

    pub fn of(self, subject: &str, text: String, remedy: &str) -> Problem {
        Problem {
            kind: self.name.into(),
            remedy: remedy.into(),
            severity: self.severity,
            subject: subject.into(),
            text,
        }
    }
}

/// `kind` is text, because `keepalivedctl` may meet a newer daemon.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Problem {
    pub kind: String,
    pub remedy: String,
    pub severity: Severity,
    /// An instance, a service, a job, or a word such as "mail".
    pub subject: String,
    pub text: String,
}
