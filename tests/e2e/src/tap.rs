//! Fault injection for an embedded server: wraps its runtime's sockets, jobs and system clock.

use std::cell::Cell;
use std::io::{self, ErrorKind, IoSlice};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, PoisonError, RwLock};
use std::task::{Context, Poll};
use std::time::{Duration, Instant, SystemTime};

use nats_runtime_common::runtime::{BoxFuture, Listener, Runtime, Socket};

/// Faults and counters for an embedded server's accepted sockets, jobs and system clock. See
/// [`Target::embed_tapped`].
///
/// [`Target::embed_tapped`]: crate::Target::embed_tapped
#[derive(Debug, Default)]
pub struct Tap {
    /// How many bytes at the start of each connection are read one at a time.
    pub single_byte_reads: usize,
    /// Counts the server's writes.
    pub writes: AtomicUsize,
    /// Makes every write fail.
    pub fail_writes: AtomicBool,
    /// How many seconds the server's system clock is ahead of the real one.
    pub clock_offset: AtomicI64,
    /// Makes the next blocking job panic that reads the clock, as JetStream's do to send replies.
    pub jobs_panic: AtomicBool,
    /// Each running job holds a read lock. See [`Tap::hold_jobs`].
    pub jobs: RwLock<()>,
}

impl Tap {
    /// Stalls the disk: waits until no blocking job runs, and lets none start until the result is
    /// dropped.
    pub fn hold_jobs(&self) -> impl Drop {
        self.jobs.write().unwrap_or_else(PoisonError::into_inner)
    }
}

thread_local! {
    static IS_IN_JOB: Cell<bool> = const { Cell::new(false) };
}

/// A runtime or listener wrapped with a [`Tap`].
#[derive(Debug)]
pub(crate) struct Tapped<T>(pub(crate) T, pub(crate) Arc<Tap>);

impl<R: Runtime> Runtime for Tapped<R> {
    fn spawn(&self, task: BoxFuture<()>) {
        self.0.spawn(task);
    }

    fn spawn_blocking(&self, job: Box<dyn FnOnce() + Send>) {
        let tap = self.1.clone();
        self.0.spawn_blocking(Box::new(move || {
            let _running = tap.jobs.read().unwrap_or_else(PoisonError::into_inner);
            IS_IN_JOB.set(true);
            job();
            IS_IN_JOB.set(false);
        }));
    }

    fn sleep_until(&self, deadline: Instant) -> BoxFuture<()> {
        self.0.sleep_until(deadline)
    }

    fn listen(&self, address: SocketAddr) -> io::Result<Box<dyn Listener>> {
        Ok(Box::new(Tapped(self.0.listen(address)?, self.1.clone())))
    }

    fn connect(&self, address: SocketAddr) -> BoxFuture<io::Result<Box<dyn Socket>>> {
        self.0.connect(address)
    }

    fn reschedule(&self, cx: &mut Context<'_>) {
        self.0.reschedule(cx);
    }

    fn now(&self) -> Instant {
        assert!(
            !(IS_IN_JOB.get() && self.1.jobs_panic.swap(false, SeqCst)),
            "the tap makes jobs panic"
        );
        self.0.now()
    }

    fn system_time(&self) -> SystemTime {
        let (now, offset) = (self.0.system_time(), self.1.clock_offset.load(SeqCst));
        let span = Duration::from_secs(offset.unsigned_abs());
        if offset < 0 { now - span } else { now + span }
    }
}

impl Listener for Tapped<Box<dyn Listener>> {
    fn poll_accept(&self, cx: &mut Context<'_>) -> Poll<io::Result<(Box<dyn Socket>, SocketAddr)>> {
        self.0.poll_accept(cx).map_ok(|(inner, address)| {
            let socket = TappedSocket { inner, tap: self.1.clone(), reads: AtomicUsize::new(0) };
            (Box::new(socket) as _, address)
        })
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }
}

struct TappedSocket {
    inner: Box<dyn Socket>,
    tap: Arc<Tap>,
    reads: AtomicUsize,
}

impl Socket for TappedSocket {
    fn poll_read(&self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        let size =
            if self.reads.load(SeqCst) < self.tap.single_byte_reads { 1 } else { buffer.len() };
        let read = self.inner.poll_read(cx, &mut buffer[..size]);
        self.reads.fetch_add(read.is_ready().into(), SeqCst);
        read
    }

    fn try_write(&self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        self.tap.writes.fetch_add(1, SeqCst);
        if self.tap.fail_writes.load(SeqCst) {
            return Err(ErrorKind::BrokenPipe.into());
        }
        self.inner.try_write(slices)
    }

    fn poll_writable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.inner.poll_writable(cx)
    }

    fn shutdown_write(&self) {
        self.inner.shutdown_write();
    }
}
