//! A simulated machine.

use std::io;
use std::net::{IpAddr, SocketAddr};

use nats_runtime_common::StartError;

use crate::process::{Process, ProcessId};
use crate::{NodeDisk, Options, Server, Sim, Stream, blocking};

/// A machine with an address and a disk of its own.
#[derive(Debug, Clone)]
pub struct Node {
    pub(crate) sim: Sim,
    ip: IpAddr,
    disk: NodeDisk,
}

impl Node {
    pub(crate) fn new(sim: Sim, ip: IpAddr) -> Self {
        sim.processes.lock().insert((ip, 0), Vec::new());
        Self { disk: NodeDisk::new(&sim, ip), sim, ip }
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

    /// Resets every connection to and from this node.
    pub fn reset_connections(&self) {
        self.sim.network.reset_connections(self.ip);
    }

    /// How many sockets this node has open, excluding listeners.
    pub fn open_sockets(&self) -> usize {
        self.sim.network.open_sockets(self.ip)
    }

    fn process(&self) -> Process {
        Process { sim: self.sim.clone(), id: self.process_id(), disk: self.disk.clone() }
    }

    fn process_id(&self) -> ProcessId {
        let processes = self.sim.processes.lock();
        *processes.keys().find(|(ip, _)| *ip == self.ip).expect("a node has a process")
    }
}
