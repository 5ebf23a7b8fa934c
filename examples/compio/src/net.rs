//! Sockets that use the ring only to wait for readiness, and read and write with system calls.
//!
//! A read or write on the ring would need a buffer per connection, and a publisher on another
//! thread would have to wake the socket's thread for each delivery.

use std::io::{self, ErrorKind, IoSlice, Read};
use std::net::{Shutdown, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};

use compio::runtime::fd::PollFd;
use compio_send_wrapper::SendWrapper;
use nats_runtime_common::runtime::{Listener, LocalListener, Runtime, Socket};

use crate::{Compio, THREAD};

type Readiness = PollFd<Arc<socket2::Socket>>;

/// A non-blocking socket that any thread may use and drop, and one thread may wait for.
struct Source {
    runtime: Compio,
    socket: Arc<socket2::Socket>,
    /// The thread that polled first, and its state for waiting.
    readiness: OnceLock<(usize, SendWrapper<Readiness>)>,
}

impl Source {
    fn new(runtime: &Compio, socket: socket2::Socket) -> Self {
        Self { runtime: runtime.clone(), socket: Arc::new(socket), readiness: OnceLock::new() }
    }

    fn readiness(&self) -> io::Result<&Readiness> {
        let (_, readiness) = match self.readiness.get() {
            Some(existing) => existing,
            None => {
                let new = SendWrapper::new(PollFd::new(self.socket.clone())?);
                self.readiness.get_or_init(|| (THREAD.get(), new))
            }
        };
        Ok(readiness.get().expect("one task polls a socket, and a task stays on its thread"))
    }
}

impl Drop for Source {
    fn drop(&mut self) {
        // Only the thread that waits for the socket can cancel the wait.
        if let Some((thread, readiness)) = self.readiness.take()
            && !readiness.valid()
        {
            self.runtime.spawn_on(thread, Box::pin(async move { drop(readiness) }));
        }
    }
}

pub(crate) struct CompioListener(Source);

impl CompioListener {
    pub(crate) fn new(runtime: &Compio, socket: socket2::Socket) -> Self {
        Self(Source::new(runtime, socket))
    }
}

impl Drop for CompioListener {
    fn drop(&mut self) {
        // The ring holds the socket until the wait is cancelled. On Linux, this frees the port now.
        _ = self.0.socket.shutdown(Shutdown::Both);
    }
}

impl Listener for CompioListener {
    fn poll_accept(&self, cx: &mut Context<'_>) -> Poll<io::Result<(Box<dyn Socket>, SocketAddr)>> {
        let (socket, address) = ready!(self.0.readiness()?.poll_accept_with(cx, |it| it.accept()))?;
        socket.set_tcp_nodelay(true)?;
        let address = address.as_socket().ok_or(ErrorKind::InvalidData)?;
        Poll::Ready(Ok((CompioSocket::boxed(&self.0.runtime, socket)?, address)))
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.0.socket.local_addr()?.as_socket().ok_or(ErrorKind::InvalidData)?)
    }
}

impl LocalListener for CompioListener {
    fn poll_accept(&self, cx: &mut Context<'_>) -> Poll<io::Result<Box<dyn Socket>>> {
        let (socket, _) = ready!(self.0.readiness()?.poll_accept_with(cx, |it| it.accept()))?;
        Poll::Ready(CompioSocket::boxed(&self.0.runtime, socket))
    }
}

pub(crate) struct CompioSocket {
    source: Source,
    thread: usize,
    /// Whether the last read was short, so that another read would return `WouldBlock`.
    is_drained: AtomicBool,
}

impl CompioSocket {
    pub(crate) fn boxed(runtime: &Compio, socket: socket2::Socket) -> io::Result<Box<dyn Socket>> {
        socket.set_nonblocking(true)?;
        let (source, thread) = (Source::new(runtime, socket), runtime.thread_for_socket());
        Ok(Box::new(Self { source, thread, is_drained: AtomicBool::new(false) }))
    }
}

impl Socket for CompioSocket {
    fn poll_read(&self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        loop {
            if self.is_drained.load(Relaxed) {
                ready!(self.source.readiness()?.poll_read_ready(cx))?;
            }
            let result = (&*self.source.socket).read(buffer);
            self.is_drained.store(!matches!(result, Ok(len) if len == buffer.len()), Relaxed);
            match result {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                result => return Poll::Ready(result),
            }
        }
    }

    fn try_write(&self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        match slices {
            [only] => self.source.socket.send(only),
            _ => self.source.socket.send_vectored(slices),
        }
    }

    fn poll_writable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.source.readiness()?.poll_write_ready(cx)
    }

    fn thread(&self) -> Option<usize> {
        Some(self.thread)
    }

    fn shutdown_write(&self) {
        // Shutdown fails only if the connection is already closed.
        _ = self.source.socket.shutdown(Shutdown::Write);
    }
}
