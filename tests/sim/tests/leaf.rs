//! Trees of hubs and leaves, through partitions, resets and restarts.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use async_task::Task;
use natsd_sim::{Client, Frame, Message, Node, Server, Sim, each_seed};

const SECOND: Duration = Duration::from_secs(1);

/// Longer than it takes to detect a dead link, and than the reconnect delay after a detected loop.
const TIME_TO_CONVERGE: Duration = Duration::from_secs(90);

/// A server, and a client on the same node that subscribes to `news.*`, and to `jobs` in the queue
/// group `workers`.
struct Member {
    node: Node,
    config: String,
    server: Server,
    received: Rc<RefCell<Vec<Message>>>,
    reader: Option<Task<()>>,
}

impl Member {
    /// `cluster` is a cluster name and its seed node. `hubs` are the servers of the parent cluster.
    fn new(node: Node, cluster: Option<(&str, &Node)>, hubs: &[Node], is_named: bool) -> Self {
        let mut config = String::from("ping_interval: '5s'\n");
        if is_named {
            config += &format!("server_name: 'at-{}'\n", node.ip());
        }
        if let Some((name, seed)) = cluster {
            let seed = format!("'nats://{}:6222'", seed.ip());
            config += &format!("cluster {{ name: {name}, port: 6222, routes: [{seed}] }}\n");
        }
        let urls: Vec<_> = hubs.iter().map(|hub| format!("'nats://{}'", hub.ip())).collect();
        let remote = format!("{{ urls: [{}], first_info_timeout: '5s' }}", urls.join(","));
        config += &format!(
            "leafnodes {{ listen: '{}:7422', authorization {{ timeout: 10 }}, remotes: [{}] }}",
            node.ip(),
            if hubs.is_empty() { "" } else { &remote },
        );
        let server = node.serve(config.parse().unwrap());
        Self { node, config, server, received: Rc::default(), reader: None }
    }

    async fn client(&self) -> Client {
        Client::connect(&self.node, SocketAddr::new(self.node.ip(), 4222)).await
    }

    async fn subscribe(&mut self, sim: &Sim) {
        let (mut client, received) = (self.client().await, self.received.clone());
        client.send("SUB news.* 1\r\nSUB jobs workers 2\r\n").await;
        // Check and clear the old client's news: the new client may receive a message again if it
        // was still in flight to another hub.
        unique_payloads(self.payloads("news"), "");
        received.borrow_mut().retain(|message| message.subject == "jobs");
        self.reader = Some(sim.spawn(async move {
            while let Some(frame) = client.frame().await {
                match frame {
                    Frame::Message(message) => received.borrow_mut().push(message),
                    Frame::Ping => client.send("PONG\r\n").await,
                    _ => {}
                }
            }
        }));
    }

    fn restart(&mut self) {
        self.node.crash();
        self.server = self.node.serve(self.config.parse().unwrap());
    }

    /// The payloads received on subjects that start with `prefix`.
    fn payloads(&self, prefix: &str) -> Vec<String> {
        let received = self.received.borrow();
        let matching = received.iter().filter(|message| message.subject.starts_with(prefix));
        matching.map(|message| String::from_utf8(message.payload.clone()).unwrap()).collect()
    }

    /// Whether a request to `subject` gets "no responders": the server has no local or remote
    /// interest.
    async fn has_no_responders(&self, sim: &Sim, subject: &str) -> bool {
        let mut client = self.client().await;
        client
            .send("CONNECT {\"verbose\":false,\"headers\":true,\"no_responders\":true}\r\n")
            .await;
        client.send(format!("SUB inbox 1\r\nPUB {subject} inbox 0\r\n\r\n")).await;
        sim.within(10 * SECOND, client.message()).await.is_some()
    }
}

/// Builds two to four groups, each a single server or a cluster. Each group but the first is a leaf
/// of an earlier group.
fn build_tree(sim: &Sim) -> Vec<Member> {
    let (mut rng, mut members) = (sim.rng(), Vec::new());
    let mut groups: Vec<Vec<Node>> = Vec::new();
    for number in 0..rng.usize(2..=4) {
        let nodes: Vec<_> = (0..rng.usize(1..=3)).map(|_| sim.node()).collect();
        let (name, hubs) = (format!("group{number}"), rng.choice(&groups).cloned());
        let cluster = (nodes.len() > 1).then_some((&*name, &nodes[0]));
        let hubs = hubs.unwrap_or_default();
        members
            .extend(nodes.iter().map(|node| Member::new(node.clone(), cluster, &hubs, rng.bool())));
        groups.push(nodes);
    }
    members
}

/// Publishes to `news.a` and `jobs` on every server, and returns the payloads.
async fn publish_everywhere(members: &[Member], round: &str) -> BTreeSet<String> {
    let mut sent = BTreeSet::new();
    for member in members {
        let (mut client, payload) =
            (member.client().await, format!("{round} {}", member.node.ip()));
        client.publish("news.a", payload.as_bytes()).await;
        client.publish("jobs", payload.as_bytes()).await;
        client.drain().await;
        sent.insert(payload);
    }
    sent
}

async fn inject_fault(sim: &Sim, members: &mut [Member]) {
    let mut rng = sim.rng();
    let (some, others): (Vec<_>, _) =
        members.iter().map(|it| it.node.clone()).partition(|_| rng.bool());
    let target = &mut members[rng.usize(..members.len())];
    match rng.u8(..4) {
        0 => return sim.partition(&some, &others),
        1 => return sim.heal(),
        2 => target.node.reset_connections(),
        _ => target.restart(),
    }
    target.subscribe(sim).await;
}

/// Asserts that `payloads` has no duplicates, and returns the payloads that start with `round`.
#[track_caller]
fn unique_payloads(payloads: Vec<String>, round: &str) -> BTreeSet<String> {
    let mut distinct = BTreeSet::new();
    for payload in payloads {
        assert!(distinct.insert(payload.clone()), "{payload} came twice");
    }
    distinct.into_iter().filter(|payload| payload.starts_with(round)).collect()
}

async fn assert_each_message_arrives_once(sim: &Sim, members: &[Member], round: &str) {
    let sent = publish_everywhere(members, round).await;
    sim.sleep(10 * SECOND).await;
    for member in members {
        assert_eq!(
            unique_payloads(member.payloads("news"), round),
            sent,
            "at {}",
            member.node.ip()
        );
    }
    assert_eq!(
        unique_payloads(members.iter().flat_map(|it| it.payloads("jobs")).collect(), round),
        sent
    );
}

#[test]
fn tree_heals_with_no_duplicate_message_and_no_stale_interest() {
    each_seed(|sim: Sim| async move {
        let (mut members, mut rng) = (build_tree(&sim), sim.rng());
        for member in &mut members {
            member.subscribe(&sim).await;
        }
        for round in 0..8 {
            sim.sleep(Duration::from_millis([1, 500, 20_000][rng.usize(..3)])).await;
            publish_everywhere(&members, &format!("troubled{round}")).await;
            inject_fault(&sim, &mut members).await;
        }
        sim.heal();
        sim.sleep(TIME_TO_CONVERGE).await;
        assert_each_message_arrives_once(&sim, &members, "healed").await;

        // With one queue member left, most jobs must cross links to reach that member.
        let last = rng.usize(..members.len());
        let kept = members[last].reader.take();
        members.iter_mut().for_each(|member| member.reader = None);
        sim.sleep(10 * SECOND).await;
        let sent = publish_everywhere(&members, "alone").await;
        sim.sleep(10 * SECOND).await;
        assert_eq!(unique_payloads(members[last].payloads("jobs"), "alone"), sent);

        drop(kept);
        sim.sleep(10 * SECOND).await;
        for member in &members {
            for subject in ["news.a", "jobs"] {
                assert!(
                    member.has_no_responders(&sim, subject).await,
                    "{subject} at {}",
                    member.node.ip()
                );
            }
        }
    });
}

#[test]
fn loop_detection_breaks_a_ring_so_that_no_message_is_duplicated() {
    each_seed(|sim: Sim| async move {
        let mut rng = sim.rng();
        let nodes: Vec<_> = (0..rng.usize(2..=5)).map(|_| sim.node()).collect();
        let next = nodes.iter().cycle().skip(1);
        let ring = nodes.iter().zip(next).map(|(node, next)| {
            Member::new(node.clone(), None, std::slice::from_ref(next), rng.bool())
        });
        let mut members: Vec<_> = ring.collect();
        for member in &mut members {
            member.subscribe(&sim).await;
        }
        // Publish after the loop is first detected, and before the rejected leaf reconnects.
        sim.sleep(15 * SECOND).await;
        let sent = publish_everywhere(&members, "ring").await;
        sim.sleep(5 * SECOND).await;
        for member in &members {
            let received = unique_payloads(member.payloads("news"), "ring");
            assert!(received.is_subset(&sent) && !received.is_empty());
        }
        let closed = members.iter().flat_map(|member| member.server.closed_connections());
        assert!(closed.filter(|report| !report.name().is_empty()).count() > 0, "no link closed");
    });
}
