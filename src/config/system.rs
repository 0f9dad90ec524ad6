//! The real [`Machine`]. It never waits long for an answer that can only yield a note.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::thread::{self, JoinHandle};
use std::time::{Duration, SystemTime};
use std::{fs, io};

use crossbeam_channel::{Receiver, Sender, bounded};

use super::machine::{Answer, Machine, Service, Unknown};
use crate::model::config::RunAs;
use crate::sys::account::Account;
use crate::sys::files::{self, Exposed};
use crate::sys::{hostname, ipvs, link};

/// How long one question may take.
const PATIENCE: Duration = Duration::from_secs(1);

/// It serves one load, for which it remembers its answers.
pub struct System {
    pub needs_every_include: bool,
    pub looks_for_ipvs: bool,
    /// Runs on the helper thread.
    find_out: fn(&Question) -> Reply,
    helper: RefCell<Option<Helper>>,
    replies: RefCell<HashMap<Question, Reply>>,
    silent: RefCell<Vec<Service>>,
    /// The files that were read, as they were just before.
    versions: RefCell<Vec<(PathBuf, Option<Version>)>>,
}

#[derive(PartialEq)]
struct Version {
    modified: SystemTime,
    length: u64,
}

impl Version {
    /// Only a regular file has one.
    fn of(path: &Path) -> Option<Version> {
        let about = fs::metadata(path).ok().filter(fs::Metadata::is_file)?;
        Some(Version { modified: about.modified().ok()?, length: about.len() })
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Question {
    Interface(String),
    Account { user: String, group: Option<String> },
    File(PathBuf),
    Program(String),
    Ipvs,
    Exposure { program: String, also: Vec<String> },
}

#[derive(Clone, PartialEq)]
enum Reply {
    Fine,
    Missing,
    NoAccount(String),
    Exposed(Exposed),
}

impl Question {
    fn service(&self) -> Service {
        match self {
            // Asking for a missing interface makes the kernel try to load a module of that name.
            Question::Interface(_) => Service::Links,
            Question::Account { .. } => Service::Names,
            Question::File(_) | Question::Program(_) | Question::Exposure { .. } | Question::Ipvs => {
                Service::FileSystem
            }
        }
    }

    /// This may block for minutes.
    fn find_out(&self) -> Reply {
        let presence = |present| if present { Reply::Fine } else { Reply::Missing };
        match self {
            Question::Interface(name) => presence(link::exists(name)),
            Question::Ipvs => presence(ipvs::may_be_available()),
            Question::File(path) => presence(path.exists()),
            Question::Program(program) => presence(files::locate_program(program).is_some()),
            Question::Account { user, group } => match Account::look_up(user, group.as_deref()) {
                Ok(_) => Reply::Fine,
                Err(cause) => Reply::NoAccount(cause.to_string()),
            },
            Question::Exposure { program, also } => match files::vet_program(program, also) {
                Ok(()) => Reply::Fine,
                Err(exposed) => Reply::Exposed(exposed),
            },
        }
    }
}

/// A thread that answers questions. Once this is dropped, the thread ends as soon as it can.
struct Helper {
    questions: Sender<Question>,
    replies: Receiver<Reply>,
    thread: JoinHandle<()>,
}

impl Helper {
    fn start(find_out: fn(&Question) -> Reply) -> io::Result<Helper> {
        let (questions, asked) = bounded(1);
        let (answered, replies) = bounded(1);
        let thread = thread::Builder::new().name("look-up".into()).spawn(move || {
            for question in asked {
                // Nobody listens after a timeout.
                _ = answered.send(find_out(&question));
            }
        })?;
        Ok(Helper { questions, replies, thread })
    }
}

impl Default for System {
    fn default() -> System {
        System::answering_with(Question::find_out)
    }
}

impl Drop for System {
    /// A helper that is still here is idle. Waiting for it means that a load leaves no thread behind.
    fn drop(&mut self) {
        if let Some(Helper { questions, thread, .. }) = self.helper.take() {
            drop(questions);
            _ = thread.join();
        }
    }
}

impl System {
    /// Whether a file is no longer as it was when it was read.
    pub fn has_a_file_changed(&self) -> bool {
        self.versions.borrow().iter().any(|(path, version)| Version::of(path) != *version)
    }

    fn answering_with(find_out: fn(&Question) -> Reply) -> System {
        System {
            needs_every_include: false,
            looks_for_ipvs: false,
            find_out,
            helper: RefCell::default(),
            replies: RefCell::default(),
            silent: RefCell::default(),
            versions: RefCell::default(),
        }
    }

    fn ask(&self, question: Question) -> Answer<Reply> {
        if let Some(reply) = self.replies.borrow().get(&question) {
            return Ok(reply.clone());
        }
        let service = question.service();
        if self.silent.borrow().contains(&service) {
            return Err(Unknown::NotAsked);
        }
        let Some(reply) = self.ask_helper(question.clone()) else {
            self.silent.borrow_mut().push(service);
            return Err(Unknown::Silent(service));
        };
        self.replies.borrow_mut().insert(question, reply.clone());
        Ok(reply)
    }

    /// A helper that is late is left behind, and the next question gets a new one.
    fn ask_helper(&self, question: Question) -> Option<Reply> {
        let helper = match self.helper.take() {
            Some(helper) => helper,
            None => Helper::start(self.find_out).ok()?,
        };
        helper.questions.send(question).ok()?;
        let reply = helper.replies.recv_timeout(PATIENCE).ok()?;
        self.helper.replace(Some(helper));
        Some(reply)
    }
}

impl Machine for System {
    fn needs_every_include(&self) -> bool {
        self.needs_every_include
    }

    fn lacks_ipvs(&self) -> bool {
        self.looks_for_ipvs && self.ask(Question::Ipvs) == Ok(Reply::Missing)
    }

    fn variable(&self, name: &str) -> Option<OsString> {
        std::env::var_os(name)
    }

    fn host_name(&self) -> String {
        hostname()
    }

    fn has_interface(&self, name: &str) -> Answer<bool> {
        Ok(self.ask(Question::Interface(name.to_owned()))? == Reply::Fine)
    }

    fn account_fault(&self, who: &RunAs) -> Answer<Option<String>> {
        match self.ask(Question::Account { user: who.user.clone(), group: who.group.clone() })? {
            Reply::NoAccount(cause) => Ok(Some(cause)),
            _ => Ok(None),
        }
    }

    fn has_file(&self, path: &Path) -> Answer<bool> {
        Ok(self.ask(Question::File(path.to_owned()))? == Reply::Fine)
    }

    fn has_program(&self, program: &str) -> Answer<bool> {
        Ok(self.ask(Question::Program(program.to_owned()))? == Reply::Fine)
    }

    fn exposure(&self, program: &str, also: &[String]) -> Answer<Option<Exposed>> {
        // Only absolute paths are vetted. Without the other words, commands that differ in a
        // server's address are one question.
        let also = also.iter().filter(|word| word.starts_with('/')).cloned().collect();
        match self.ask(Question::Exposure { program: program.to_owned(), also })? {
            Reply::Exposed(exposed) => Ok(Some(exposed)),
            _ => Ok(None),
        }
    }

    fn read(&self, path: &Path, limit: u64) -> io::Result<Vec<u8>> {
        self.versions.borrow_mut().push((path.to_owned(), Version::of(path)));
        files::read_start(path, limit)
    }

    fn list(&self, folder: &Path) -> Vec<OsString> {
        let Ok(entries) = fs::read_dir(folder) else { return Vec::new() };
        entries.flatten().map(|entry| entry.file_name()).collect()
    }

    fn is_includable(&self, path: &Path) -> bool {
        path.symlink_metadata().is_ok() && !path.is_dir()
    }

    fn canonical(&self, path: &Path) -> PathBuf {
        fs::canonicalize(path).unwrap_or_else(|_| path.to_owned())
    }

    fn folder_of(&self, file: &Path) -> PathBuf {
        let mut path = std::path::absolute(file).unwrap_or_default();
        if path.pop() { path } else { PathBuf::new() }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};

    use super::*;
    use crate::config::{expand, top};

    /// The diagnostics for a pool of 50 servers, each with the same script and a user of its own.
    fn messages(find_out: fn(&Question) -> Reply) -> Vec<String> {
        let text = "virtual_server 192.0.2.1 80 {\nprotocol TCP\n\
            ~SEQ(N,50) real_server 192.0.2.${N} 80 { notify_up \"/hook ${N}\" user${N} }\n}\n\
            static_routes { default dev absent0 }\n";
        let system = System::answering_with(find_out);
        let loaded = top::build(expand::expand_bytes(&system, "/test.conf".as_ref(), text.into(), ""), &system);
        loaded.diagnostics.into_iter().map(|diagnostic| diagnostic.message).collect()
    }

    #[test]
    fn a_silent_service_draws_one_note_and_is_not_asked_again() {
        static HUNG: AtomicUsize = AtomicUsize::new(0);
        let found = messages(|question| {
            if question.service() != Service::Links {
                HUNG.fetch_add(1, Ordering::Relaxed);
                thread::sleep(60 * PATIENCE);
            }
            Reply::Missing
        });
        let expected = [
            "program '/hook' could not be checked, because the file system did not answer",
            "user 'user1' could not be checked, because the name service did not answer",
            "this machine has no interface 'absent0'",
        ];
        assert_eq!(found.len(), expected.len(), "{found:#?}");
        assert!(found.iter().zip(expected).all(|(message, start)| message.starts_with(start)), "{found:#?}");
        assert_eq!(HUNG.load(Ordering::Relaxed), 2);
    }

    #[test]
    fn a_repeated_question_is_asked_once_and_noted_each_time() {
        static ASKED: AtomicUsize = AtomicUsize::new(0);
        let found = messages(|question| match question {
            Question::Program(_) => {
                ASKED.fetch_add(1, Ordering::Relaxed);
                Reply::Missing
            }
            _ => Reply::Fine,
        });
        assert_eq!((found.len(), ASKED.load(Ordering::Relaxed)), (50, 1));
    }
}
