//! `reload_time_file`. The file is read each second and compared with the clock's own text, so daylight
//! saving and a clock that is set need no arithmetic.

use std::path::PathBuf;
use std::time::Duration;
use std::{fs, io};

use log::{info, warn};

use crate::model::job::Job;
use crate::runtime::mailbox::{Reactor, Sender};
use crate::runtime::watchdog::Watchdog;
use crate::sys::clock::{LocalTime, Moment, since_epoch, unix_time};
use crate::sys::files;

const MOST_BYTES: u64 = 64;
/// A time that was passed longer ago than this, while the clock jumped or the host slept, is missed.
const MOST_SECONDS_LATE: u64 = 60;

pub struct Schedule {
    pub file: PathBuf,
    pub repeats: bool,
}

/// The end of "YYYY-MM-DD HH:MM:SS".
struct When<'a> {
    text: &'a str,
    is_utc: bool,
}

impl When<'_> {
    fn parse(line: &str) -> Option<When<'_>> {
        let text = line.strip_suffix('Z').unwrap_or(line);
        let shape: String = text.chars().map(|c| if c.is_ascii_digit() { '0' } else { c }).collect();
        if !["00:00:00", "00-00-00 00:00:00", "0000-00-00 00:00:00"].contains(&&*shape) {
            return None;
        }
        let ranges = [0..=59, 0..=59, 0..=23, 1..=31, 1..=12];
        let mut fields = text.rsplit([':', ' ', '-']).zip(ranges);
        let is_valid = fields.all(|(field, range)| field.parse().is_ok_and(|number: u32| range.contains(&number)));
        let is_no_day =
            ["-02-30", "-02-31", "-04-31", "-06-31", "-09-31", "-11-31"].iter().any(|day| text.contains(day));
        (is_valid && !is_no_day).then_some(When { text, is_utc: text != line })
    }

    /// The clock's text at that second, cut to this length.
    fn clock(&self, second: u64) -> String {
        let mut whole = if self.is_utc { LocalTime::in_utc(second) } else { LocalTime::at(second) }.to_string();
        whole.split_off(whole.len().saturating_sub(self.text.len()))
    }

    fn has_passed(&self, second: u64) -> bool {
        self.text.contains('-') && *self.clock(second) > *self.text
    }
}

/// `None` ends the thread.
pub fn spawn(watchdog: &Watchdog<Job>, reloads: Sender<()>) -> io::Result<Sender<Option<Schedule>>> {
    watchdog.spawn(Job::ReloadTimer, |_, reactor| Ok(move || run(reactor, &reloads)))
}

fn run(mut reactor: Reactor<Option<Schedule>>, reloads: &Sender<()>) {
    let Some(Some(mut schedule)) = reactor.take_by(Moment::NEVER) else { return };
    let mut last_line = String::new();
    let mut last_second = unix_time();
    loop {
        let bytes = files::read_start(&schedule.file, MOST_BYTES).unwrap_or_default();
        let line = String::from_utf8_lossy(&bytes).lines().next().unwrap_or_default().to_owned();
        let now = unix_time();
        let mut new_seconds = last_second.max(now.saturating_sub(MOST_SECONDS_LATE)) + 1..=now;
        if When::parse(&line).is_some_and(|when| new_seconds.any(|second| when.clock(second) == when.text)) {
            info!("the time in {} has come", schedule.file.display());
            reloads.send(());
            if !schedule.repeats {
                _ = fs::remove_file(&schedule.file);
            }
        } else if line != last_line {
            announce(&line, &schedule, now);
        }
        last_line = line;
        last_second = now;
        let to_next_second = Duration::from_secs(1) - Duration::new(0, since_epoch().subsec_nanos());
        match reactor.take_by(Moment::now() + to_next_second) {
            Some(Some(new)) => schedule = new,
            Some(None) => return,
            None => {}
        }
    }
}

fn announce(line: &str, schedule: &Schedule, now: u64) {
    let file = schedule.file.display();
    match When::parse(line) {
        None if line.is_empty() => info!("no reload is scheduled"),
        None => warn!("{file} holds no time; write HH:MM:SS or YYYY-MM-DD HH:MM:SS, with Z after it for UTC"),
        Some(when) if when.has_passed(now) => warn!("the time in {file} has passed, so no reload is scheduled"),
        Some(_) => info!("a reload is scheduled for {line}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_three_forms_are_times() {
        for line in ["22:13:20Z", "23-11-14 22:13:20Z", "2023-11-14 22:13:20Z"] {
            let when = When::parse(line).unwrap();
            assert_eq!(when.clock(1_700_000_000), when.text);
            assert_eq!(when.has_passed(1_700_000_001), line.contains('-'));
        }
        for line in ["", "24:00:00", "1:00:00", "2023-13-01 00:00:00", "2030-02-31 00:00:00", "22:13:20 ", "２2:13:20"]
        {
            assert!(When::parse(line).is_none(), "{line}");
        }
    }
}
