//! Command lines, and who runs them.

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RunAs {
    pub user: String,
    pub group: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Command {
    /// Never empty.
    pub words: Vec<String>,
    /// The whole line, if it uses shell syntax and so needs a shell.
    pub shell: Option<String>,
    pub run_as: Option<RunAs>,
    /// `enable_script_security`.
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
