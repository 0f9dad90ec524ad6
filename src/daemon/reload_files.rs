//! `reload_file` and `config_save_dir`. Both may block, so they belong to the errand that reads the configuration.

use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use log::warn;

use super::options::Options;
use crate::config;
use crate::model::config::Config;
use crate::sys::clock::since_epoch;
use crate::sys::{describe, files};

pub fn marker_of(running: &Config, options: &Options) -> Option<PathBuf> {
    let path = running.global.files.reload_file.clone()?;
    Some(if path.as_os_str().is_empty() {
        options.identity.pid_file("keepalived").with_extension("reload")
    } else {
        path
    })
}

/// The marker is there, and empty, for as long as this is kept.
pub struct Reading(PathBuf);

impl Reading {
    pub fn begin(marker: PathBuf) -> Reading {
        let mut options = File::options();
        options.write(true).create(true).truncate(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
        if let Err(error) = options.open(&marker) {
            warn!("cannot make the reload_file {}: {}", marker.display(), describe(&error));
        }
        Reading(marker)
    }
}

impl Drop for Reading {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.0);
    }
}

/// Two resolved configurations, without their secrets.
pub struct Copies {
    folder: PathBuf,
    before: String,
    after: String,
}

impl Copies {
    pub fn of(running: &Config, read: &Config) -> Option<Copies> {
        let folder = running.global.files.config_save_dir.clone()?;
        let text = |config| format!("{:#}\n", config::json::config(config));
        Some(Copies { folder, before: text(running), after: text(read) })
    }

    pub fn save(&self) {
        let time = since_epoch().as_millis() as u64;
        for (name, text) in [("before", &self.before), ("after", &self.after)] {
            let path = self.folder.join(format!("keepalived.{time}.{name}.json"));
            files::make_folder_for(&path);
            if let Err(error) = files::replace(&path, text.as_bytes(), files::PRIVATE) {
                warn!("cannot save {}: {}", path.display(), describe(&error));
            }
        }
    }
}
