//! The servers of a run, and their configuration.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io::IoSlice;
use std::net::SocketAddr;
use std::ops::Deref;
use std::rc::Rc;
use std::time::Duration;

use nats_runtime_common::runtime::Socket;
use serde_json::Value;

use super::Plan;
use crate::machine::Machine;
use crate::{Node, Options, Sim};

/// The accounts with JetStream. Each account has a user of its own name.
pub(super) const ACCOUNTS: [&str; 2] = ["A", "B"];
pub(super) const SYSTEM_ACCOUNT: &str = "SYS";

const CLUSTER_NAMES: [&str; 3] = ["east", "west", "north"];
const HTTP_PORT: u16 = 8222;

pub(super) struct Member {
    /// The `server_name`, and the server's only tag.
    pub(super) name: String,
    /// The name of its cluster of routes.
    pub(super) cluster: &'static str,
    machine: Rc<Machine>,
}

impl Deref for Member {
    type Target = Machine;

    fn deref(&self) -> &Machine {
        &self.machine
    }
}

/// One JetStream: a cluster, or a supercluster.
pub(super) struct Cluster {
    sim: Sim,
    cluster_names: &'static [&'static str],
    sync_interval: &'static str,
    members: RefCell<Vec<Rc<Member>>>,
    names_used: Cell<usize>,
}

impl Cluster {
    /// The members are not started.
    pub(super) fn new(sim: &Sim, plan: &Plan) -> Self {
        let (members, names_used) = Default::default();
        let (cluster_names, sync_interval) = (&CLUSTER_NAMES[..plan.clusters], plan.sync_interval);
        let cluster = Self { sim: sim.clone(), cluster_names, sync_interval, members, names_used };
        let members: Vec<_> = (0..plan.members * plan.clusters).map(|_| cluster.add()).collect();
        members.iter().for_each(|member| cluster.configure(member, ""));
        cluster
    }

    /// Adds a member to the smallest cluster, with links to the present ones, and does not start it.
    pub(super) fn add(&self) -> Rc<Member> {
        self.names_used.update(|used| used + 1);
        let name = format!("n{}", self.names_used.get());
        let clusters = self.cluster_names.iter().copied();
        let cluster =
            clusters.min_by_key(|it| self.members_of(it).len()).expect("there is a cluster");
        let member =
            Rc::new(Member { name, cluster, machine: Machine::new(&self.sim, Options::default()) });
        log::debug!("{} is at {}", member.name, member.node.ip());
        self.members.borrow_mut().push(member.clone());
        self.configure(&member, "");
        member
    }

    /// Stops clients and checks from using a member.
    pub(super) fn remove(&self, member: &Member) {
        self.members.borrow_mut().retain(|it| it.name != member.name);
    }

    pub(super) fn members(&self) -> Vec<Rc<Member>> {
        self.members.borrow().clone()
    }

    pub(super) fn members_of(&self, cluster: &str) -> Vec<Rc<Member>> {
        self.members().into_iter().filter(|member| member.cluster == cluster).collect()
    }

    pub(super) fn nodes_in_and_outside(&self, cluster: &str) -> (Vec<Node>, Vec<Node>) {
        let nodes = |is_inside: bool| {
            let members = self.members().into_iter();
            members
                .filter(|it| (it.cluster == cluster) == is_inside)
                .map(|it| it.node.clone())
                .collect()
        };
        (nodes(true), nodes(false))
    }

    pub(super) fn size(&self) -> usize {
        self.members.borrow().len()
    }

    pub(super) fn named(&self, name: &str) -> Option<Rc<Member>> {
        self.members.borrow().iter().find(|member| member.name == name).cloned()
    }

    /// Gives a member routes to all members from its next start, and more keys for `jetstream`.
    pub(super) fn configure(&self, member: &Member, jetstream_keys: &str) {
        member.set_options(self.options(&member.name, jetstream_keys));
    }

    /// The options of a server with routes to all members.
    pub(super) fn options(&self, name: &str, jetstream_keys: &str) -> Options {
        let own = self.named(name).map_or(CLUSTER_NAMES[0], |member| member.cluster);
        let urls = |cluster, port: u16| {
            let url = |it: Rc<Member>| format!("nats://{}:{port}", it.node.ip());
            Vec::from_iter(self.members_of(cluster).into_iter().map(url))
        };
        let mut cluster = match urls(own, 6222) {
            routes if routes.len() == 1 => String::new(),
            routes => format!("cluster {{ name: {own}, port: 6222, routes: {routes:?} }}"),
        };
        if self.cluster_names.len() > 1 {
            let remotes = self.cluster_names.iter().map(|&name| (name, urls(name, 7222)));
            let remotes = remotes.filter(|(_, urls)| !urls.is_empty());
            let remotes = String::from_iter(
                remotes.map(|(name, urls)| format!("{{ name: {name}, urls: {urls:?} }}\n")),
            );
            cluster += &format!("\ngateway {{ name: {own}, port: 7222, gateways: [{remotes}] }}");
        }
        let sync_interval = self.sync_interval;
        let user = |name| format!("users: [{{ user: {name}, password: p }}]");
        let [a, b, system] = [ACCOUNTS[0], ACCOUNTS[1], SYSTEM_ACCOUNT].map(user);
        let config = format!(
            "server_name: {name}
            server_tags: [{name}]
            http_port: {HTTP_PORT}
            lame_duck_grace_period: '200ms'
            lame_duck_duration: '30s'
            jetstream {{
                store_dir: /store
                sync_interval: '{sync_interval}'
                {jetstream_keys}
            }}
            {cluster}
            authorization {{ timeout: 60 }}
            system_account: SYS
            accounts {{
                A {{ {a}, jetstream: enabled }}
                B {{ {b}, jetstream: enabled }}
                SYS {{ {system} }}
            }}"
        );
        let mut options: Options = config.parse().expect("the config is valid");
        options.named_log_target = true;
        options
    }

    /// Starts the members that are down, in a random order. Their disks must work.
    pub(super) async fn start_all(&self) {
        let mut members = self.members();
        self.sim.rng().shuffle(&mut members);
        for member in members.iter().filter(|member| !member.is_running()) {
            member.start().await.expect("the server starts");
        }
    }

    /// The status and the JSON of a monitoring page, or `None` if the member does not answer.
    pub(super) async fn get(
        &self,
        from: &Node,
        member: &Member,
        path: &str,
    ) -> Option<(u16, Value)> {
        let exchange = async {
            let socket = from.dial(SocketAddr::new(member.node.ip(), HTTP_PORT)).await.ok()?;
            let request = format!(
                "GET {path} HTTP/1.1\r\nHost: {}\r\nConnection: close\r\n\r\n",
                member.node.ip()
            );
            let mut rest = request.as_bytes();
            while !rest.is_empty() {
                rest = &rest[socket.try_write(&[IoSlice::new(rest)]).ok()?..];
            }
            let (mut response, mut chunk) = (Vec::new(), vec![0; 4096]);
            while let len @ 1.. = poll_fn(|cx| socket.poll_read(cx, &mut chunk)).await.ok()? {
                response.extend_from_slice(&chunk[..len]);
            }
            let (head, body) = str::from_utf8(&response).ok()?.split_once("\r\n\r\n")?;
            Some((head.split(' ').nth(1)?.parse().ok()?, serde_json::from_str(body).ok()?))
        };
        self.sim.within(Duration::from_secs(2), exchange).await.flatten()
    }
}
