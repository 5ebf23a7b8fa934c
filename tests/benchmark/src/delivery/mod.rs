//! Checks every byte that a connection receives, without parsing messages.
//!
//! The expected bytes are known in advance, so checking is a `memcmp`. Only where the bytes differ
//! does the checker look for a control line, such as `PING`, between two frames.

mod cycle;
mod exact;
mod in_order;
mod queue_member;
#[cfg(test)]
mod tests;

use anyhow::{Result, bail, ensure};

pub(crate) use self::{cycle::Cycle, exact::Exact, in_order::InOrder, queue_member::QueueMember};

const MAX_LINE: usize = 256;

/// The first byte of a `MSG` frame, which no other line from a server starts with.
const FRAME_START: u8 = b'M';

/// The message frames that one connection should receive.
pub(crate) trait ExpectedFrames {
    /// Checks a prefix of `bytes` and returns its length: 0 if another kind of line starts here.
    fn accept(&mut self, bytes: &[u8]) -> Result<usize>;

    /// How many whole frames have arrived.
    fn received(&self) -> u64;
}

/// The frames of one subscriber to a [`Cycle`].
pub(crate) trait Subscriber: ExpectedFrames + Sized {
    /// How many of the published messages have reached all their recipients.
    fn progress<'a>(all: impl Iterator<Item = &'a Self>) -> u64
    where
        Self: 'a;

    /// Checks that each message arrived exactly once. Call only when no messages are in flight.
    fn verify(all: &[&Self], published: u64) -> Result<()>;
}

/// Splits a connection's input into message frames and keepalive lines.
#[derive(Debug)]
pub(crate) struct Checker<F> {
    pub(crate) frames: F,
    line: Vec<u8>,
    replies: Vec<u8>,
    pongs: u64,
}

impl<F: ExpectedFrames> Checker<F> {
    pub(crate) fn new(frames: F) -> Self {
        Self { frames, line: Vec::new(), replies: Vec::new(), pongs: 0 }
    }

    pub(crate) fn feed(&mut self, mut bytes: &[u8]) -> Result<()> {
        while let Some(&first) = bytes.first() {
            let accepted = if self.is_mid_line() { 0 } else { self.frames.accept(bytes)? };
            if accepted == 0 {
                self.extend_line(first)?;
            }
            bytes = &bytes[accepted.max(1)..];
        }
        Ok(())
    }

    /// Takes the `PONG`s that must be sent in reply to the server's `PING`s.
    pub(crate) fn take_replies(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.replies)
    }

    pub(crate) fn pongs(&self) -> u64 {
        self.pongs
    }

    pub(crate) fn is_mid_line(&self) -> bool {
        !self.line.is_empty()
    }

    fn extend_line(&mut self, byte: u8) -> Result<()> {
        self.line.push(byte);
        if byte != b'\n' && self.line.len() < MAX_LINE {
            return Ok(());
        }
        match &self.line[..] {
            b"PING\r\n" => self.replies.extend_from_slice(b"PONG\r\n"),
            b"PONG\r\n" => self.pongs += 1,
            line => bail!("the server sent an unexpected \"{}\"", line.escape_ascii()),
        }
        self.line.clear();
        Ok(())
    }
}

/// Returns an error that quotes the first difference between `got` and `expected`, if any.
fn compare(got: &[u8], expected: &[u8], received: u64) -> Result<()> {
    let excerpt = |bytes: &[u8]| {
        let from = common_prefix(got, expected).saturating_sub(24);
        bytes[from..bytes.len().min(from + 64)].escape_ascii().to_string()
    };
    ensure!(
        got == expected,
        "a message was lost, doubled or corrupted after {received} good ones: \
         got \"{}\", expected \"{}\"",
        excerpt(got),
        excerpt(expected),
    );
    Ok(())
}

fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}
