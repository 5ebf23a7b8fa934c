//! Starting members, and waiting for them to find each other.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr};

use natsd_e2e::{Client, Launch, Process, Target, eventually, free_port};
use serde_json::Value;

use crate::Mix;

/// What a member's configuration has besides its ports.
#[derive(Clone, Copy)]
pub(crate) struct Settings<'a> {
    pub(crate) top: &'a str,
    pub(crate) cluster: &'a str,
    /// What its routes have between the scheme and the port.
    pub(crate) seed_host: &'a str,
}

pub(crate) const PLAIN: Settings<'_> =
    Settings { top: "", cluster: "name: c", seed_host: "127.0.0.1" };

impl Settings<'_> {
    pub(crate) fn config(self, port: u16, seeds: &[u16]) -> String {
        let Self { top, cluster, seed_host } = self;
        let routes: Vec<_> =
            seeds.iter().map(|seed| format!("nats://{seed_host}:{seed}")).collect();
        format!(
            "server_name: n{port}\nhttp: '127.0.0.1:-1'\n{top}
             cluster {{ listen: '127.0.0.1:{port}', routes: {routes:?}, authorization {{}}\n{cluster}\n}}",
        )
    }

    pub(crate) fn start(self, launch: Launch, port: u16, seeds: &[u16]) -> Node {
        Node { process: launch.config(self.config(port, seeds)).start(), port }
    }

    pub(crate) fn node(self, target: Target, seeds: &[u16]) -> Node {
        self.start(target.launch(), free_port(), seeds)
    }

    /// Three members of which two know only the first, once all have routes to all.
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
    /// Of its route listener.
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
    pub(crate) fn members(&self) -> BTreeSet<String> {
        let routes = self.routes().into_iter().filter(|route| route["account"].is_null());
        let open = routes.filter(|route| route["rtt"].is_string());
        open.map(|route| route["remote_id"].as_str().unwrap().into()).collect()
    }

    pub(crate) fn client_of(&self, user: &str) -> Client {
        self.process.log_in(user, "p")
    }
}

#[track_caller]
pub(crate) fn await_mesh<'a>(nodes: impl IntoIterator<Item = &'a Node>) {
    let nodes: Vec<_> = nodes.into_iter().map(|node| (node, node.id())).collect();
    eventually("each has a route to each other", || {
        nodes.iter().all(|(node, own)| {
            let others = nodes.iter().map(|(_, id)| id.clone()).filter(|id| id != own);
            node.members() == others.collect()
        })
    });
}

/// Waits until the server of `publisher` knows of all that `subscriber` has subscribed to.
#[track_caller]
pub(crate) fn await_interest(subscriber: &mut Client, publisher: &mut Client) {
    let mark = format!("mark.{:x}", fastrand::u64(..));
    subscriber.subscribe(&format!("{mark} mark"));
    eventually("interest has spread", || has_responders(publisher, &mark));
    assert_eq!(subscriber.message().subject, mark);
    subscriber.send("UNSUB mark\r\n");
}

/// Sends an empty request, and tells whether the server had anywhere to send it.
pub(crate) fn has_responders(client: &mut Client, subject: &str) -> bool {
    client.send(format!("SUB probe probe\r\nPUB {subject} probe 0\r\n\r\nUNSUB probe\r\n"));
    client.drain().is_empty()
}
