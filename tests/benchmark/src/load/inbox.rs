//! A blocking connection for requests whose reply frames are not known in advance.

use anyhow::{Context, Result, bail, ensure};

use super::READ_SIZE;
use crate::client::{Client, Transport};

#[derive(Debug)]
pub(crate) struct Inbox {
    transport: Box<dyn Transport>,
    buffer: Vec<u8>,
    /// The length of the incomplete frame at the start of `buffer`.
    filled: usize,
}

impl Inbox {
    /// The prefix of reply subjects, which have one more token.
    pub(crate) const SUBJECT: &str = "_INBOX.bench";

    pub(crate) fn new(mut client: Client) -> Result<Self> {
        client.send(format!("SUB {}.* 1\r\n", Self::SUBJECT).as_bytes())?;
        Ok(Self { transport: client.into_transport(), buffer: vec![0; READ_SIZE], filled: 0 })
    }

    pub(crate) fn send(&mut self, commands: &[u8]) -> Result<()> {
        self.transport.write_all(commands).context("cannot write")
    }

    pub(crate) fn send_request(&mut self, subject: &str, body: &str) -> Result<()> {
        let (inbox, len) = (Self::SUBJECT, body.len());
        self.send(format!("PUB {subject} {inbox}.0 {len}\r\n{body}\r\n").as_bytes())
    }

    pub(crate) fn request(&mut self, subject: &str, body: &str) -> Result<Vec<u8>> {
        self.send_request(subject, body)?;
        let mut replies = Vec::new();
        while replies.is_empty() {
            self.receive(|reply| {
                replies.push(reply.to_vec());
                Ok(())
            })?;
        }
        ensure!(replies.len() == 1, "{subject} was answered more than once");
        Ok(replies.remove(0))
    }

    /// Blocks for one read, and calls `on_message` with the payload of each complete message. The
    /// CONNECT did not enable headers, so the server omits them.
    pub(crate) fn receive(
        &mut self,
        mut on_message: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let read = self.transport.read(&mut self.buffer[self.filled..]).context("no answer")?;
        ensure!(read > 0, "the server closed the connection");
        let end = self.filled + read;
        let mut rest = &self.buffer[..end];
        while let Some(line_end) = memchr::memchr(b'\n', rest) {
            let (line, after) = (rest[..line_end].trim_ascii_end(), &rest[line_end + 1..]);
            if line == b"PING" {
                self.transport.write_all(b"PONG\r\n")?;
                rest = after;
                continue;
            }
            let Some(size) = payload_size(line) else {
                bail!("unexpected {}", line.escape_ascii())
            };
            let Some((payload, after)) = after.split_at_checked(size + 2) else { break };
            on_message(&payload[..size])?;
            rest = after;
        }
        self.filled = rest.len();
        self.buffer.copy_within(end - self.filled..end, 0);
        Ok(())
    }
}

fn payload_size(line: &[u8]) -> Option<usize> {
    let size = line.strip_prefix(b"MSG ")?.rsplit(|&byte| byte == b' ').next()?;
    str::from_utf8(size).ok()?.parse().ok()
}
