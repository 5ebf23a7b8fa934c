use alloc::vec::Vec;
use core::fmt;

use super::line::{Line, LineWriter};
use super::server_op::{encode_error, error_text};
use super::text::Text;
use super::{Limits, Message, ParseError, Parsed, Verb, Verbs};

/// An operation that a client sends to a server.
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ClientOp<'a> {
    /// `CONNECT`, with the JSON that [`Connect::from_json`](super::Connect::from_json) reads.
    Connect(&'a [u8]),
    /// `PUB`, or `HPUB` if the message has headers.
    Pub(Message<'a>),
    /// `SUB`
    Sub {
        /// The subject to subscribe to, which may contain wildcards.
        subject: &'a [u8],
        /// The queue group to join.
        queue: Option<&'a [u8]>,
        /// The subscription id, chosen by the client.
        sid: &'a [u8],
    },
    /// `UNSUB`
    Unsub {
        /// The id of the subscription to remove.
        sid: &'a [u8],
        /// If set, the subscription is removed once it has delivered this many messages in total.
        max: Option<u32>,
    },
    /// `PING`
    Ping,
    /// `PONG`
    Pong,
    /// `-ERR`, with the text between the quotes. The client reports a fatal error.
    Err(&'a [u8]),
}

impl<'a> ClientOp<'a> {
    /// Parses the operation that `input` starts with.
    pub fn parse(input: &'a [u8], limits: &Limits) -> Result<Parsed<Self>, ParseError> {
        Self::parse_among(input, Verbs::FROM_CLIENT, limits)
    }

    pub(crate) fn parse_among(
        input: &'a [u8],
        allowed: Verbs,
        limits: &Limits,
    ) -> Result<Parsed<Self>, ParseError> {
        let Some(line) = Line::parse(input, allowed, limits)? else {
            return Ok(Parsed::Incomplete { missing: None });
        };
        let mut slots: [&[u8]; 4] = Default::default();
        let op = match line.verb {
            Verb::Pub | Verb::HPub => {
                let [subject, rest @ ..] = line.arguments(&mut slots)? else {
                    return Err(line.wrong_count());
                };
                let has_headers = line.verb == Verb::HPub;
                let message = Message::parse(input, &line, subject, rest, has_headers, limits)?;
                return Ok(message.map(Self::Pub));
            }
            Verb::Sub => match *line.arguments(&mut slots)? {
                [subject, sid] => Self::Sub { subject, queue: None, sid },
                [subject, queue, sid] => Self::Sub { subject, queue: Some(queue), sid },
                _ => return Err(line.wrong_count()),
            },
            Verb::Unsub => match *line.arguments(&mut slots)? {
                [sid] => Self::Unsub { sid, max: None },
                [sid, max] => Self::Unsub { sid, max: Some(line.number(max)?) },
                _ => return Err(line.wrong_count()),
            },
            Verb::Connect => Self::Connect(line.text),
            Verb::Ping => Self::Ping,
            Verb::Pong => Self::Pong,
            Verb::Err => Self::Err(error_text(line.text)),
            other => return Err(ParseError::Forbidden(other)),
        };
        Ok(line.complete(op))
    }

    /// Appends the operation to `out`.
    pub fn encode(&self, out: &mut Vec<u8>) {
        match *self {
            Self::Connect(json) => LineWriter::new(out, Verb::Connect).word(json).end(),
            Self::Pub(message) => {
                let verb = if message.headers.is_empty() { Verb::Pub } else { Verb::HPub };
                message.end_line(LineWriter::new(out, verb).word(message.subject));
                message.encode_body(out);
            }
            Self::Sub { subject, queue, sid } => {
                LineWriter::new(out, Verb::Sub).word(subject).optional(queue).word(sid).end();
            }
            Self::Unsub { sid, max } => {
                let line = LineWriter::new(out, Verb::Unsub).word(sid);
                max.into_iter().fold(line, LineWriter::number).end();
            }
            Self::Ping => LineWriter::new(out, Verb::Ping).end(),
            Self::Pong => LineWriter::new(out, Verb::Pong).end(),
            Self::Err(text) => encode_error(text, out),
        }
    }
}

impl fmt::Debug for ClientOp<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Connect(json) => f.debug_tuple("Connect").field(&Text(json)).finish(),
            Self::Pub(message) => f.debug_tuple("Pub").field(&message).finish(),
            Self::Sub { subject, queue, sid } => f
                .debug_struct("Sub")
                .field("subject", &Text(subject))
                .field("queue", &queue.map(Text))
                .field("sid", &Text(sid))
                .finish(),
            Self::Unsub { sid, max } => {
                f.debug_struct("Unsub").field("sid", &Text(sid)).field("max", &max).finish()
            }
            Self::Ping => f.write_str("Ping"),
            Self::Pong => f.write_str("Pong"),
            Self::Err(text) => f.debug_tuple("Err").field(&Text(text)).finish(),
        }
    }
}
