//! Writes JSON. It all goes through one type of writer, because each other type would compile the code for
//! every value again.

use std::io::{self, BufWriter, Write};

use serde::Serialize;

const BUFFER_BYTES: usize = 64 << 10;

pub fn write_json(value: &impl Serialize, to: &mut dyn Write) -> io::Result<()> {
    let mut buffered = BufWriter::with_capacity(BUFFER_BYTES, to);
    serde_json::to_writer(&mut buffered, value)?;
    buffered.flush()
}

/// Fails only for a value that JSON cannot hold, such as a path that is not UTF-8.
pub fn to_json(value: &impl Serialize) -> io::Result<String> {
    let mut bytes = Vec::new();
    write_json(value, &mut bytes)?;
    String::from_utf8(bytes).map_err(|_| io::ErrorKind::InvalidData.into())
}
