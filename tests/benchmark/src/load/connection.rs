//! Non-blocking connections, and the reactor that polls them.

use std::{
    io::ErrorKind::{Interrupted, WouldBlock},
    os::fd::{AsFd, AsRawFd},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use mio::{Events, Interest, Poll, Token, unix::SourceFd};

use crate::{
    client::{Client, STALL_TIMEOUT, Transport},
    delivery::{Checker, ExpectedFrames},
};

/// Large enough to make system calls rare, small enough to stay in the cache for checking.
pub(crate) const READ_SIZE: usize = 256 * 1024;

#[derive(Debug)]
pub(crate) struct Reactor {
    poll: Poll,
    events: Events,
}

impl Reactor {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self { poll: Poll::new()?, events: Events::with_capacity(256) })
    }

    pub(crate) fn watch(&self, source: &impl AsFd, token: usize) -> Result<()> {
        let interest = Interest::READABLE | Interest::WRITABLE;
        let fd = source.as_fd().as_raw_fd();
        Ok(self.poll.registry().register(&mut SourceFd(&fd), Token(token), interest)?)
    }

    /// The tokens that have become readable. With `block`, first waits for a poll event.
    pub(crate) fn readable(&mut self, block: bool) -> Result<impl Iterator<Item = usize>> {
        let timeout = if block { STALL_TIMEOUT } else { Duration::ZERO };
        while let Err(error) = self.poll.poll(&mut self.events, Some(timeout)) {
            ensure!(error.kind() == Interrupted, error);
        }
        ensure!(
            !(block && self.events.is_empty()),
            "nothing arrived for {STALL_TIMEOUT:?}: a message was lost or the server is stuck"
        );
        Ok(self.events.iter().filter(|event| event.is_readable()).map(|event| event.token().0))
    }
}

/// A connection whose input is checked against `F`, and which answers the server's `PING`s.
#[derive(Debug)]
pub(crate) struct Connection<F> {
    pub(crate) checker: Checker<F>,
    transport: Box<dyn Transport>,
    /// Output that the socket has not accepted yet. May start in the middle of a command.
    backlog: Vec<u8>,
    pings: u64,
}

impl<F: ExpectedFrames> Connection<F> {
    pub(crate) fn new(client: Client, frames: F, reactor: &Reactor, token: usize) -> Result<Self> {
        let transport = client.into_transport();
        transport.socket().set_nonblocking(true)?;
        reactor.watch(transport.socket(), token)?;
        Ok(Self { checker: Checker::new(frames), transport, backlog: Vec::new(), pings: 0 })
    }

    /// Reads and checks all available input.
    pub(crate) fn receive(&mut self, buffer: &mut [u8]) -> Result<()> {
        loop {
            let read = match self.transport.read(buffer) {
                Ok(0) => bail!("the server closed the connection"),
                Err(error) if error.kind() == WouldBlock => break,
                read => read.context("cannot read")?,
            };
            self.checker.feed(&buffer[..read])?;
            // A short read has drained the socket, so skip the read that would return `WouldBlock`.
            if read < buffer.len() && self.transport.short_read_drains() {
                break;
            }
        }
        let replies = self.checker.take_replies();
        self.send(&replies)
    }

    /// Sends whole commands. Bytes that the socket does not accept are kept for [`Self::flush`].
    pub(crate) fn send(&mut self, commands: &[u8]) -> Result<()> {
        let written = if self.flush()? { write(&mut *self.transport, commands)? } else { 0 };
        self.backlog.extend_from_slice(&commands[written..]);
        self.flush_layers().map(drop)
    }

    /// Writes the backlog, and returns whether all output has been written.
    pub(crate) fn flush(&mut self) -> Result<bool> {
        let written = write(&mut *self.transport, &self.backlog)?;
        self.backlog.drain(..written);
        Ok(self.flush_layers()? && self.backlog.is_empty())
    }

    fn flush_layers(&mut self) -> Result<bool> {
        match self.transport.flush() {
            Err(error) if error.kind() == WouldBlock => Ok(false),
            flushed => flushed.map(|()| true).context("cannot write"),
        }
    }

    pub(crate) fn ping(&mut self) -> Result<()> {
        self.pings += 1;
        self.send(b"PING\r\n")
    }

    pub(crate) fn awaits_pong(&self) -> bool {
        self.checker.pongs() < self.pings
    }
}

fn write(transport: &mut dyn Transport, bytes: &[u8]) -> Result<usize> {
    if bytes.is_empty() {
        return Ok(0);
    }
    match transport.write(bytes) {
        Err(error) if error.kind() == WouldBlock => Ok(0),
        written => written.context("cannot write"),
    }
}
