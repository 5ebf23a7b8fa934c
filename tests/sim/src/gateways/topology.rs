//! A random supercluster with leaves and imports, and the configuration files of its servers.

use std::fmt;
use std::net::IpAddr;
use std::ops::Range;

use fastrand::Rng;
use nats_core::subject;

/// How many accounts the supercluster has, besides the system account.
pub(super) const ACCOUNTS: usize = 3;

pub(super) const GATEWAY_PORT: u16 = 7222;

/// The subjects on which clients publish.
pub(super) const SUBJECTS: [&str; 4] = ["a.x", "a.y", "b.x", "b.y"];

#[derive(Debug)]
pub(super) struct Topology {
    /// The clusters that have gateways, and then the clusters of leaves.
    pub(super) clusters: Vec<Cluster>,
    pub(super) imports: Vec<Import>,
    has_system_account: bool,
}

/// A cluster of one server has no `cluster` block.
#[derive(Debug)]
pub(super) struct Cluster {
    pub(super) servers: Range<usize>,
    pub(super) role: Role,
}

#[derive(Debug)]
pub(super) enum Role {
    /// A part of the supercluster, whose `gateways` list has these servers. Gossip supplies the
    /// rest.
    Gateway { listed: Vec<usize> },
    /// Leaf nodes in one account. `hubs` has, for each member, the servers that it may dial.
    Leaf { account: usize, hubs: Vec<Vec<usize>> },
}

/// Messages on `pattern` in the account `from` also appear in the account `to`, with `prefix`
/// before their subject. No import matches the subjects of another.
#[derive(Debug)]
pub(super) struct Import {
    is_service: bool,
    from: usize,
    to: usize,
    pattern: &'static str,
    prefix: String,
}

/// An account and a subject on which a message appears.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Appearance {
    pub(super) account: usize,
    pub(super) subject: String,
    /// Whether a service import has published the message again. That copy crosses gateways and
    /// picks queue members independently of the original.
    pub(super) is_republished: bool,
    /// False after a stream import, which has no path for a response.
    pub(super) can_respond: bool,
}

impl Topology {
    pub(super) fn random(rng: &mut Rng) -> Self {
        let mut topology =
            Self { clusters: Vec::new(), imports: Vec::new(), has_system_account: rng.bool() };
        // The work grows with the square of the size, so most superclusters are small.
        for _ in 0..[2, 2, 2, 3, 3, 3, 4, 5][rng.usize(..8)] {
            topology.add([1, 1, 2, 2, 3][rng.usize(..5)], Role::Gateway { listed: Vec::new() });
        }
        topology.list_gateways(rng);
        for _ in 0..rng.usize(..=4) {
            topology.add_leaves(rng);
        }
        topology.change_imports(rng);
        topology
    }

    fn add(&mut self, size: usize, role: Role) {
        let first = self.servers();
        self.clusters.push(Cluster { servers: first..first + size, role });
    }

    /// Either each cluster lists every server, or one earlier cluster, or one server of that.
    fn list_gateways(&mut self, rng: &mut Rng) {
        let (shape, all) = (rng.u8(..3), 0..self.servers());
        for number in 0..self.clusters.len() {
            let earlier = self.clusters[rng.usize(..number.max(1))].servers.clone();
            let listed = match shape {
                0 => all.clone().collect(),
                1 => earlier.collect(),
                _ => vec![rng.usize(earlier)],
            };
            self.clusters[number].role = Role::Gateway { listed };
        }
    }

    fn add_leaves(&mut self, rng: &mut Rng) {
        let last = self.clusters.len() - 1;
        let parent = &self.clusters[if rng.u8(..3) == 0 { last } else { rng.usize(..=last) }];
        let account = match parent.role {
            Role::Leaf { account, .. } => account,
            Role::Gateway { .. } => random_account(rng),
        };
        let hubs: Vec<_> = match rng.u8(..5) {
            0 if matches!(parent.role, Role::Gateway { .. }) => {
                let gateways = (0..self.servers()).filter(|&it| self.leaf_account(it).is_none());
                vec![rng.choose_multiple(gateways, 3)]
            }
            1 => (0..2).map(|_| vec![rng.usize(parent.servers.clone())]).collect(),
            _ => vec![vec![rng.usize(parent.servers.clone())]],
        };
        self.add(hubs.len(), Role::Leaf { account, hubs });
        // A server with gateways and leaves must name its system account.
        self.has_system_account = true;
    }

    /// Removes about half of the imports, and adds some.
    pub(super) fn change_imports(&mut self, rng: &mut Rng) {
        self.imports.retain(|_| rng.bool());
        for _ in 0..rng.usize(..=4) {
            self.add_import(rng);
        }
    }

    fn add_import(&mut self, rng: &mut Rng) {
        let is_free = |prefix: &String| self.imports.iter().all(|it| it.prefix != *prefix);
        let prefix = (0..).map(|number| format!("i{number}")).find(is_free).expect("one is free");
        let (from, to) = (random_account(rng), random_account(rng));
        let has_service = self.imports.iter().any(|it| it.is_service && it.from == from);
        let is_service = !has_service && rng.bool();
        let pattern = ["a.x", "a.*", "b.>"][rng.usize(..3)];
        let to = if to == from { (to + 1) % ACCOUNTS } else { to };
        if !self.imports.iter().any(|it| (it.from, it.to, it.pattern) == (from, to, pattern)) {
            self.imports.push(Import { is_service, from, to, pattern, prefix });
        }
    }

    pub(super) fn servers(&self) -> usize {
        self.clusters.last().map_or(0, |cluster| cluster.servers.end)
    }

    pub(super) fn cluster_of(&self, server: usize) -> usize {
        let found = self.clusters.iter().position(|cluster| cluster.servers.contains(&server));
        found.expect("the server exists")
    }

    /// The only account that a leaf has, or `None` for a server with gateways.
    pub(super) fn leaf_account(&self, server: usize) -> Option<usize> {
        match self.clusters[self.cluster_of(server)].role {
            Role::Gateway { .. } => None,
            Role::Leaf { account, .. } => Some(account),
        }
    }

    /// The servers that a leaf may dial. Empty for a server with gateways.
    pub(super) fn hubs(&self, server: usize) -> &[usize] {
        let cluster = &self.clusters[self.cluster_of(server)];
        match &cluster.role {
            Role::Gateway { .. } => &[],
            Role::Leaf { hubs, .. } => &hubs[server - cluster.servers.start],
        }
    }

    /// The leaf that joins `server` to the supercluster, or `server` itself if it has gateways.
    pub(super) fn top_leaf(&self, server: usize) -> usize {
        match self.hubs(server) {
            [hub, ..] if self.leaf_account(*hub).is_some() => self.top_leaf(*hub),
            _ => server,
        }
    }

    /// Whether `server` is, or is behind, a leaf that has a choice of hubs.
    pub(super) fn can_move(&self, server: usize) -> bool {
        self.hubs(self.top_leaf(server)).len() > 1
    }

    /// How many routes, gateway links and leaf connections are open when nothing fails.
    pub(super) fn links(&self) -> usize {
        let is_gateway = |cluster: &&Cluster| matches!(cluster.role, Role::Gateway { .. });
        let other_gateways = self.clusters.iter().filter(is_gateway).count() - 1;
        let links = |cluster: &Cluster| {
            let size = cluster.servers.len();
            size * (size - 1) / 2 + size * if is_gateway(&cluster) { other_gateways } else { 1 }
        };
        self.clusters.iter().map(links).sum()
    }

    /// Where a message appears that is published in `account` on `subject`.
    pub(super) fn appearances(&self, account: usize, subject: &str) -> Vec<Appearance> {
        let original = Appearance {
            account,
            subject: subject.into(),
            is_republished: false,
            can_respond: true,
        };
        let applies = |import: &&Import| import.from == account && matches(import.pattern, subject);
        let imported = self.imports.iter().filter(applies).map(|import| Appearance {
            account: import.to,
            subject: format!("{}.{subject}", import.prefix),
            is_republished: import.is_service,
            can_respond: import.is_service,
        });
        [original].into_iter().chain(imported).collect()
    }

    /// The configuration file of `server`. `ips` has the address of each server.
    pub(super) fn config(&self, server: usize, ips: &[IpAddr]) -> String {
        const TIMEOUT: &str = "authorization { timeout: 20 }";
        let (number, ip) = (self.cluster_of(server), ips[server]);
        let Cluster { servers, role } = &self.clusters[number];
        let mut text = format!("server_name: s{server}, ping_interval: '5s', {TIMEOUT}\n");
        if servers.len() > 1 {
            let seed = ips[servers.start];
            text += &format!(
                "cluster {{
                    name: c{number}, listen: '{ip}:6222', routes: ['nats://{seed}:6222'], {TIMEOUT}
                }}\n"
            );
        }
        let listener = format!("listen: '{ip}:7422', no_advertise: true, {TIMEOUT}");
        match role {
            Role::Gateway { listed } => {
                let remotes = self.gateway_list(listed, ips);
                text += &format!(
                    "gateway {{
                        name: c{number}, listen: '{ip}:{GATEWAY_PORT}', {TIMEOUT}
                        gateways: [{remotes}]
                    }}
                    accounts {{\n{}}}\n",
                    self.accounts(),
                );
                if self.has_system_account {
                    text + &format!("system_account: SYS\nleafnodes {{ {listener} }}")
                } else {
                    text + "no_sys_acc: true"
                }
            }
            Role::Leaf { account, .. } => {
                let url = |&hub: &usize| format!("nats://u{account}:p@{}:7422", ips[hub]);
                let urls: Vec<_> = self.hubs(server).iter().map(url).collect();
                text + &format!(
                    "no_sys_acc: true
                    leafnodes {{ {listener}, remotes: [{{ urls: {urls:?}, first_info_timeout: '5s' }}] }}"
                )
            }
        }
    }

    fn gateway_list(&self, listed: &[usize], ips: &[IpAddr]) -> String {
        let entry = |servers: &[usize]| {
            let url = |&server: &usize| format!("nats://{}:{GATEWAY_PORT}", ips[server]);
            let urls: Vec<_> = servers.iter().map(url).collect();
            format!("{{ name: c{}, urls: {urls:?} }}\n", self.cluster_of(servers[0]))
        };
        listed.chunk_by(|&a, &b| self.cluster_of(a) == self.cluster_of(b)).map(entry).collect()
    }

    fn accounts(&self) -> String {
        let account = |account| {
            let imports: String = self.imports.iter().filter_map(|it| it.config(account)).collect();
            format!(
                "A{account} {{
                    users: [{{ user: u{account}, password: p }}]
                    exports: [{{ stream: '>' }}, {{ service: '>', response_type: stream }}]
                    imports: [{imports}]
                }}\n"
            )
        };
        (0..ACCOUNTS).map(account).collect::<String>() + "SYS {}\n"
    }
}

impl Import {
    /// The entry in the `imports` of `account`, if that is the importer.
    fn config(&self, account: usize) -> Option<String> {
        let Self { from, to, pattern, prefix, .. } = self;
        if self.is_service {
            let service = format!("account: A{to}, subject: '{prefix}.{pattern}'");
            (account == *from).then(|| format!("{{ service: {{ {service} }}, to: '{pattern}' }}\n"))
        } else {
            let stream = format!("account: A{from}, subject: '{pattern}'");
            (account == *to).then(|| format!("{{ stream: {{ {stream} }}, prefix: {prefix} }}\n"))
        }
    }
}

/// Favours the first account, so that publishers, subscribers and leaves often share one.
pub(super) fn random_account(rng: &mut Rng) -> usize {
    if rng.bool() { 0 } else { rng.usize(..ACCOUNTS) }
}

pub(super) fn matches(pattern: &str, subject: &str) -> bool {
    subject::matches(pattern.as_bytes(), subject.as_bytes())
}

impl fmt::Display for Topology {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (number, cluster) in self.clusters.iter().enumerate() {
            writeln!(f, "c{number}: {cluster:?}")?;
        }
        self.imports.iter().try_for_each(|import| writeln!(f, "{import:?}"))
    }
}
