//! The servers of a run: a hub with JetStream, two cluster peers and two leaves.

use std::net::SocketAddr;
use std::sync::{RwLock, RwLockReadGuard};

use natsd_e2e::pki::{Authority, TLS_FILES};
use natsd_e2e::{Client, Launch, Process, eventually, free_port};

use crate::Program;
use crate::api::{PASSWORD, log_in};

pub(super) struct Deployment {
    pub(super) hub: Node,
    pub(super) peer: Node,
    pub(super) leaf: Node,
    /// This peer and `restarted_leaf` are killed and restarted repeatedly.
    pub(super) restarted_peer: Node,
    pub(super) restarted_leaf: Node,
    pub(super) authority: Authority,
    pub(super) hub_config: String,
}

pub(super) struct Node {
    pub(super) name: &'static str,
    pub(super) address: SocketAddr,
    process: RwLock<Process>,
}

impl Deployment {
    pub(super) fn start(program: &Program) -> Self {
        let (routes, leaves) = (free_port(), free_port());
        let hub_config = format!(
            "{}
            cluster {{ name: site, listen: '127.0.0.1:{routes}' }}
            leafnodes {{ listen: '127.0.0.1:{leaves}' }}
            websocket {{ listen: '127.0.0.1:{}', no_tls: true, compression: true
                handshake_timeout: 60 }}
            tls {{ {TLS_FILES}, timeout: 60 }}
            allow_non_tls: true
            jetstream {{ store_dir: data }}\n",
            common_config("jetstream: enabled"),
            free_port(),
        );
        let peer = format!(
            "{} cluster {{ name: site, listen: '127.0.0.1:-1', routes: ['nats://127.0.0.1:{routes}'] }}",
            common_config("")
        );
        let leaf = format!(
            "{} leafnodes {{ remotes: [{{ account: APP, first_info_timeout: '60s'
                url: 'nats://app:{PASSWORD}@127.0.0.1:{leaves}' }}] }}",
            common_config("")
        );
        let authority = Authority::default();
        let deployment = Self {
            hub: Node::start("hub", authority.with_tls_files(program.launch()).config(&hub_config)),
            peer: Node::start("peer", program.launch().config(&peer)),
            leaf: Node::start("leaf", program.launch().config(&leaf)),
            restarted_peer: Node::start("frail-peer", program.launch().config(&peer)),
            restarted_leaf: Node::start("frail-leaf", program.launch().config(&leaf)),
            authority,
            hub_config,
        };
        deployment
            .nodes()
            .into_iter()
            .for_each(|node| drop(deployment.subscriber(node, node.name)));
        deployment
    }

    pub(super) fn nodes(&self) -> [&Node; 5] {
        [&self.hub, &self.peer, &self.leaf, &self.restarted_peer, &self.restarted_leaf]
    }

    /// Connects to `node`, subscribes to `subject`, and waits until the interest has reached the
    /// hub.
    pub(super) fn subscriber(&self, node: &Node, subject: &str) -> Client {
        let (mut subscriber, mut prober) = (node.client(), self.hub.client());
        let probe = format!("probe.{:x}", fastrand::u64(..));
        // Interest propagates in order, so once the probe's has arrived, so has that for `subject`.
        subscriber.subscribe(&format!("{subject} 1"));
        subscriber.subscribe(&format!("{probe} probe"));
        eventually("a subscription's interest reaches the hub", || {
            prober.publish(&probe, "");
            !subscriber.drain().is_empty()
        });
        subscriber.send("UNSUB probe\r\n");
        subscriber.drain();
        subscriber
    }
}

/// The configuration that all servers share. Histories and timeouts are small enough for the state
/// they bound to fill up during the warm-up. The auth timeout is long enough for a busy machine.
fn common_config(app_keys: &str) -> String {
    format!(
        "http: '127.0.0.1:-1'
        max_closed_clients: 100
        max_pending: 2MB
        authorization {{ timeout: 60 }}
        system_account: SYS
        accounts {{
            APP {{
                users: [{{ user: app, password: {PASSWORD} }}]
                imports: [{{ service: {{ account: SERVICE, subject: 'ask.*' }} }}]
                {app_keys}
            }}
            SERVICE {{
                users: [{{ user: service, password: {PASSWORD} }}]
                exports: [{{ service: 'ask.*', response_threshold: '20s' }}]
            }}
            SYS {{ users: [{{ user: admin, password: {PASSWORD} }}] }}
        }}\n"
    )
}

impl Node {
    fn start(name: &'static str, launch: Launch) -> Self {
        let process = launch.args(["--name", name]).start();
        Self { name, address: process.address(), process: RwLock::new(process) }
    }

    pub(super) fn process(&self) -> RwLockReadGuard<'_, Process> {
        self.process.read().expect("no restart has panicked")
    }

    pub(super) fn client(&self) -> Client {
        log_in(self.address, "app")
    }

    pub(super) fn kill_and_restart(&self) {
        self.process.write().expect("no restart has panicked").restart();
    }
}
