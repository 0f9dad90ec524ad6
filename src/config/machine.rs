//! Everything that reading a configuration asks about the machine.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};

use super::diagnostic::{Problem, note};
use crate::model::config::RunAs;
use crate::sys::files::Exposed;

/// The answer to a question that can only yield a note, and so is not worth waiting long for.
pub type Answer<T> = Result<T, Unknown>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unknown {
    /// The service did not answer in time.
    Silent(Service),
    /// The service was silent earlier in this load.
    NotAsked,
}

/// What answers one kind of question.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Service {
    Names,
    FileSystem,
    Links,
}

impl Unknown {
    /// What to say about `subject`, which went unchecked. One note covers all later questions too.
    pub fn note(self, subject: &str) -> Option<Problem> {
        let (service, others) = match self {
            Unknown::Silent(Service::Names) => ("the name service", "users"),
            Unknown::Silent(Service::FileSystem) => ("the file system", "programs and files"),
            Unknown::Silent(Service::Links) => ("the kernel", "interfaces"),
            Unknown::NotAsked => return None,
        };
        Some(note(
            format!("{subject} could not be checked, because {service} did not answer in time"),
            format!("later {others} are not checked either"),
        ))
    }
}

pub trait Machine {
    fn host_name(&self) -> String;

    /// Whether every `include` is as strict as `includea`.
    fn needs_every_include(&self) -> bool {
        false
    }

    /// Whether IPVS is known to be neither in the kernel nor among its modules. Only `-t` looks.
    fn lacks_ipvs(&self) -> bool {
        false
    }

    /// From the environment.
    fn variable(&self, name: &str) -> Option<OsString>;

    fn has_interface(&self, name: &str) -> Answer<bool>;

    /// Why the user or the group cannot be looked up, if it cannot.
    fn account_fault(&self, who: &RunAs) -> Answer<Option<String>>;

    fn has_file(&self, path: &Path) -> Answer<bool>;

    /// A name with no slash is looked for in `PATH`.
    fn has_program(&self, program: &str) -> Answer<bool>;

    /// What makes the program, or one that `also` names, unsafe under `enable_script_security`.
    fn exposure(&self, program: &str, also: &[String]) -> Answer<Option<Exposed>>;

    /// At most `limit` bytes of one of the configuration's own files. This and the rest may block.
    fn read(&self, path: &Path, limit: u64) -> io::Result<Vec<u8>>;

    /// The names in a folder, in any order; none if it cannot be read.
    fn list(&self, folder: &Path) -> Vec<OsString>;

    /// Whether `path` names something other than a folder. A link to nothing counts.
    fn is_includable(&self, path: &Path) -> bool;

    /// A path that is the same for all the names of one file.
    fn canonical(&self, path: &Path) -> PathBuf;

    /// The absolute path of the folder that holds `file`.
    fn folder_of(&self, file: &Path) -> PathBuf;
}
