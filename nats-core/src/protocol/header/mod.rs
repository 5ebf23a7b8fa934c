//! Parses and writes header blocks: a `NATS/1.0` line, `Name: value` lines and an empty line.

mod read;
mod write;

use alloc::vec::Vec;
use core::fmt::{self, Display, Write};

pub use read::Headers;
pub use write::HeaderBlock;

/// The header that identifies the sender of a request that passed through a service import.
pub(crate) const REQUEST_INFO: &str = "Nats-Request-Info";

const VERSION: &[u8] = b"NATS/1.0";

/// Why a header block cannot be read or written. No variant quotes the input, which may contain a
/// secret.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum HeaderError {
    /// The first line does not start with the word `NATS/1.0`.
    #[error("header block does not start with NATS/1.0")]
    Version,
    /// The status is not a code from 100 to 999, with an optional description on the same line.
    #[error("header status is not a code from 100 to 999 with a trimmed description of one line")]
    Status,
    /// A line has no colon, or no name before its colon.
    #[error("header line is not a name, a colon and a value")]
    Field,
    /// The block has no empty line, or goes on after it.
    #[error("header block does not end at its first empty line")]
    Ending,
    /// A name to write is empty, or has a colon, a space, or anything but printable ASCII.
    #[error("header name is empty, or has a colon, a space or anything but printable ASCII")]
    Name,
    /// A value to write has a line break, or starts with white space.
    #[error("header value has a line break or starts with white space")]
    Value,
}

/// The lines of `block`, without line endings. The first is the version line, even if it is blank.
fn lines(block: &[u8]) -> impl Iterator<Item = &[u8]> {
    block.split(|&byte| byte == b'\n').map(|mut line| {
        while let [rest @ .., b'\r'] = line {
            line = rest;
        }
        line
    })
}

fn field(line: &[u8]) -> Option<(&[u8], &[u8])> {
    let colon = memchr::memchr(b':', line)?;
    Some((&line[..colon], line[colon + 1..].trim_ascii_start()))
}

/// The names and values in `block`.
pub(crate) fn fields(block: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    lines(block).skip(1).filter_map(field)
}

/// The first value of the field `name`, unless it is empty. Names are case-sensitive.
#[cfg(any(test, feature = "jetstream"))]
pub(crate) fn get<'a>(block: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let (_, value) = fields(block).find(|(key, _)| *key == name.as_bytes())?;
    (!value.is_empty()).then_some(value)
}

/// Whether the field name `key` equals `name` for clients that ignore case and trim white space.
pub(crate) fn equals_loosely(key: &[u8], name: &str) -> bool {
    key.trim_ascii().eq_ignore_ascii_case(name.as_bytes())
}

/// Whether the value of a W3C `traceparent` header has the flag for a sampled trace.
pub(crate) fn is_sampled_traceparent(value: &[u8]) -> bool {
    let mut parts = value.split(|&byte| byte == b'-').skip(3);
    match (parts.next(), parts.next()) {
        (Some([b'0'..=b'7', last]), None) => {
            char::from(*last).to_digit(16).is_some_and(|flags| flags & 1 == 1)
        }
        _ => false,
    }
}

/// Writes a header block, replacing the contents of a buffer.
#[derive(Debug)]
pub(crate) struct Builder<'a>(&'a mut Vec<u8>);

impl<'a> Builder<'a> {
    /// Starts a block such as `NATS/1.0 404 No Messages`.
    pub(crate) fn status(buffer: &'a mut Vec<u8>, status: impl Display) -> Self {
        buffer.clear();
        buffer.extend_from_slice(VERSION);
        Self(buffer).print(format_args!(" {status}\r\n"))
    }

    /// Starts with the fields of `block`, which may be empty.
    pub(crate) fn extending(buffer: &'a mut Vec<u8>, block: &[u8]) -> Self {
        Self::without(buffer, block, &[])
    }

    /// Starts with the fields of `block`, except those that match one of `names` by
    /// [`equals_loosely`].
    pub(crate) fn without(buffer: &'a mut Vec<u8>, block: &[u8], names: &[&str]) -> Self {
        Self::keeping(buffer, block, |key| !names.iter().any(|name| equals_loosely(key, name)))
    }

    /// Starts with the fields of `block` for whose names `is_kept` returns true.
    pub(crate) fn keeping(
        buffer: &'a mut Vec<u8>,
        block: &[u8],
        is_kept: impl Fn(&[u8]) -> bool,
    ) -> Self {
        // A client could take a blank line for the end of the block, and miss the added fields.
        let is_blank = |line: &[u8]| line.trim_ascii().is_empty();
        let is_dropped =
            |line: &[u8]| is_blank(line) || !is_kept(field(line).map_or(line, |(key, _)| key));
        buffer.clear();
        let mut lines = lines(block);
        let first = lines.next().filter(|line| !is_blank(line)).unwrap_or(VERSION);
        for line in [first].into_iter().chain(lines.filter(|line| !is_dropped(line))) {
            buffer.extend_from_slice(line);
            buffer.extend_from_slice(b"\r\n");
        }
        Self(buffer)
    }

    pub(crate) fn add(self, name: &str, value: impl Display) -> Self {
        self.print(format_args!("{name}: {value}\r\n"))
    }

    pub(crate) fn add_bytes(self, name: &str, value: &[u8]) -> Self {
        for part in [name.as_bytes(), b": ", value, b"\r\n"] {
            self.0.extend_from_slice(part);
        }
        self
    }

    /// Ends the block. A block with no status and no field becomes empty.
    pub(crate) fn finish(self) -> &'a [u8] {
        match self.0.strip_suffix(b"\r\n") {
            Some(VERSION) => self.0.clear(),
            _ => self.0.extend_from_slice(b"\r\n"),
        }
        self.0
    }

    fn print(mut self, text: fmt::Arguments<'_>) -> Self {
        self.write_fmt(text).expect("writing to a vector cannot fail");
        self
    }
}

impl Write for Builder<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.0.extend_from_slice(text.as_bytes());
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BLOCK: &[u8] = b"NATS/1.0\r\nX-A: A: 0\r\nA:1\r\nA: 2\r\nB: \r\n\r\n";

    #[test]
    fn a_field_is_found_by_its_whole_name_and_first_value() {
        assert_eq!(get(BLOCK, "A"), Some(&b"1"[..]));
        assert_eq!((get(BLOCK, "a"), get(BLOCK, "B"), get(b"", "A")), (None, None, None));
    }

    #[test]
    fn blank_first_line_counts_as_the_version_line() {
        let block = b"\r\nA: 1\r\nB: 2\r\n\r\n";
        assert_eq!(get(block, "A"), Some(&b"1"[..]));
        assert_eq!(
            Builder::without(&mut Vec::new(), block, &["A"]).finish(),
            b"NATS/1.0\r\nB: 2\r\n\r\n"
        );
    }

    #[test]
    fn builder_drops_blank_lines_stray_carriage_returns_and_a_bare_name() {
        let (buffer, block) = (&mut Vec::new(), b"NATS/1.0\r\n \r\nA\r\nB: 2\r\r\n\r\n");
        let block = Builder::without(buffer, block, &["A"]).add("A", 1).finish();
        assert_eq!(block, b"NATS/1.0\r\nB: 2\r\nA: 1\r\n\r\n");
    }

    #[test]
    fn builder_drops_and_adds_fields_and_omits_an_empty_block() {
        let buffer = &mut Vec::new();
        let block = Builder::without(buffer, BLOCK, &["A", "b"]).add("C", 3).finish();
        assert_eq!(block, b"NATS/1.0\r\nX-A: A: 0\r\nC: 3\r\n\r\n");
        assert_eq!(Builder::without(buffer, BLOCK, &["X-A", "A", "B"]).finish(), b"");
    }
}
