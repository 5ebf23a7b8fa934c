//! natsd on [compio], a thread-per-core executor on io_uring. Unix only.
//!
//! compio's timers and sockets cannot leave their thread, while the driver's traits are `Send`.
//! This file bridges that for tasks and timers, and `net.rs` for sockets.

#![forbid(unsafe_code)]

mod net;

use std::cell::Cell;
use std::io;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::os::fd::AsFd;
use std::os::unix::net::UnixListener;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::Instant;

use compio::driver::ProactorBuilder;
use futures_lite::future;
use nats_runtime_common::runtime::{BoxFuture, Listener, LocalListener, Runtime, Socket, bind};

use crate::net::{CompioListener, CompioSocket};

/// The number of a thread's tasks that other threads can wake at once. Beyond that, compio makes
/// the waking thread spin, so two threads could wait for each other.
const MAX_REMOTE_WAKES: usize = 1 << 16;

/// The number of polls between two looks at the sockets. One poll can process 256 KiB.
const EVENT_INTERVAL: usize = 16;

thread_local! {
    /// The index of this thread in its [`Compio`]. Zero on any other thread.
    static THREAD: Cell<usize> = const { Cell::new(0) };
}

/// A handle to a set of threads, each with a compio runtime. The threads end with the last handle.
#[derive(Debug, Clone)]
pub struct Compio(Arc<Threads>);

#[derive(Debug)]
struct Threads {
    /// Each thread's queue of tasks to start.
    queues: Vec<async_channel::Sender<BoxFuture<()>>>,
    /// The number of sockets so far, by which the threads take turns.
    sockets: AtomicUsize,
}

impl Compio {
    /// Starts `threads` threads.
    pub fn new(threads: NonZeroUsize) -> io::Result<Self> {
        Self::with_proactor(threads, &ProactorBuilder::new())
    }

    /// Like [`new`](Self::new), with a choice of compio's driver and its settings.
    pub fn with_proactor(threads: NonZeroUsize, proactor: &ProactorBuilder) -> io::Result<Self> {
        let queues = (0..threads.get()).map(|index| start_thread(index, proactor.clone()));
        let queues = queues.collect::<io::Result<_>>()?;
        Ok(Self(Arc::new(Threads { queues, sockets: AtomicUsize::new(0) })))
    }

    fn thread_for_socket(&self) -> usize {
        self.0.sockets.fetch_add(1, Relaxed) % self.0.queues.len()
    }

    /// Makes a future that is not `Send` usable on any thread: `make` and its future run as a task
    /// of their own, which is cancelled when the returned future is dropped.
    fn run_local<T: Send + 'static, F: Future<Output = T> + 'static>(
        &self,
        make: impl FnOnce() -> F + Send + 'static,
    ) -> BoxFuture<T> {
        let this = self.clone();
        Box::pin(async move {
            let (sender, receiver) = async_channel::bounded(1);
            this.spawn(Box::pin(async move {
                compio::runtime::spawn(async move {
                    future::or(sender.closed(), async { _ = sender.try_send(make().await) }).await;
                })
                .detach();
            }));
            receiver.recv().await.expect("the threads run while `this` exists")
        })
    }
}

fn start_thread(
    index: usize,
    proactor: ProactorBuilder,
) -> io::Result<async_channel::Sender<BoxFuture<()>>> {
    let (queue, tasks) = async_channel::unbounded();
    let (started, outcome) = mpsc::channel();
    std::thread::Builder::new().name(format!("compio-{index}")).spawn(move || {
        THREAD.set(index);
        let mut builder = compio::runtime::Runtime::builder();
        builder.with_proactor(proactor);
        match builder.sync_queue_size(MAX_REMOTE_WAKES).event_interval(EVENT_INTERVAL).build() {
            Ok(runtime) => runtime.block_on(async {
                _ = started.send(Ok(queue));
                while let Ok(task) = tasks.recv().await {
                    compio::runtime::spawn(task).detach();
                }
            }),
            Err(error) => _ = started.send(Err(error)),
        }
    })?;
    outcome.recv().map_err(io::Error::other)?
}

impl Runtime for Compio {
    fn spawn(&self, task: BoxFuture<()>) {
        // Staying on the caller's thread saves a wake-up. The caller may belong to a larger
        // `Compio`.
        self.spawn_on(THREAD.get() % self.0.queues.len(), task);
    }

    fn spawn_on(&self, thread: usize, task: BoxFuture<()>) {
        self.0.queues[thread].try_send(task).expect("the threads run while a handle exists");
    }

    fn spawn_blocking(&self, job: Box<dyn FnOnce() + Send>) {
        // compio's own `spawn_blocking` works only on its threads.
        blocking::unblock(job).detach();
    }

    fn sleep_until(&self, deadline: Instant) -> BoxFuture<()> {
        self.run_local(move || compio::time::sleep_until(deadline))
    }

    fn listen(&self, address: SocketAddr) -> io::Result<Box<dyn Listener>> {
        Ok(Box::new(CompioListener::new(self, bind(address)?.into())))
    }

    fn listen_unix(&self, listener: UnixListener) -> io::Result<Box<dyn LocalListener>> {
        Ok(Box::new(CompioListener::new(self, listener.into())))
    }

    fn connect(&self, address: SocketAddr) -> BoxFuture<io::Result<Box<dyn Socket>>> {
        let this = self.clone();
        self.run_local(move || async move {
            let stream = compio::net::TcpStream::connect(address).await?;
            stream.set_nodelay(true)?;
            CompioSocket::boxed(&this, stream.as_fd().try_clone_to_owned()?.into())
        })
    }
}
