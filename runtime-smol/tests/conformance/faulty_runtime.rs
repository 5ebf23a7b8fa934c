//! A runtime on two threads of smol, with one fault.

use std::cell::Cell;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker, ready};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use nats_runtime_smol::Smol;
use nats_runtime_smol::runtime::{self, BoxFuture, Listener, Runtime, Socket};
use smol::{Async, Executor, channel, future};

use crate::Fault::{self, *};
use crate::buffered::Buffered;
use crate::faulty_socket::FaultySocket;

thread_local! {
    static IS_EXECUTOR: Cell<bool> = const { Cell::new(false) };
    static IS_IN_JOB: Cell<bool> = const { Cell::new(false) };
    static IS_RESCHEDULED: Cell<bool> = const { Cell::new(false) };
}

pub(crate) fn assert_context() {
    assert!(IS_EXECUTOR.get(), "not on a thread of the executor");
}

#[derive(Debug, Clone)]
pub(crate) struct Faulty {
    fault: Fault,
    smol: Smol,
    /// The threads end when this is dropped.
    _running: channel::Sender<()>,
}

impl Faulty {
    pub(crate) fn new(fault: Fault) -> Self {
        let (executor, (running, stopped)) = (Arc::new(Executor::new()), channel::bounded(1));
        for _ in 0..2 {
            let (executor, stopped) = (executor.clone(), stopped.clone());
            thread::spawn(move || {
                IS_EXECUTOR.set(true);
                _ = future::block_on(executor.run(stopped.recv()));
            });
        }
        Self { fault, smol: executor.into(), _running: running }
    }

    fn socket(&self, stream: Async<TcpStream>) -> io::Result<Box<dyn Socket>> {
        stream.get_ref().set_nodelay(self.fault != NoNodelay)?;
        Ok(Buffered::wrap(FaultySocket::new(stream, self.fault), self.fault, self))
    }
}

/// Passes on only the wake-ups from the executor's threads.
struct LocalWaker(Waker);

impl Wake for LocalWaker {
    fn wake(self: Arc<Self>) {
        if IS_EXECUTOR.get() {
            self.0.wake_by_ref();
        }
    }
}

impl Runtime for Faulty {
    fn spawn(&self, mut task: BoxFuture<()>) {
        match self.fault {
            SpawnNeedsContext => assert_context(),
            SpawnPollsAtOnce if future::block_on(future::poll_once(&mut task)).is_some() => return,
            OutsideWakesAreLost => {
                task = Box::pin(poll_fn(move |cx| {
                    let waker = Arc::new(LocalWaker(cx.waker().clone())).into();
                    task.as_mut().poll(&mut Context::from_waker(&waker))
                }));
            }
            RescheduleNeverYields => {
                task = Box::pin(poll_fn(move |cx| {
                    while task.as_mut().poll(cx).is_pending() {
                        if !IS_RESCHEDULED.take() {
                            return Poll::Pending;
                        }
                        thread::sleep(Duration::from_millis(10));
                    }
                    Poll::Ready(())
                }));
            }
            _ => {}
        }
        self.smol.spawn(task);
    }

    fn spawn_blocking(&self, job: Box<dyn FnOnce() + Send>) {
        match self.fault {
            JobsRunAsTasks => self.spawn(Box::pin(async move { job() })),
            NestedJobsRunAtOnce if IS_IN_JOB.get() => job(),
            _ => drop(thread::spawn(move || {
                IS_IN_JOB.set(true);
                job();
            })),
        }
    }

    fn sleep_until(&self, deadline: Instant) -> BoxFuture<()> {
        let mut sleep = self.smol.sleep_until(deadline);
        match self.fault {
            TimersNeedContext => Box::pin(async move {
                assert_context();
                sleep.await;
            }),
            TimersAreNotCancelled => Box::pin(poll_fn(move |cx| {
                std::mem::forget(cx.waker().clone());
                sleep.as_mut().poll(cx)
            })),
            _ => sleep,
        }
    }

    fn listen(&self, address: SocketAddr) -> io::Result<Box<dyn Listener>> {
        let listener = match runtime::bind(address) {
            Err(error) if self.fault == ListenHidesError => return Err(io::Error::other(error)),
            bound => Arc::new(Async::new(bound?)?),
        };
        if self.fault == ListenerStaysOpen {
            std::mem::forget(listener.clone());
        }
        Ok(Box::new(FaultyListener(listener, self.clone())))
    }

    fn connect(&self, address: SocketAddr) -> BoxFuture<io::Result<Box<dyn Socket>>> {
        let this = self.clone();
        Box::pin(async move {
            match Async::<TcpStream>::connect(address).await {
                Err(error) if this.fault == ConnectHidesError => Err(io::Error::other(error)),
                stream => this.socket(stream?),
            }
        })
    }

    fn resolve(&self, host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
        self.smol.resolve(host, if self.fault == ResolveDropsPort { 0 } else { port })
    }

    #[cfg(feature = "jetstream")]
    fn open_disk(&self, folder: &std::path::Path) -> io::Result<Box<dyn runtime::Disk>> {
        match self.fault {
            DiskForgets => Ok(Box::new(runtime::MemoryDisk::new(1 << 20))),
            _ => self.smol.open_disk(folder),
        }
    }

    fn reschedule(&self, cx: &mut Context<'_>) {
        match self.fault {
            RescheduleNeverWakes => {}
            RescheduleNeverYields => IS_RESCHEDULED.set(true),
            _ => self.smol.reschedule(cx),
        }
    }

    fn now(&self) -> Instant {
        Instant::now() - Duration::from_secs(if self.fault == ClockIsBehind { 30 } else { 0 })
    }

    fn system_time(&self) -> SystemTime {
        assert!(self.fault != SystemTimePanics, "this platform has no calendar");
        SystemTime::now()
    }

    fn seed(&self) -> io::Result<[u8; 32]> {
        if self.fault == SeedIsFixed { Ok([7; 32]) } else { self.smol.seed() }
    }
}

struct FaultyListener(Arc<Async<TcpListener>>, Faulty);

impl Listener for FaultyListener {
    fn poll_accept(&self, cx: &mut Context<'_>) -> Poll<io::Result<(Box<dyn Socket>, SocketAddr)>> {
        let (stream, address) = loop {
            match self.0.get_ref().accept() {
                Err(it) if it.kind() == ErrorKind::WouldBlock => ready!(self.0.poll_readable(cx))?,
                accepted => break accepted?,
            }
        };
        let address =
            if self.1.fault == AcceptReturnsOwnAddress { self.local_addr()? } else { address };
        Poll::Ready(Ok((self.1.socket(Async::new(stream)?)?, address)))
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.get_ref().local_addr()
    }
}
