//! Clusters of 3 to 25 nodes, through partitions, resets and restarts.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;
use nats_core::subject;
use natsd_sim::{Client, Message, Node, Options, Server, Sim, each_seed};

const SUBJECTS: [&str; 4] = ["a.x", "a.y", "b.x", "c"];
const PATTERNS: [&str; 7] = ["a.x", "a.y", "b.x", "c", "a.*", "*.x", "b.>"];
const GROUPS: [&str; 4] = ["", "", "red", "green"];

const STEPS: usize = 40;
const SECOND: Duration = Duration::from_secs(1);

/// How many times to retry a check of a healed cluster, at intervals of two seconds.
const MAX_PROBES: usize = 100;

#[test]
fn interest_converges_and_no_message_is_duplicated() {
    each_seed(async |sim| {
        let mut cluster = Cluster::start(sim).await;
        for _ in 0..STEPS {
            cluster.step().await;
        }
        cluster.sim.heal();
        cluster.converge().await;
        cluster.unsubscribe_all().await;
        cluster.await_no_interest().await;
        cluster.await_one_route_per_pair().await;
    });
}

/// A server, and a client on the same machine.
struct Member {
    node: Node,
    options: Options,
    server: Server,
    client: Client,
    /// Patterns and queue groups by sid.
    subscriptions: BTreeMap<usize, (&'static str, &'static str)>,
}

/// A plain subscription or a queue group, which must receive one copy of a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Recipient {
    Plain { sid: usize },
    Group(&'static str),
}

struct Cluster {
    sim: Sim,
    rng: Rng,
    members: Vec<Member>,
    /// The recipient of every subscription ever made, indexed by sid.
    recipients: Vec<Recipient>,
    /// The member that published each message, indexed by the number in the payload.
    publishers: Vec<usize>,
    delivered: BTreeSet<(usize, Recipient)>,
    /// The number of the latest message, by sid and publisher.
    latest: BTreeMap<(usize, usize), usize>,
}

impl Cluster {
    async fn start(sim: Sim) -> Self {
        let mut rng = sim.rng();
        // The work grows with the square of the size, so most clusters are small.
        let size = if rng.u8(..10) == 0 { rng.usize(8..=25) } else { rng.usize(3..8) };
        let nodes: Vec<_> = (0..size).map(|_| sim.node()).collect();
        let (shape, is_named) = (rng.u8(..3), rng.u8(..4) > 0);
        let mut members = Vec::new();
        for (index, node) in nodes.iter().enumerate() {
            let seeds = match shape {
                0 => &nodes[..1],
                1 => &nodes[rng.usize(..index.max(1))..][..1],
                _ => &nodes[..size.min(5)],
            };
            let options = options(seeds, is_named);
            let server = node.serve(options.clone());
            let client = connect(node, &server).await;
            let subscriptions = BTreeMap::new();
            members.push(Member { node: node.clone(), options, server, client, subscriptions });
        }
        let (recipients, publishers, delivered, latest) = Default::default();
        Self { sim, rng, members, recipients, publishers, delivered, latest }
    }

    async fn step(&mut self) {
        let index = self.rng.usize(..self.members.len());
        match self.rng.u8(..20) {
            0..6 => self.subscribe(index).await,
            6..8 => {
                let member = &mut self.members[index];
                if let Some((sid, _)) = member.subscriptions.pop_first() {
                    member.client.send(format!("UNSUB {sid}\r\n")).await;
                }
            }
            8..13 => _ = self.publish(index).await,
            13 | 14 => self.partition(),
            15 => self.sim.heal(),
            16 | 17 => {
                let (member, crashes) = (&mut self.members[index], self.rng.bool());
                member.node.reset_connections();
                if crashes {
                    member.node.crash();
                    member.server = member.node.serve(member.options.clone());
                }
                member.client = connect(&member.node, &member.server).await;
                member.subscriptions.clear();
            }
            _ => self.sim.sleep(SECOND * self.rng.u32(..8)).await,
        }
        self.sim.sleep(Duration::from_millis(self.rng.u64(..100))).await;
        self.receive(index).await;
    }

    /// Partitions two random sets of nodes from each other. Both sets may still reach the other
    /// nodes.
    fn partition(&mut self) {
        let mut nodes: Vec<_> = self.members.iter().map(|member| member.node.clone()).collect();
        self.rng.shuffle(&mut nodes);
        let (some, others) = nodes.split_at(self.rng.usize(1..nodes.len()));
        self.sim.partition(some, &others[..self.rng.usize(1..=others.len())]);
    }

    async fn subscribe(&mut self, index: usize) {
        let (pattern, group) =
            (self.rng.choice(PATTERNS).unwrap(), self.rng.choice(GROUPS).unwrap());
        let (member, sid) = (&mut self.members[index], self.recipients.len());
        self.recipients.push(if group.is_empty() {
            Recipient::Plain { sid }
        } else {
            Recipient::Group(group)
        });
        member.subscriptions.insert(sid, (pattern, group));
        member.client.send(format!("SUB {pattern} {group} {sid}\r\n")).await;
    }

    /// Publishes to each subject, and returns the deliveries that a fully connected cluster would
    /// make.
    async fn publish(&mut self, index: usize) -> Vec<(usize, Recipient)> {
        let mut expected = Vec::new();
        for subject in SUBJECTS {
            let number = self.publishers.len();
            self.publishers.push(index);
            self.members[index].client.publish(subject, number.to_string().as_bytes()).await;
            let all = self.members.iter().flat_map(|member| &member.subscriptions);
            let matching =
                all.filter(|(_, (it, _))| subject::matches(it.as_bytes(), subject.as_bytes()));
            expected.extend(matching.map(|(&sid, _)| (number, self.recipients[sid])));
        }
        expected
    }

    /// Drains one member's client, and asserts that no message is duplicated or out of order.
    async fn receive(&mut self, index: usize) {
        for Message { sid, payload, .. } in self.members[index].client.drain().await {
            let sid: usize = sid.parse().unwrap();
            let number: usize = String::from_utf8(payload).unwrap().parse().unwrap();
            let recipient = self.recipients[sid];
            assert!(self.delivered.insert((number, recipient)), "{recipient:?} got {number} twice");
            let before = self.latest.insert((sid, self.publishers[number]), number);
            assert!(before < Some(number), "{sid} got {number} after {before:?}");
        }
    }

    /// Publishes from every member until all expected deliveries arrive.
    async fn converge(&mut self) {
        for _ in 0..MAX_PROBES {
            let mut expected = Vec::new();
            for index in 0..self.members.len() {
                expected.extend(self.publish(index).await);
            }
            self.sim.sleep(2 * SECOND).await;
            for index in 0..self.members.len() {
                self.receive(index).await;
            }
            if expected.iter().all(|delivery| self.delivered.contains(delivery)) {
                return;
            }
        }
        panic!("interest does not converge");
    }

    async fn unsubscribe_all(&mut self) {
        for index in 0..self.members.len() {
            let Member { client, subscriptions, .. } = &mut self.members[index];
            while let Some((sid, _)) = subscriptions.pop_first() {
                client.send(format!("UNSUB {sid}\r\n")).await;
            }
            self.receive(index).await;
        }
    }

    /// Waits until every server replies "no responders", which it does only if it has no local or
    /// remote interest.
    async fn await_no_interest(&mut self) {
        let requests =
            SUBJECTS.map(|subject| format!("PUB {subject} no.body.there 0\r\n\r\n")).concat();
        for Member { client, .. } in &mut self.members {
            for probes in 0.. {
                client.send(format!("SUB no.body.there 0\r\n{requests}UNSUB 0\r\n")).await;
                if client.drain().await.len() == SUBJECTS.len() {
                    break;
                }
                assert!(probes < MAX_PROBES, "interest is left over");
                self.sim.sleep(2 * SECOND).await;
            }
        }
    }

    async fn await_one_route_per_pair(&self) {
        let (size, name) = (self.members.len(), |member: &Member| member.server.info().cluster);
        // Expect a socket per route, and two more: both ends of the client's connection are on this
        // node.
        let is_fully_meshed = |member: &Member| {
            (member.server.info().connect_urls.len(), member.node.open_sockets())
                == (size, size + 1)
                && name(member) == name(&self.members[0])
        };
        for _ in 0..MAX_PROBES {
            if self.members.iter().all(is_fully_meshed) {
                return;
            }
            self.sim.sleep(2 * SECOND).await;
        }
        panic!("the mesh is incomplete, or has extra connections");
    }
}

fn options(seeds: &[Node], is_named: bool) -> Options {
    let mut options = Options::default();
    // The clients read only occasionally, and must not be closed as stale or slow.
    (options.ping_interval, options.write_deadline) = (3600 * SECOND, 3600 * SECOND);
    // The system account's subscriptions would make up most of the traffic.
    options.no_system_account = true;
    let cluster = &mut options.cluster;
    (cluster.port, cluster.name) = (Some(6222), is_named.then(|| "sim".into()));
    cluster.routes =
        seeds.iter().map(|it| format!("nats://{}:6222", it.ip()).parse().unwrap()).collect();
    (cluster.ping_interval, cluster.write_deadline) = (Some(2 * SECOND), Some(10 * SECOND));
    options
}

async fn connect(node: &Node, server: &Server) -> Client {
    let mut client = Client::connect(node, server.address()).await;
    client.send("CONNECT {\"verbose\":false,\"headers\":true,\"no_responders\":true}\r\n").await;
    client
}
