//! A blocking NATS client, for the checks that run a server.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use super::harness::{LIMIT, context};
use super::pair::{MAX_PIECE, pattern, peer_read_error};
use crate::Server;

/// The longest control line that the client reads.
const MAX_LINE: u64 = 64 << 10;

#[derive(PartialEq, Eq)]
pub(super) enum Received {
    Message { subject: String, payload: Vec<u8> },
    Pong,
    End,
}

pub(super) struct Client(BufReader<TcpStream>);

impl Client {
    /// Connects, and returns once the server has subscribed the client to `subjects`.
    pub(super) fn connect(server: &Server, subjects: &[&str]) -> io::Result<Self> {
        let stream = TcpStream::connect_timeout(&server.address(), LIMIT)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(LIMIT))?;
        stream.set_write_timeout(Some(LIMIT))?;
        let mut client = Self(BufReader::new(stream));
        client.send(b"CONNECT {\"verbose\":false}\r\n")?;
        for (sid, subject) in subjects.iter().enumerate() {
            client.send(format!("SUB {subject} {sid}\r\n").as_bytes())?;
        }
        client.ping()?;
        Ok(client)
    }

    fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.get_mut().write_all(bytes).map_err(context("a client's write"))
    }

    /// `subjects` is the subject, or the subject and the reply subject with a space between them.
    pub(super) fn publish(&mut self, subjects: &str, payload: &[u8]) -> io::Result<()> {
        let line = format!("PUB {subjects} {}\r\n", payload.len());
        self.send(&[line.as_bytes(), payload, b"\r\n"].concat())
    }

    /// Waits until the server has processed all that was sent. Returns the number of messages that
    /// arrived meanwhile.
    pub(super) fn ping(&mut self) -> io::Result<usize> {
        self.send(b"PING\r\n")?;
        let mut messages = 0;
        loop {
            match self.receive()? {
                Received::Message { .. } => messages += 1,
                Received::Pong => return Ok(messages),
                Received::End => return Err(io::Error::other("the server closed a connection")),
            }
        }
    }

    pub(super) fn receive(&mut self) -> io::Result<Received> {
        loop {
            let mut line = String::new();
            self.0.by_ref().take(MAX_LINE).read_line(&mut line).map_err(peer_read_error)?;
            match line.split_whitespace().collect::<Vec<_>>()[..] {
                [] if line.is_empty() => return Ok(Received::End),
                ["PONG"] => return Ok(Received::Pong),
                ["PING"] => self.send(b"PONG\r\n")?,
                ["INFO", ..] => {}
                ["MSG", subject, .., len] if let Ok(len @ ..=MAX_PIECE) = len.parse() => {
                    let mut payload = vec![0; len + 2];
                    self.0.read_exact(&mut payload).map_err(peer_read_error)?;
                    payload.truncate(len);
                    return Ok(Received::Message { subject: subject.into(), payload });
                }
                _ => return Err(io::Error::other(format!("a client received {line:.80?}"))),
            }
        }
    }

    /// The payload of the next message on `wanted`. Skips messages on other subjects.
    pub(super) fn next_on(&mut self, wanted: &str) -> io::Result<Vec<u8>> {
        loop {
            match self.receive()? {
                Received::Message { subject, payload } if subject == wanted => return Ok(payload),
                Received::Message { .. } | Received::Pong => {}
                Received::End => return Err(io::Error::other("the server closed a connection")),
            }
        }
    }

    /// Publishes `count` different messages of `len` bytes on `data`.
    pub(super) fn publish_series(&mut self, count: usize, len: usize) -> io::Result<()> {
        (0..count).try_for_each(|index| self.publish("data", pattern(index, len)))?;
        self.ping().map(drop)
    }

    /// Verifies that the messages of [`publish_series`](Self::publish_series) arrive in order.
    pub(super) fn receive_series(&mut self, count: usize, len: usize) -> io::Result<()> {
        for index in 0..count {
            let payload = self.next_on("data");
            let payload =
                payload.map_err(context(&format!("after {index} of {count} messages")))?;
            ensure!(payload == pattern(index, len), "message {index} of {count} has other bytes");
        }
        Ok(())
    }
}
