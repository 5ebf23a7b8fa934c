//! Clusters of real server processes, joined by gateways.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::{Index, IndexMut};

use serde_json::Value;

use crate::wait::poll;
use crate::{Launch, Process, Target, eventually, free_port};

/// A server of a [`Supercluster`]: the index of its cluster, and its index in that cluster.
pub type ServerIndex = (usize, usize);

/// The accounts `SYS`, `A` and `B`, with the users `sys`, `a` and `b`. Each password is `p`, and a
/// client without credentials is `a`.
const ACCOUNTS: &str = "accounts {
        SYS { users: [{user: sys, password: p}] }
        A { users: [{user: a, password: p}] }
        B { users: [{user: b, password: p}] }
    }
    system_account: SYS, no_auth_user: a";

/// What the configuration file of a server in a [`Supercluster`] has besides its names and ports.
#[derive(Debug, Clone)]
pub struct MemberConfig {
    /// Text at the top level of the file. By default, the accounts `SYS`, `A` and `B` with the
    /// users `sys`, `a` and `b`, whose password is `p`. A client without credentials is `a`.
    pub top_level: String,
    /// Text inside the `gateway` block.
    pub gateway: String,
    /// Text inside the `cluster` block, which only a cluster of several servers has.
    pub cluster: String,
    /// The clusters in the `gateways` list. By default, all.
    pub remotes: Option<Vec<usize>>,
    /// Whether the server accepts leaf nodes. The Go server then needs a `system_account`.
    pub accepts_leaves: bool,
}

impl Default for MemberConfig {
    fn default() -> Self {
        Self {
            top_level: ACCOUNTS.into(),
            gateway: String::new(),
            cluster: String::new(),
            remotes: None,
            accepts_leaves: true,
        }
    }
}

impl MemberConfig {
    /// The defaults, with `text` in place of the default accounts.
    pub fn top_level(text: impl Into<String>) -> Self {
        Self { top_level: text.into(), ..Self::default() }
    }
}

#[derive(Debug)]
struct Member {
    target: Target,
    route_port: u16,
    gateway_port: u16,
    leaf_port: u16,
    /// `None` until the server first starts.
    process: Option<Process>,
    is_running: bool,
}

/// The clusters `c0`, `c1` and so on, whose servers each have a monitoring port.
/// `supercluster[(1, 0)]` is the process of `c1n0`, the first server of `c1`.
#[derive(Debug)]
pub struct Supercluster {
    members: BTreeMap<ServerIndex, Member>,
}

impl Supercluster {
    /// Starts a cluster for each list of servers, and waits until all links are open.
    #[track_caller]
    pub fn start(clusters: &[&[Target]]) -> Self {
        Self::start_with(clusters, |_| MemberConfig::default())
    }

    /// Like [`Self::start`], with the configuration that `config` returns for each server.
    #[track_caller]
    pub fn start_with(
        clusters: &[&[Target]],
        config: impl Fn(ServerIndex) -> MemberConfig,
    ) -> Self {
        let mut supercluster = Self::plan(clusters);
        for server in supercluster.servers() {
            supercluster.add(server, &config(server));
        }
        supercluster.wait_until_linked();
        supercluster
    }

    /// Reserves the ports of all servers, and starts none.
    pub fn plan(clusters: &[&[Target]]) -> Self {
        let mut members = BTreeMap::new();
        for (cluster, targets) in clusters.iter().enumerate() {
            for (index, &target) in targets.iter().enumerate() {
                let member = Member {
                    target,
                    route_port: free_port(),
                    gateway_port: free_port(),
                    leaf_port: free_port(),
                    process: None,
                    is_running: false,
                };
                members.insert((cluster, index), member);
            }
        }
        Self { members }
    }

    /// Starts a planned server. Does not wait for its links.
    #[track_caller]
    pub fn add(&mut self, server: ServerIndex, config: &MemberConfig) {
        self.add_from(server, self.target(server).launch(), config);
    }

    /// Like [`Self::add`], from a `launch` that has files or flags but no configuration.
    #[track_caller]
    pub fn add_from(&mut self, server: ServerIndex, launch: Launch, config: &MemberConfig) {
        let process = launch.config(self.config(server, config)).start();
        let member = self.member(server);
        (member.process, member.is_running) = (Some(process), true);
    }

    /// The text of a server's configuration file.
    pub fn config(&self, server: ServerIndex, config: &MemberConfig) -> String {
        let MemberConfig { top_level, gateway, cluster, remotes, accepts_leaves } = config;
        let Member { route_port, gateway_port, leaf_port, .. } = self.members[&server];
        let (name, cluster_name) = (Self::name(server), Self::cluster_name(server.0));
        let urls = |cluster: usize, port: fn(&Member) -> u16| -> Vec<String> {
            let members = self.members.range((cluster, 0)..(cluster + 1, 0));
            members.map(|(_, member)| format!("nats://127.0.0.1:{}", port(member))).collect()
        };
        let all: BTreeSet<_> = self.members.keys().map(|server| server.0).collect();
        let remotes: String = (all.into_iter())
            .filter(|remote| remotes.as_ref().is_none_or(|listed| listed.contains(remote)))
            .map(|remote| (Self::cluster_name(remote), urls(remote, |it| it.gateway_port)))
            .map(|(name, urls)| format!("{{ name: {name}, urls: {urls:?} }}\n"))
            .collect();
        let mut text = format!(
            "server_name: {name}, http: '127.0.0.1:-1'\n{top_level}
            gateway {{
                name: {cluster_name}, listen: '127.0.0.1:{gateway_port}', authorization {{}}
                gateways: [\n{remotes}]\n{gateway}
            }}\n"
        );
        let routes = urls(server.0, |it| it.route_port);
        if routes.len() > 1 {
            // A Go server with a route pool cannot send a mapped response to a member without one,
            // so a response to a new inbox on natsd would race with the interest in that inbox.
            let mut members = self.members.range((server.0, 0)..(server.0 + 1, 0));
            let has_natsd = members.any(|(_, member)| member.target != Target::Reference);
            let is_go = self.target(server) == Target::Reference;
            let pool = if is_go && has_natsd { "pool_size: -1" } else { "" };
            text += &format!(
                "cluster {{
                    name: {cluster_name}, listen: '127.0.0.1:{route_port}', authorization {{}}
                    routes: {routes:?}\n{pool}\n{cluster}
                }}\n"
            );
        }
        if *accepts_leaves {
            text += &format!("leafnodes {{ listen: '127.0.0.1:{leaf_port}', authorization {{}} }}");
        }
        text
    }

    /// A server's `server_name`.
    pub fn name((cluster, index): ServerIndex) -> String {
        format!("c{cluster}n{index}")
    }

    /// The name of a cluster and of its gateway.
    pub fn cluster_name(cluster: usize) -> String {
        format!("c{cluster}")
    }

    /// The implementation that a server runs.
    pub fn target(&self, server: ServerIndex) -> Target {
        self.members[&server].target
    }

    /// The address of a server's gateway listener.
    pub fn gateway_address(&self, server: ServerIndex) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.members[&server].gateway_port).into()
    }

    /// The URL at which a leaf node joins `server` as `user`, with the password `p`.
    pub fn leaf_url(&self, server: ServerIndex, user: &str) -> String {
        format!("nats-leaf://{user}:p@127.0.0.1:{}", self.members[&server].leaf_port)
    }

    /// All planned servers.
    pub fn servers(&self) -> Vec<ServerIndex> {
        self.members.keys().copied().collect()
    }

    /// The servers that have been started and not killed.
    pub fn running(&self) -> Vec<ServerIndex> {
        self.members.iter().filter(|(_, it)| it.is_running).map(|(&server, _)| server).collect()
    }

    /// Ends a server with SIGKILL.
    pub fn kill(&mut self, server: ServerIndex) {
        self.member(server).is_running = false;
        self[server].kill();
    }

    /// Kills a server if it still runs, and starts it with the same ports and folder. Does not wait
    /// for its links.
    #[track_caller]
    pub fn restart(&mut self, server: ServerIndex) {
        self.member(server).is_running = true;
        self[server].restart();
    }

    /// Like [`Self::restart`], and the server then runs `target`.
    #[track_caller]
    pub fn restart_as(&mut self, server: ServerIndex, target: Target) {
        self.member(server).target = target;
        self[server].switch_to(target);
        self.restart(server);
    }

    /// The `connection` that the `/gatewayz` of `server` shows to `cluster`, or null.
    pub fn outbound(&self, server: ServerIndex, cluster: usize) -> Value {
        let gatewayz = self[server].get("/gatewayz").json();
        gatewayz["outbound_gateways"][Self::cluster_name(cluster)]["connection"].clone()
    }

    /// The running member of `cluster` to which `server` has its outbound link.
    #[track_caller]
    pub fn dialled(&self, server: ServerIndex, cluster: usize) -> ServerIndex {
        let id = &self.outbound(server, cluster)["name"];
        let has_id = |&other: &ServerIndex| self[other].get("/varz").json()["server_id"] == *id;
        self.running().into_iter().find(has_id).expect("the link leads to a running server")
    }

    /// Waits until each running server has a route to the others in its cluster, and an outbound
    /// link to each other cluster that has a running server.
    #[track_caller]
    pub fn wait_until_linked(&self) {
        let id = |server| (server, self[server].get("/varz").json()["server_id"].clone());
        let ids: BTreeMap<_, _> = self.running().into_iter().map(id).collect();
        let mut missing = None;
        poll(|| {
            missing = ids.keys().find_map(|&server| self.missing_link(server, &ids));
            missing.is_none().then_some(())
        });
        assert_eq!(missing, None, "timed out waiting until all links are open");
    }

    /// Describes a link that `server` lacks. `ids` has the id of each running server.
    fn missing_link(
        &self,
        server: ServerIndex,
        ids: &BTreeMap<ServerIndex, Value>,
    ) -> Option<String> {
        let [routez, gatewayz] = ["/routez", "/gatewayz"].map(|it| self[server].get(it).json());
        let is_linked = |other: ServerIndex| {
            if other.0 == server.0 {
                let mut routes = routez["routes"].as_array().into_iter().flatten();
                return other == server || routes.any(|route| route["remote_id"] == ids[&other]);
            }
            let outbound = &gatewayz["outbound_gateways"][Self::cluster_name(other.0)];
            ids.iter().any(|(at, id)| at.0 == other.0 && outbound["connection"]["name"] == *id)
        };
        let other = ids.keys().find(|&&other| !is_linked(other))?;
        Some(format!("{} does not reach {}", Self::name(server), Self::name(*other)))
    }

    /// [`sync_servers`] for the running servers and `leaves`, in the account of a client without
    /// credentials.
    #[track_caller]
    pub fn sync(&self, leaves: &[&Process]) {
        sync_servers(&self.processes_and(leaves), None);
    }

    /// Like [`Self::sync`], in the account of `user`.
    #[track_caller]
    pub fn sync_as(&self, user: &str, leaves: &[&Process]) {
        sync_servers(&self.processes_and(leaves), Some(user));
    }

    fn processes_and<'a>(&'a self, leaves: &[&'a Process]) -> Vec<&'a Process> {
        self.running().into_iter().map(|it| &self[it]).chain(leaves.iter().copied()).collect()
    }

    fn member(&mut self, server: ServerIndex) -> &mut Member {
        self.members.get_mut(&server).expect("the server is planned")
    }
}

impl Index<ServerIndex> for Supercluster {
    type Output = Process;

    fn index(&self, server: ServerIndex) -> &Process {
        self.members[&server].process.as_ref().expect("the server has been started")
    }
}

impl IndexMut<ServerIndex> for Supercluster {
    fn index_mut(&mut self, server: ServerIndex) -> &mut Process {
        self.member(server).process.as_mut().expect("the server has been started")
    }
}

/// Waits until each of `servers` has handled the subscriptions, unsubscriptions and messages that
/// the others had handled before the call, in the account of `user`, whose password is `p`.
///
/// Sends probes on `sync.>` between each pair. None is in flight when the call returns.
#[track_caller]
pub fn sync_servers(servers: &[&Process], user: Option<&str>) {
    let prefix = format!("sync.{:x}", fastrand::u64(..));
    let log_in =
        |server: &&Process| user.map_or_else(|| server.client(), |it| server.log_in(it, "p"));
    let mut clients: Vec<_> = servers.iter().map(log_in).collect();
    for (index, client) in clients.iter_mut().enumerate() {
        client.subscribe(&format!("{prefix}.{index} sync"));
    }
    let pairs = || (0..servers.len()).flat_map(|from| (0..servers.len()).map(move |to| (from, to)));
    // The first round repeats each probe until one arrives. The second sends one probe behind them.
    for repeats in [true, false] {
        let mut missing: BTreeSet<_> = pairs().collect();
        let mut is_due = true;
        let text = |from: usize| format!("{repeats} {from}");
        poll(|| {
            for &(from, to) in missing.iter().filter(|_| is_due) {
                clients[from].publish(&format!("{prefix}.{to}"), text(from));
            }
            is_due = repeats;
            for (to, client) in clients.iter_mut().enumerate() {
                for probe in client.received() {
                    missing.retain(|&pair| pair.1 != to || text(pair.0) != probe.text());
                }
            }
            missing.is_empty().then_some(())
        });
        assert!(missing.is_empty(), "no probe arrives between these servers: {missing:?}");
    }
}

/// Starts a leaf node that dials one of `urls`, and waits until it is connected. `leafnodes` is
/// more text for that block, such as a `listen` for a chain of leaves.
#[track_caller]
pub fn start_leaf(target: Target, urls: &[String], leafnodes: &str) -> Process {
    let config = format!(
        "http: '127.0.0.1:-1'
        leafnodes {{
            reconnect: '50ms', authorization {{}}
            remotes: [{{ urls: {urls:?}, first_info_timeout: '30s' }}]\n{leafnodes}
        }}"
    );
    let leaf = target.config(config).start();
    eventually("the leaf is connected", || leaf.get("/leafz").json()["leafnodes"] != 0);
    leaf
}
