//! Reads an HTTP/1 response as it arrives, in bounded memory (RFC 9112).

use std::mem::MaybeUninit;

use super::outcome::Failure;

const LONGEST_HEAD: usize = 64 * 1024;
const LONGEST_LINE: usize = 4096;
const MOST_HEADERS: usize = 200;

/// The statuses that never have a body.
const SWITCHING_PROTOCOLS: u16 = 101;
const NO_CONTENT: u16 = 204;
const NOT_MODIFIED: u16 = 304;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Expecting {
    #[default]
    Head,
    Sized(u64),
    UntilClose,
    ChunkSize,
    Chunk(u64),
    ChunkEnd,
    Trailer,
    Nothing,
}

#[derive(Default)]
pub struct Response {
    expecting: Expecting,
    /// An incomplete head or line.
    partial: Vec<u8>,
    pub status: Option<u16>,
    /// It answers HEAD, whatever its header says of a body.
    pub has_no_body: bool,
    is_chunked: bool,
    /// If it is set, it gets a chunked body as it was sent, with its framing.
    pub undecoded: Option<md5::Context>,
}

impl Response {
    pub fn is_complete(&self) -> bool {
        self.expecting == Expecting::Nothing
    }

    /// The digest that keepalived would compute, if that is not the body's.
    pub fn undecoded_digest(&mut self) -> Option<md5::Digest> {
        self.undecoded.take().filter(|_| self.is_chunked).map(md5::Context::finalize)
    }

    /// Takes more of the stream, and passes any decoded body on.
    pub fn feed(&mut self, mut input: &[u8], body: &mut dyn FnMut(&[u8])) -> Result<(), Failure> {
        while !input.is_empty() {
            let (used, next) = match self.expecting {
                Expecting::Nothing => return Ok(()),
                Expecting::Head => self.head(input)?,
                Expecting::UntilClose => {
                    body(input);
                    return Ok(());
                }
                Expecting::Sized(left) => match pass_on(input, left, body) {
                    (used, 0) => (used, Expecting::Nothing),
                    (used, left) => (used, Expecting::Sized(left)),
                },
                Expecting::Chunk(left) => match pass_on(input, left, body) {
                    (used, 0) => (used, Expecting::ChunkEnd),
                    (used, left) => (used, Expecting::Chunk(left)),
                },
                Expecting::ChunkSize | Expecting::ChunkEnd | Expecting::Trailer => self.line(input)?,
            };
            if let Some(hash) = self.undecoded.as_mut().filter(|_| self.is_chunked) {
                hash.consume(&input[..used]);
            }
            self.is_chunked |= next == Expecting::ChunkSize;
            self.expecting = next;
            input = &input[used..];
        }
        Ok(())
    }

    /// The server has closed the connection.
    pub fn end(&mut self) -> Result<(), Failure> {
        match std::mem::replace(&mut self.expecting, Expecting::Nothing) {
            Expecting::Nothing | Expecting::UntilClose | Expecting::Trailer => Ok(()),
            Expecting::Head => Err(Failure::Closed("before a whole reply header")),
            _ => Err(Failure::Closed("before the end of the body")),
        }
    }

    /// This and `line` return how much of `input` they used, and what comes next.
    fn head(&mut self, input: &[u8]) -> Result<(usize, Expecting), Failure> {
        let before = self.partial.len();
        if before > 0 {
            self.partial.extend_from_slice(input);
        }
        let bytes = if before > 0 { &self.partial[..] } else { input };
        let mut headers = [const { MaybeUninit::uninit() }; MOST_HEADERS];
        let mut head = httparse::Response::new(&mut []);
        let mut parser = httparse::ParserConfig::default();
        parser.allow_multiple_spaces_in_response_status_delimiters(true).ignore_invalid_headers_in_responses(true);
        match parser.parse_response_with_uninit_headers(&mut head, bytes, &mut headers) {
            Ok(httparse::Status::Complete(length)) if length <= LONGEST_HEAD => {
                let next = match framing(&head) {
                    Ok(next) if self.has_no_body && next != Expecting::Head => Ok(Expecting::Nothing),
                    next => next,
                };
                self.status = head.code.filter(|_| next != Ok(Expecting::Head));
                self.partial.clear();
                Ok((length.saturating_sub(before), next?))
            }
            Ok(httparse::Status::Partial) if bytes.len() <= LONGEST_HEAD => {
                if before == 0 {
                    self.partial.extend_from_slice(input);
                }
                Ok((input.len(), Expecting::Head))
            }
            Ok(_) | Err(httparse::Error::TooManyHeaders) => {
                Err(Failure::Malformed("the header is over 64 kB or 200 fields"))
            }
            Err(_) => Err(Failure::Malformed("it is not HTTP/1")),
        }
    }

    fn line(&mut self, input: &[u8]) -> Result<(usize, Expecting), Failure> {
        let end = input.iter().position(|&byte| byte == b'\n');
        let used = end.map_or(input.len(), |end| end + 1);
        self.partial.extend_from_slice(&input[..used]);
        if self.partial.len() > LONGEST_LINE {
            return Err(Failure::Malformed("a chunk line is over 4 kB"));
        }
        if end.is_none() {
            return Ok((used, self.expecting));
        }
        let blank = self.partial.trim_ascii().is_empty();
        let next = match (self.expecting, httparse::parse_chunk_size(&self.partial)) {
            (Expecting::Trailer, _) if blank => Expecting::Nothing,
            (Expecting::Trailer, _) => Expecting::Trailer,
            (Expecting::ChunkEnd, _) if blank => Expecting::ChunkSize,
            (Expecting::ChunkSize, Ok(httparse::Status::Complete((_, 0)))) if !blank => Expecting::Trailer,
            (Expecting::ChunkSize, Ok(httparse::Status::Complete((_, size)))) if !blank => Expecting::Chunk(size),
            _ => return Err(Failure::Malformed("the chunked encoding is broken")),
        };
        self.partial.clear();
        Ok((used, next))
    }
}

/// Gives `body` at most `left` bytes. Returns how many it got, and how many are then left.
fn pass_on(input: &[u8], left: u64, body: &mut dyn FnMut(&[u8])) -> (usize, u64) {
    let count = input.len().min(usize::try_from(left).unwrap_or(usize::MAX));
    body(&input[..count]);
    (count, left - count as u64)
}

/// RFC 9112, section 6.3.
fn framing(head: &httparse::Response<'_, '_>) -> Result<Expecting, Failure> {
    let field = |name: &str| {
        head.headers
            .iter()
            .rfind(|header| header.name.eq_ignore_ascii_case(name))
            .map(|header| header.value.trim_ascii())
    };
    Ok(match (head.code, field("transfer-encoding"), field("content-length")) {
        (Some(SWITCHING_PROTOCOLS | NO_CONTENT | NOT_MODIFIED), ..) => Expecting::Nothing,
        // An interim response, which the real one follows.
        (Some(100..200), ..) => Expecting::Head,
        (_, Some(codings), _) if codings.to_ascii_lowercase().ends_with(b"chunked") => Expecting::ChunkSize,
        (_, None, Some(length)) => match str::from_utf8(length).ok().and_then(|text| text.parse().ok()) {
            Some(0) => Expecting::Nothing,
            Some(length) => Expecting::Sized(length),
            None => return Err(Failure::Malformed("Content-Length is not a number")),
        },
        _ => Expecting::UntilClose,
    })
}
