//! Sockets on the reactor that smol and async-std share.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use nats_runtime_common::runtime::{self, Listener, Socket};
use smol::Async;

pub(crate) fn listen(address: SocketAddr) -> io::Result<Box<dyn Listener>> {
    Ok(Box::new(SmolListener(Async::new(runtime::bind(address)?)?)))
}

pub(crate) async fn connect(address: SocketAddr) -> io::Result<Box<dyn Socket>> {
    socket(Async::<TcpStream>::connect(address).await?)
}

pub(crate) struct SmolListener<L>(pub(crate) Async<L>);

impl<L> SmolListener<L> {
    fn poll_next<T>(
        &self,
        cx: &mut Context<'_>,
        accept: fn(&L) -> io::Result<T>,
    ) -> Poll<io::Result<T>> {
        loop {
            match accept(self.0.get_ref()) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    ready!(self.0.poll_readable(cx))?
                }
                accepted => return Poll::Ready(accepted),
            }
        }
    }
}

impl Listener for SmolListener<TcpListener> {
    fn poll_accept(&self, cx: &mut Context<'_>) -> Poll<io::Result<(Box<dyn Socket>, SocketAddr)>> {
        let (stream, address) = ready!(self.poll_next(cx, TcpListener::accept))?;
        Poll::Ready(Ok((socket(Async::new(stream)?)?, address)))
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.get_ref().local_addr()
    }
}

#[cfg(unix)]
impl runtime::LocalListener for SmolListener<std::os::unix::net::UnixListener> {
    fn poll_accept(&self, cx: &mut Context<'_>) -> Poll<io::Result<Box<dyn Socket>>> {
        let (stream, _) = ready!(self.poll_next(cx, |listener| listener.accept()))?;
        // `TcpStream` works for a Unix socket too: read, write and shutdown are the same system
        // calls.
        let stream = Async::new(TcpStream::from(std::os::fd::OwnedFd::from(stream)))?;
        Poll::Ready(Ok(Box::new(SmolSocket { stream, drained: AtomicBool::new(false) })))
    }
}

fn socket(stream: Async<TcpStream>) -> io::Result<Box<dyn Socket>> {
    stream.get_ref().set_nodelay(true)?;
    Ok(Box::new(SmolSocket { stream, drained: AtomicBool::new(false) }))
}

struct SmolSocket {
    stream: Async<TcpStream>,
    /// Whether the last read was short, so that another read would return `WouldBlock`.
    drained: AtomicBool,
}

impl Socket for SmolSocket {
    fn poll_read(&self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        loop {
            if self.drained.load(Relaxed) {
                ready!(self.stream.poll_readable(cx))?;
            }
            let result = self.stream.get_ref().read(buffer);
            // After EOF or a full buffer, the next read need not wait for readiness.
            let is_ready = matches!(result, Ok(len) if len == 0 || len == buffer.len());
            self.drained.store(!is_ready, Relaxed);
            match result {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                result => return Poll::Ready(result),
            }
        }
    }

    fn try_write(&self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        match slices {
            [only] => self.stream.get_ref().write(only),
            _ => self.stream.get_ref().write_vectored(slices),
        }
    }

    fn poll_writable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream.poll_writable(cx)
    }

    fn shutdown_write(&self) {
        // Shutdown fails only if the connection is already closed.
        let _ = self.stream.get_ref().shutdown(Shutdown::Write);
    }
}
