//! The public view of a header block.

use core::fmt;

use super::{HeaderError, VERSION, field, fields, lines};
use crate::protocol::text::Text;

/// A well-formed header block, borrowed from a [`Message`](crate::protocol::Message).
///
/// Names are case-sensitive and may repeat. White space before a value is not part of the value.
///
/// ```
/// use nats_core::protocol::Headers;
///
/// let headers = Headers::parse(b"NATS/1.0 408 Request Timeout\r\nVia: a\r\nVia: b\r\n\r\n")?;
/// assert_eq!(headers.status(), Some(408));
/// assert_eq!(headers.description(), b"Request Timeout");
/// assert_eq!(headers.get("Via").unwrap(), b"a");
/// assert!(headers.get_all("Via").eq([b"a", b"b"]));
/// # Ok::<(), nats_core::protocol::HeaderError>(())
/// ```
#[derive(Clone, Copy)]
pub struct Headers<'a> {
    block: &'a [u8],
    status: Option<u16>,
    description: &'a [u8],
}

impl<'a> Headers<'a> {
    /// Reads the `headers` of a message. An empty block has no status and no fields.
    ///
    /// A server passes on whatever block a publisher sent, so a received block may be malformed.
    pub fn parse(block: &'a [u8]) -> Result<Self, HeaderError> {
        if block.is_empty() {
            return Ok(Self { block, status: None, description: &[] });
        }
        let mut lines = lines(block);
        let first = lines.next().unwrap_or_default();
        let (status, description) = match first.strip_prefix(VERSION) {
            Some(rest @ ([] | [b' ' | b'\t', ..])) => parse_status(rest.trim_ascii())?,
            _ => return Err(HeaderError::Version),
        };
        match lines.find(|line| field(line).is_none_or(|(name, _)| name.is_empty())) {
            Some([_, ..]) => Err(HeaderError::Field),
            // The line ending of the empty line is followed by one more, empty, piece.
            Some([]) if block.ends_with(b"\n") && lines.eq([b""]) => {
                Ok(Self { block, status, description })
            }
            Some([]) | None => Err(HeaderError::Ending),
        }
    }

    /// The status code, such as 503 for a request with no responders.
    pub fn status(&self) -> Option<u16> {
        self.status
    }

    /// The text after the status code. Empty if there is none.
    pub fn description(&self) -> &'a [u8] {
        self.description
    }

    /// The first value of the field `name`.
    pub fn get(&self, name: &str) -> Option<&'a [u8]> {
        self.get_all(name).next()
    }

    /// Every value of the field `name`, in order.
    pub fn get_all<'n>(&self, name: &'n str) -> impl Iterator<Item = &'a [u8]> + use<'a, 'n> {
        self.iter().filter(move |(key, _)| *key == name.as_bytes()).map(|(_, value)| value)
    }

    /// The name and value of every field, in order.
    pub fn iter(&self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + use<'a> {
        fields(self.block)
    }
}

impl fmt::Debug for Headers<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Headers").field(&Text(self.block)).finish()
    }
}

/// Splits the text after the version into a code and a description.
fn parse_status(text: &[u8]) -> Result<(Option<u16>, &[u8]), HeaderError> {
    let (code, description) = text.split_at(text.iter().take_while(|b| b.is_ascii_digit()).count());
    match (code, description) {
        ([], []) => Ok((None, description)),
        ([b'1'..=b'9', _, _], [] | [b' ' | b'\t', ..]) => {
            let code = code.iter().fold(0, |sum, digit| sum * 10 + u16::from(digit - b'0'));
            Ok((Some(code), description.trim_ascii_start()))
        }
        _ => Err(HeaderError::Status),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lookup_is_case_sensitive_and_finds_an_empty_value() {
        let headers = Headers::parse(b"NATS/1.0 503\r\nA:1\r\nB: \r\nA: 2: 3\r\n\r\n").unwrap();
        assert_eq!((headers.status(), headers.description()), (Some(503), &b""[..]));
        assert!(headers.get_all("A").eq([&b"1"[..], b"2: 3"]));
        assert_eq!((headers.get("a"), headers.get("B")), (None, Some(&b""[..])));
    }

    #[test]
    fn a_malformed_block_is_refused_with_its_fault() {
        for (block, error) in [
            ("HTTP/1.1\r\n\r\n", HeaderError::Version),
            ("NATS/1.01\r\n\r\n", HeaderError::Version),
            ("NATS/1.0 40\r\n\r\n", HeaderError::Status),
            ("NATS/1.0 4040\r\n\r\n", HeaderError::Status),
            ("NATS/1.0 404x\r\n\r\n", HeaderError::Status),
            ("NATS/1.0 Timeout\r\n\r\n", HeaderError::Status),
            ("NATS/1.0\r\nA\r\n\r\n", HeaderError::Field),
            ("NATS/1.0\r\n: 1\r\n\r\n", HeaderError::Field),
            ("NATS/1.0", HeaderError::Ending),
            ("NATS/1.0\r\nA: 1\r\n", HeaderError::Ending),
            ("NATS/1.0\r\n\r\n\r", HeaderError::Ending),
            ("NATS/1.0\r\n\r\nA: 1\r\n\r\n", HeaderError::Ending),
        ] {
            assert_eq!(Headers::parse(block.as_bytes()).err(), Some(error), "{block:?}");
        }
    }
}
