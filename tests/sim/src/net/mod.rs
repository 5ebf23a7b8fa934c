//! The in-memory network.

mod conditions;
mod pipe;
mod stream;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::hash::{DefaultHasher, Hasher};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

pub use conditions::Conditions;
use fastrand::Rng;
use nats_runtime_common::runtime::{Listener, Socket};
use parking_lot::Mutex;
pub use stream::Stream;

use self::pipe::Pipe;
use self::stream::Connection;
use crate::clock::Clock;

const FIRST_HOST: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
const FIRST_FREE_PORT: u16 = 32_768;

/// How many seconds a dial waits after each attempt that is lost to a partition, as on Linux.
const DIAL_RETRIES: [u64; 7] = [1, 2, 4, 8, 16, 32, 64];

#[derive(Debug, Clone)]
pub(crate) struct Network {
    clock: Clock,
    state: Arc<Mutex<State>>,
}

#[derive(Debug)]
struct State {
    rng: Rng,
    conditions: Conditions,
    hosts: u32,
    listeners: BTreeMap<SocketAddr, Weak<Mutex<Backlog>>>,
    connections: BTreeMap<u64, Connection>,
    connections_made: u64,
    /// Pairs of a sender and a receiver between which nothing arrives.
    partitions: BTreeSet<[IpAddr; 2]>,
    /// The time that is added to each write, by sender and receiver.
    delays: BTreeMap<[IpAddr; 2], Duration>,
    bytes_written: u64,
    digest: DefaultHasher,
    recorded_port: Option<u16>,
    /// The hosts of each connection to `recorded_port`, and what the dialling side has written.
    recordings: BTreeMap<u64, ([IpAddr; 2], Vec<u8>)>,
}

/// Connections that wait to be accepted.
#[derive(Debug, Default)]
struct Backlog {
    waiting: VecDeque<(Stream, SocketAddr)>,
    acceptor: Option<Waker>,
}

pub(crate) struct SimListener {
    address: SocketAddr,
    backlog: Arc<Mutex<Backlog>>,
}

impl Network {
    pub(crate) fn new(clock: Clock, mut rng: Rng) -> Self {
        let state = State {
            conditions: Conditions::random(&mut rng),
            rng,
            hosts: 0,
            listeners: BTreeMap::new(),
            connections: BTreeMap::new(),
            connections_made: 0,
            partitions: BTreeSet::new(),
            delays: BTreeMap::new(),
            bytes_written: 0,
            digest: DefaultHasher::new(),
            recorded_port: None,
            recordings: BTreeMap::new(),
        };
        Self { clock, state: Arc::new(Mutex::new(state)) }
    }

    pub(crate) fn add_host(&self) -> IpAddr {
        let mut state = self.state.lock();
        let ip = Ipv4Addr::from_bits(FIRST_HOST.to_bits() + state.hosts);
        state.hosts += 1;
        ip.into()
    }

    pub(crate) fn set_conditions(&self, conditions: Conditions) {
        self.state.lock().conditions = conditions;
    }

    pub(crate) fn listen(&self, requested: SocketAddr) -> io::Result<SimListener> {
        let listeners = &mut self.state.lock().listeners;
        listeners.retain(|_, backlog| backlog.strong_count() > 0);
        let ports = match requested.port() {
            0 => FIRST_FREE_PORT..=u16::MAX,
            port => port..=port,
        };
        let mut addresses = ports.map(|port| SocketAddr::new(requested.ip(), port));
        let address =
            addresses.find(|it| !listeners.contains_key(it)).ok_or(ErrorKind::AddrInUse)?;
        let backlog = Arc::default();
        listeners.insert(address, Arc::downgrade(&backlog));
        Ok(SimListener { address, backlog })
    }

    pub(crate) async fn connect(&self, from: IpAddr, mut to: SocketAddr) -> io::Result<Stream> {
        if to.ip().is_loopback() || to.ip().is_unspecified() {
            to.set_ip(from);
        }
        let mut wait = {
            let State { conditions, rng, .. } = &mut *self.state.lock();
            conditions.delay(rng)
        };
        let mut retries = DIAL_RETRIES.into_iter().map(Duration::from_secs);
        loop {
            self.clock.sleep_until(self.clock.now() + wait).await;
            if !is_cut(&self.state.lock().partitions, [from, to.ip()]) {
                return self.establish(from, to);
            }
            wait = retries.next().ok_or(ErrorKind::TimedOut)?;
        }
    }

    fn establish(&self, from: IpAddr, to: SocketAddr) -> io::Result<Stream> {
        let state = &mut *self.state.lock();
        let backlog = state.listeners.get(&to).and_then(Weak::upgrade);
        let backlog = backlog.ok_or(ErrorKind::ConnectionRefused)?;
        state.connections_made += 1;
        let id = state.connections_made;
        let pipes =
            [(); 2].map(|()| Pipe::new(self.clock.clone(), state.conditions, state.rng.fork()));
        state.connections.insert(id, Connection { hosts: [from, to.ip()], pipes, open: [true; 2] });
        if state.recorded_port == Some(to.port()) {
            state.recordings.insert(id, ([from, to.ip()], Vec::new()));
        }

        let [client_end, server_end] =
            [0, 1].map(|side| Stream { network: self.clone(), connection: id, side });
        let mut backlog = backlog.lock();
        backlog.waiting.push_back((server_end, SocketAddr::new(from, FIRST_FREE_PORT | id as u16)));
        backlog.acceptor.take().into_iter().for_each(Waker::wake);
        Ok(client_end)
    }

    pub(crate) fn block(&self, from: IpAddr, to: IpAddr) {
        self.state.lock().partitions.insert([from, to]);
    }

    pub(crate) fn delay(&self, from: IpAddr, to: IpAddr, delay: Duration) {
        self.state.lock().delays.insert([from, to], delay);
    }

    pub(crate) fn heal(&self) {
        let State { connections, partitions, delays, .. } = &mut *self.state.lock();
        let healed =
            connections.values_mut().filter(|connection| is_cut(partitions, connection.hosts));
        healed.flat_map(|connection| &mut connection.pipes).for_each(Pipe::wake_both);
        partitions.clear();
        delays.clear();
    }

    pub(crate) fn close_listeners(&self, host: IpAddr) {
        self.state.lock().listeners.retain(|address, _| address.ip() != host);
    }

    pub(crate) fn reset_connections(&self, host: IpAddr) {
        let connections = &mut self.state.lock().connections;
        connections.values_mut().filter(|it| it.hosts.contains(&host)).for_each(Connection::reset);
    }

    pub(crate) fn reset_between(&self, one: IpAddr, other: IpAddr) {
        let connections = &mut self.state.lock().connections;
        let is_between = |hosts| hosts == [one, other] || hosts == [other, one];
        connections.values_mut().filter(|it| is_between(it.hosts)).for_each(Connection::reset);
    }

    pub(crate) fn bytes_written(&self) -> u64 {
        self.state.lock().bytes_written
    }

    pub(crate) fn record_dialers(&self, port: u16) {
        self.state.lock().recorded_port = Some(port);
    }

    pub(crate) fn recordings(&self) -> Vec<([IpAddr; 2], Vec<u8>)> {
        self.state.lock().recordings.values().cloned().collect()
    }

    pub(crate) fn open_sockets(&self, host: IpAddr) -> usize {
        let state = self.state.lock();
        let ends = state.connections.values().flat_map(|it| it.hosts.into_iter().zip(it.open));
        ends.filter(|&end| end == (host, true)).count()
    }

    pub(crate) fn digest(&self) -> u64 {
        self.state.lock().digest.finish()
    }
}

/// Whether either direction between two hosts is blocked.
fn is_cut(partitions: &BTreeSet<[IpAddr; 2]>, [one, other]: [IpAddr; 2]) -> bool {
    partitions.contains(&[one, other]) || partitions.contains(&[other, one])
}

impl Listener for SimListener {
    fn poll_accept(&self, cx: &mut Context<'_>) -> Poll<io::Result<(Box<dyn Socket>, SocketAddr)>> {
        let mut backlog = self.backlog.lock();
        let Some((stream, address)) = backlog.waiting.pop_front() else {
            backlog.acceptor = Some(cx.waker().clone());
            return Poll::Pending;
        };
        Poll::Ready(Ok((Box::new(stream), address)))
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.address)
    }
}
