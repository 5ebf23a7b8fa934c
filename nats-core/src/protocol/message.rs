use alloc::vec::Vec;
use core::fmt;

use super::line::{Line, LineWriter};
use super::text::Text;
use super::{CRLF, Limits, ParseError, Parsed};

/// A published or delivered message, borrowed from a buffer.
///
/// The encoders do not validate their input: a subject that contains a space makes a broken frame.
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message<'a> {
    /// The subject that the message was published to.
    pub subject: &'a [u8],
    /// The reply subject.
    pub reply: Option<&'a [u8]>,
    /// The header block, from `NATS/1.0` through the empty line. Empty if there is none.
    /// [`Headers::parse`](super::Headers::parse) reads it.
    pub headers: &'a [u8],
    /// The body.
    pub payload: &'a [u8],
}

impl<'a> Message<'a> {
    /// A message with no reply subject and no headers.
    pub const fn new(subject: &'a [u8], payload: &'a [u8]) -> Self {
        Self { subject, reply: None, headers: &[], payload }
    }

    /// Sets the reply subject.
    pub const fn with_reply(mut self, reply: &'a [u8]) -> Self {
        self.reply = Some(reply);
        self
    }

    /// Sets the header block, such as the bytes of a [`HeaderBlock`](super::HeaderBlock).
    pub const fn with_headers(mut self, headers: &'a [u8]) -> Self {
        self.headers = headers;
        self
    }

    /// The size that counts toward `max_payload`: headers and payload.
    pub const fn size(&self) -> usize {
        self.headers.len() + self.payload.len()
    }

    /// Parses a message. `rest` is the last arguments of `line`: `[reply] [header size] total
    /// size`.
    #[inline]
    pub(crate) fn parse(
        input: &'a [u8],
        line: &Line<'a>,
        subject: &'a [u8],
        rest: &[&'a [u8]],
        has_headers: bool,
        limits: &Limits,
    ) -> Result<Parsed<Self>, ParseError> {
        let (reply, header_size, size) = match (has_headers, rest) {
            (false, &[size]) => (None, 0, size),
            (false, &[reply, size]) => (Some(reply), 0, size),
            (true, &[headers, size]) => (None, line.number(headers)?, size),
            (true, &[reply, headers, size]) => (Some(reply), line.number(headers)?, size),
            _ => return Err(line.wrong_count()),
        };
        let (header_size, size) = (header_size as usize, line.number(size)? as usize);
        if header_size > size {
            return Err(ParseError::HeaderSize(line.verb));
        }
        if size > limits.max_payload {
            return Err(ParseError::PayloadTooLarge { size, max: limits.max_payload });
        }

        let len = line.len + size + CRLF.len();
        let ending = input.get(line.len + size..len.min(input.len()));
        if !CRLF.starts_with(ending.unwrap_or_default()) {
            return Err(ParseError::UnterminatedPayload);
        }
        if input.len() < len {
            return Ok(Parsed::Incomplete { missing: Some(len - input.len()) });
        }
        let (headers, payload) = input[line.len..][..size].split_at(header_size);
        Ok(Parsed::Complete { op: Self { subject, reply, headers, payload }, len })
    }

    /// Ends a control line with `[reply] [header size] total size`.
    #[inline]
    pub(crate) fn end_line(&self, line: LineWriter<'_>) {
        let mut line = line.optional(self.reply);
        if !self.headers.is_empty() {
            line = line.number(self.headers.len());
        }
        line.number(self.size()).end();
    }

    /// Writes the headers, the payload and the final CRLF.
    #[inline]
    pub(crate) fn encode_body(&self, out: &mut Vec<u8>) {
        out.reserve(self.size() + CRLF.len());
        out.extend_from_slice(self.headers);
        out.extend_from_slice(self.payload);
        out.extend_from_slice(CRLF);
    }
}

impl fmt::Debug for Message<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { subject, reply, headers, payload } = *self;
        f.debug_struct("Message")
            .field("subject", &Text(subject))
            .field("reply", &reply.map(Text))
            .field("headers", &Text(headers))
            .field("payload", &Text(payload))
            .finish()
    }
}
