//! Why a request has not succeeded. The text is what `keepalivedctl` prints.

use std::fmt;
use std::path::PathBuf;

use super::storage::StoreError;
use crate::check::tls;
use crate::lvs::OpenError;
use crate::model::config::Flaw;
use crate::model::job::Job;
use crate::model::nftables::Limitation;
use crate::model::script::Exit;

const MOST_NAMES_LISTED: usize = 100;

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("there is no {kind} '{name}'{choices}")]
    NoSuch { kind: &'static str, name: String, choices: Choices },
    #[error("{0} cannot yield, because its address is this host's own; take the interface down instead")]
    OwnerCannotYield(String),
    #[error("{name}: {cause}, so nothing has been yielded; --force yields anyway")]
    NoSuccessor { name: String, cause: Vacancy },
    #[error("{service}: the order stands, but {cause}")]
    Misplaced { service: String, cause: String },
    #[error("{service} {harm}, so nothing was done; --force does it anyway")]
    Harmful { service: String, harm: Harm },
    #[error("{0} is not being balanced now; 'keepalivedctl status' says why")]
    NotBalancing(String),
    #[error("a reload has changed the server's checks meanwhile; try again")]
    CheckReplaced,
    #[error("{0}; the running configuration stays")]
    NotReloaded(Unfit),
    #[error("{0}; nothing was restarted")]
    NotRestarted(Unfit),
    #[error("the rest is reloaded, but {0}; load balancing stays as it is until a reload succeeds")]
    PartlyReloaded(String),
    #[error("this is in effect, but a restart or a crash would undo it: {0}")]
    NotStored(StoreError),
    #[error("this is in effect, but a restart or a crash would undo it, because /run does not answer")]
    StoreStalled,
    #[error("this is not finished yet{0}; it goes on, and 'keepalivedctl status' shows how far it is")]
    Unfinished(Stalled),
    #[error("the daemon is still starting; try again")]
    Starting,
    #[error("the daemon is stopping")]
    Stopping,
    #[error("the daemon is restarting; try again")]
    Restarting,
}

/// Why a yield has been taken back.
#[derive(Debug, thiserror::Error)]
pub enum Vacancy {
    #[error("no peer has taken over")]
    NoPeer,
    #[error("the peer {0} has yielded too, or is down to priority 1")]
    PeerYielded(std::net::IpAddr),
    #[error("it was resumed meanwhile")]
    Resumed,
}

/// What an order would do to a service.
#[derive(Debug, thiserror::Error)]
pub enum Harm {
    #[error("would have no server left, and refuse every client")]
    LastServer,
    #[error("would lose its quorum")]
    Quorum,
    #[error("would lose its quorum, and its address may go with that and cut its connections")]
    Address,
    #[error("would refuse that server's clients, because the scheduler dh has no fallback ('disable' moves them)")]
    NoFallback,
}

/// Why a configuration cannot be run, or the binary on disk cannot take over.
#[derive(Debug, thiserror::Error)]
pub enum Unfit {
    #[error("a yield is still under way")]
    Yielding,
    #[error("{} has errors", .0.display())]
    Errors(PathBuf),
    #[error("{} {flaw}", path.display())]
    HalfWritten { path: PathBuf, flaw: Flaw },
    #[error("{0}")]
    Unrunnable(Limitation),
    #[error(transparent)]
    SetUp(#[from] SetUpError),
    #[error("'{} -t' {exit}", program.display())]
    Rejected { program: PathBuf, exit: Exit },
    #[error("the state cannot be handed over: {0}")]
    Store(StoreError),
    #[error("the job '{0}' is stalled")]
    Stalled(Job),
    #[error("cannot start a thread: {0}")]
    NoThread(String),
    #[error("net_namespace, net_namespace_ipvs, instance and use_pid_dir cannot change unless the daemon is stopped")]
    OtherIdentity,
    #[error(
        "net_namespace, net_namespace_ipvs, instance and use_pid_dir need a plain file that can be read within 3 s"
    )]
    LateIdentity,
}

/// Why load balancing cannot be set up.
#[derive(Debug, thiserror::Error)]
pub enum SetUpError {
    #[error(transparent)]
    Tls(#[from] tls::LoadError),
    #[error(transparent)]
    Backend(#[from] OpenError),
    #[error("earlier attempts to set up load balancing are still stalled")]
    Stalled,
    #[error("cannot start a thread: {0}")]
    NoThread(String),
}

/// The right names, for the message about a wrong one.
#[derive(Debug)]
pub struct Choices(Vec<String>);

impl Refusal {
    pub fn no_such(kind: &'static str, name: &str, mut choices: Vec<String>) -> Refusal {
        choices.sort_unstable();
        choices.dedup();
        Refusal::NoSuch { kind, name: name.to_owned(), choices: Choices(choices) }
    }
}

impl fmt::Display for Choices {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.len() {
            0 => f.write_str(", nor any other"),
            1..=MOST_NAMES_LISTED => write!(f, "; choose from {}", self.0.join(", ")),
            count => {
                let listed = self.0[..MOST_NAMES_LISTED].join(", ");
                write!(f, "; choose from {listed} and {} more", count - MOST_NAMES_LISTED)
            }
        }
    }
}

/// The jobs that are stalled, as the end of a clause.
#[derive(Debug)]
pub struct Stalled(pub Vec<Job>);

impl fmt::Display for Stalled {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_empty() {
            return Ok(());
        }
        let names: Vec<String> = self.0.iter().take(MOST_NAMES_LISTED).map(Job::to_string).collect();
        write!(f, " (stalled: {})", names.join(", "))
    }
}
