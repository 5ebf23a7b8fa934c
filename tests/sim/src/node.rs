//! A simulated machine.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::task::Waker;

use nats_runtime_common::StartError;
use parking_lot::Mutex;

use crate::process::{Host, Process, ProcessId};
use crate::{NodeDisk, Options, Server, Sim, Stream, blocking};

/// A machine with an address and a disk of its own.
#[derive(Debug, Clone)]
pub struct Node {
    pub(crate) sim: Sim,
    ip: IpAddr,
    disk: NodeDisk,
    host: Arc<Mutex<Host>>,
}

impl Node {
    pub(crate) fn new(sim: Sim, ip: IpAddr) -> Self {
        sim.processes.lock().insert((ip, 0), Vec::new());
        Self { disk: NodeDisk::new(&sim, ip), sim, ip, host: Arc::default() }
    }

    /// The node's IP address.
    pub fn ip(&self) -> IpAddr {
        self.ip
    }

    /// The node's disk, which outlives its servers.
    pub fn disk(&self) -> &NodeDisk {
        &self.disk
    }

    /// Starts a server on this node, in no time.
    pub fn serve(&self, options: Options) -> Server {
        Server::start(self.process(), options).expect("the server starts")
    }

    /// Starts a server on this node, while other tasks run: reading the store takes the time of its
    /// disk calls. Returns `None` if the node crashes meanwhile.
    pub async fn start(&self, options: Options) -> Option<Result<Server, StartError>> {
        let process = self.process();
        let id = process.id;
        let result =
            blocking::run(self.sim.clock.clone(), id, || Server::start(process, options)).await;
        (self.process_id() == id).then_some(result)
    }

    /// Opens a connection from this node.
    pub async fn dial(&self, address: SocketAddr) -> io::Result<Stream> {
        self.sim.network.connect(self.ip, address).await
    }

    /// Kills the node's servers: cancels their tasks, frees their ports and resets their
    /// connections. A job gets no further than its last disk call. What was written and not synced
    /// stays in the page cache. The node can [`serve`](Self::serve) again at once.
    ///
    /// Behind a partition, peers see no reset until the partition heals.
    ///
    /// Use this in place of [`Server::crash`], which would block the simulator's only thread while
    /// a job is in a disk call.
    pub fn crash(&self) {
        let (ip, crashes) = self.process_id();
        let mut processes = self.sim.processes.lock();
        processes.remove(&(ip, crashes));
        processes.insert((ip, crashes + 1), Vec::new());
        drop(processes);
        self.resume();
        self.disk.close();
        self.sim.network.close_listeners(ip);
        self.reset_connections();
        blocking::finish(|process| process == (ip, crashes));
    }

    /// A [`crash`](Self::crash) that also loses a seeded part of what was not synced.
    pub fn cut_power(&self) {
        self.crash();
        self.disk.cut_power();
    }

    /// Stops the node's servers as SIGSTOP does. Their clocks go on, and their sockets stay open.
    pub fn pause(&self) {
        self.host.lock().paused.get_or_insert_default();
    }

    /// Ends a [`pause`](Self::pause).
    pub fn resume(&self) {
        let woken = self.host.lock().paused.take();
        woken.into_iter().flatten().for_each(Waker::wake);
    }

    /// Sets the system clock ahead of the true time, or behind it. Monotonic time is not affected.
    pub fn set_clock_error(&self, milliseconds: i64) {
        self.host.lock().clock_error = milliseconds;
    }

    /// Resets every connection to and from this node.
    pub fn reset_connections(&self) {
        self.sim.network.reset_connections(self.ip);
    }

    /// How many sockets this node has open, excluding listeners.
    pub fn open_sockets(&self) -> usize {
        self.sim.network.open_sockets(self.ip)
    }

    fn process(&self) -> Process {
        let Self { sim, disk, host, .. } = self.clone();
        Process { sim, id: self.process_id(), disk, host }
    }

    fn process_id(&self) -> ProcessId {
        let processes = self.sim.processes.lock();
        *processes.keys().find(|(ip, _)| *ip == self.ip).expect("a node has a process")
    }
}
