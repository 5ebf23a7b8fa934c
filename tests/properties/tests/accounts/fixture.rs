//! A test server with helpers to log in as a user, publish, and read messages and errors.

use nats_core::ConnectionId;
use nats_core::config::Options;
use nats_core::protocol::{Limits, Parsed, ServerOp};
use nats_core::testing::TestServer;

pub(crate) struct Fixture(pub(crate) TestServer);

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Received {
    Message { sid: String, subject: String, reply: Option<String>, headers: String },
    Error(String),
}

impl Fixture {
    pub(crate) fn new(options: Options) -> Self {
        Self(TestServer::new(options).unwrap())
    }

    /// Connects as `user`, with the password `pw`.
    pub(crate) fn log_in(&mut self, user: &str) -> ConnectionId {
        let client = self.0.connect();
        self.0.receive(client);
        let json = format!(r#"{{"verbose":false,"headers":true,"user":"{user}","pass":"pw"}}"#);
        self.send(client, &format!("CONNECT {json}"));
        client
    }

    pub(crate) fn send(&mut self, client: ConnectionId, line: &str) {
        self.0.send(client, format!("{line}\r\n").as_bytes());
    }

    /// Publishes one byte. `to` is a subject, optionally followed by a space and a reply subject.
    pub(crate) fn publish(&mut self, client: ConnectionId, to: &str) {
        self.send(client, &format!("PUB {to} 1\r\n!"));
    }

    pub(crate) fn received(&mut self, client: ConnectionId) -> Vec<Received> {
        let text = |bytes: &[u8]| String::from_utf8(bytes.to_vec()).unwrap();
        let (output, mut received) = (self.0.receive(client), Vec::new());
        let mut rest = &output[..];
        while let Parsed::Complete { op, len } = ServerOp::parse(rest, &Limits::default()).unwrap()
        {
            rest = &rest[len..];
            received.push(match op {
                ServerOp::Msg { sid, message } => Received::Message {
                    sid: text(sid),
                    subject: text(message.subject),
                    reply: message.reply.map(text),
                    headers: text(message.headers),
                },
                ServerOp::Err(error) => Received::Error(text(error)),
                _ => continue,
            });
        }
        received
    }
}
