//! Socket wrappers for handshakes: one can peek at its input, and one can have a layer added.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSlice, Read};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};

use nats_core::CloseReason;
use parking_lot::Mutex;

use crate::runtime::Socket;

/// A shared handle to a socket whose input can be inspected without consuming it.
#[derive(Clone)]
pub(crate) struct PeekableSocket(Arc<PeekableInner>);

struct PeekableInner {
    socket: Box<dyn Socket>,
    peeked: Mutex<VecDeque<u8>>,
}

impl PeekableSocket {
    pub(crate) fn new(socket: Box<dyn Socket>) -> Self {
        Self::starting_with(Vec::new(), socket)
    }

    /// A socket whose input is `bytes`, followed by the input of `socket`.
    pub(crate) fn starting_with(bytes: Vec<u8>, socket: Box<dyn Socket>) -> Self {
        Self(Arc::new(PeekableInner { socket, peeked: Mutex::new(bytes.into()) }))
    }

    /// Calls `parse` with the buffered input, and reads more until it returns `Some`. `parse` must
    /// do so within a bounded length, since the buffer has no limit. Cancel safe.
    pub(crate) async fn peek<T>(&self, mut parse: impl FnMut(&[u8]) -> Option<T>) -> io::Result<T> {
        loop {
            if let Some(parsed) = parse(self.0.peeked.lock().make_contiguous()) {
                return Ok(parsed);
            }
            poll_fn(|cx| self.poll_read_ahead(cx)).await?;
        }
    }

    /// Returns the next byte of input without consuming it.
    pub(crate) async fn first_byte(&self) -> io::Result<u8> {
        self.peek(|input| input.first().copied()).await
    }

    /// Drops the next `count` bytes of input.
    pub(crate) async fn skip(&self, mut count: usize) -> io::Result<()> {
        while count > 0 {
            self.first_byte().await?;
            let mut peeked = self.0.peeked.lock();
            let skipped = count.min(peeked.len());
            peeked.drain(..skipped);
            peeked.shrink_to_fit();
            count -= skipped;
        }
        Ok(())
    }

    fn poll_read_ahead(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut buffer = [0; 4 << 10];
        self.0.socket.poll_read(cx, &mut buffer).map(|read| match read? {
            0 => Err(ErrorKind::UnexpectedEof.into()),
            len => {
                self.0.peeked.lock().extend(&buffer[..len]);
                Ok(())
            }
        })
    }
}

impl Socket for PeekableSocket {
    fn poll_read(&self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        let mut peeked = self.0.peeked.lock();
        if peeked.is_empty() {
            return self.0.socket.poll_read(cx, buffer);
        }
        let read = peeked.read(buffer);
        peeked.shrink_to_fit();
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

    fn buffered_bytes(&self) -> usize {
        self.0.socket.buffered_bytes()
    }

    fn thread(&self) -> Option<usize> {
        self.0.socket.thread()
    }

    fn shutdown_write(&self) {
        self.0.socket.shutdown_write();
    }

    fn close(&self, reason: CloseReason) {
        self.0.socket.close(reason);
    }
}

/// A shared handle to a socket that can have a layer added while in use, such as TLS after INFO.
#[derive(Clone)]
pub(crate) struct UpgradableSocket(Arc<(PeekableSocket, OnceLock<Box<dyn Socket>>)>);

impl UpgradableSocket {
    pub(crate) fn new(socket: Box<dyn Socket>) -> Self {
        Self(Arc::new((PeekableSocket::new(socket), OnceLock::new())))
    }

    /// The underlying socket, without the layer.
    pub(crate) fn peekable(&self) -> &PeekableSocket {
        &self.0.0
    }

    /// Passes all further traffic through `layer`. No output may be pending.
    pub(crate) fn upgrade(&self, layer: Box<dyn Socket>) {
        assert!(self.0.1.set(layer).is_ok(), "a socket is upgraded only once");
    }

    fn outermost(&self) -> &dyn Socket {
        self.0.1.get().map_or(self.peekable(), |layer| &**layer)
    }
}

impl Socket for UpgradableSocket {
    fn poll_read(&self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        self.outermost().poll_read(cx, buffer)
    }

    fn try_write(&self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        self.outermost().try_write(slices)
    }

    fn poll_writable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.outermost().poll_writable(cx)
    }

    fn try_flush(&self) -> io::Result<()> {
        self.outermost().try_flush()
    }

    fn buffered_bytes(&self) -> usize {
        self.outermost().buffered_bytes()
    }

    fn shutdown_write(&self) {
        self.outermost().shutdown_write();
    }

    fn close(&self, reason: CloseReason) {
        self.outermost().close(reason);
    }
}

/// Calls `attempt` until it does not return `WouldBlock`, and waits for `socket` to be writable in
/// between.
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
