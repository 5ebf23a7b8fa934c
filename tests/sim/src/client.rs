//! A raw NATS client for scenarios.

use std::future::poll_fn;
use std::io::{ErrorKind, IoSlice};
use std::net::SocketAddr;
use std::task::{Poll, ready};
use std::time::Duration;

use nats_core::protocol::{Headers, Limits, Parsed, ServerOp};
use nats_runtime_common::runtime::Socket;

use crate::{Node, Sim, Stream};

const LIMITS: Limits = Limits::new(1 << 20, 64 << 20);

/// How long to wait for a frame or a writable socket. Less than the default `ping_interval`, or the
/// ping timer would wake the server's task and hide a lost wake-up.
const TIMEOUT: Duration = Duration::from_secs(100);

/// A connection to a server.
#[derive(Debug)]
pub struct Client {
    sim: Sim,
    stream: Stream,
    unparsed: Vec<u8>,
}

/// An operation sent by a server.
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
    /// The subject that the message was published to.
    pub subject: String,
    /// The subscription that the message was delivered to.
    pub sid: String,
    /// The reply subject.
    pub reply: Option<String>,
    /// The header block, from `NATS/1.0` through the empty line. Empty if there is none.
    pub headers: String,
    /// The bytes after the headers.
    pub payload: Vec<u8>,
}

impl Message {
    /// The code of a status message.
    pub fn status(&self) -> Option<u16> {
        self.parsed_headers().status()
    }

    /// The value of the first header with this name.
    pub fn header(&self, name: &str) -> Option<&str> {
        str::from_utf8(self.parsed_headers().get(name)?).ok()
    }

    fn parsed_headers(&self) -> Headers<'_> {
        Headers::parse(self.headers.as_bytes()).expect("the server sends valid headers")
    }
}

impl Client {
    /// Connects from `node`, and waits until the server has accepted CONNECT.
    pub async fn connect(node: &Node, server: SocketAddr) -> Self {
        Self::connect_with(node, server, "").await.expect("the server takes the connection")
    }

    /// Connects as a user, with `headers` and `no_responders` enabled.
    pub async fn log_in(node: &Node, server: SocketAddr, user: &str, password: &str) -> Self {
        let client = Self::try_log_in(node, server, user, password).await;
        client.expect("the server takes the connection")
    }

    /// As [`log_in`](Self::log_in), but returns `None` if the server is down or goes down.
    pub async fn try_log_in(
        node: &Node,
        server: SocketAddr,
        user: &str,
        password: &str,
    ) -> Option<Self> {
        let fields =
            format!(r#","headers":true,"no_responders":true,"user":"{user}","pass":"{password}""#);
        Self::connect_with(node, server, &fields).await
    }

    async fn connect_with(node: &Node, server: SocketAddr, fields: &str) -> Option<Self> {
        let stream = node.dial(server).await.ok()?;
        let mut client = Self { sim: node.sim.clone(), stream, unparsed: Vec::new() };
        client.send(format!("CONNECT {{\"verbose\":false{fields}}}\r\n")).await;
        client.send("PING\r\n").await;
        assert_eq!(client.response().await?, Frame::Pong);
        Some(client)
    }

    /// Writes `bytes`. A write error is ignored: the next read reports the closed connection.
    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) {
        let mut rest = bytes.as_ref();
        while !rest.is_empty() {
            match self.stream.try_write(&[IoSlice::new(rest)]) {
                Ok(written) => rest = &rest[written..],
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    let writable = poll_fn(|cx| self.stream.poll_writable(cx));
                    assert!(self.sim.within(TIMEOUT, writable).await.is_some(), "write timed out");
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

    /// The next frame, with no timeout, or `None` once the connection has closed.
    pub async fn frame(&mut self) -> Option<Frame> {
        loop {
            let parsed =
                ServerOp::parse(&self.unparsed, &LIMITS).expect("the server sends valid frames");
            if let Parsed::Complete { op, len } = parsed {
                let frame = Frame::of(op);
                self.unparsed.drain(..len);
                return Some(frame);
            }
            // The chunk is outside the future, which scenarios nest many times.
            let read = poll_fn(|cx| {
                let mut chunk = [0; 4 << 10];
                let length = ready!(self.stream.poll_read(cx, &mut chunk)).unwrap_or(0);
                self.unparsed.extend_from_slice(&chunk[..length]);
                Poll::Ready(length)
            });
            if read.await == 0 {
                return None;
            }
        }
    }

    /// The next message, which is logged under `label`. `None` once the connection has closed.
    pub(crate) async fn logged_message(&mut self, label: &str) -> Option<Message> {
        let message = match self.response().await? {
            Frame::Message(message) => message,
            other => panic!("the server sent {other:?}"),
        };
        let Message { subject, reply, headers, payload, .. } = &message;
        let (reply, payload) = (reply.as_deref().unwrap_or_default(), preview(payload));
        log::debug!("{label} gets {subject} {reply} {headers:?} {payload}");
        Some(message)
    }

    /// The next frame other than INFO or PING. Replies to PINGs, and panics on a timeout.
    pub async fn response(&mut self) -> Option<Frame> {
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
        sim.within(TIMEOUT, next).await.expect("a frame arrives before the timeout")
    }

    /// The next [`response`](Self::response), which must be a message.
    pub async fn message(&mut self) -> Message {
        match self.response().await {
            Some(Frame::Message(message)) => message,
            other => panic!("expected a message, got {other:?}"),
        }
    }

    /// Sends a PING, and returns the messages that arrive before the PONG.
    pub async fn drain(&mut self) -> Vec<Message> {
        self.send("PING\r\n").await;
        let (messages, last) = self.messages().await;
        assert_eq!(last, Some(Frame::Pong));
        messages
    }

    /// Reads messages until a [`response`](Self::response) that is not a message, and returns both.
    pub async fn messages(&mut self) -> (Vec<Message>, Option<Frame>) {
        let mut messages = Vec::new();
        loop {
            match self.response().await {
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
                headers: text(message.headers),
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

/// The start of a payload, for a log line or a failure. JSON is shown whole.
pub(crate) fn preview(payload: &[u8]) -> String {
    let shown = if payload.starts_with(b"{") { payload.len() } else { payload.len().min(9) };
    format!("{} ({} bytes)", String::from_utf8_lossy(&payload[..shown]), payload.len())
}
