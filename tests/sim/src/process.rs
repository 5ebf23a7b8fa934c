//! The `Runtime` of a server on a node.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
#[cfg(unix)]
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant, SystemTime};

use async_task::Task;
use nats_core::disk::Disk;
#[cfg(unix)]
use nats_runtime_common::runtime::LocalListener;
use nats_runtime_common::runtime::{
    BoxFuture, Directory, Listener, ProcessLimits, ProcessUsage, Runtime, Socket, TimeZone,
};
use parking_lot::Mutex;

use crate::{NodeDisk, Sim, blocking};

/// The wall-clock time at the start of every run: 2030-01-01 UTC.
const START_DATE: Duration = Duration::from_secs(1_893_456_000);

/// The maximum delay before a blocking job runs.
const MAX_BLOCKING_DELAY: Duration = Duration::from_millis(5);
const MAX_LOOK_UP_TIME: Duration = Duration::from_millis(100);

const MEMORY: u64 = 8 << 30;

/// The tasks of each process that has not crashed.
pub(crate) type Processes = BTreeMap<ProcessId, Vec<Task<()>>>;

/// A node's address, and how many times the node had crashed when the process started.
pub(crate) type ProcessId = (IpAddr, u32);

/// After a crash, a process runs no tasks and opens nothing.
#[derive(Debug)]
pub(crate) struct Process {
    pub(crate) sim: Sim,
    pub(crate) id: ProcessId,
    pub(crate) disk: NodeDisk,
    pub(crate) host: Arc<Mutex<Host>>,
}

/// What a node's operating system does to its process.
#[derive(Debug, Default)]
pub(crate) struct Host {
    /// While the process is paused, the tasks that have been woken.
    pub(crate) paused: Option<Vec<Waker>>,
    /// How many milliseconds the system clock is ahead.
    pub(crate) clock_error: i64,
}

impl Process {
    /// The node's address, or an error if this process has crashed.
    fn ip(&self) -> io::Result<IpAddr> {
        let alive = self.sim.processes.lock().contains_key(&self.id);
        alive.then_some(self.id.0).ok_or(ErrorKind::NetworkDown.into())
    }

    fn spawn_local(&self, task: impl Future<Output = ()> + 'static) {
        let host = self.host.clone();
        let task = self.sim.spawn(async move {
            let mut task = pin!(task);
            poll_fn(|cx| {
                if let Some(woken) = &mut host.lock().paused {
                    woken.push(cx.waker().clone());
                    return Poll::Pending;
                }
                task.as_mut().poll(cx)
            })
            .await;
        });
        if let Some(tasks) = self.sim.processes.lock().get_mut(&self.id) {
            tasks.retain(|task| !task.is_finished());
            tasks.push(task);
        }
    }
}

fn not_simulated<T>(what: &str) -> io::Result<T> {
    Err(io::Error::new(ErrorKind::Unsupported, format!("a simulated node has no {what}")))
}

// A method that kept its default would let the host change a run.
#[deny(clippy::missing_trait_methods)]
impl Runtime for Process {
    fn spawn(&self, task: BoxFuture<()>) {
        self.spawn_local(task);
    }

    fn spawn_on(&self, _: usize, task: BoxFuture<()>) {
        self.spawn_local(task);
    }

    /// The job runs on the simulator's only thread, so it must not block on a task. Other tasks and
    /// jobs run while it waits for the disk or for a look-up.
    fn spawn_blocking(&self, job: Box<dyn FnOnce() + Send>) {
        let sleep = self.sleep_until(self.now() + MAX_BLOCKING_DELAY.mul_f32(self.sim.rng().f32()));
        let (clock, id) = (self.sim.clock.clone(), self.id);
        self.spawn_local(async move {
            sleep.await;
            blocking::run(clock, id, job).await;
        });
    }

    fn sleep_until(&self, deadline: Instant) -> BoxFuture<()> {
        Box::pin(self.sim.clock.sleep_until(deadline.saturating_duration_since(self.sim.epoch)))
    }

    /// A node has one IP address, so only the port of `address` is used.
    fn listen(&self, address: SocketAddr) -> io::Result<Box<dyn Listener>> {
        Ok(Box::new(self.sim.network.listen(SocketAddr::new(self.ip()?, address.port()))?))
    }

    #[cfg(unix)]
    fn listen_unix(&self, _: UnixListener) -> io::Result<Box<dyn LocalListener>> {
        not_simulated("Unix sockets")
    }

    #[cfg(unix)]
    fn bind_unix(&self, _: &Path, _: Option<u32>) -> io::Result<Box<dyn LocalListener>> {
        not_simulated("Unix sockets")
    }

    fn connect(&self, address: SocketAddr) -> BoxFuture<io::Result<Box<dyn Socket>>> {
        let (network, ip) = (self.sim.network.clone(), self.ip());
        Box::pin(async move { Ok(Box::new(network.connect(ip?, address).await?) as _) })
    }

    fn resolve(&self, host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
        blocking::block_for(MAX_LOOK_UP_TIME.mul_f32(self.sim.rng().f32()));
        self.ip()?;
        Ok(self.sim.names.look_up(host)?.into_iter().map(|ip| SocketAddr::new(ip, port)).collect())
    }

    /// A node's disk holds one store, so the folder is not used.
    fn open_disk(&self, _: &Path) -> io::Result<Box<dyn Disk>> {
        self.ip()?;
        Ok(Box::new(self.disk.open()?))
    }

    fn temporary_folder(&self) -> io::Result<Box<dyn AsRef<Path> + Send + Sync>> {
        not_simulated("temporary folders")
    }

    fn open_directory(&self, _: &Path) -> io::Result<Box<dyn Directory>> {
        not_simulated("directory for a resolver")
    }

    fn read_file(&self, _: &Path) -> io::Result<Vec<u8>> {
        not_simulated("files outside its store")
    }

    fn time_zone(&self, name: Option<&str>) -> io::Result<TimeZone> {
        match name {
            None | Some("UTC") => TimeZone::from_posix("UTC0"),
            Some(_) => not_simulated("time zone but UTC"),
        }
    }

    fn process_limits(&self) -> ProcessLimits {
        let mut limits = ProcessLimits::default();
        limits.memory = Some(MEMORY);
        limits
    }

    fn process_usage(&self) -> ProcessUsage {
        ProcessUsage::default()
    }

    fn reschedule(&self, cx: &mut Context<'_>) {
        cx.waker().wake_by_ref();
    }

    fn local_addresses(&self) -> Vec<IpAddr> {
        vec![self.id.0]
    }

    fn now(&self) -> Instant {
        self.sim.epoch + self.sim.elapsed()
    }

    fn system_time(&self) -> SystemTime {
        let date = SystemTime::UNIX_EPOCH + START_DATE + self.sim.elapsed();
        let error = self.host.lock().clock_error;
        let span = Duration::from_millis(error.unsigned_abs());
        if error < 0 { date - span } else { date + span }
    }

    fn seed(&self) -> io::Result<[u8; 32]> {
        let mut seed = [0; 32];
        self.sim.rng().fill(&mut seed);
        Ok(seed)
    }
}
