//! A named pipe of event lines. It works with no reader, and with one that comes and goes.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

use log::warn;
use nix::sys::stat::Mode;

use crate::model::config::RunAs;
use crate::runtime::logger::Throttle;
use crate::sys::clock::Moment;
use crate::sys::describe;

/// Past this many bytes waiting behind a full pipe, the oldest lines are dropped.
const MOST_WAITING: usize = 256 * 1024;

pub struct Fifo {
    path: PathBuf,
    pipe: File,
    made_here: bool,
    waiting: std::collections::VecDeque<String>,
    waiting_bytes: usize,
    overflows: Throttle,
}

impl Fifo {
    pub fn open(path: &Path, owner: Option<&RunAs>) -> Result<Fifo, String> {
        let made_here = nix::unistd::mkfifo(path, Mode::from_bits_truncate(0o644)).is_ok();
        // On Linux, opening for reading too means that no reader is needed.
        let opened = File::options()
            .read(true)
            .write(true)
            .custom_flags(libc::O_NONBLOCK | libc::O_NOFOLLOW | libc::O_NOCTTY)
            .open(path);
        let pipe = opened.map_err(|error| describe(&error))?;
        if !pipe.metadata().is_ok_and(|about| about.file_type().is_fifo()) {
            return Err("it exists and is not a FIFO".into());
        }
        if let Some(account) = owner
            .filter(|_| made_here)
            .map(|who| crate::sys::process::Account::look_up(&who.user, who.group.as_deref()))
            .transpose()?
        {
            fchown(&pipe, Some(account.uid.as_raw()), Some(account.gid.as_raw())).map_err(|error| describe(&error))?;
        }
        Ok(Fifo {
            path: path.to_owned(),
            pipe,
            made_here,
            waiting: Default::default(),
            waiting_bytes: 0,
            overflows: Throttle::default(),
        })
    }

    /// Whether its path still leads to it.
    pub fn is_intact(&self) -> bool {
        self.pipe.metadata().is_ok_and(|about| about.nlink() > 0)
    }

    pub fn write(&mut self, line: &str) {
        self.waiting.push_back(format!("{line}\n"));
        self.waiting_bytes += line.len() + 1;
        self.flush();
    }

    /// A write of up to 4 kB is all or nothing, so a reader never sees half a line.
    pub fn flush(&mut self) {
        while let Some(line) = self.waiting.front() {
            if self.pipe.write(line.as_bytes()).is_err() {
                if self.waiting_bytes <= MOST_WAITING {
                    return;
                }
                if let Some(more) = self.overflows.admit(Moment::now()) {
                    warn!("nothing is reading {}, so a line was dropped{more}", self.path.display());
                }
            }
            self.waiting_bytes -= line.len();
            self.waiting.pop_front();
        }
    }

    pub fn close(self, remove: bool) {
        if remove && self.made_here {
            _ = fs::remove_file(&self.path);
        }
    }
}
