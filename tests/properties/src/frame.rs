//! Server operations as owned strings, which are readable in a test failure.

use nats_core::protocol::{self, Limits, Parsed, ServerOp};

/// A message, as published or as delivered.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Message {
    /// The subject that the message was published to.
    pub subject: String,
    /// The reply subject.
    pub reply: Option<String>,
    /// The header block. Empty if the message has no headers.
    pub headers: String,
    /// The body.
    pub payload: String,
}

impl Message {
    pub(crate) fn as_protocol_message(&self) -> protocol::Message<'_> {
        let mut message = protocol::Message::new(self.subject.as_bytes(), self.payload.as_bytes());
        message.reply = self.reply.as_deref().map(str::as_bytes);
        message.with_headers(self.headers.as_bytes())
    }
}

/// One operation from a server.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Frame {
    /// `INFO`, with its JSON ignored.
    Info,
    /// `MSG` or `HMSG`.
    Msg {
        /// The subscription that the message is delivered to.
        sid: String,
        /// The message.
        message: Message,
    },
    /// `+OK`
    Ok,
    /// `-ERR`
    Err(String),
    /// `PING`
    Ping,
    /// `PONG`
    Pong,
}

impl Frame {
    /// Parses `output` into frames. Panics if any bytes are left over.
    pub fn all(output: &[u8]) -> Vec<Self> {
        let (mut frames, mut rest) = (Vec::new(), output);
        while let Ok(Parsed::Complete { op, len }) = ServerOp::parse(rest, &Limits::default()) {
            frames.push(Self::of(op));
            rest = &rest[len..];
        }
        assert!(rest.is_empty(), "no whole frame: {}", rest.escape_ascii());
        frames
    }

    fn of(op: ServerOp<'_>) -> Self {
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        match op {
            ServerOp::Info(_) => Self::Info,
            ServerOp::Msg { sid, message } => Self::Msg {
                sid: text(sid),
                message: Message {
                    subject: text(message.subject),
                    reply: message.reply.map(text),
                    headers: text(message.headers),
                    payload: text(message.payload),
                },
            },
            ServerOp::Ok => Self::Ok,
            ServerOp::Err(error) => Self::Err(text(error)),
            ServerOp::Ping => Self::Ping,
            ServerOp::Pong => Self::Pong,
            other => panic!("no frame for {other:?}"),
        }
    }
}
