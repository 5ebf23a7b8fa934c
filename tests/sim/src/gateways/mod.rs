//! Generated superclusters with leaves, accounts and imports, through partitions, resets and
//! crashes.

mod clients;
mod ledger;
mod topology;

use std::collections::BTreeMap;
use std::fmt::Write;
use std::net::IpAddr;
use std::time::Duration;

use fastrand::Rng;

use self::clients::Clients;
use self::ledger::{Check, Crossing, Place, Subscription};
use self::topology::{ACCOUNTS, GATEWAY_PORT, SUBJECTS, Topology, random_account};
use crate::{Node, Options, Server, Sim, Totals};

/// The patterns with three tokens match only what has crossed an import.
const PATTERNS: [&str; 10] =
    ["a.x", "a.y", "b.x", "a.*", "*.x", "b.>", "*.a.x", "*.b.*", "*.*.*", ">"];
const GROUPS: [Option<&str>; 5] = [None, None, Some("red"), Some("red"), Some("green")];

/// Longer than it takes to detect a dead link, and than the longest delay before a dial.
const TIME_TO_HEAL: Duration = Duration::from_secs(75);

/// Longer than interest, or a request and its response, take to cross all links.
const TIME_TO_CROSS: Duration = Duration::from_secs(8);

/// Runs a supercluster through two periods of faults, and panics if a check fails.
pub async fn run(sim: Sim) -> Totals {
    let mut world = World::start(sim);
    for _ in 0..2 {
        for _ in 0..world.rng.usize(..40) {
            world.step().await;
        }
        world.heal().await;
        world.check_random_messages().await;
        world.change_subscriptions();
        if world.rng.bool() {
            world.change_imports();
        }
        world.sim.sleep(TIME_TO_CROSS).await;
        world.check_random_messages().await;
    }
    world.check_that_no_interest_is_left().await;
    world.check_messages(0, |check, _| check.at_most_once());
    world.totals
}

struct World {
    sim: Sim,
    rng: Rng,
    topology: Topology,
    nodes: Vec<Node>,
    /// `None` while a server is down.
    servers: Vec<Option<Server>>,
    clients: Clients,
    /// The cluster with gateways that each server was in or behind when the network last healed.
    homes: Vec<usize>,
    totals: Totals,
}

impl World {
    /// Starts most of the servers. The others join later.
    fn start(sim: Sim) -> Self {
        let mut rng = sim.rng();
        let topology = Topology::random(&mut rng);
        log::debug!("{topology}");
        let nodes: Vec<_> = (0..topology.servers()).map(|_| sim.node()).collect();
        let servers = nodes.iter().map(|_| None).collect();
        sim.record_dialers(GATEWAY_PORT);
        let (clients, homes, totals) = Default::default();
        let mut world = Self { sim, rng, topology, nodes, servers, clients, homes, totals };
        for server in 0..world.nodes.len() {
            if world.rng.u8(..8) > 0 {
                world.start_server(server);
            }
        }
        world.change_subscriptions();
        world
    }

    async fn step(&mut self) {
        match self.rng.u8(..20) {
            0..3 => self.subscribe(),
            3 | 4 => self.unsubscribe(|rng| rng.u8(..6) == 0),
            5..11 => self.publish_batch(),
            11..17 => self.inject_fault(),
            17 => self.sim.heal(),
            _ => self.sim.sleep(Duration::from_secs(self.rng.u64(..20))).await,
        }
        let longest = [1, 20, 1500][self.rng.usize(..3)];
        self.sim.sleep(Duration::from_millis(self.rng.u64(..longest))).await;
    }

    fn inject_fault(&mut self) {
        let server = self.rng.usize(..self.nodes.len());
        let cluster = self.topology.clusters[self.topology.cluster_of(server)].servers.clone();
        let (node, mut others) = (self.nodes[server].clone(), self.nodes.clone());
        let fault = match self.rng.u8(..8) {
            0 => {
                let inside: Vec<_> = others.drain(cluster).collect();
                self.sim.partition(&inside, &others);
                "clusters cut off"
            }
            kind @ (1 | 2) => {
                self.rng.shuffle(&mut others);
                let (some, others) = others.split_at(self.rng.usize(1..others.len()));
                self.sim.block(some, others);
                if kind == 1 {
                    self.sim.block(others, some);
                }
                "partitions"
            }
            3 | 4 => {
                others.remove(server);
                others.retain(|_| self.rng.bool());
                others.iter().for_each(|other| self.sim.reset_between(&node, other));
                "link resets"
            }
            5 => {
                cluster.for_each(|server| self.crash(server));
                "crashes of a cluster"
            }
            _ => {
                self.crash(server);
                "crashes of a server"
            }
        };
        log::debug!("fault at s{server}: {fault}");
        self.totals.add(fault, 1);
        if self.rng.bool() {
            self.start_all();
        }
    }

    fn crash(&mut self, server: usize) {
        self.clients.close(server);
        self.nodes[server].crash();
        self.servers[server] = None;
        let subscriptions = &mut self.clients.ledger.borrow_mut().subscriptions;
        subscriptions.iter_mut().for_each(|it| it.is_active &= it.place.server != server);
    }

    fn options(&self, server: usize) -> Options {
        let ips: Vec<_> = self.nodes.iter().map(Node::ip).collect();
        let mut options: Options =
            self.topology.config(server, &ips).parse().expect("the config is valid");
        options.named_log_target = true;
        options
    }

    fn change_imports(&mut self) {
        self.topology.change_imports(&mut self.rng);
        log::debug!("{}", self.topology);
        for (number, server) in self.servers.iter().enumerate() {
            let server = server.as_ref().expect("the faults have ended");
            server.reload(self.options(number)).expect("imports can be reloaded");
        }
    }

    fn start_server(&mut self, server: usize) {
        self.servers[server] = Some(self.nodes[server].serve(self.options(server)));
    }

    fn start_all(&mut self) {
        for server in 0..self.nodes.len() {
            if self.servers[server].is_none() {
                self.start_server(server);
                self.subscribe();
            }
        }
    }

    /// Ends all faults, waits, and checks that exactly the links that should be open are.
    async fn heal(&mut self) {
        log::debug!("the faults end");
        self.sim.heal();
        self.start_all();
        self.sim.sleep(TIME_TO_HEAL).await;
        let sockets: Vec<_> = self.nodes.iter().map(Node::open_sockets).collect();
        let links = sockets.iter().sum::<usize>() / 2 - self.clients.count();
        let expected = self.topology.links();
        assert!(links == expected, "{links} links are open, not {expected}\n{}", self.topology);

        let mut hubs = BTreeMap::new();
        for (hub, server) in self.servers.iter().flatten().enumerate() {
            let report = server.report("/leafz").await.expect("the page exists");
            let leafz = serde_json::to_value(report).expect("the page is JSON");
            let leaves = leafz["leafs"].as_array().into_iter().flatten();
            let accepted = leaves.filter(|leaf| leaf["is_spoke"] != true);
            hubs.extend(accepted.map(|leaf| (leaf["name"].as_str().map(String::from), hub)));
        }
        let home = |server| {
            let top = self.topology.top_leaf(server);
            self.topology.cluster_of(*hubs.get(&Some(format!("s{top}"))).unwrap_or(&top))
        };
        self.homes = (0..self.nodes.len()).map(home).collect();
    }

    /// A client of a running server.
    fn random_place(&mut self) -> Option<Place> {
        let server = self.rng.usize(..self.nodes.len());
        let account = self.topology.leaf_account(server);
        let account = account.unwrap_or_else(|| random_account(&mut self.rng));
        self.servers[server].is_some().then_some(Place { server, account })
    }

    fn send(&mut self, place: Place, text: &str) {
        self.clients.send(&self.nodes[place.server], place, text);
    }

    /// Removes about half of the subscriptions, and adds some. With few, a delivery depends on the
    /// interest of a single subscription.
    fn change_subscriptions(&mut self) {
        self.unsubscribe(Rng::bool);
        for _ in 0..[2, 6, 20][self.rng.usize(..3)] {
            self.subscribe();
        }
    }

    fn subscribe(&mut self) {
        let Some(place) = self.random_place() else { return };
        let pattern = PATTERNS[self.rng.usize(..PATTERNS.len())].to_owned();
        let queue = GROUPS[self.rng.usize(..GROUPS.len())];
        // Equal subscriptions on one server share their interest, which must outlive the first.
        for _ in 0..[1, 1, 1, 2][self.rng.usize(..4)] {
            let pattern = pattern.clone();
            self.add(Subscription { place, pattern, queue, is_inbox: false, is_active: true });
        }
    }

    /// Subscribes to a new inbox, and returns its prefix.
    fn add_inbox(&mut self, place: Place) -> String {
        let prefix = format!("_INBOX.{}.in", self.clients.ledger.borrow().subscriptions.len());
        let pattern = format!("{prefix}.*");
        self.add(Subscription { place, pattern, queue: None, is_inbox: true, is_active: true });
        prefix
    }

    fn add(&mut self, subscription: Subscription) {
        let Subscription { place, pattern, queue, .. } = &subscription;
        let sid = self.clients.ledger.borrow().subscriptions.len();
        log::debug!("sid {sid} is {subscription:?}");
        self.send(*place, &format!("SUB {pattern} {} {sid}\r\n", queue.unwrap_or_default()));
        self.clients.ledger.borrow_mut().subscriptions.push(subscription);
    }

    fn unsubscribe(&mut self, mut is_picked: impl FnMut(&mut Rng) -> bool) {
        let ledger = self.clients.ledger.clone();
        for (sid, subscription) in ledger.borrow_mut().subscriptions.iter_mut().enumerate() {
            if subscription.is_active && is_picked(&mut self.rng) {
                log::debug!("sid {sid} ends");
                subscription.is_active = false;
                self.send(subscription.place, &format!("UNSUB {sid}\r\n"));
            }
        }
    }

    /// Publishes on each subject from one client: either requests, with an inbox that is made in
    /// the same write, or each message twice, which takes the path for repeated subjects.
    fn publish_batch(&mut self) {
        let Some(place) = self.random_place() else { return };
        let inbox = self.rng.bool().then(|| self.add_inbox(place));
        for subject in SUBJECTS {
            for _ in 0..if inbox.is_some() { 1 } else { 2 } {
                self.publish(place, subject, inbox.as_deref());
            }
        }
    }

    fn publish(&mut self, place: Place, subject: &str, inbox: Option<&str>) {
        let command =
            self.clients.ledger.borrow_mut().publish(&self.topology, place, subject, inbox);
        self.send(place, &command);
    }

    async fn check_random_messages(&mut self) {
        self.check_exactly_once(|world| (0..8).for_each(|_| world.publish_batch())).await;
    }

    /// Ends all subscriptions. Then each client makes a request on every subject that any of them
    /// matched, which must cross no gateway, and get a no-responders status.
    async fn check_that_no_interest_is_left(&mut self) {
        self.unsubscribe(|_| true);
        self.sim.sleep(TIME_TO_CROSS).await;
        let mut subjects: [Vec<String>; ACCOUNTS] = Default::default();
        for subscription in &self.clients.ledger.borrow().subscriptions {
            let subject = subscription.pattern.replace(['*', '>'], "x");
            subjects[subscription.place.account].push(subject);
        }
        for subjects in &mut subjects {
            subjects.extend(SUBJECTS.map(String::from));
            subjects.sort();
            subjects.dedup();
        }
        self.check_exactly_once(|world| {
            for server in 0..world.nodes.len() {
                let only = world.topology.leaf_account(server);
                for account in (0..ACCOUNTS).filter(|&it| only.is_none_or(|only| only == it)) {
                    let place = Place { server, account };
                    let inbox = world.add_inbox(place);
                    subjects[account].iter().for_each(|it| world.publish(place, it, Some(&inbox)));
                }
            }
        })
        .await;
    }

    async fn check_exactly_once(&mut self, publish: impl FnOnce(&mut Self)) {
        let first = self.clients.ledger.borrow().publications.len();
        publish(self);
        self.sim.sleep(TIME_TO_CROSS).await;
        let homes = self.homes.clone();
        self.check_messages(first, |check, totals| check.exactly_once(&homes, totals));
    }

    /// Applies `check` to each message from the number `first` on.
    fn check_messages(
        &mut self,
        first: usize,
        check: impl Fn(&Check<'_>, &mut Totals) -> Result<(), String>,
    ) {
        let (ledger, mut crossings) = (self.clients.ledger.borrow(), self.crossings());
        for (number, message) in ledger.publications.iter().enumerate().skip(first) {
            let crossings = crossings.remove(&number).unwrap_or_default();
            let checked =
                Check { topology: &self.topology, ledger: &ledger, message, crossings: &crossings };
            if let Err(error) = check(&checked, &mut self.totals) {
                let mut text = format!("m{number}: {error}\n{message:?}\n{crossings:?}\n");
                for (sid, subscription) in ledger.active().filter(|(_, it)| !it.is_inbox) {
                    let _ = writeln!(text, "sid {sid}: {subscription:?}");
                }
                panic!("{text}{}", self.topology);
            }
        }
    }

    /// Reads what the servers have written to their outbound gateway links, by message number.
    fn crossings(&self) -> BTreeMap<usize, Vec<Crossing>> {
        let cluster = |ip: IpAddr| {
            let server = self.nodes.iter().position(|node| node.ip() == ip);
            self.topology.cluster_of(server.expect("only servers dial gateways"))
        };
        let mut crossings = BTreeMap::<_, Vec<_>>::new();
        for ([from, to], bytes) in self.sim.recordings() {
            let (from_cluster, to_cluster) = (cluster(from), cluster(to));
            let text = String::from_utf8_lossy(&bytes);
            let mut subject = "";
            // A link may have closed in the middle of its last line.
            for line in text.split_inclusive('\n').filter_map(|line| line.strip_suffix("\r\n")) {
                if line.starts_with("RMSG ") || line.starts_with("HMSG ") {
                    subject = line.split(' ').nth(2).expect("an account and a subject follow");
                } else if let Some(Ok(number)) = line.strip_prefix('m').map(str::parse) {
                    let crossing = Crossing { from_cluster, to_cluster, subject: subject.into() };
                    crossings.entry(number).or_default().push(crossing);
                }
            }
        }
        crossings
    }
}
