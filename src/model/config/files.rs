//! The files that dumps and reloads use.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::stored;

/// A location is a file, or a folder if it ends in a slash.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Files {
    #[serde(with = "stored::optional_path")]
    pub state_file_location: Option<PathBuf>,
    #[serde(with = "stored::optional_path")]
    pub stats_file_location: Option<PathBuf>,
    #[serde(with = "stored::optional_path")]
    pub json_file_location: Option<PathBuf>,
    pub data_use_instance: bool,
    pub json_version_2: bool,
    /// Empty for the usual one, beside the pid file.
    #[serde(with = "stored::optional_path")]
    pub reload_file: Option<PathBuf>,
    #[serde(with = "stored::optional_path")]
    pub config_save_dir: Option<PathBuf>,
    #[serde(with = "stored::optional_path")]
    pub reload_time_file: Option<PathBuf>,
    pub reload_repeat: bool,
}
