//! Helpers that start cluster nodes and wait for routes and interest.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr};

use natsd_e2e::{Client, Launch, Process, Target, eventually, free_port};
use serde_json::Value;

use crate::Mix;

/// A node's configuration, apart from its ports.
#[derive(Clone, Copy)]
pub(crate) struct Settings<'a> {
    pub(crate) top_level: &'a str,
    pub(crate) cluster: &'a str,
    /// The part of each route URL between the scheme and the port: optional credentials and the
    /// host.
    pub(crate) seed_host: &'a str,
}

pub(crate) const PLAIN: Settings<'_> =
    Settings { top_level: "", cluster: "name: c", seed_host: "127.0.0.1" };

impl Settings<'_> {
    pub(crate) fn config(self, port: u16, seeds: &[u16]) -> String {
        let Self { top_level, cluster, seed_host } = self;
        let routes: Vec<_> =
            seeds.iter().map(|seed| format!("nats://{seed_host}:{seed}")).collect();
        format!(
            "server_name: n{port}\nhttp: '127.0.0.1:-1'\n{top_level}
             cluster {{ listen: '127.0.0.1:{port}', routes: {routes:?}, authorization {{}}\n{cluster}\n}}",
        )
    }

    pub(crate) fn start(self, launch: Launch, port: u16, seeds: &[u16]) -> Node {
        Node { process: launch.config(self.config(port, seeds)).start(), port }
    }

    pub(crate) fn node(self, target: Target, seeds: &[u16]) -> Node {
        self.start(target.launch(), free_port(), seeds)
    }

    /// Starts three nodes, with the first as the seed, and waits for the full mesh.
    pub(crate) fn mesh(self, mix: Mix) -> [Node; 3] {
        self.mesh_of(mix.map(Target::launch))
    }

    pub(crate) fn mesh_of<const N: usize>(self, launches: [Launch; N]) -> [Node; N] {
        let mut seed = None;
        let nodes = launches.map(|launch| {
            let node = self.start(launch, free_port(), seed.as_slice());
            seed.get_or_insert(node.port);
            node
        });
        await_mesh(&nodes);
        nodes
    }
}

pub(crate) struct Node {
    pub(crate) process: Process,
    /// The port of the route listener.
    pub(crate) port: u16,
}

impl Node {
    pub(crate) fn route_address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.port).into()
    }

    pub(crate) fn varz(&self) -> Value {
        self.process.get("/varz").json()
    }

    pub(crate) fn id(&self) -> String {
        self.varz()["server_id"].as_str().unwrap().into()
    }

    pub(crate) fn routes(&self) -> Vec<Value> {
        self.process.get("/routez?subs=1").json()["routes"].as_array().cloned().unwrap_or_default()
    }

    /// The ids of the servers that have answered a PING on a route that carries `$G`.
    pub(crate) fn peer_ids(&self) -> BTreeSet<String> {
        let routes = self.routes().into_iter().filter(|route| route["account"].is_null());
        let open = routes.filter(|route| route["rtt"].is_string());
        open.map(|route| route["remote_id"].as_str().unwrap().into()).collect()
    }

    pub(crate) fn log_in_as(&self, user: &str) -> Client {
        self.process.log_in(user, "p")
    }
}

#[track_caller]
pub(crate) fn await_mesh<'a>(nodes: impl IntoIterator<Item = &'a Node>) {
    let nodes: Vec<_> = nodes.into_iter().map(|node| (node, node.id())).collect();
    eventually("the nodes form a full mesh", || {
        nodes.iter().all(|(node, own)| {
            let others = nodes.iter().map(|(_, id)| id.clone()).filter(|id| id != own);
            node.peer_ids() == others.collect()
        })
    });
}

/// Waits until all subscriptions of `subscriber` have propagated to the server of `publisher`.
#[track_caller]
pub(crate) fn await_interest(subscriber: &mut Client, publisher: &mut Client) {
    let mark = format!("mark.{:x}", fastrand::u64(..));
    subscriber.subscribe(&format!("{mark} mark"));
    eventually("interest has propagated", || has_responders(publisher, &mark));
    assert_eq!(subscriber.message().subject, mark);
    subscriber.send("UNSUB mark\r\n");
}

/// Sends an empty request, and returns whether the server had interest in `subject`.
pub(crate) fn has_responders(client: &mut Client, subject: &str) -> bool {
    client.send(format!("SUB probe probe\r\nPUB {subject} probe 0\r\n\r\nUNSUB probe\r\n"));
    client.drain().is_empty()
}
