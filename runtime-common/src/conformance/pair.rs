//! A socket of the adapter, connected to a blocking socket of the operating system.
//!
//! Both directions carry one fixed pattern, so each end can verify what it receives by position.

use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use super::harness::{Harness, LIMIT, Reply, Task, context, on_thread};
use crate::runtime::{Listener, Socket};

/// A free port on the loopback interface.
pub(super) const LOOPBACK: SocketAddr =
    SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);

/// The most that a socket may accept while its peer reads nothing.
pub(super) const MAX_UNREAD: usize = 64 << 20;

/// The longest piece of the pattern.
pub(super) const MAX_PIECE: usize = 1 << 20;

/// A socket counts as full once it has accepted nothing for this long.
pub(super) const QUIET: Duration = Duration::from_millis(50);

/// The bytes of the pattern from `position` on.
pub(super) fn pattern(position: usize, len: usize) -> &'static [u8] {
    const PERIOD: usize = 251;
    static BYTES: LazyLock<Vec<u8>> =
        LazyLock::new(|| (0..PERIOD as u8).collect::<Vec<_>>().repeat(MAX_PIECE / PERIOD + 2));
    &BYTES[position % PERIOD..][..len]
}

/// The method that returned a socket.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    Accept,
    Connect,
    #[cfg(unix)]
    Unix,
}

impl Origin {
    pub(super) const ALL: &[Self] = &[
        Self::Accept,
        Self::Connect,
        #[cfg(unix)]
        Self::Unix,
    ];

    pub(super) fn description(self) -> &'static str {
        match self {
            Self::Accept => "on a socket from `listen`",
            Self::Connect => "on a socket from `connect`",
            #[cfg(unix)]
            Self::Unix => "on a socket from `listen_unix`",
        }
    }

    /// An adapter may keep the default `listen_unix`, which refuses.
    #[cfg_attr(not(unix), expect(unused_variables))]
    pub(super) fn is_supported(self, harness: &Harness) -> bool {
        match self {
            Self::Accept | Self::Connect => true,
            #[cfg(unix)]
            Self::Unix => {
                !unix::listen(harness).is_err_and(|it| it.kind() == ErrorKind::Unsupported)
            }
        }
    }
}

#[cfg(unix)]
mod unix {
    use std::os::unix::net::{UnixListener, UnixStream};

    use super::*;
    use crate::runtime::LocalListener;

    /// A listener, and a client that waits to be accepted.
    pub(super) fn listen(harness: &Harness) -> io::Result<(Box<dyn LocalListener>, UnixStream)> {
        let path = harness.folder.join("socket");
        let listener = UnixListener::bind(&path)?;
        listener.set_nonblocking(true)?;
        let client = UnixStream::connect(&path)?;
        std::fs::remove_file(path)?;
        Ok((harness.runtime.listen_unix(listener)?, client))
    }
}

pub(super) type Accepted = io::Result<(Box<dyn Socket>, SocketAddr)>;

pub(super) fn start_accept(
    task: &Task,
    listener: &Arc<dyn Listener>,
) -> io::Result<Reply<Accepted>> {
    let listener = listener.clone();
    task.start("`poll_accept`", poll_fn(move |cx| listener.poll_accept(cx)))
}

pub(super) fn connect(
    harness: &Harness,
    address: SocketAddr,
) -> io::Result<io::Result<Box<dyn Socket>>> {
    let runtime = harness.runtime.clone();
    harness.task(None).run("`connect`", async move { runtime.connect(address).await })
}

/// `None` for `WouldBlock`.
fn unless_blocked<T>(method: &str, result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        result => result.map(Some).map_err(context(method)),
    }
}

pub(super) struct Pair {
    pub(super) socket: Arc<dyn Socket>,
    /// The only task that polls `socket`.
    pub(super) task: Task,
    pub(super) peer: socket2::Socket,
    /// The bytes that `socket` has accepted.
    pub(super) written: usize,
    /// The bytes that `peer` has sent.
    sent: usize,
}

impl Pair {
    /// A pair from the harness's origin, or else an accepted one.
    pub(super) fn open(harness: &Harness) -> io::Result<Self> {
        let (socket, peer): (_, socket2::Socket) = match harness.origin.unwrap_or(Origin::Accept) {
            Origin::Accept => {
                let listener: Arc<dyn Listener> = harness.runtime.listen(LOOPBACK)?.into();
                let peer = TcpStream::connect_timeout(&listener.local_addr()?, LIMIT)?;
                (start_accept(&harness.task(None), &listener)?.wait()??.0, peer.into())
            }
            Origin::Connect => {
                let listener = TcpListener::bind(LOOPBACK)?;
                let socket = connect(harness, listener.local_addr()?)??;
                (
                    socket,
                    on_thread("the peer's accept", move || listener.accept())?.wait()??.0.into(),
                )
            }
            #[cfg(unix)]
            Origin::Unix => {
                let (listener, peer) = unix::listen(harness)?;
                let accept = poll_fn(move |cx| listener.poll_accept(cx));
                (harness.task(None).run("`poll_accept`", accept)??, peer.into())
            }
        };
        peer.set_read_timeout(Some(LIMIT))?;
        peer.set_write_timeout(Some(LIMIT))?;
        let task = harness.task(socket.thread());
        Ok(Self { socket: socket.into(), task, peer, written: 0, sent: 0 })
    }

    /// Sends from the peer, and returns what was sent.
    pub(super) fn send(&mut self, len: usize) -> io::Result<&'static [u8]> {
        let bytes = pattern(self.sent, len);
        self.sent += len;
        self.peer.write_all(bytes).map_err(context("the peer's write"))?;
        Ok(bytes)
    }

    /// A future that reads `len` bytes, or up to the end of the stream, with a buffer of `size`.
    pub(super) fn read(
        &self,
        len: usize,
        size: usize,
    ) -> impl Future<Output = io::Result<Vec<u8>>> + use<> {
        let socket = self.socket.clone();
        async move {
            let (mut input, mut buffer) = (Vec::new(), vec![0; size]);
            while input.len() < len {
                match poll_fn(|cx| socket.poll_read(cx, &mut buffer)).await? {
                    0 => break,
                    read => input.extend_from_slice(&buffer[..read]),
                }
            }
            Ok(input)
        }
    }

    /// Starts a read, sends `len` bytes from the peer, and verifies that they are read.
    pub(super) fn send_and_read(&mut self, len: usize, size: usize) -> io::Result<()> {
        let read = self.task.start("`poll_read`", self.read(len, size))?;
        let sent = self.send(len)?;
        verify_input(&read.wait()??, sent)
    }

    /// Calls `try_write` on this thread, with slices of `lens`. Returns whether it accepted any.
    pub(super) fn try_write(&mut self, lens: &[usize]) -> io::Result<bool> {
        let mut offered = 0;
        let mut slices = Vec::new();
        for len in lens {
            slices.push(IoSlice::new(pattern(self.written + offered, *len)));
            offered += len;
        }
        let Some(count) = unless_blocked("`try_write`", self.socket.try_write(&slices))? else {
            return Ok(false);
        };
        ensure!((1..=offered).contains(&count), "`try_write` of {offered} bytes returned {count}");
        self.written += count;
        Ok(true)
    }

    /// Calls `try_flush` on this thread. Returns whether it succeeded.
    pub(super) fn try_flush(&self) -> io::Result<bool> {
        Ok(unless_blocked("`try_flush`", self.socket.try_flush())?.is_some())
    }

    pub(super) fn writable(&self) -> impl Future<Output = io::Result<()>> + use<> {
        let socket = self.socket.clone();
        poll_fn(move |cx| socket.poll_writable(cx))
    }

    /// Repeats `attempt` until it succeeds, and waits for `poll_writable` in between. Like the
    /// driver, leaves it to the next attempt to report an error of the connection.
    pub(super) fn retry(
        &mut self,
        attempt: impl Fn(&mut Self) -> io::Result<bool>,
    ) -> io::Result<()> {
        let start = Instant::now();
        while !attempt(self)? {
            ensure!(start.elapsed() < LIMIT, "the socket returned `WouldBlock` for {LIMIT:?}");
            _ = self.task.run("`poll_writable`", self.writable())?;
        }
        Ok(())
    }

    /// Writes `len` bytes, and flushes them.
    pub(super) fn write(&mut self, len: usize) -> io::Result<()> {
        let end = self.written + len;
        while self.written < end {
            self.retry(|pair| pair.try_write(&[end - pair.written]))?;
        }
        self.flush()
    }

    pub(super) fn flush(&mut self) -> io::Result<()> {
        self.retry(|pair| pair.try_flush())
    }

    /// Writes until the socket is full, or has accepted [`MAX_UNREAD`] bytes.
    pub(super) fn fill(&mut self) -> io::Result<()> {
        if self.written == 0 {
            // A new socket may return `WouldBlock` until the reactor has seen it.
            self.write(1)?;
        }
        let mut last_progress = Instant::now();
        while self.written < MAX_UNREAD {
            // A layer may move its buffer to the operating system only when it is flushed.
            self.try_flush()?;
            if self.try_write(&[MAX_PIECE / 4])? {
                last_progress = Instant::now();
            } else if last_progress.elapsed() < QUIET {
                _ = self.task.start("`poll_writable`", self.writable())?.wait_at_most(QUIET);
            } else {
                break;
            }
        }
        Ok(())
    }

    /// Lets the peer read and verify `len` bytes from the start of the stream. Without `len`, reads
    /// to the end of the stream. The reply is the number of bytes.
    pub(super) fn start_receiving(
        &self,
        len: Option<usize>,
    ) -> io::Result<Reply<io::Result<usize>>> {
        let mut peer = self.peer.try_clone()?;
        on_thread("the peer's read of the written bytes", move || {
            let (mut position, mut buffer) = (0, vec![0; 64 << 10]);
            while len.is_none_or(|len| position < len) {
                let read = peer.read(&mut buffer).map_err(peer_read_error)?;
                if read == 0 {
                    break;
                }
                ensure!(
                    buffer[..read] == *pattern(position, read),
                    "after {position} bytes, the peer received other bytes than `try_write` accepted"
                );
                position += read;
            }
            Ok(position)
        })
    }

    /// Waits for the reply of [`start_receiving`](Self::start_receiving), which must cover all that
    /// was written.
    pub(super) fn verify_received(
        written: usize,
        reply: Reply<io::Result<usize>>,
    ) -> io::Result<()> {
        let received = reply.wait()??;
        ensure!(
            received == written,
            "the peer received {received} of the {written} accepted bytes"
        );
        Ok(())
    }

    /// Makes the peer reset the connection.
    pub(super) fn reset(&mut self) -> io::Result<()> {
        self.peer.set_linger(Some(Duration::ZERO))?;
        self.peer = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None)?;
        Ok(())
    }
}

pub(super) fn verify_input(read: &[u8], sent: &[u8]) -> io::Result<()> {
    ensure!(
        read.len() == sent.len(),
        "`poll_read` returned {} of {} bytes",
        read.len(),
        sent.len()
    );
    ensure!(read == sent, "`poll_read` returned other bytes than the peer sent");
    Ok(())
}

/// Describes an error of a blocking read, whose time limit the operating system reports obscurely.
pub(super) fn peer_read_error(error: io::Error) -> io::Error {
    match error.kind() {
        ErrorKind::WouldBlock | ErrorKind::TimedOut => {
            io::Error::other(format!("the peer received nothing for {LIMIT:?}"))
        }
        _ => context("the peer's read")(error),
    }
}
