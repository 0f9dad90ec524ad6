//! Reads a command, and who runs it.

use super::args::{Args, Parsed};
use super::decode::unescape;
use super::diagnostic::note;
use super::words::{Split, split, unquoted};
use crate::model::config::{Command, RunAs};
use crate::sys::files::Exposed;

/// Reads `user [[:]group]`.
pub fn run_as(args: &mut Args<'_, '_>) -> Parsed<RunAs> {
    let user = args.value("a user's name here (quote a command that has arguments)", account_name)?;
    // A colon asks for the user's other groups too, which a script gets anyway.
    args.has(":");
    let run_as = RunAs { user, group: args.take_if(|word| account_name(word.strip_prefix(':').unwrap_or(word))) };
    if let Some(cause) = args.known(args.context.machine.account_fault(&run_as), "user", &run_as.user).flatten() {
        args.report(note(
            format!("{cause} on this machine, so the script cannot run"),
            "create it, or quote a command that has arguments",
        ));
    }
    Ok(run_as)
}

fn account_name(text: &str) -> Option<String> {
    let starts_well = text.starts_with(|c: char| c.is_alphanumeric() || c == '_');
    (starts_well && !text.contains(['/', ' '])).then(|| text.to_owned())
}

/// Reads `command [user [group]]`.
pub fn with_user(args: &mut Args<'_, '_>) -> Parsed<Command> {
    let mut command = line(args)?;
    command.run_as = args.optional(run_as)?;
    Ok(command)
}

/// Reads the command alone.
pub fn line(args: &mut Args<'_, '_>) -> Parsed<Command> {
    let written = unescape(args.written("a command")?);
    let Split { mut words, needs_shell } = split(&unquoted(&written));
    // A shell gets the line with only its outer quotes taken off, and reads the escapes itself.
    let inside = |quote: char| written.strip_prefix(quote).map(|rest| rest.strip_suffix(quote).unwrap_or(rest));
    let line = inside('"').or(inside('\'')).unwrap_or(&written).replace("\\\"", "\"");
    let needs_shell = needs_shell && split(&line).needs_shell;
    if words.first().is_none_or(String::is_empty) {
        return Err(args.invalid(&line, "a command"));
    }
    if needs_shell {
        args.report(note(
            "this command uses shell syntax, so a shell runs it",
            "keepalived passes such words as arguments, so put it in a script file to get the same on both",
        ));
    } else if words[0].contains('/') {
        words[0] = args.context.source.folder(args.at()).join(&words[0]).display().to_string();
    }
    let secure = args.context.config.global.script_security;
    let command = Command { words, shell: needs_shell.then_some(line), run_as: None, secure };
    check_program(&command, args);
    Ok(command)
}

/// Notes what would keep the command from running on this machine.
fn check_program(command: &Command, args: &mut Args<'_, '_>) {
    let machine = args.context.machine;
    let program = command.program();
    if command.shell.is_none() && args.known(machine.has_program(program), "program", program) == Some(false) {
        args.report(note(format!("this machine has no program '{program}'"), "install it, or correct the path"));
    } else if command.secure
        && let Some(exposed) =
            args.known(machine.exposure(program, command.shell_operands()), "program", program).flatten()
    {
        args.report(note(format!("on this machine it cannot run as root: {}", exposed.cause()), Exposed::REMEDY));
    }
}
