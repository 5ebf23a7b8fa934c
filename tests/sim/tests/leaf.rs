//! Trees of hubs and leaves, through partitions, resets and restarts.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use async_task::Task;
use natsd_sim::{Client, Frame, Message, Node, Server, Sim, each_seed};

const SECOND: Duration = Duration::from_secs(1);

/// Longer than a dead link goes unnoticed, and than the pause after a loop.
const TIME_TO_CONVERGE: Duration = Duration::from_secs(90);

/// A server, and a client on the same machine that hears `news.*` and is in the group `workers`.
struct Site {
    node: Node,
    config: String,
    server: Server,
    heard: Rc<RefCell<Vec<Message>>>,
    reader: Option<Task<()>>,
}

impl Site {
    /// `cluster` is a name and a seed, and `hubs` are the servers of the cluster above.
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
        Self { node, config, server, heard: Rc::default(), reader: None }
    }

    async fn client(&self) -> Client {
        Client::connect(&self.node, SocketAddr::new(self.node.ip(), 4222)).await
    }

    async fn listen(&mut self, sim: &Sim) {
        let (mut client, heard) = (self.client().await, self.heard.clone());
        client.send("SUB news.* 1\r\nSUB jobs workers 2\r\n").await;
        // A new client may hear what the last one did, if that was still on its way to another hub.
        once_each(self.payloads("news"), "");
        heard.borrow_mut().retain(|message| message.subject == "jobs");
        self.reader = Some(sim.spawn(async move {
            while let Some(frame) = client.frame().await {
                match frame {
                    Frame::Message(message) => heard.borrow_mut().push(message),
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

    /// The payloads that came on subjects which start with `prefix`.
    fn payloads(&self, prefix: &str) -> Vec<String> {
        let heard = self.heard.borrow();
        let asked = heard.iter().filter(|message| message.subject.starts_with(prefix));
        asked.map(|message| String::from_utf8(message.payload.clone()).unwrap()).collect()
    }

    /// Whether the server knows of nobody, however far away, who wants `subject`.
    async fn has_no_responders(&self, sim: &Sim, subject: &str) -> bool {
        let mut client = self.client().await;
        client
            .send("CONNECT {\"verbose\":false,\"headers\":true,\"no_responders\":true}\r\n")
            .await;
        client.send(format!("SUB inbox 1\r\nPUB {subject} inbox 0\r\n\r\n")).await;
        sim.within(10 * SECOND, client.message()).await.is_some()
    }
}

/// Two to four groups, each a lone server or a cluster, and each but the first a leaf of another.
fn grow_tree(sim: &Sim) -> Vec<Site> {
    let (mut rng, mut sites) = (sim.rng(), Vec::new());
    let mut groups: Vec<Vec<Node>> = Vec::new();
    for number in 0..rng.usize(2..=4) {
        let nodes: Vec<_> = (0..rng.usize(1..=3)).map(|_| sim.node()).collect();
        let (name, hubs) = (format!("group{number}"), rng.choice(&groups).cloned());
        let cluster = (nodes.len() > 1).then_some((&*name, &nodes[0]));
        let hubs = hubs.unwrap_or_default();
        sites.extend(nodes.iter().map(|node| Site::new(node.clone(), cluster, &hubs, rng.bool())));
        groups.push(nodes);
    }
    sites
}

/// Has every site publish one piece of news and one job, and returns their payloads.
async fn publish_everywhere(sites: &[Site], round: &str) -> BTreeSet<String> {
    let mut sent = BTreeSet::new();
    for site in sites {
        let (mut client, payload) = (site.client().await, format!("{round} {}", site.node.ip()));
        client.publish("news.a", payload.as_bytes()).await;
        client.publish("jobs", payload.as_bytes()).await;
        client.drain().await;
        sent.insert(payload);
    }
    sent
}

async fn disturb(sim: &Sim, sites: &mut [Site]) {
    let mut rng = sim.rng();
    let (some, others): (Vec<_>, _) =
        sites.iter().map(|it| it.node.clone()).partition(|_| rng.bool());
    let victim = &mut sites[rng.usize(..sites.len())];
    match rng.u8(..4) {
        0 => return sim.partition(&some, &others),
        1 => return sim.heal(),
        2 => victim.node.reset_connections(),
        _ => victim.restart(),
    }
    victim.listen(sim).await;
}

/// Those of `payloads` that start with `round`. None at all may be there twice.
#[track_caller]
fn once_each(payloads: Vec<String>, round: &str) -> BTreeSet<String> {
    let mut distinct = BTreeSet::new();
    for payload in payloads {
        assert!(distinct.insert(payload.clone()), "{payload} came twice");
    }
    distinct.into_iter().filter(|payload| payload.starts_with(round)).collect()
}

async fn assert_each_message_arrives_once(sim: &Sim, sites: &[Site], round: &str) {
    let sent = publish_everywhere(sites, round).await;
    sim.sleep(10 * SECOND).await;
    for site in sites {
        assert_eq!(once_each(site.payloads("news"), round), sent, "at {}", site.node.ip());
    }
    assert_eq!(once_each(sites.iter().flat_map(|it| it.payloads("jobs")).collect(), round), sent);
}

#[test]
fn tree_heals_with_no_message_doubled_and_no_interest_left_over() {
    each_seed(|sim: Sim| async move {
        let (mut sites, mut rng) = (grow_tree(&sim), sim.rng());
        for site in &mut sites {
            site.listen(&sim).await;
        }
        for round in 0..8 {
            sim.sleep(Duration::from_millis([1, 500, 20_000][rng.usize(..3)])).await;
            publish_everywhere(&sites, &format!("troubled{round}")).await;
            disturb(&sim, &mut sites).await;
        }
        sim.heal();
        sim.sleep(TIME_TO_CONVERGE).await;
        assert_each_message_arrives_once(&sim, &sites, "healed").await;

        // With one member left, most jobs must cross links to reach it.
        let last = rng.usize(..sites.len());
        let kept = sites[last].reader.take();
        sites.iter_mut().for_each(|site| site.reader = None);
        sim.sleep(10 * SECOND).await;
        let sent = publish_everywhere(&sites, "alone").await;
        sim.sleep(10 * SECOND).await;
        assert_eq!(once_each(sites[last].payloads("jobs"), "alone"), sent);

        drop(kept);
        sim.sleep(10 * SECOND).await;
        for site in &sites {
            for subject in ["news.a", "jobs"] {
                assert!(
                    site.has_no_responders(&sim, subject).await,
                    "{subject} at {}",
                    site.node.ip()
                );
            }
        }
    });
}

#[test]
fn ring_is_broken_so_that_no_message_goes_round() {
    each_seed(|sim: Sim| async move {
        let mut rng = sim.rng();
        let nodes: Vec<_> = (0..rng.usize(2..=5)).map(|_| sim.node()).collect();
        let next = nodes.iter().cycle().skip(1);
        let ring = nodes.iter().zip(next).map(|(node, next)| {
            Site::new(node.clone(), None, std::slice::from_ref(next), rng.bool())
        });
        let mut sites: Vec<_> = ring.collect();
        for site in &mut sites {
            site.listen(&sim).await;
        }
        // Between the first loop that is found, and the next attempt to close it.
        sim.sleep(15 * SECOND).await;
        let sent = publish_everywhere(&sites, "ring").await;
        sim.sleep(5 * SECOND).await;
        for site in &sites {
            let heard = once_each(site.payloads("news"), "ring");
            assert!(heard.is_subset(&sent) && !heard.is_empty());
        }
        let closed = sites.iter().flat_map(|site| site.server.closed_connections());
        assert!(closed.filter(|report| !report.name().is_empty()).count() > 0, "no link closed");
    });
}
