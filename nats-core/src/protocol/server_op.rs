use alloc::vec::Vec;
use core::fmt;

use super::line::{Line, LineWriter};
use super::text::Text;
use super::{Limits, Message, ParseError, Parsed, Verb, Verbs};

/// An operation that a server sends to a client.
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ServerOp<'a> {
    /// `INFO`, with the JSON that [`Info::from_json`](super::Info::from_json) reads.
    Info(&'a [u8]),
    /// `MSG`, or `HMSG` if the message has headers.
    Msg {
        /// The id of the subscription that receives the message.
        sid: &'a [u8],
        /// The message.
        message: Message<'a>,
    },
    /// `+OK`
    Ok,
    /// `-ERR`, with the text between the quotes.
    Err(&'a [u8]),
    /// `PING`
    Ping,
    /// `PONG`
    Pong,
}

impl<'a> ServerOp<'a> {
    /// Parses the operation that `input` starts with.
    ///
    /// A server can send longer lines than it accepts, since MSG adds a sid and INFO lists
    /// addresses, so a client should use generous limits.
    pub fn parse(input: &'a [u8], limits: &Limits) -> Result<Parsed<Self>, ParseError> {
        let Some(line) = Line::parse(input, Verbs::FROM_SERVER, limits)? else {
            return Ok(Parsed::Incomplete { missing: None });
        };
        let op = match line.verb {
            Verb::Msg | Verb::HMsg => {
                let mut slots: [&[u8]; 5] = Default::default();
                let [subject, sid, rest @ ..] = line.arguments(&mut slots)? else {
                    return Err(line.wrong_count());
                };
                let has_headers = line.verb == Verb::HMsg;
                let message = Message::parse(input, &line, subject, rest, has_headers, limits)?;
                return Ok(message.map(|message| Self::Msg { sid, message }));
            }
            Verb::Info => Self::Info(line.text.trim_ascii_end()),
            Verb::Ok => Self::Ok,
            Verb::Err => Self::Err(error_text(line.text)),
            Verb::Ping => Self::Ping,
            Verb::Pong => Self::Pong,
            other => return Err(ParseError::Forbidden(other)),
        };
        Ok(line.complete(op))
    }

    /// Appends the operation to `out`.
    pub fn encode(&self, out: &mut Vec<u8>) {
        match *self {
            // The Go server ends INFO with a space, and some clients drop that byte without
            // checking it.
            Self::Info(json) => LineWriter::new(out, Verb::Info).word(json).word(b"").end(),
            Self::Msg { sid, message } => {
                Self::encode_msg_line(sid, &message, out);
                message.encode_body(out);
            }
            Self::Ok => LineWriter::new(out, Verb::Ok).end(),
            Self::Err(text) => encode_error(text, out),
            Self::Ping => LineWriter::new(out, Verb::Ping).end(),
            Self::Pong => LineWriter::new(out, Verb::Pong).end(),
        }
    }

    #[inline]
    pub(crate) fn encode_msg_line(sid: &[u8], message: &Message<'_>, out: &mut Vec<u8>) {
        let verb = if message.headers.is_empty() { Verb::Msg } else { Verb::HMsg };
        message.end_line(LineWriter::new(out, verb).word(message.subject).word(sid));
    }
}

impl fmt::Debug for ServerOp<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Info(json) => f.debug_tuple("Info").field(&Text(json)).finish(),
            Self::Msg { sid, message } => {
                f.debug_struct("Msg").field("sid", &Text(sid)).field("message", &message).finish()
            }
            Self::Ok => f.write_str("Ok"),
            Self::Err(text) => f.debug_tuple("Err").field(&Text(text)).finish(),
            Self::Ping => f.write_str("Ping"),
            Self::Pong => f.write_str("Pong"),
        }
    }
}

pub(super) fn error_text(quoted: &[u8]) -> &[u8] {
    match quoted.trim_ascii_end() {
        [b'\'', text @ .., b'\''] => text,
        bare => bare,
    }
}

pub(super) fn encode_error(text: &[u8], out: &mut Vec<u8>) {
    for part in [b"-ERR '", text, b"'\r\n"] {
        out.extend_from_slice(part);
    }
}
