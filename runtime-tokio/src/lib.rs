//! A NATS server to embed in a tokio program or test.
//!
//! ```
//! use nats_runtime_tokio::{Options, Server, Tokio};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let server = Server::start(Tokio::current(), Options::isolated())?;
//! println!("connect to {}", server.url());
//! server.shutdown().await;
//! # Ok(())
//! # }
//! ```
//!
//! The server follows tokio's clock, also while a test has paused it.
//!
//! [`Options`] are the options of `nats-server`. Parse them from its configuration syntax, read
//! them with [`load_config`], or set their fields with the types in [`config`]:
//!
//! ```no_run
//! use nats_runtime_tokio::config::User;
//! use nats_runtime_tokio::{Options, Server, Tokio};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let mut options: Options = "listen: 127.0.0.1:4222, jetstream { store_dir: data }".parse()?;
//! options.authorization.users.push(User::with_password("ann", "secret"));
//! let server = Server::start(Tokio::current(), options)?;
//! # Ok(())
//! # }
//! ```

#![forbid(unsafe_code)]

use std::io::{self, ErrorKind, IoSlice, Read};
use std::net::{Shutdown, SocketAddr};
use std::pin::pin;
use std::task::{Context, Poll, ready};
use std::time::{Instant, SystemTime};

use nats_runtime_common::runtime::{BoxFuture, Listener, Socket, bind};
pub use nats_runtime_common::*;
use socket2::SockRef;
use tokio::io::Interest;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;

/// Runs a server on a tokio runtime that has IO and time enabled.
#[derive(Debug, Clone)]
pub struct Tokio(Handle);

impl Tokio {
    /// The current tokio runtime.
    ///
    /// # Panics
    ///
    /// Panics if called outside a tokio runtime.
    pub fn current() -> Self {
        Self(Handle::current())
    }
}

impl From<Handle> for Tokio {
    fn from(handle: Handle) -> Self {
        Self(handle)
    }
}

impl Runtime for Tokio {
    fn spawn(&self, task: BoxFuture<()>) {
        self.0.spawn(task);
    }

    fn spawn_blocking(&self, job: Box<dyn FnOnce() + Send>) {
        self.0.spawn_blocking(job);
    }

    fn sleep_until(&self, deadline: Instant) -> BoxFuture<()> {
        let _context = self.0.enter();
        Box::pin(tokio::time::sleep_until(deadline.into()))
    }

    fn listen(&self, address: SocketAddr) -> io::Result<Box<dyn Listener>> {
        let _context = self.0.enter();
        Ok(Box::new(TokioListener(TcpListener::from_std(bind(address)?)?)))
    }

    #[cfg(unix)]
    fn listen_unix(
        &self,
        listener: std::os::unix::net::UnixListener,
    ) -> io::Result<Box<dyn runtime::LocalListener>> {
        let _context = self.0.enter();
        Ok(Box::new(TokioListener(tokio::net::UnixListener::from_std(listener)?)))
    }

    fn connect(&self, address: SocketAddr) -> BoxFuture<io::Result<Box<dyn Socket>>> {
        Box::pin(async move { socket(TcpStream::connect(address).await?) })
    }

    fn reschedule(&self, cx: &mut Context<'_>) {
        // Unlike a plain wake, `yield_now` makes tokio poll for ready sockets first.
        let _pending = pin!(tokio::task::yield_now()).poll(cx);
    }

    fn now(&self) -> Instant {
        // Use tokio's clock, which matches its timers even when a test pauses time.
        tokio::time::Instant::now().into_std()
    }

    fn system_time(&self) -> SystemTime {
        // Move the date with tokio's clock too, or messages and JWTs would expire by real time
        // while a test has paused that clock.
        let (date, real, now) = (SystemTime::now(), Instant::now(), self.now());
        date + now.saturating_duration_since(real) - real.saturating_duration_since(now)
    }
}

struct TokioListener<L>(L);

impl Listener for TokioListener<TcpListener> {
    fn poll_accept(&self, cx: &mut Context<'_>) -> Poll<io::Result<(Box<dyn Socket>, SocketAddr)>> {
        let (stream, address) = ready!(self.0.poll_accept(cx))?;
        Poll::Ready(Ok((socket(stream)?, address)))
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }
}

#[cfg(unix)]
impl runtime::LocalListener for TokioListener<tokio::net::UnixListener> {
    fn poll_accept(&self, cx: &mut Context<'_>) -> Poll<io::Result<Box<dyn Socket>>> {
        let (stream, _) = ready!(self.0.poll_accept(cx))?;
        // `TcpStream` works for a Unix socket too: read, write and shutdown are the same system
        // calls.
        let stream = std::os::fd::OwnedFd::from(stream.into_std()?);
        Poll::Ready(Ok(Box::new(TokioSocket(TcpStream::from_std(stream.into())?))))
    }
}

fn socket(stream: TcpStream) -> io::Result<Box<dyn Socket>> {
    stream.set_nodelay(true)?;
    Ok(Box::new(TokioSocket(stream)))
}

struct TokioSocket(TcpStream);

impl Socket for TokioSocket {
    fn poll_read(&self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        loop {
            ready!(self.0.poll_read_ready(cx))?;
            // A short read has drained the socket. Reporting `WouldBlock` to tokio clears the
            // readiness, which saves one read system call.
            let mut short = None;
            let result = self.0.try_io(Interest::READABLE, || {
                let len = (&*SockRef::from(&self.0)).read(buffer)?;
                if len == buffer.len() {
                    return Ok(len);
                }
                short = Some(len);
                Err(ErrorKind::WouldBlock.into())
            });
            match short.map_or(result, Ok) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                result => return Poll::Ready(result),
            }
        }
    }

    fn try_write(&self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        let result = match slices {
            [only] => self.0.try_write(only),
            _ => self.0.try_write_vectored(slices),
        };
        match result {
            // tokio does not try until the socket is reported as writable, which takes much more
            // free space than a write needs.
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                SockRef::from(&self.0).send_vectored(slices)
            }
            result => result,
        }
    }

    fn poll_writable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.poll_write_ready(cx)
    }

    fn shutdown_write(&self) {
        // Shutdown fails only if the connection is already closed.
        let _ = SockRef::from(&self.0).shutdown(Shutdown::Write);
    }
}
