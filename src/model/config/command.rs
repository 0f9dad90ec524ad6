//! Command lines, and who runs them.

use serde::{Deserialize, Serialize};

use super::stored::is_default;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct RunAs {
    pub user: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Command {
    /// Never empty.
    pub words: Vec<String>,
    /// The whole line, if it uses shell syntax and so needs a shell.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shell: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub run_as: Option<RunAs>,
    /// `enable_script_security`.
    #[serde(rename = "script_security", default, skip_serializing_if = "is_default")]
    pub secure: bool,
}

impl Command {
    /// The name by which logs speak of it. Arguments are left out, since they may be secrets.
    pub fn program(&self) -> &str {
        self.words.first().map_or("", String::as_str)
    }

    /// The words after the program, if a shell runs the line: any of them may name another program.
    pub fn shell_operands(&self) -> &[String] {
        match (&self.shell, self.words.split_first()) {
            (Some(_), Some((_program, operands))) => operands,
            _ => &[],
        }
    }
}
