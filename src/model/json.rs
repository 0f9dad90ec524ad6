//! Writes JSON. It all goes through one type of writer, because each other type would compile the code for
//! every value again.

use std::io::{self, Write};

use serde::Serialize;

const CHUNK_BYTES: usize = 64 << 10;

/// A buffer that keeps its first error for the end. A writer that can fail adds a test to every field of
/// every value, which the small build has no room for.
struct Chunks<'a> {
    chunk: Vec<u8>,
    to: &'a mut dyn Write,
    outcome: io::Result<()>,
}

impl Chunks<'_> {
    fn add(&mut self, bytes: &[u8]) {
        if self.chunk.len() + bytes.len() > CHUNK_BYTES {
            self.pass_on();
        }
        self.chunk.extend_from_slice(bytes);
    }

    fn pass_on(&mut self) {
        if self.outcome.is_ok() {
            self.outcome = self.to.write_all(&self.chunk);
        }
        self.chunk.clear();
    }
}

impl Write for Chunks<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.add(bytes);
        Ok(bytes.len())
    }

    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.add(bytes);
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.pass_on();
        Ok(())
    }
}

pub fn write_json(value: &impl Serialize, to: &mut dyn Write) -> io::Result<()> {
    let mut chunks = Chunks { chunk: Vec::new(), to, outcome: Ok(()) };
    serde_json::to_writer(&mut chunks, value)?;
    chunks.pass_on();
    chunks.outcome
}

/// Fails only for a value that JSON cannot hold, such as a path that is not UTF-8.
pub fn to_json(value: &impl Serialize) -> io::Result<String> {
    let mut bytes = Vec::new();
    write_json(value, &mut bytes)?;
    String::from_utf8(bytes).map_err(|_| io::ErrorKind::InvalidData.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Refuses its first write only.
    struct BrieflyFull(bool);

    impl Write for BrieflyFull {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            if std::mem::take(&mut self.0) { Err(io::ErrorKind::StorageFull.into()) } else { Ok(bytes.len()) }
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    #[test]
    fn a_long_value_is_written_whole_or_fails() {
        let numbers: Vec<usize> = (0..CHUNK_BYTES).collect();
        assert_eq!(to_json(&numbers).unwrap(), serde_json::to_string(&numbers).unwrap());
        assert_eq!(write_json(&numbers, &mut BrieflyFull(true)).unwrap_err().kind(), io::ErrorKind::StorageFull);
    }
}
