//! Counts running processes for `vrrp_track_process`, by reading /proc.

use std::path::Path;
use std::{fs, io};

use crate::model::config::{ParameterMatch, TrackedProcess};
use crate::sys::EXHAUSTED;
use crate::sys::{files, is_errno};

/// The kernel keeps this much of a process's name.
const NAME_LENGTH: usize = 15;

/// The name in a /proc/PID/stat line, unless the process is a zombie.
pub fn live_name(stat: &[u8]) -> Option<&[u8]> {
    let (start, end) = (stat.iter().position(|&byte| byte == b'(')?, stat.iter().rposition(|&byte| byte == b')')?);
    stat.get(start + 1..end).filter(|_| !matches!(stat.get(end + 2), Some(b'Z' | b'X')))
}

fn needs_command_line(spec: &TrackedProcess) -> bool {
    spec.full_command || spec.words.len() > 1 || spec.parameters != ParameterMatch::Unset
}

fn matches(spec: &TrackedProcess, name: &[u8], command_line: &[u8]) -> bool {
    let wanted: Vec<&[u8]> = spec.words.iter().map(String::as_bytes).collect();
    if !needs_command_line(spec) {
        return name == &wanted[0][..wanted[0].len().min(NAME_LENGTH)];
    }
    let found: Vec<&[u8]> = command_line.strip_suffix(b"\0").unwrap_or(command_line).split(|&byte| byte == 0).collect();
    let last = wanted.len() - 1;
    match spec.parameters {
        ParameterMatch::Unset if last == 0 => found[0] == wanted[0],
        ParameterMatch::Unset | ParameterMatch::Exact => found == wanted,
        ParameterMatch::Initial if last > 0 => {
            found.starts_with(&wanted[..last]) && found.get(last).is_some_and(|word| word.starts_with(wanted[last]))
        }
        ParameterMatch::Partial | ParameterMatch::Initial => found.starts_with(&wanted),
    }
}

/// A process may end while it is being read, but running out of descriptors must not hide one.
fn read(path: &Path) -> io::Result<Vec<u8>> {
    files::read_start(path, 8192).or_else(|error| if is_errno(&error, EXHAUSTED) { Err(error) } else { Ok(Vec::new()) })
}

pub fn count(specs: &[&TrackedProcess]) -> io::Result<Vec<u32>> {
    let mut counts = vec![0; specs.len()];
    for entry in fs::read_dir("/proc")? {
        let entry = entry?;
        if !entry.file_name().as_encoded_bytes()[0].is_ascii_digit() {
            continue;
        }
        let stat = read(&entry.path().join("stat"))?;
        let Some(name) = live_name(&stat) else { continue };
        let command_line = if specs.iter().any(|spec| needs_command_line(spec)) {
            read(&entry.path().join("cmdline"))?
        } else {
            Vec::new()
        };
        counts.iter_mut().zip(specs).for_each(|(count, spec)| *count += u32::from(matches(spec, name, &command_line)));
    }
    Ok(counts)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parameters_match_as_the_manual_says() {
        let matching = |words: &str, parameters| {
            let spec =
                TrackedProcess { words: words.split(' ').map(Into::into).collect(), parameters, ..Default::default() };
            matches(&spec, b"proxy", b"/bin/proxy\0-f\0main.cfg\0")
        };
        assert!(matching("proxy", ParameterMatch::Unset) && !matching("prox", ParameterMatch::Unset));
        assert!(
            matching("/bin/proxy -f main.cfg", ParameterMatch::Unset)
                && !matching("/bin/proxy -f", ParameterMatch::Unset)
        );
        assert!(
            matching("/bin/proxy -f", ParameterMatch::Partial)
                && !matching("/bin/proxy -f main", ParameterMatch::Partial)
        );
        assert!(
            matching("/bin/proxy -f main", ParameterMatch::Initial) && !matching("/bin/proxy", ParameterMatch::Exact)
        );
    }

    #[test]
    fn zombies_do_not_count_and_names_may_hold_brackets() {
        assert_eq!(live_name(b"7 (a) b) S 1"), Some(&b"a) b"[..]));
        assert_eq!(live_name(b"7 (a) Z 1"), None);
    }
}
