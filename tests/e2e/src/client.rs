//! A blocking NATS client that gives tests the raw protocol frames.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Instant;

use serde_json::Value;

use crate::WAIT_TIMEOUT;

const PING: &[u8] = b"PING\r\n";
const PONG: &[u8] = b"PONG\r\n";

/// A raw connection. A frame is one line, or a MSG or HMSG line with its payload.
///
/// The server may send PING and INFO at any time, so every method but [`Client::raw_frame`] skips
/// those unless it expects them. A PING is never answered.
#[derive(Debug)]
pub struct Client<S = TcpStream> {
    stream: S,
    buffer: Vec<u8>,
    /// How many bytes of `buffer` have been returned as frames.
    consumed: usize,
}

/// A MSG or HMSG frame.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Message {
    /// The message's subject.
    pub subject: String,
    /// The id of the subscription that received the message.
    pub sid: String,
    /// The reply subject.
    pub reply: Option<String>,
    /// The header block, which is empty for a MSG.
    pub headers: String,
    /// The bytes after the headers.
    pub payload: Vec<u8>,
}

impl Client {
    /// Opens a TCP connection, without reading INFO or sending CONNECT.
    #[track_caller]
    pub fn dial(address: SocketAddr) -> Self {
        let stream =
            TcpStream::connect_timeout(&address, WAIT_TIMEOUT).expect("the server listens");
        stream.set_nodelay(true).expect("TCP_NODELAY is set");
        stream.set_read_timeout(Some(WAIT_TIMEOUT)).expect("a timeout is set");
        stream.set_write_timeout(Some(WAIT_TIMEOUT)).expect("a timeout is set");
        Self::from_stream(stream)
    }

    /// Connects with headers and no-responders on, and verbose off.
    #[track_caller]
    pub fn connect(address: SocketAddr) -> Self {
        Self::dial(address).handshake(r#"{"verbose":false,"headers":true,"no_responders":true}"#)
    }

    /// The next message, or `None` if none arrives before `deadline`. Answers each PING meanwhile.
    #[track_caller]
    pub fn message_before(&mut self, deadline: Instant) -> Option<Message> {
        loop {
            if self.consumed == self.buffer.len() {
                let left = deadline.checked_duration_since(Instant::now())?;
                self.stream.set_read_timeout(Some(left)).ok()?;
                let peeked = self.stream.peek(&mut [0]);
                self.stream.set_read_timeout(Some(WAIT_TIMEOUT)).expect("a timeout is set");
                if peeked.is_err_and(|error| !is_closed(error.kind())) {
                    continue;
                }
            }
            let frame = self.raw_frame().expect("closed before a message");
            match Message::parse(&frame) {
                Some(message) => return Some(message),
                None if frame == PING => self.send(PONG),
                None => assert!(frame.starts_with(b"INFO "), "got {}", escape_bytes(&frame)),
            }
        }
    }
}

impl<S: Read + Write> Client<S> {
    /// Wraps any stream, such as a TLS session. The caller sets the stream's timeouts.
    pub fn from_stream(stream: S) -> Self {
        Self { stream, buffer: Vec::new(), consumed: 0 }
    }

    /// The underlying stream.
    pub fn stream(&self) -> &S {
        &self.stream
    }

    /// Returns the underlying stream, for example to start TLS after INFO.
    #[track_caller]
    pub fn into_stream(self) -> S {
        assert_eq!(
            escape_bytes(&self.buffer[self.consumed..]),
            "",
            "the buffer has unconsumed bytes"
        );
        self.stream
    }

    /// Reads INFO, sends CONNECT with `json`, and waits until the server has accepted it.
    #[track_caller]
    #[must_use]
    pub fn handshake(mut self, json: &str) -> Self {
        self.log_in(json);
        self
    }

    /// Like [`Client::handshake`], and returns the INFO.
    #[track_caller]
    pub fn log_in(&mut self, json: &str) -> Value {
        let info = self.info();
        self.send(format!("CONNECT {json}\r\n"));
        self.barrier();
        info
    }

    /// Writes `bytes`. If the server has closed the connection, the next read reports that.
    #[track_caller]
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        match self.stream.write_all(bytes.as_ref()).and_then(|()| self.stream.flush()) {
            Err(error) if !is_closed(error.kind()) => panic!("cannot send: {error}"),
            _ => {}
        }
    }

    /// Sends a PUB.
    #[track_caller]
    pub fn publish(&mut self, subject_and_reply: &str, payload: impl AsRef<[u8]>) {
        let line = format!("PUB {subject_and_reply} {}\r\n", payload.as_ref().len());
        self.send([line.as_bytes(), payload.as_ref(), b"\r\n"].concat());
    }

    /// Sends an HPUB, or a PUB if there are no `headers`.
    #[track_caller]
    pub fn publish_with(
        &mut self,
        subject_and_reply: &str,
        headers: &[(&str, &str)],
        payload: impl AsRef<[u8]>,
    ) {
        if headers.is_empty() {
            return self.publish(subject_and_reply, payload);
        }
        let fields: String =
            headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        let block = format!("NATS/1.0\r\n{fields}\r\n");
        let size = block.len() + payload.as_ref().len();
        let head = format!("HPUB {subject_and_reply} {} {size}\r\n{block}", block.len());
        self.send([head.as_bytes(), payload.as_ref(), b"\r\n"].concat());
    }

    /// Sends a SUB with these arguments, and waits until the server has accepted it.
    ///
    /// Messages that arrive before the confirming PONG are kept for the next read.
    #[track_caller]
    pub fn subscribe(&mut self, arguments: &str) {
        self.send(format!("SUB {arguments}\r\n"));
        let early = self.drain();
        for frame in &early {
            assert!(Message::parse(frame).is_some(), "SUB {arguments} got {}", escape_bytes(frame));
        }
        self.buffer.splice(self.consumed..self.consumed, early.concat());
    }

    /// Publishes with a reply subject, and returns the next message, which must be the reply.
    #[track_caller]
    pub fn request(&mut self, subject: &str, payload: impl AsRef<[u8]>) -> Message {
        let inbox = format!("_INBOX.raw.{:x}", fastrand::u64(..));
        self.send(format!("SUB {inbox} reply\r\n"));
        self.publish(&format!("{subject} {inbox}"), payload);
        let reply = self.message();
        assert_eq!(reply.sid, "reply", "not the reply: {reply:?}");
        self.send("UNSUB reply\r\n");
        reply
    }

    /// The next frame of any kind, or `None` once the server has closed the connection. A frame
    /// truncated by the close is returned as it is.
    #[track_caller]
    pub fn raw_frame(&mut self) -> Option<Vec<u8>> {
        let length = loop {
            match frame_length(&self.buffer[self.consumed..]) {
                Some(length) => break length,
                None if self.fill() => {}
                None => break self.buffer.len(),
            }
        };
        self.consumed += length;
        (length > 0).then(|| self.buffer[self.consumed - length..self.consumed].to_vec())
    }

    /// The next frame that is neither PING nor INFO, or `None` once the connection is closed.
    #[track_caller]
    pub fn frame(&mut self) -> Option<Vec<u8>> {
        self.next_frame_expecting(b"")
    }

    /// The next frame, which must be an INFO.
    #[track_caller]
    pub fn info(&mut self) -> Value {
        let frame = self.next_frame_expecting(b"INFO ").expect("closed before INFO");
        let json = frame.strip_prefix(b"INFO ").and_then(|json| serde_json::from_slice(json).ok());
        let Some(info) = json else { panic!("expected INFO, got {}", escape_bytes(&frame)) };
        info
    }

    /// The next frame, which must be a message.
    #[track_caller]
    pub fn message(&mut self) -> Message {
        let frame = self.frame().expect("closed before a message");
        let Some(message) = Message::parse(&frame) else {
            panic!("no message: {}", escape_bytes(&frame))
        };
        message
    }

    /// Asserts that the next frames are exactly `frames`.
    #[track_caller]
    pub fn expect(&mut self, frames: impl AsRef<[u8]>) {
        for expected in split_frames(frames.as_ref()) {
            match self.next_frame_expecting(expected) {
                Some(got) if got == expected => {}
                Some(got) => {
                    panic!("expected {}\n but got {}", escape_bytes(expected), escape_bytes(&got))
                }
                None => panic!("expected {}\n but the connection closed", escape_bytes(expected)),
            }
        }
    }

    /// Asserts that the next frame is `-ERR 'text'`.
    #[track_caller]
    pub fn expect_error(&mut self, text: &str) {
        self.expect(format!("-ERR '{text}'\r\n"));
    }

    /// Asserts that the server closes the connection with no further frame.
    #[track_caller]
    pub fn expect_closed(&mut self) {
        assert_eq!(self.frame().map(|frame| escape_bytes(&frame)), None, "expected the close");
    }

    /// Sends a PING and waits for the PONG. Asserts that no other frame arrives first.
    #[track_caller]
    pub fn barrier(&mut self) {
        self.send(PING);
        self.expect(PONG);
    }

    /// Sends a PING, and returns the frames that arrive before the PONG.
    #[track_caller]
    pub fn drain(&mut self) -> Vec<Vec<u8>> {
        self.send(PING);
        let mut frames = Vec::new();
        loop {
            match self.frame().expect("closed before the PONG") {
                frame if frame == PONG => return frames,
                frame => frames.push(frame),
            }
        }
    }

    /// Like [`Client::drain`], for frames that must be messages.
    #[track_caller]
    pub fn received(&mut self) -> Vec<Message> {
        let parse = |frame: &Vec<u8>| {
            Message::parse(frame).unwrap_or_else(|| panic!("no message: {}", escape_bytes(frame)))
        };
        self.drain().iter().map(parse).collect()
    }

    /// The next frame, skipping PING and INFO unless `expected` is of that kind.
    #[track_caller]
    fn next_frame_expecting(&mut self, expected: &[u8]) -> Option<Vec<u8>> {
        loop {
            let frame = self.raw_frame()?;
            let skipped = |kind: &[u8]| frame.starts_with(kind) && !expected.starts_with(kind);
            if !skipped(PING) && !skipped(b"INFO ") {
                return Some(frame);
            }
        }
    }

    /// Reads more input into the buffer. Returns false at the end of the stream.
    #[track_caller]
    fn fill(&mut self) -> bool {
        self.buffer.drain(..std::mem::take(&mut self.consumed));
        let mut chunk = [0; 64 << 10];
        let length = loop {
            match self.stream.read(&mut chunk) {
                Ok(length) => break length,
                Err(error) if is_closed(error.kind()) => break 0,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => {
                    panic!("no frame came ({error}) after {:?}", escape_bytes(&self.buffer))
                }
            }
        };
        self.buffer.extend_from_slice(&chunk[..length]);
        length > 0
    }
}

impl Message {
    /// Parses a complete MSG or HMSG frame.
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let (line, rest) = frame.split_at(line_length(frame)?);
        let words: Vec<_> = str::from_utf8(line).ok()?.split_ascii_whitespace().collect();
        let (subject, sid, reply, header_size, size) = match words[..] {
            ["MSG", subject, sid, ref reply @ .., size] => (subject, sid, reply, "0", size),
            ["HMSG", subject, sid, ref reply @ .., head, size] => (subject, sid, reply, head, size),
            _ => return None,
        };
        let body = rest.strip_suffix(b"\r\n").filter(|body| size.parse() == Ok(body.len()))?;
        let (headers, payload) = body.split_at_checked(header_size.parse().ok()?)?;
        Some(Self {
            subject: subject.into(),
            sid: sid.into(),
            reply: reply.first().map(|&reply| reply.into()),
            headers: String::from_utf8_lossy(headers).into(),
            payload: payload.into(),
        })
    }

    /// The payload as text.
    #[track_caller]
    pub fn text(&self) -> &str {
        str::from_utf8(&self.payload).expect("the payload is text")
    }

    /// The payload as JSON.
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.payload).expect("the payload is JSON")
    }
}

/// Splits `bytes` into frames. The last frame must be complete.
#[track_caller]
pub fn split_frames(mut bytes: &[u8]) -> Vec<&[u8]> {
    let mut frames = Vec::new();
    while let Some(length) = frame_length(bytes) {
        frames.extend(bytes.split_off(..length));
    }
    assert_eq!(escape_bytes(bytes), "", "the last frame is incomplete");
    frames
}

/// The length of the first server frame in `bytes`, or `None` if that frame is incomplete.
pub fn frame_length(bytes: &[u8]) -> Option<usize> {
    let line = &bytes[..line_length(bytes)?];
    let mut length = line.len();
    if line.starts_with(b"MSG ") || line.starts_with(b"HMSG ") {
        let size = line.trim_ascii_end().rsplit(|&byte| byte == b' ').next()?;
        length += String::from_utf8_lossy(size).parse().map_or(0, |size: usize| size + 2);
    }
    (length <= bytes.len()).then_some(length)
}

fn line_length(bytes: &[u8]) -> Option<usize> {
    bytes.iter().position(|&byte| byte == b'\n').map(|end| end + 1)
}

fn is_closed(kind: ErrorKind) -> bool {
    use ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, UnexpectedEof};
    matches!(kind, BrokenPipe | ConnectionAborted | ConnectionReset | UnexpectedEof)
}

fn escape_bytes(bytes: &[u8]) -> String {
    const LIMIT: usize = 400;
    let more = if bytes.len() > LIMIT { "..." } else { "" };
    format!("{}{more}", bytes[..bytes.len().min(LIMIT)].escape_ascii())
}
