//! Sockets that a handshake can look into and put a layer on.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSlice, Read};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};

use nats_core::CloseReason;
use parking_lot::Mutex;

use crate::runtime::Socket;

/// A handle to a socket whose input can be looked at without being taken.
#[derive(Clone)]
pub(crate) struct Wire(Arc<Peekable>);

struct Peekable {
    socket: Box<dyn Socket>,
    ahead: Mutex<VecDeque<u8>>,
}

impl Wire {
    pub(crate) fn new(socket: Box<dyn Socket>) -> Self {
        Self::starting_with(Vec::new(), socket)
    }

    /// A wire whose input is `bytes`, and then that of `socket`.
    pub(crate) fn starting_with(bytes: Vec<u8>, socket: Box<dyn Socket>) -> Self {
        Self(Arc::new(Peekable { socket, ahead: Mutex::new(bytes.into()) }))
    }

    /// Shows the input to `look` as it grows, until that gives an answer. It must do so within a
    /// bounded length. Cancelling this loses nothing.
    pub(crate) async fn peek<T>(&self, mut look: impl FnMut(&[u8]) -> Option<T>) -> io::Result<T> {
        loop {
            if let Some(answer) = look(self.0.ahead.lock().make_contiguous()) {
                return Ok(answer);
            }
            poll_fn(|cx| self.poll_read_ahead(cx)).await?;
        }
    }

    /// The next byte of input, which stays where it is.
    pub(crate) async fn first_byte(&self) -> io::Result<u8> {
        self.peek(|input| input.first().copied()).await
    }

    /// Drops the next `count` bytes of input.
    pub(crate) async fn skip(&self, mut count: usize) -> io::Result<()> {
        while count > 0 {
            self.first_byte().await?;
            let mut ahead = self.0.ahead.lock();
            let skipped = count.min(ahead.len());
            ahead.drain(..skipped);
            ahead.shrink_to_fit();
            count -= skipped;
        }
        Ok(())
    }

    fn poll_read_ahead(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut buffer = [0; 4 << 10];
        self.0.socket.poll_read(cx, &mut buffer).map(|read| match read? {
            0 => Err(ErrorKind::UnexpectedEof.into()),
            len => {
                self.0.ahead.lock().extend(&buffer[..len]);
                Ok(())
            }
        })
    }
}

impl Socket for Wire {
    fn poll_read(&self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        let mut ahead = self.0.ahead.lock();
        if ahead.is_empty() {
            return self.0.socket.poll_read(cx, buffer);
        }
        let read = ahead.read(buffer);
        ahead.shrink_to_fit();
        Poll::Ready(read)
    }

    fn try_write(&self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        self.0.socket.try_write(slices)
    }

    fn poll_writable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.socket.poll_writable(cx)
    }

    fn try_flush(&self) -> io::Result<()> {
        self.0.socket.try_flush()
    }

    fn shutdown_write(&self) {
        self.0.socket.shutdown_write();
    }

    fn close(&self, reason: CloseReason) {
        self.0.socket.close(reason);
    }
}

/// A handle to a socket that gets a layer while it is in use, as TLS does after INFO.
#[derive(Clone)]
pub(crate) struct Upgradable(Arc<(Wire, OnceLock<Box<dyn Socket>>)>);

impl Upgradable {
    pub(crate) fn new(socket: Box<dyn Socket>) -> Self {
        Self(Arc::new((Wire::new(socket), OnceLock::new())))
    }

    /// The socket beneath the layer.
    pub(crate) fn wire(&self) -> &Wire {
        &self.0.0
    }

    /// Passes all further traffic through `layer`. Nothing may be waiting to be written.
    pub(crate) fn upgrade(&self, layer: Box<dyn Socket>) {
        assert!(self.0.1.set(layer).is_ok(), "a handshake ends only once");
    }

    fn top(&self) -> &dyn Socket {
        self.0.1.get().map_or(self.wire(), |layer| &**layer)
    }
}

impl Socket for Upgradable {
    fn poll_read(&self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        self.top().poll_read(cx, buffer)
    }

    fn try_write(&self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        self.top().try_write(slices)
    }

    fn poll_writable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.top().poll_writable(cx)
    }

    fn try_flush(&self) -> io::Result<()> {
        self.top().try_flush()
    }

    fn shutdown_write(&self) {
        self.top().shutdown_write();
    }

    fn close(&self, reason: CloseReason) {
        self.top().close(reason);
    }
}

/// Repeats `attempt` until `socket` no longer makes it block.
pub(crate) async fn when_writable<T>(
    socket: &dyn Socket,
    mut attempt: impl FnMut() -> io::Result<T>,
) -> io::Result<T> {
    loop {
        match attempt() {
            Err(error) if would_block(&error) => poll_fn(|cx| socket.poll_writable(cx)).await?,
            result => return result,
        }
    }
}

/// Writes and flushes all of `bytes`.
pub(crate) async fn write_all(socket: &dyn Socket, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match when_writable(socket, || socket.try_write(&[IoSlice::new(bytes)])).await? {
            0 => return Err(ErrorKind::WriteZero.into()),
            written => bytes = &bytes[written..],
        }
    }
    when_writable(socket, || socket.try_flush()).await
}

pub(crate) fn would_block(error: &io::Error) -> bool {
    error.kind() == ErrorKind::WouldBlock
}
