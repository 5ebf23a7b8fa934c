//! The traits that an executor implements for the driver: tasks, timers, sockets and files.
//! Nothing here is specific to NATS.

mod directory;
mod forwarding;
mod process;
mod time_zone;

use std::fmt::Debug;
use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr, TcpListener, ToSocketAddrs};
#[cfg(unix)]
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Instant, SystemTime};

use nats_core::CloseReason;
#[cfg(feature = "jetstream")]
#[doc(inline)]
pub use nats_core::disk::{Disk, DiskError, FileName, MemoryDisk};
use socket2::{Domain, Type};

pub use self::directory::Directory;
pub use self::process::{ProcessLimits, ProcessUsage};
pub use self::time_zone::TimeZone;
use crate::host;

/// A future that can be sent to another thread.
pub type BoxFuture<T> = Pin<Box<dyn Future<Output = T> + Send>>;

/// An executor, and the server's only way to the system. `docs/porting.md` explains how to
/// implement this trait.
///
/// The methods with a default use the operating system. A simulation overrides them all.
///
/// `Box<dyn Runtime>` and `Arc<dyn Runtime>` implement this trait too, so that a program can choose
/// its runtime at run time.
pub trait Runtime: Debug + Send + Sync + 'static {
    /// Runs `task` to completion.
    fn spawn(&self, task: BoxFuture<()>);

    /// Runs `task` on `thread`, which is a result of [`Socket::thread`]. Only a thread-per-core
    /// executor overrides this.
    fn spawn_on(&self, thread: usize, task: BoxFuture<()>) {
        _ = thread;
        self.spawn(task);
    }

    /// Runs `job` on a thread where it may block.
    fn spawn_blocking(&self, job: Box<dyn FnOnce() + Send>);

    /// A future that is ready at `deadline`.
    fn sleep_until(&self, deadline: Instant) -> BoxFuture<()>;

    /// Listens for TCP connections. Use [`bind`] to create the socket.
    fn listen(&self, address: SocketAddr) -> io::Result<Box<dyn Listener>>;

    /// Registers a non-blocking, listening Unix socket with the executor.
    #[cfg(unix)]
    fn listen_unix(&self, _: UnixListener) -> io::Result<Box<dyn LocalListener>> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Listens on a Unix socket at `path`, with the permission bits `mode` if they are given.
    ///
    /// The default replaces a socket file that nothing listens on, calls
    /// [`listen_unix`](Self::listen_unix), and removes the file when the listener is dropped.
    #[cfg(unix)]
    fn bind_unix(&self, path: &Path, mode: Option<u32>) -> io::Result<Box<dyn LocalListener>> {
        host::unix_socket::bind(path, mode, |listener| self.listen_unix(listener))
    }

    /// Opens a TCP connection.
    fn connect(&self, address: SocketAddr) -> BoxFuture<io::Result<Box<dyn Socket>>>;

    /// Looks up the addresses of a host name, to dial it or to listen on it. May block. Is not
    /// called for an IP address.
    fn resolve(&self, host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
        Ok((host, port).to_socket_addrs()?.collect())
    }

    /// Opens JetStream's store. May block.
    ///
    /// The default creates `folder` if it is missing, and locks it until the disk is dropped.
    #[cfg(feature = "jetstream")]
    fn open_disk(&self, folder: &Path) -> io::Result<Box<dyn Disk>> {
        let disk = host::folder_disk::FolderDisk::open(folder);
        Ok(Box::new(disk.map_err(io::Error::other)?))
    }

    /// Creates a folder for one server's temporary store, which is then opened with
    /// [`open_disk`](Self::open_disk). Dropping the result removes the folder and all that is in it.
    /// May block.
    #[cfg(feature = "jetstream")]
    fn temporary_folder(&self) -> io::Result<Box<dyn AsRef<Path> + Send + Sync>> {
        Ok(Box::new(tempfile::TempDir::with_prefix("natsd-")?))
    }

    /// Opens the directory of a resolver or of OCSP responses, and creates it if it is missing. May
    /// block.
    fn open_directory(&self, path: &Path) -> io::Result<Box<dyn Directory>> {
        Ok(Box::new(host::directory::HostDirectory::open(path)?))
    }

    /// Reads a certificate, key, CA, credentials or OCSP file. May block.
    ///
    /// The default refuses a file of more than 128 MiB.
    fn read_file(&self, path: &Path) -> io::Result<Vec<u8>> {
        host::file_system::read_file(path)
    }

    /// Looks up a time zone by a name such as `Asia/Tokyo`, or the local one if there is no name.
    /// The name may come from a client.
    fn time_zone(&self, name: Option<&str>) -> io::Result<TimeZone> {
        host::time_zone(name)
    }

    /// The memory and cores that the process may use, from which default limits are derived. Read
    /// once, at the start.
    fn process_limits(&self) -> ProcessLimits {
        host::process_limits()
    }

    /// The memory and CPU time that the process uses, for monitoring reports. May block.
    fn process_usage(&self) -> ProcessUsage {
        host::process_usage()
    }

    /// The addresses at which other machines may reach this one. Only a simulation overrides this.
    fn local_addresses(&self) -> Vec<IpAddr> {
        let all = if_addrs::get_if_addrs().unwrap_or_default();
        all.iter().filter(|it| !it.is_loopback() && !it.is_link_local()).map(|it| it.ip()).collect()
    }

    /// Arranges for the current task to be polled again after the other ready tasks have run.
    fn reschedule(&self, cx: &mut Context<'_>) {
        cx.waker().wake_by_ref();
    }

    /// The monotonic clock. Only a simulation overrides this.
    fn now(&self) -> Instant {
        Instant::now()
    }

    /// The wall clock, which is read at least once a second. Only a simulation overrides this.
    fn system_time(&self) -> SystemTime {
        SystemTime::now()
    }

    /// Cryptographically secure random bytes. Only a simulation overrides this.
    fn seed(&self) -> io::Result<[u8; 32]> {
        let mut seed = [0; 32];
        getrandom::getrandom(&mut seed).map_err(|error| io::Error::other(error.to_string()))?;
        Ok(seed)
    }
}

/// A listening socket, polled by one task.
pub trait Listener: Send + Sync {
    /// Accepts the next connection, sets `TCP_NODELAY`, and returns it with its remote address.
    fn poll_accept(&self, cx: &mut Context<'_>) -> Poll<io::Result<(Box<dyn Socket>, SocketAddr)>>;

    /// The bound address.
    fn local_addr(&self) -> io::Result<SocketAddr>;
}

/// A listening Unix socket, polled by one task.
pub trait LocalListener: Send + Sync {
    /// Accepts the next connection.
    fn poll_accept(&self, cx: &mut Context<'_>) -> Poll<io::Result<Box<dyn Socket>>>;
}

/// A byte stream. One task polls it, but any thread may write to it, one at a time.
pub trait Socket: Send + Sync {
    /// Reads into `buffer`. Returns zero at the end of the stream.
    ///
    /// All connections on a thread share the buffer, so an implementation must not keep data in it
    /// when it returns `Pending`.
    fn poll_read(&self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>>;

    /// Writes as much as possible without blocking, or fails with [`io::ErrorKind::WouldBlock`].
    ///
    /// Try even if the socket is not reported as writable. Otherwise `write_timeout: retry` may miss
    /// the progress of a slow reader.
    fn try_write(&self, slices: &[IoSlice<'_>]) -> io::Result<usize>;

    /// Waits until a write that failed with `WouldBlock` may succeed.
    fn poll_writable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>>;

    /// Returns `Ok` only when the operating system has every accepted byte, and otherwise fails with
    /// [`io::ErrorKind::WouldBlock`]. A socket that buffers writes must override this.
    fn try_flush(&self) -> io::Result<()> {
        Ok(())
    }

    /// The executor's thread that serves this socket, if there is one. The connection's task is
    /// then started with [`Runtime::spawn_on`], and the socket is polled only on that thread.
    fn thread(&self) -> Option<usize> {
        None
    }

    /// The bytes of output that a layer has accepted and still holds in memory. Only natsd's own
    /// layers override this, and it is not a public API.
    #[doc(hidden)]
    fn buffered_bytes(&self) -> usize {
        0
    }

    /// Shuts down the write half of the stream.
    fn shutdown_write(&self);

    /// Shuts down the write half. A layer that can send the close reason to the peer overrides
    /// this.
    fn close(&self, _: CloseReason) {
        self.shutdown_write();
    }
}

/// Creates a non-blocking listener with the socket options that `nats-server` sets.
pub fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    // The kernel lowers the backlog to its own limit.
    socket.listen(i32::MAX)?;
    Ok(socket.into())
}
