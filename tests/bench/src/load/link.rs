//! Non-blocking connections, and waiting on many of them.

use std::{
    io::ErrorKind::{Interrupted, WouldBlock},
    os::fd::{AsFd, AsRawFd},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use mio::{Events, Interest, Poll, Token, unix::SourceFd};

use crate::{
    client::{Client, PATIENCE, Transport},
    delivery::{Checker, Frames},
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

    /// The tokens that have become readable. With `block`, first waits until something happens.
    pub(crate) fn readable(&mut self, block: bool) -> Result<impl Iterator<Item = usize>> {
        let timeout = if block { PATIENCE } else { Duration::ZERO };
        while let Err(error) = self.poll.poll(&mut self.events, Some(timeout)) {
            ensure!(error.kind() == Interrupted, error);
        }
        ensure!(
            !(block && self.events.is_empty()),
            "nothing arrived for {PATIENCE:?}: a message was lost or the server is stuck"
        );
        Ok(self.events.iter().filter(|event| event.is_readable()).map(|event| event.token().0))
    }
}

/// A connection whose input is checked against `F`, and which answers the server's `PING`s.
#[derive(Debug)]
pub(crate) struct Link<F> {
    pub(crate) checker: Checker<F>,
    transport: Box<dyn Transport>,
    /// Whole commands, or the rest of one, that the socket has not taken yet.
    backlog: Vec<u8>,
    pings: u64,
}

impl<F: Frames> Link<F> {
    pub(crate) fn new(client: Client, frames: F, reactor: &Reactor, token: usize) -> Result<Self> {
        let transport = client.into_transport();
        transport.socket().set_nonblocking(true)?;
        reactor.watch(transport.socket(), token)?;
        Ok(Self { checker: Checker::new(frames), transport, backlog: Vec::new(), pings: 0 })
    }

    /// Reads and checks all that has arrived.
    pub(crate) fn receive(&mut self, buffer: &mut [u8]) -> Result<()> {
        loop {
            let read = match self.transport.read(buffer) {
                Ok(0) => bail!("the server closed the connection"),
                Err(error) if error.kind() == WouldBlock => break,
                read => read.context("cannot read")?,
            };
            self.checker.feed(&buffer[..read])?;
            // A short read has drained the socket, which saves a system call.
            if read < buffer.len() && self.transport.short_read_drains() {
                break;
            }
        }
        let answers = self.checker.take_answers();
        self.send(&answers)
    }

    /// Sends whole commands, keeping what the socket does not take for [`Self::flush`].
    pub(crate) fn send(&mut self, commands: &[u8]) -> Result<()> {
        let written = if self.flush()? { write(&mut *self.transport, commands)? } else { 0 };
        self.backlog.extend_from_slice(&commands[written..]);
        self.flush_layers().map(drop)
    }

    /// Returns whether everything sent has been written.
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
