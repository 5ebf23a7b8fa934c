//! Several test servers, joined by a network that can be cut.

use alloc::collections::BTreeSet;
use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::net::{IpAddr, Ipv4Addr, SocketAddr};
use core::time::Duration;

use super::TestServer;
use super::server::MAX_ROUNDS;
use crate::config::{ConfigError, Options, advertise};
use crate::server::{DialRequest, Server};
use crate::types::{CloseReason, ConnectionId, Time};

/// The address of the first server that has none in its options. The others count up from there.
const FIRST_IP: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);

/// The route port of the servers that [`TestNetwork::cluster`] makes.
const ROUTE_PORT: u16 = 6222;

/// The ports that dialling servers connect from.
const EPHEMERAL_PORTS: core::ops::Range<u16> = 32_768..61_000;

/// [`TestServer`]s with one clock, whose links to each other carry bytes with no delay.
///
/// Servers are numbered from 0, in the order in which they were added. A URL in their options
/// leads to the server that listens on its port. If several do, its host must be the server's
/// `server_name` or IP address. That is the address in `host` or, if there is none, 10.0.0.1 for
/// server 0 and so on.
///
/// ```
/// use nats_core::{config::Options, testing::TestNetwork};
///
/// let mut network = TestNetwork::cluster(3, Options::default(), 7)?;
/// let subscriber = network.server(0).connect();
/// network.server(0).send(subscriber, b"CONNECT {\"verbose\":false}\r\nSUB greet 1\r\n");
/// let publisher = network.server(2).connect();
/// network.server(2).send(publisher, b"CONNECT {\"verbose\":false}\r\nPUB greet 2\r\nhi\r\n");
/// assert!(network.server(0).receive(subscriber).ends_with(b"MSG greet 1 2\r\nhi\r\n"));
/// # Ok::<(), nats_core::config::ConfigError>(())
/// ```
#[derive(Debug)]
pub struct TestNetwork {
    servers: Vec<TestServer>,
    links: Vec<[End; 2]>,
    /// The pairs of servers that cannot reach each other, in both orders.
    cuts: BTreeSet<(usize, usize)>,
    rng: fastrand::Rng,
    /// Changes the bytes that a link is about to deliver.
    #[cfg(test)]
    pub(super) tamper: Option<fn(&mut [u8], &mut fastrand::Rng)>,
}

/// One end of a connection between two servers.
#[derive(Debug)]
struct End {
    server: usize,
    id: ConnectionId,
    /// The bytes that this end has written, and that a cut has kept from the other.
    in_flight: Vec<u8>,
    /// How often the server had crashed when the connection was made.
    crashes: u64,
}

impl TestNetwork {
    /// A network with no servers. The seed of each server derives from `seed`.
    pub fn new(seed: u64) -> Self {
        let rng = fastrand::Rng::with_seed(seed);
        Self {
            servers: Vec::new(),
            links: Vec::new(),
            cuts: BTreeSet::new(),
            rng,
            #[cfg(test)]
            tamper: None,
        }
    }

    /// A cluster of `size` servers named `n0`, `n1` and so on, with a route between each pair. Each
    /// has `options`, apart from its name, its addresses and its routes.
    pub fn cluster(size: usize, mut options: Options, seed: u64) -> Result<Self, ConfigError> {
        let mut network = Self::new(seed);
        let urls = (0..size).map(|index| format!("nats://{}:{ROUTE_PORT}", ip_of(index)).parse());
        options.cluster.routes = urls.collect::<Result<_, _>>()?;
        options.cluster.port = Some(ROUTE_PORT);
        options.cluster.name.get_or_insert_with(|| "test".into());
        for index in 0..size {
            options.server_name = Some(format!("n{index}"));
            options.host = ip_of(index).to_string();
            options.cluster.host.clone_from(&options.host);
            network.push(options.clone())?;
        }
        network.run_until_idle();
        Ok(network)
    }

    /// Starts another server, and returns its number. A client port of zero becomes 4222.
    pub fn add(&mut self, options: Options) -> Result<usize, ConfigError> {
        self.run_until_idle();
        self.push(options)?;
        self.run_until_idle();
        Ok(self.servers.len() - 1)
    }

    /// Carries all bytes between the servers, and then returns one of them. So call this again to
    /// see what another server has made of an input. Move time with [`advance`](Self::advance): while one server
    /// is advanced alone, its PINGs get no answer.
    ///
    /// # Panics
    ///
    /// Panics if there is no such server.
    pub fn server(&mut self, index: usize) -> &mut TestServer {
        self.run_until_idle();
        &mut self.servers[index]
    }

    /// The `host:port` of a server's client listener.
    ///
    /// # Panics
    ///
    /// Panics if there is no such server.
    pub fn address(&self, index: usize) -> String {
        self.socket_address(index, self.servers[index].options().port).to_string()
    }

    /// The server whose client listener is at `address`, which is a `host:port` as in the
    /// `connect_urls` of INFO.
    pub fn find(&self, address: &str) -> Option<usize> {
        let (host, port) = advertise::split(address)?;
        self.resolve(host, |options| Some(options.port) == port)
    }

    /// Advances the clock of every server by `span`, and fires each timer at its own deadline.
    pub fn advance(&mut self, span: Duration) {
        self.advance_to(self.now() + span);
    }

    /// Stops all traffic between two servers. As in TCP, bytes are delayed and not lost, and a
    /// server notices only by its PINGs. New connections fail.
    pub fn cut(&mut self, one: usize, other: usize) {
        self.run_until_idle();
        self.cuts.extend([(one, other), (other, one)]);
    }

    /// Ends all cuts. Connections that have closed are dialled again as time passes.
    pub fn heal(&mut self) {
        self.run_until_idle();
        self.cuts.clear();
        self.run_until_idle();
    }

    fn push(&mut self, mut options: Options) -> Result<(), ConfigError> {
        if options.port == 0 {
            options.port = Options::default().port;
        }
        let configured = options.host.parse().ok().filter(|ip: &IpAddr| !ip.is_unspecified());
        let ip = configured.unwrap_or(ip_of(self.servers.len()));
        self.servers.push(TestServer::start(options, self.rng.u64(..), Some(ip), self.now())?);
        Ok(())
    }

    /// The latest of the servers' times, which differ after one has been advanced alone.
    fn now(&self) -> Time {
        self.servers.iter().map(TestServer::now).max().unwrap_or(Time::UNIX_EPOCH)
    }

    fn run_until_idle(&mut self) {
        self.advance_to(self.now());
    }

    fn advance_to(&mut self, end: Time) {
        loop {
            let has_ended = (0..MAX_ROUNDS).any(|_| !(self.dial() | self.carry()));
            assert!(has_ended, "the network never becomes idle");
            let due = self.servers.iter().filter_map(TestServer::poll_timeout).min();
            let due = due.filter(|&due| due <= end);
            for server in &mut self.servers {
                server.advance(due.unwrap_or(end) - server.now());
            }
            if due.is_none() {
                return;
            }
        }
    }

    /// Answers the servers' dials. Returns false if there are none.
    fn dial(&mut self) -> bool {
        let mut has_dialled = false;
        for from in 0..self.servers.len() {
            while let Some(Some(dial)) = self.servers[from].call(|server, _| server.poll_dial()) {
                has_dialled = true;
                match self.find_listener(from, &dial) {
                    Ok(to) => self.connect(from, to, dial),
                    Err(cause) => {
                        self.servers[from].call(|it, now| it.handle_dial_failure(dial, cause, now));
                    }
                }
            }
        }
        has_dialled
    }

    fn find_listener(&self, from: usize, dial: &DialRequest) -> Result<usize, &'static str> {
        let port = Some(dial.port());
        let listens =
            |it: &Options| [it.cluster.port, it.gateway.port, it.leafnodes.port].contains(&port);
        match self.resolve(dial.host(), listens) {
            Some(to) if self.cuts.contains(&(from, to)) => Err("network is unreachable"),
            Some(to)
                if dial
                    .order_addresses([self.socket_address(to, dial.port())].into())
                    .is_empty() =>
            {
                Err("no address but this server's own")
            }
            Some(to) if self.servers[to].is_running() => Ok(to),
            Some(_) | None => Err("connection refused"),
        }
    }

    /// The server that `listens` and is called `host`. If no server at all is called that, the only
    /// one that listens.
    fn resolve(&self, host: &str, listens: impl Fn(&Options) -> bool) -> Option<usize> {
        let is_named = |server: &TestServer| {
            server.options().server_name.as_deref() == Some(host) || server.ip == host.parse().ok()
        };
        let is_known = self.servers.iter().any(is_named);
        let matches =
            |(_, it): &(_, &TestServer)| listens(it.options()) && (!is_known || is_named(it));
        let mut found = self.servers.iter().enumerate().filter(matches);
        found.next().filter(|_| found.next().is_none()).map(|(index, _)| index)
    }

    fn socket_address(&self, server: usize, port: u16) -> SocketAddr {
        SocketAddr::new(self.servers[server].ip.unwrap_or(ip_of(server)), port)
    }

    fn connect(&mut self, from: usize, to: usize, dial: DialRequest) {
        let source_port = self.rng.u16(EPHEMERAL_PORTS);
        let (source, target) =
            (self.socket_address(from, source_port), self.socket_address(to, dial.port()));
        let options = self.servers[to].options();
        let accept = match Some(dial.port()) {
            port if port == options.cluster.port => Server::accept_route,
            port if port == options.gateway.port => Server::accept_gateway,
            _ => Server::accept_leaf,
        };
        let ends = [
            (from, self.servers[from].add_link(|it, now| it.handle_dialled(dial, target, now))),
            (to, self.servers[to].add_link(|it, now| accept(it, source, now))),
        ];
        let end = |(server, id): (usize, _)| End {
            server,
            id,
            in_flight: Vec::new(),
            crashes: self.servers[server].crashes,
        };
        self.links.push(ends.map(end));
    }

    /// Carries the output and the closes of each link. Returns false if there are none.
    fn carry(&mut self) -> bool {
        let Self { servers, links, cuts, .. } = self;
        let mut has_carried = false;
        for link in links.iter_mut() {
            for _ in 0..2 {
                link.swap(0, 1);
                let [from, to] = link;
                let sender = &mut servers[from.server];
                if sender.crashes != from.crashes {
                    from.in_flight.clear();
                } else if sender.ready.remove(&from.id) {
                    from.in_flight.append(&mut sender.receive(from.id));
                }
                if cuts.contains(&(from.server, to.server)) {
                    continue;
                }
                if !from.in_flight.is_empty() {
                    #[cfg(test)]
                    self.tamper.inspect(|tamper| tamper(&mut from.in_flight, &mut self.rng));
                    servers[to.server].send(to.id, &core::mem::take(&mut from.in_flight));
                    has_carried = true;
                }
                if !servers[from.server].is_open(from.id) && servers[to.server].is_open(to.id) {
                    let reason = CloseReason::ClientClosed;
                    servers[to.server].call(|it, now| it.handle_close(to.id, reason, now));
                    has_carried = true;
                }
            }
        }
        links.retain(|link| link.iter().any(|end| servers[end.server].is_open(end.id)));
        if !has_carried {
            // Only the ids of clients are left.
            servers.iter_mut().for_each(|server| server.ready.clear());
        }
        has_carried
    }
}

fn ip_of(server: usize) -> IpAddr {
    Ipv4Addr::from_bits(FIRST_IP.to_bits() + server as u32).into()
}
