//! A raw NATS client for scenarios.

use std::future::poll_fn;
use std::io::{ErrorKind, IoSlice};
use std::net::SocketAddr;
use std::time::Duration;

use nats_core::protocol::{Limits, Parsed, ServerOp};
use nats_runtime_common::runtime::Socket;

use crate::{Node, Sim, Stream};

const LIMITS: Limits = Limits::new(1 << 20, 64 << 20);

/// How long an answer may take. It is less than the default `ping_interval`, or that timer would
/// rouse a server that had lost a wake-up.
const PATIENCE: Duration = Duration::from_secs(100);

/// A connection to a server.
#[derive(Debug)]
pub struct Client {
    sim: Sim,
    stream: Stream,
    unparsed: Vec<u8>,
}

/// What a server sent.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Frame {
    /// `INFO`, with its JSON.
    Info(String),
    /// `MSG` or `HMSG`
    Message(Message),
    /// `+OK`
    Ok,
    /// `-ERR`, with its text.
    Error(String),
    /// `PING`
    Ping,
    /// `PONG`
    Pong,
}

/// A delivered message.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Message {
    /// The subject it was published to.
    pub subject: String,
    /// The subscription it was delivered to.
    pub sid: String,
    /// The subject for its answers.
    pub reply: Option<String>,
    /// The bytes after the headers.
    pub payload: Vec<u8>,
}

impl Client {
    /// Connects from `node`, and waits until the server has accepted CONNECT.
    pub async fn connect(node: &Node, server: SocketAddr) -> Self {
        Self::connect_with(node, server, "").await
    }

    /// Connects as a user, and asks to be told of requests that have no responders.
    pub async fn log_in(node: &Node, server: SocketAddr, user: &str, password: &str) -> Self {
        let fields =
            format!(r#","headers":true,"no_responders":true,"user":"{user}","pass":"{password}""#);
        Self::connect_with(node, server, &fields).await
    }

    async fn connect_with(node: &Node, server: SocketAddr, fields: &str) -> Self {
        let stream = node.dial(server).await.expect("the server listens");
        let mut client = Self { sim: node.sim.clone(), stream, unparsed: Vec::new() };
        client.send(format!("CONNECT {{\"verbose\":false{fields}}}\r\n")).await;
        assert_eq!(client.drain().await, []);
        client
    }

    /// Writes `bytes`. That the connection is gone shows at the next read, not here.
    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) {
        let mut rest = bytes.as_ref();
        while !rest.is_empty() {
            match self.stream.try_write(&[IoSlice::new(rest)]) {
                Ok(written) => rest = &rest[written..],
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    let writable = poll_fn(|cx| self.stream.poll_writable(cx));
                    assert!(self.sim.within(PATIENCE, writable).await.is_some(), "nobody reads");
                }
                Err(_) => return,
            }
        }
    }

    /// Sends a PUB.
    pub async fn publish(&mut self, subject: &str, payload: &[u8]) {
        let line = format!("PUB {subject} {}\r\n", payload.len());
        self.send([line.as_bytes(), payload, b"\r\n"].concat()).await;
    }

    /// Sends a SUB with these arguments, and waits until the server has accepted it.
    pub async fn subscribe(&mut self, arguments: &str) {
        self.send(format!("SUB {arguments}\r\n")).await;
        assert_eq!(self.drain().await, []);
    }

    /// The next frame, however long that takes, or `None` once the connection has ended.
    pub async fn frame(&mut self) -> Option<Frame> {
        loop {
            let parsed = ServerOp::parse(&self.unparsed, &LIMITS).expect("the server speaks NATS");
            if let Parsed::Complete { op, len } = parsed {
                let frame = Frame::of(op);
                self.unparsed.drain(..len);
                return Some(frame);
            }
            let mut chunk = [0; 4 << 10];
            match poll_fn(|cx| self.stream.poll_read(cx, &mut chunk)).await {
                Ok(0) | Err(_) => return None,
                Ok(length) => self.unparsed.extend_from_slice(&chunk[..length]),
            }
        }
    }

    /// The next frame that is neither INFO nor PING, which must come soon. PINGs are answered.
    pub async fn answer(&mut self) -> Option<Frame> {
        let sim = self.sim.clone();
        let next = async {
            loop {
                match self.frame().await {
                    Some(Frame::Info(_)) => {}
                    Some(Frame::Ping) => self.send("PONG\r\n").await,
                    other => return other,
                }
            }
        };
        sim.within(PATIENCE, next).await.expect("no frame came")
    }

    /// The next [`answer`](Self::answer), which must be a message.
    pub async fn message(&mut self) -> Message {
        match self.answer().await {
            Some(Frame::Message(message)) => message,
            other => panic!("expected a message, got {other:?}"),
        }
    }

    /// Waits until the server has handled all that was sent, and returns the messages that came.
    pub async fn drain(&mut self) -> Vec<Message> {
        self.send("PING\r\n").await;
        let (messages, last) = self.messages().await;
        assert_eq!(last, Some(Frame::Pong));
        messages
    }

    /// The messages up to the first other [`answer`](Self::answer), and that answer.
    pub async fn messages(&mut self) -> (Vec<Message>, Option<Frame>) {
        let mut messages = Vec::new();
        loop {
            match self.answer().await {
                Some(Frame::Message(message)) => messages.push(message),
                other => return (messages, other),
            }
        }
    }
}

impl Frame {
    fn of(op: ServerOp<'_>) -> Self {
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        match op {
            ServerOp::Info(json) => Self::Info(text(json)),
            ServerOp::Msg { sid, message } => Self::Message(Message {
                subject: text(message.subject),
                sid: text(sid),
                reply: message.reply.map(text),
                payload: message.payload.into(),
            }),
            ServerOp::Ok => Self::Ok,
            ServerOp::Err(error) => Self::Error(text(error)),
            ServerOp::Ping => Self::Ping,
            ServerOp::Pong => Self::Pong,
            other => panic!("a client was sent {other:?}"),
        }
    }
}
