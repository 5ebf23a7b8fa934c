//! A test server with users, and what each of them hears.

use nats_core::ConnectionId;
use nats_core::config::Options;
use nats_core::protocol::{Limits, Parsed, ServerOp};
use nats_core::testing::TestServer;

pub(crate) struct Tenants(pub(crate) TestServer);

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Heard {
    Message { sid: String, subject: String, reply: Option<String>, headers: String },
    Error(String),
}

impl Tenants {
    pub(crate) fn new(options: Options) -> Self {
        Self(TestServer::new(options).unwrap())
    }

    /// Every password is `pw`.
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

    /// Publishes one byte. `to` may end in a reply subject.
    pub(crate) fn publish(&mut self, client: ConnectionId, to: &str) {
        self.send(client, &format!("PUB {to} 1\r\n!"));
    }

    pub(crate) fn heard(&mut self, client: ConnectionId) -> Vec<Heard> {
        let text = |bytes: &[u8]| String::from_utf8(bytes.to_vec()).unwrap();
        let (output, mut heard) = (self.0.receive(client), Vec::new());
        let mut rest = &output[..];
        while let Parsed::Complete { op, len } = ServerOp::parse(rest, &Limits::default()).unwrap()
        {
            rest = &rest[len..];
            heard.push(match op {
                ServerOp::Msg { sid, message } => Heard::Message {
                    sid: text(sid),
                    subject: text(message.subject),
                    reply: message.reply.map(text),
                    headers: text(message.headers),
                },
                ServerOp::Err(error) => Heard::Error(text(error)),
                _ => continue,
            });
        }
        heard
    }
}
