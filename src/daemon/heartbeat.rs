//! What the worker tells the supervisor, a byte at a time, over a pipe.

use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};

use nix::fcntl::OFlag;

#[derive(Clone, Copy, PartialEq)]
#[repr(u8)]
pub enum Word {
    Alive,
    Ready,
    /// Every SIGHUP so far has been acted on.
    Reloaded,
}

pub struct Mouth(PipeWriter);

/// It is closed once the worker's end is.
pub struct Ear(Option<PipeReader>);

pub fn line() -> io::Result<(Mouth, Ear)> {
    let (reader, writer) = nix::unistd::pipe2(OFlag::O_CLOEXEC | OFlag::O_NONBLOCK)?;
    Ok((Mouth(writer.into()), Ear(Some(reader.into()))))
}

impl Mouth {
    /// It never waits. A full pipe has enough in it already.
    pub fn tell(&self, word: Word) {
        _ = (&self.0).write(&[word as u8]);
    }
}

impl Ear {
    pub fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.0.as_ref().map(AsFd::as_fd)
    }

    pub fn listen(&mut self) -> Vec<Word> {
        let mut bytes = Vec::new();
        // While the other end is open, this ends in an error that says that there is no more.
        self.0.take_if(|reader| reader.read_to_end(&mut bytes).is_ok());
        let known = |byte: u8| [Word::Ready, Word::Reloaded].into_iter().find(|word| *word as u8 == byte);
        bytes.into_iter().map(|byte| known(byte).unwrap_or(Word::Alive)).collect()
    }
}
