//! Command lines: how they are split into arguments, and who runs them.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{env, fs};

use super::args::{Args, Parsed};
use super::decode::unescape;
use super::diagnostic::note;
use crate::sys::process::Account;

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

impl RunAs {
    pub fn read(args: &mut Args<'_, '_>) -> Parsed<RunAs> {
        let name = |text: &str| {
            (text.starts_with(|c: char| c.is_alphanumeric() || c == '_') && !text.contains(['/', ' ']))
                .then(|| text.to_owned())
        };
        let user = args.value("a user's name here (quote a command that has arguments)", name)?;
        let run_as = RunAs { user, group: args.take_if(name) };
        if let Err(cause) = run_as.account() {
            args.report(note(format!(
                "{cause} on this machine, so the script cannot run; create it, or quote a command that has arguments"
            )));
        }
        Ok(run_as)
    }

    pub fn account(&self) -> Result<Account, String> {
        Account::look_up(&self.user, self.group.as_deref())
    }
}

impl Command {
    /// Reads `command [user [group]]`.
    pub fn read(args: &mut Args<'_, '_>) -> Parsed<Option<Command>> {
        let mut command = Command::read_line(args)?;
        command.run_as = args.optional(RunAs::read)?;
        Ok(Some(command))
    }

    /// Reads the command alone.
    pub fn read_line(args: &mut Args<'_, '_>) -> Parsed<Command> {
        let word = args.word("a command")?;
        let unquoted = word.text.strip_prefix('\'').and_then(|text| text.strip_suffix('\'')).filter(|_| !word.quoted);
        let line = unescape(unquoted.unwrap_or(word.text)).replace("\\\"", "\"");
        let (mut words, needs_shell) = split(&line);
        if words.first().is_none_or(String::is_empty) {
            return Err(args.invalid(&line, "a command"));
        }
        if needs_shell {
            args.report(note("this command uses shell syntax, so a shell runs it; keepalived passes such words as arguments, so put it in a script file to get the same on both"));
        } else if words[0].contains('/') {
            words[0] = args.context.source.folder(args.at()).join(&words[0]).display().to_string();
        }
        let secure = args.context.config.global.script_security;
        let command = Command { words, shell: needs_shell.then_some(line), run_as: None, secure };
        match command.locate() {
            None if !needs_shell => args.report(note(format!(
                "this machine has no program '{}'; install it, or correct the path",
                command.program()
            ))),
            _ if !secure => {}
            _ => command
                .vet()
                .unwrap_or_else(|cause| args.report(note(format!("on this machine it cannot run as root: {cause}")))),
        }
        Ok(command)
    }

    /// The name by which logs speak of it. Arguments are left out, since they may be secrets.
    pub fn program(&self) -> &str {
        &self.words[0]
    }

    fn locate(&self) -> Option<PathBuf> {
        if self.program().contains('/') {
            return Some(PathBuf::from(self.program())).filter(|path| path.exists());
        }
        let search = env::var_os("PATH").unwrap_or_else(|| "/usr/bin:/bin".into());
        env::split_paths(&search).map(|folder| folder.join(self.program())).find(|path| path.is_file())
    }

    /// Fails if someone other than root could change or replace the program.
    pub fn vet(&self) -> Result<(), String> {
        let others =
            self.words[1..].iter().filter(|word| self.shell.is_some() && word.starts_with('/')).map(PathBuf::from);
        let executable =
            |path: &PathBuf| fs::metadata(path).is_ok_and(|about| about.is_file() && about.mode() & 0o111 != 0);
        for path in self.locate().into_iter().chain(others.filter(executable)) {
            let target = fs::canonicalize(&path).unwrap_or_else(|_| path.clone());
            if let Some(exposed) = path.ancestors().chain(target.ancestors()).find(|part| others_can_write(part)) {
                return Err(format!(
                    "{} can be changed by another user, which enable_script_security forbids; correct its owner and mode",
                    exposed.display()
                ));
            }
        }
        Ok(())
    }
}

/// In a sticky folder, others cannot replace an entry that root owns.
fn others_can_write(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|about| {
        let shared = about.mode() & 0o002 != 0 || (about.mode() & 0o020 != 0 && about.gid() != 0);
        about.uid() != 0 || (shared && !(about.is_dir() && about.mode() & 0o1000 != 0))
    })
}

/// Splits at spaces outside quotes. Also tells whether the line is meant for a shell: an operator
/// must stand apart or open a word, because `&` and `>` are common inside plain arguments.
pub(super) fn split(line: &str) -> (Vec<String>, bool) {
    let (mut words, mut shell) = (Vec::new(), false);
    let (mut word, mut quote) = (None::<String>, None);
    let mut rest = line;
    while let Some(c) = rest.chars().next() {
        let operator = match word {
            None => rest.starts_with(['|', '&', ';', '<', '>']) || rest.starts_with("2>") || rest.starts_with("1>"),
            Some(_) => ["; ", "| ", "&&", "||", "|grep", ">/"].iter().any(|glued| rest.starts_with(glued)),
        };
        shell |= (quote.is_none() && operator) || (quote != Some('\'') && (c == '`' || rest.starts_with("$(")));
        rest = &rest[c.len_utf8()..];
        match c {
            ' ' if quote.is_none() => words.extend(word.take()),
            _ if quote == Some(c) => quote = None,
            '\'' | '"' if quote.is_none() => (quote, _) = (Some(c), word.get_or_insert_default()),
            '\\' => word.get_or_insert_default().extend(escaped(&mut rest)),
            _ => word.get_or_insert_default().push(c),
        }
    }
    words.extend(word);
    (words, shell)
}

/// The character meant by what follows a backslash.
fn escaped(rest: &mut &str) -> Option<char> {
    let octal = rest.chars().take(3).take_while(|c| c.is_digit(8)).count();
    if let Ok(value) = u8::from_str_radix(&rest[..octal], 8) {
        *rest = &rest[octal..];
        return Some(value.into());
    }
    let c = rest.chars().next()?;
    *rest = &rest[c.len_utf8()..];
    if let Some(value) = rest.get(..2).filter(|_| c == 'x').and_then(|hex| u8::from_str_radix(hex, 16).ok()) {
        *rest = &rest[2..];
        return Some(value.into());
    }
    Some("abEfnrtv".find(c).map_or(c, |index| b"\x07\x08\x1b\x0c\n\r\t\x0b"[index].into()))
}
