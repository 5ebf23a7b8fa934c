//! A blocking connection for requests whose reply frames are not known in advance.

use std::{
    fmt::Display,
    io::{self, ErrorKind, Write},
    net::TcpStream,
    time::Instant,
};

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::READ_SIZE;
use crate::client::{Client, STALL_TIMEOUT, Transport};

/// The size of the largest frame that an inbox accepts.
const MAX_FRAME: usize = 64 * 1024 * 1024;

const TIMED_OUT: &str = "the time limit has passed; --timeout raises it";

#[derive(Debug)]
pub(crate) struct Inbox {
    transport: Box<dyn Transport>,
    buffer: Vec<u8>,
    /// The length of the incomplete frame at the start of `buffer`.
    filled: usize,
    pongs: u64,
    deadline: Option<Instant>,
}

/// A message that an [`Inbox`] has received.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Received<'a> {
    line: &'a [u8],
    pub(crate) payload: &'a [u8],
}

impl<'a> Received<'a> {
    pub(crate) fn subject(self) -> Result<&'a str> {
        str::from_utf8(self.line)?.split_ascii_whitespace().nth(1).context("no subject")
    }

    pub(crate) fn reply(self) -> Result<&'a str> {
        let mut fields = str::from_utf8(self.line)?.split_ascii_whitespace().skip(3);
        let (reply, size) = (fields.next(), fields.next());
        size.and(reply).with_context(|| format!("no reply subject in {}", self.line.escape_ascii()))
    }

    /// The start of the payload, for an error message.
    pub(crate) fn text(self) -> impl Display {
        String::from_utf8_lossy(&self.payload[..self.payload.len().min(300)])
    }

    /// Whether this is JetStream's acknowledgement of a publish that it has stored.
    pub(crate) fn is_ack(self) -> bool {
        self.payload.starts_with(b"{\"stream\":")
    }
}

/// Appends a `PUB`. With a `token`, the reply goes to that token under [`Inbox::SUBJECT`].
pub(crate) fn write_publish(
    frames: &mut Vec<u8>,
    subject: impl Display,
    token: Option<u64>,
    payload: &[u8],
) {
    let size = payload.len();
    let written = match token {
        Some(token) => write!(frames, "PUB {subject} {}.{token} {size}\r\n", Inbox::SUBJECT),
        None => write!(frames, "PUB {subject} {size}\r\n"),
    };
    written.expect("a Vec accepts every write");
    frames.extend_from_slice(payload);
    frames.extend_from_slice(b"\r\n");
}

impl Inbox {
    /// The prefix of reply subjects, which have one more token.
    pub(crate) const SUBJECT: &str = "_INBOX.bench";

    pub(crate) fn new(client: Client) -> Result<Self> {
        Self::on(client, &format!("{}.*", Self::SUBJECT))
    }

    /// An inbox that subscribes to `subject` in place of [`Self::SUBJECT`].
    pub(crate) fn on(mut client: Client, subject: &str) -> Result<Self> {
        client.send(format!("SUB {subject} inbox\r\n").as_bytes())?;
        let transport = client.into_transport();
        Ok(Self { transport, buffer: vec![0; READ_SIZE], filled: 0, pongs: 0, deadline: None })
    }

    /// Lets the server stall for any time, but fails every read and write after `deadline`.
    pub(crate) fn until(self, deadline: Instant) -> Self {
        Self { deadline: Some(deadline), ..self }
    }

    /// The time at which to give up a wait that starts now.
    pub(crate) fn deadline(&self) -> Instant {
        self.deadline.unwrap_or_else(|| Instant::now() + STALL_TIMEOUT)
    }

    pub(crate) fn socket(&self) -> &TcpStream {
        self.transport.socket()
    }

    pub(crate) fn pongs(&self) -> u64 {
        self.pongs
    }

    pub(crate) fn send(&mut self, commands: &[u8]) -> Result<()> {
        if let Some(deadline) = self.deadline {
            let left = deadline.checked_duration_since(Instant::now()).context(TIMED_OUT)?;
            self.socket().set_write_timeout(Some(left))?;
        }
        self.transport.write_all(commands).map_err(|error| self.explain(error, "cannot write"))
    }

    pub(crate) fn send_request(&mut self, subject: &str, body: &str) -> Result<()> {
        let mut frame = Vec::new();
        write_publish(&mut frame, subject, Some(0), body.as_bytes());
        self.send(&frame)
    }

    /// Waits until the server has processed all that was sent, and returns the number of messages
    /// that arrived meanwhile.
    pub(crate) fn flush(&mut self) -> Result<u64> {
        let (pongs, mut messages) = (self.pongs, 0);
        self.send(b"PING\r\n")?;
        while self.pongs == pongs {
            messages += self.receive(|_| Ok(()))?;
        }
        Ok(messages)
    }

    pub(crate) fn request(&mut self, subject: &str, body: &str) -> Result<Vec<u8>> {
        self.send_request(subject, body)?;
        let mut replies = Vec::new();
        while replies.is_empty() {
            self.receive(|reply| {
                replies.push(reply.payload.to_vec());
                Ok(())
            })?;
        }
        ensure!(replies.len() == 1, "{subject} was answered more than once");
        Ok(replies.remove(0))
    }

    /// Blocks for one read, and calls `on_message` with each complete message. Returns their
    /// number. The server omits headers, unless the CONNECT enabled them.
    pub(crate) fn receive(
        &mut self,
        mut on_message: impl FnMut(Received) -> Result<()>,
    ) -> Result<u64> {
        if let Some(deadline) = self.deadline {
            let left = deadline.checked_duration_since(Instant::now()).context(TIMED_OUT)?;
            self.socket().set_read_timeout(Some(left))?;
        }
        if self.filled == self.buffer.len() {
            ensure!(self.filled < MAX_FRAME, "a frame is over {MAX_FRAME} bytes");
            self.buffer.resize(2 * self.filled, 0);
        }
        let read = self.transport.read(&mut self.buffer[self.filled..]);
        let read = read.map_err(|error| self.explain(error, "no answer"))?;
        ensure!(read > 0, "the server closed the connection");
        let end = self.filled + read;
        let (mut rest, mut messages) = (&self.buffer[..end], 0);
        while let Some(line_end) = memchr::memchr(b'\n', rest) {
            let (line, after) = (rest[..line_end].trim_ascii_end(), &rest[line_end + 1..]);
            if line == b"PING" {
                self.transport.write_all(b"PONG\r\n")?;
                rest = after;
                continue;
            }
            if line == b"PONG" {
                self.pongs += 1;
                rest = after;
                continue;
            }
            let Some(size) = payload_size(line) else {
                bail!("unexpected {}", line.escape_ascii())
            };
            let Some((payload, after)) = after.split_at_checked(size + 2) else { break };
            on_message(Received { line, payload: &payload[..size] })?;
            messages += 1;
            rest = after;
        }
        self.filled = rest.len();
        self.buffer.copy_within(end - self.filled..end, 0);
        Ok(messages)
    }

    fn explain(&self, error: io::Error, context: &'static str) -> anyhow::Error {
        let timed_out = self.deadline.is_some() && error.kind() == ErrorKind::WouldBlock;
        if timed_out { anyhow!(TIMED_OUT) } else { anyhow!(error) }.context(context)
    }
}

fn payload_size(line: &[u8]) -> Option<usize> {
    let size = line.strip_prefix(b"MSG ")?.rsplit(|&byte| byte == b' ').next()?;
    str::from_utf8(size).ok()?.parse().ok()
}
