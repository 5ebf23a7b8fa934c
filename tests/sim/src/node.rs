//! A simulated machine, and the `Runtime` of the process on it.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant, SystemTime};

use async_task::Task;
use nats_runtime_common::runtime::{BoxFuture, Listener, Runtime, Socket};

use crate::{Options, Server, Sim, Stream};

/// The wall-clock time at the start of every run: 2030-01-01 UTC.
const START_DATE: Duration = Duration::from_secs(1_893_456_000);

/// The maximum delay before a blocking job runs, in microseconds.
const MAX_BLOCKING_DELAY: u64 = 5_000;

/// A machine with an address of its own.
#[derive(Debug, Clone)]
pub struct Node {
    pub(crate) sim: Sim,
    ip: IpAddr,
}

/// The tasks of each process that has not crashed.
pub(crate) type Processes = BTreeMap<ProcessId, Vec<Task<()>>>;

/// A node's address, and how many times the node had crashed when the process started.
type ProcessId = (IpAddr, u32);

/// The `Runtime` of a server on a node. After a crash, it runs no tasks and opens no sockets.
#[derive(Debug)]
struct Process {
    sim: Sim,
    id: ProcessId,
}

impl Node {
    pub(crate) fn new(sim: Sim, ip: IpAddr) -> Self {
        sim.processes.lock().insert((ip, 0), Vec::new());
        Self { sim, ip }
    }

    /// The node's IP address.
    pub fn ip(&self) -> IpAddr {
        self.ip
    }

    /// Starts a server on this node.
    pub fn serve(&self, options: Options) -> Server {
        let process = Process { sim: self.sim.clone(), id: self.process() };
        Server::start(process, options).expect("the server starts")
    }

    /// Opens a connection from this node.
    pub async fn dial(&self, address: SocketAddr) -> io::Result<Stream> {
        self.sim.network.connect(self.ip, address).await
    }

    /// Cancels the tasks of the node's servers, frees its ports and resets its connections. The
    /// node can [`serve`](Self::serve) again at once.
    ///
    /// Behind a partition this acts as a power failure: peers see no reset until the partition
    /// heals.
    pub fn crash(&self) {
        let (ip, crashes) = self.process();
        let mut processes = self.sim.processes.lock();
        processes.remove(&(ip, crashes));
        processes.insert((ip, crashes + 1), Vec::new());
        self.sim.network.close_listeners(ip);
        self.reset_connections();
    }

    /// Resets every connection to and from this node.
    pub fn reset_connections(&self) {
        self.sim.network.reset_connections(self.ip);
    }

    /// How many sockets this node has open, excluding listeners.
    pub fn open_sockets(&self) -> usize {
        self.sim.network.open_sockets(self.ip)
    }

    fn process(&self) -> ProcessId {
        let processes = self.sim.processes.lock();
        *processes.keys().find(|(ip, _)| *ip == self.ip).expect("a node has a process")
    }
}

impl Process {
    /// The node's address, or an error if this process has crashed.
    fn ip(&self) -> io::Result<IpAddr> {
        let alive = self.sim.processes.lock().contains_key(&self.id);
        alive.then_some(self.id.0).ok_or(ErrorKind::NetworkDown.into())
    }
}

impl Runtime for Process {
    fn spawn(&self, task: BoxFuture<()>) {
        let task = self.sim.spawn(task);
        if let Some(tasks) = self.sim.processes.lock().get_mut(&self.id) {
            tasks.retain(|task| !task.is_finished());
            tasks.push(task);
        }
    }

    /// The job runs on the simulator's only thread, so it must not block on a task.
    fn spawn_blocking(&self, job: Box<dyn FnOnce() + Send>) {
        let delay = Duration::from_micros(self.sim.rng().u64(..MAX_BLOCKING_DELAY));
        let sleep = self.sleep_until(self.now() + delay);
        self.spawn(Box::pin(async move {
            sleep.await;
            job();
        }));
    }

    fn sleep_until(&self, deadline: Instant) -> BoxFuture<()> {
        Box::pin(self.sim.clock.sleep_until(deadline.saturating_duration_since(self.sim.epoch)))
    }

    /// A node has one IP address, so only the port of `address` is used.
    fn listen(&self, address: SocketAddr) -> io::Result<Box<dyn Listener>> {
        Ok(Box::new(self.sim.network.listen(SocketAddr::new(self.ip()?, address.port()))?))
    }

    fn connect(&self, address: SocketAddr) -> BoxFuture<io::Result<Box<dyn Socket>>> {
        let (network, ip) = (self.sim.network.clone(), self.ip());
        Box::pin(async move { Ok(Box::new(network.connect(ip?, address).await?) as _) })
    }

    fn local_addresses(&self) -> Vec<IpAddr> {
        vec![self.id.0]
    }

    fn now(&self) -> Instant {
        self.sim.epoch + self.sim.elapsed()
    }

    fn system_time(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + START_DATE + self.sim.elapsed()
    }

    fn seed(&self) -> io::Result<[u8; 32]> {
        let mut seed = [0; 32];
        self.sim.rng().fill(&mut seed);
        Ok(seed)
    }
}
