//! Counts running processes for `vrrp_track_process`, by reading /proc. Reading a command line waits
//! for that process's memory, so it can block.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use super::Event;
use crate::model::config::{ParameterMatch, Subject, TrackedProcess, Tracker};
use crate::model::job::Job;
use crate::runtime::mailbox::{Reactor, Sender};
use crate::runtime::watchdog::Watchdog;
use crate::sys::clock::Moment;
use crate::sys::procfs::live_name;
use crate::sys::{EXHAUSTED, describe, files, is_errno};

const SCAN: Duration = Duration::from_secs(1);
/// The kernel keeps this much of a process's name.
const NAME_LENGTH: usize = 15;
const LONGEST_FILE: u64 = 8192;

struct Counted {
    tracker: Arc<Tracker>,
    reported: Option<u32>,
}

pub fn spawn(watchdog: &Watchdog<Job>, events: Sender<Event>) -> io::Result<Sender<Vec<Arc<Tracker>>>> {
    watchdog.spawn(Job::Processes, |_, reactor| Ok(move || run(reactor, events)))
}

fn run(mut reactor: Reactor<Vec<Arc<Tracker>>>, events: Sender<Event>) {
    let mut all = Vec::new();
    loop {
        match reactor.take_by(Moment::now().next_on_grid(Moment(0), SCAN)) {
            Some(trackers) if trackers.is_empty() => return,
            Some(trackers) => all = trackers.into_iter().map(|tracker| Counted { tracker, reported: None }).collect(),
            None => {}
        }
        let counts = match count(&all) {
            Ok(counts) => counts,
            Err(error) => {
                events.offer(|| Event::Uncounted(describe(&error)));
                continue;
            }
        };
        for (counted, count) in all.iter_mut().zip(counts) {
            let news = || Event::Processes { tracker: counted.tracker.clone(), count };
            if counted.reported != Some(count) && events.offer(news) {
                counted.reported = Some(count);
            }
        }
    }
}

impl Counted {
    fn spec(&self) -> Option<&TrackedProcess> {
        match &self.tracker.subject {
            Subject::Process(spec) => Some(spec),
            Subject::Script(_) | Subject::File(_) | Subject::Bfd(_) | Subject::Check(_) => None,
        }
    }
}

fn count(all: &[Counted]) -> io::Result<Vec<u32>> {
    let mut counts = vec![0; all.len()];
    let wants_command_line = all.iter().filter_map(Counted::spec).any(needs_command_line);
    for entry in fs::read_dir("/proc")? {
        let entry = entry?;
        if !entry.file_name().as_encoded_bytes()[0].is_ascii_digit() {
            continue;
        }
        let stat = read(&entry.path().join("stat"))?;
        let Some(name) = live_name(&stat) else { continue };
        let command_line = if wants_command_line { read(&entry.path().join("cmdline"))? } else { Vec::new() };
        for (count, counted) in counts.iter_mut().zip(all) {
            if counted.spec().is_some_and(|spec| matches(spec, name, &command_line)) {
                *count += 1;
            }
        }
    }
    Ok(counts)
}

/// A process may end while it is being read, but running out of descriptors must not hide one.
fn read(path: &Path) -> io::Result<Vec<u8>> {
    match files::read_start(path, LONGEST_FILE) {
        Err(error) if !is_errno(&error, EXHAUSTED) => Ok(Vec::new()),
        outcome => outcome,
    }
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
}
