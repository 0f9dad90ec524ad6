//! What a check script prints. Only the last line is kept.

use std::io::{self, PipeReader, PipeWriter, Read};
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::stat::{Mode, fchmod};

use crate::runtime::logger::printable;
use crate::sys::clock::Moment;
use crate::sys::spawn::{self, Program, Streams};

/// Most scripts have ended by then, and cost no wake-up for their output. It is also the pause in a flood.
const PAUSE: Duration = Duration::from_millis(20);
const READS_PER_TURN: usize = 256;
const LONGEST_LINE: usize = 200;

#[derive(Default)]
struct LastLine {
    finished: Vec<u8>,
    current: Vec<u8>,
}

impl LastLine {
    fn feed(&mut self, bytes: &[u8]) {
        for (place, piece) in bytes.split(|byte| b"\n\r".contains(byte)).enumerate() {
            if place > 0 {
                self.end_line();
            }
            let room = (LONGEST_LINE + 1).saturating_sub(self.current.len());
            self.current.extend_from_slice(&piece[..piece.len().min(room)]);
        }
    }

    fn end_line(&mut self) {
        if !self.current.trim_ascii().is_empty() {
            std::mem::swap(&mut self.finished, &mut self.current);
        }
        self.current.clear();
    }

    fn text(&mut self) -> String {
        self.end_line();
        let more = if self.finished.len() > LONGEST_LINE { "..." } else { "" };
        self.finished.truncate(LONGEST_LINE);
        printable(&String::from_utf8_lossy(self.finished.trim_ascii())).into_owned() + more
    }
}

pub struct Output {
    /// `None` once every writer has gone.
    pipe: Option<PipeReader>,
    line: LastLine,
    /// When `read` should be called, if no event comes first.
    pub read_at: Moment,
    is_watched: bool,
}

impl Output {
    pub fn open() -> io::Result<(Output, PipeWriter)> {
        let (reader, writer) = io::pipe()?;
        fcntl(&reader, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        // A script of another user may open /dev/stderr.
        fchmod(&writer, Mode::from_bits_truncate(0o622))?;
        let output =
            Output { pipe: Some(reader), line: LastLine::default(), read_at: Moment::now() + PAUSE, is_watched: false };
        Ok((output, writer))
    }

    /// From now on, `token` shows when there is more.
    pub fn watch(&mut self, registry: &Registry, token: Token) {
        if let Some(pipe) = self.pipe.as_ref().filter(|_| !self.is_watched) {
            self.is_watched = registry.register(&mut SourceFd(&pipe.as_raw_fd()), token, Interest::READABLE).is_ok();
        }
    }

    pub fn read(&mut self) {
        let mut buffer = [0; 4096];
        self.read_at = Moment::NEVER;
        for _ in 0..READS_PER_TURN {
            let Some(pipe) = &mut self.pipe else { return };
            match pipe.read(&mut buffer) {
                Ok(0) => self.pipe = None,
                Ok(count) => self.line.feed(&buffer[..count]),
                Err(_) if self.is_watched => return,
                Err(_) => break,
            }
        }
        self.read_at = Moment::now() + PAUSE;
    }

    /// Bounded and printable. Empty if there is none.
    pub fn last_line(&mut self) -> String {
        self.read();
        self.line.text()
    }
}

/// A service that the script has started may have the pipe, and would die of SIGPIPE if nothing read it. So a
/// process that outlasts the daemon reads it, and ends with that service.
impl Drop for Output {
    fn drop(&mut self) {
        self.read();
        let Some(pipe) = &self.pipe else { return };
        _ = fcntl(pipe, FcntlArg::F_SETFL(OFlag::empty()));
        let streams = Streams::Input(pipe.as_fd());
        _ = spawn::spawn(&Program {
            paths: &["/bin/cat", "cat"],
            arguments: &[],
            account: None,
            bound_to_caller: false,
            streams,
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_line_with_any_text_is_kept_short_and_printable() {
        let last = |pieces: &[&[u8]]| {
            let mut line = LastLine::default();
            for piece in pieces {
                line.feed(piece);
            }
            line.text()
        };
        assert_eq!(last(&[b"one\ntw", b"o\r\n \n\n"]), "two");
        assert_eq!(last(&[b"one\n\x1b[31m\xff"]), "\\u{1b}[31m\u{fffd}");
        assert_eq!(last(&[&[b'x'; 150], &[b'x'; 9000]]), "x".repeat(LONGEST_LINE) + "...");
        assert_eq!(last(&[]), "");
    }
}
