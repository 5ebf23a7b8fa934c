//! A random tree of clusters, and the configuration files of its servers.

use std::fmt;
use std::ops::Range;

use fastrand::Rng;

use super::Listeners;

/// How many accounts each server has.
pub(super) const ACCOUNTS: usize = 3;

/// The first tokens of all subjects, and the prefixes of imports.
const HEADS: [&str; 2] = ["a", "b"];

/// Each cluster but the first is a leaf of an earlier one.
#[derive(Debug)]
pub(super) struct Topology {
    pub(super) clusters: Vec<Cluster>,
    pub(super) has_go_servers: bool,
}

/// Servers with the same accounts. A cluster of one server has no `cluster` block.
#[derive(Debug)]
pub(super) struct Cluster {
    pub(super) servers: Range<usize>,
    has_server_names: bool,
    pub(super) isolates: bool,
    /// Whether the cluster's service exports have `response_type: stream`.
    pub(super) streams_responses: bool,
    remotes: Vec<Remote>,
    pub(super) imports: Vec<Import>,
}

/// One account of one cluster.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct ClusterAccount {
    pub(super) cluster: usize,
    pub(super) account: usize,
}

#[derive(Debug)]
struct Remote {
    account: usize,
    hub: ClusterAccount,
    /// For each member of the leaf cluster, the hub server that it dials.
    dialled: Vec<usize>,
}

/// An import. `from` and `to` are accounts, in the direction in which messages or requests travel.
#[derive(Debug, Clone)]
pub(super) struct Import {
    pub(super) is_service: bool,
    pub(super) from: usize,
    pub(super) to: usize,
    head: &'static str,
    tail: &'static str,
    mapping: Mapping,
}

#[derive(Debug, Clone, Copy)]
enum Mapping {
    None,
    Prefix(&'static str),
    /// Replaces the first token, and swaps two wildcards.
    Head(&'static str),
}

pub(super) fn random_subject(rng: &mut Rng) -> String {
    let tails = ["x", "x", "y", "x.y", "y.x"];
    format!("{}.{}", HEADS[rng.usize(..2)], tails[rng.usize(..tails.len())])
}

pub(super) fn matches(pattern: &str, subject: &str) -> bool {
    let mut tokens = subject.split('.');
    for pattern_token in pattern.split('.') {
        match tokens.next() {
            Some(_) if pattern_token == ">" => return true,
            Some(token) if pattern_token == "*" || pattern_token == token => {}
            _ => return false,
        }
    }
    tokens.next().is_none()
}

impl Import {
    fn random(rng: &mut Rng) -> Self {
        let (is_service, from, head) = (rng.bool(), rng.usize(..ACCOUNTS), HEADS[rng.usize(..2)]);
        Self {
            is_service,
            from,
            to: (from + rng.usize(1..ACCOUNTS)) % ACCOUNTS,
            head: HEADS[rng.usize(..2)],
            tail: ["x", "*", ">", ">", "*.*"][rng.usize(..5)],
            mapping: match rng.u8(..3) {
                0 => Mapping::None,
                1 if !is_service => Mapping::Prefix(head),
                _ => Mapping::Head(head),
            },
        }
    }

    /// The subject after the import's mapping, or `None` if `subject` does not match the import.
    pub(super) fn apply(&self, subject: &str) -> Option<String> {
        let (_, rest) = subject.split_once('.').filter(|_| matches(&self.source(), subject))?;
        Some(match (self.mapping, rest.split_once('.')) {
            (Mapping::None, _) => subject.into(),
            (Mapping::Prefix(prefix), _) => format!("{prefix}.{subject}"),
            (Mapping::Head(head), Some((one, two))) if self.tail == "*.*" => {
                format!("{head}.{two}.{one}")
            }
            (Mapping::Head(head), _) => format!("{head}.{rest}"),
        })
    }

    fn source(&self) -> String {
        format!("{}.{}", self.head, self.tail)
    }

    fn new_head(&self) -> &'static str {
        match self.mapping {
            Mapping::None => self.head,
            Mapping::Prefix(head) | Mapping::Head(head) => head,
        }
    }

    fn importer(&self) -> usize {
        if self.is_service { self.from } else { self.to }
    }

    /// Whether a server would reject a configuration with both imports.
    fn conflicts_with(&self, other: &Self) -> bool {
        (self.is_service, self.from, self.source())
            == (other.is_service, other.from, other.source())
            && (self.is_service || self.to == other.to)
    }

    fn leads_to_account(&self, account: usize, others: &[Self]) -> bool {
        let mut next =
            others.iter().filter(|it| (it.is_service, it.from) == (self.is_service, self.to));
        self.to == account || next.any(|it| it.leads_to_account(account, others))
    }

    fn config(&self, cluster: usize) -> String {
        let (kind, exporter, exported, local) = match self.is_service {
            true => ("service", self.to, self.new_head(), self.head),
            false => ("stream", self.from, self.head, self.new_head()),
        };
        let mapping = match (self.mapping, self.tail) {
            (Mapping::None, _) => String::new(),
            (Mapping::Prefix(prefix), _) => format!(", prefix: {prefix}"),
            (Mapping::Head(_), "*") => format!(", to: '{local}.$1'"),
            (Mapping::Head(_), "*.*") => format!(", to: '{local}.$2.$1'"),
            (Mapping::Head(_), tail) => format!(", to: '{local}.{tail}'"),
        };
        let (account, tail) = (account_name(cluster, exporter), self.tail);
        format!("{{ {kind}: {{ account: {account}, subject: '{exported}.{tail}' }}{mapping} }}")
    }
}

impl Cluster {
    /// Whether the cluster's leaves and hubs are sent a name that identifies it.
    pub(super) fn has_name(&self) -> bool {
        self.servers.len() > 1 || (self.has_server_names && !self.remotes.is_empty())
    }
}

impl Topology {
    pub(super) fn random(rng: &mut Rng, has_go_servers: bool) -> Self {
        let mut topology = Self { clusters: Vec::new(), has_go_servers };
        for number in 0..rng.usize(1..=4) {
            let first = topology.servers();
            let servers = first..first + [1, 1, 2, 2, 3][rng.usize(..5)];
            let remotes = match number {
                0 => Vec::new(),
                _ => topology.random_remotes(rng.usize(..number), servers.len(), rng),
            };
            topology.clusters.push(Cluster {
                servers,
                has_server_names: rng.bool(),
                isolates: rng.u8(..6) == 0,
                streams_responses: rng.bool(),
                remotes,
                imports: Vec::new(),
            });
        }
        (0..topology.clusters.len()).for_each(|cluster| topology.add_imports(cluster, rng));
        topology
    }

    fn random_remotes(&self, cluster: usize, members: usize, rng: &mut Rng) -> Vec<Remote> {
        let (always_bound, mut remotes) = (rng.usize(..ACCOUNTS), Vec::new());
        for account in 0..ACCOUNTS {
            if account == always_bound || rng.bool() {
                // Sometimes two accounts of a leaf bind to the same account of the hub.
                let hub_account = if rng.u8(..6) == 0 { rng.usize(..ACCOUNTS) } else { account };
                let hubs = &self.clusters[cluster].servers;
                let dialled = (0..members).map(|_| rng.usize(hubs.clone())).collect();
                remotes.push(Remote {
                    account,
                    hub: ClusterAccount { cluster, account: hub_account },
                    dialled,
                });
            }
        }
        remotes
    }

    pub(super) fn change_imports(&mut self, rng: &mut Rng) -> Vec<usize> {
        let cluster = rng.usize(..self.clusters.len());
        self.clusters[cluster].imports.retain(|_| rng.bool());
        self.add_imports(cluster, rng);
        self.clusters[cluster].servers.clone().collect()
    }

    fn add_imports(&mut self, cluster: usize, rng: &mut Rng) {
        for _ in 0..rng.usize(..6) {
            // Sometimes copy an import of the root cluster, as hubs and leaves often share account
            // settings.
            let first = rng.choice(&self.clusters[0].imports).filter(|_| rng.u8(..4) == 0);
            let import = first.cloned().unwrap_or_else(|| Import::random(rng));
            let others = &self.clusters[cluster].imports;
            // The Go server rejects some import cycles between accounts even if no subject can
            // loop.
            if others.iter().any(|other| other.conflicts_with(&import))
                || (self.has_go_servers && import.leads_to_account(import.from, others))
            {
                continue;
            }
            self.clusters[cluster].imports.push(import.clone());
            let start = (self.root(ClusterAccount { cluster, account: import.from }), import.head);
            if self.leads_to(start, cluster, &import) {
                self.clusters[cluster].imports.pop();
            }
        }
    }

    /// Whether a message might get from `import` to `goal`, a root account and a first token. If
    /// `goal` is the import's own source, the imports form a cycle, which the model does not
    /// support.
    fn leads_to(&self, goal: (ClusterAccount, &str), cluster: usize, import: &Import) -> bool {
        let reached =
            (self.root(ClusterAccount { cluster, account: import.to }), import.new_head());
        reached == goal
            || self.clusters.iter().enumerate().any(|(cluster, Cluster { imports, .. })| {
                imports.iter().any(|next| {
                    (self.root(ClusterAccount { cluster, account: next.from }), next.head)
                        == reached
                        && self.leads_to(goal, cluster, next)
                })
            })
    }

    /// The account nearest the root of the tree that leaf connections bind to `location`.
    fn root(&self, location: ClusterAccount) -> ClusterAccount {
        self.hub_of(location).map_or(location, |hub| self.root(hub))
    }

    fn hub_of(&self, location: ClusterAccount) -> Option<ClusterAccount> {
        let mut remotes = self.clusters[location.cluster].remotes.iter();
        remotes.find(|remote| remote.account == location.account).map(|remote| remote.hub)
    }

    /// The accounts that are one leaf connection away from `location`, in either direction.
    pub(super) fn neighbours(&self, location: ClusterAccount) -> Vec<ClusterAccount> {
        let all = (0..self.clusters.len()).flat_map(|cluster| {
            (0..ACCOUNTS).map(move |account| ClusterAccount { cluster, account })
        });
        all.filter(|&other| self.hub_of(other) == Some(location))
            .chain(self.hub_of(location))
            .collect()
    }

    pub(super) fn servers(&self) -> usize {
        self.clusters.last().map_or(0, |cluster| cluster.servers.end)
    }

    pub(super) fn account_of(&self, client: usize) -> ClusterAccount {
        ClusterAccount { cluster: self.cluster_of(client / ACCOUNTS), account: client % ACCOUNTS }
    }

    fn cluster_of(&self, server: usize) -> usize {
        let found = self.clusters.iter().position(|cluster| cluster.servers.contains(&server));
        found.expect("the server exists")
    }

    pub(super) fn config(&self, server: usize, listeners: &[Listeners]) -> String {
        let number = self.cluster_of(server);
        let cluster = &self.clusters[number];
        let mut text = String::new();
        if cluster.has_server_names {
            text += &format!("server_name: s{server}\n");
        }
        if cluster.servers.len() > 1 {
            let (own, seed) = (listeners[server].routes, listeners[cluster.servers.start].routes);
            text += &format!(
                "cluster {{ name: c{number}, listen: '{own}', routes: ['nats://{seed}'] }}\n"
            );
        }
        text += "accounts {\n";
        for account in 0..ACCOUNTS {
            let own = cluster.imports.iter().filter(|import| import.importer() == account);
            text += &format!(
                "{} {{ users: [{{ user: u{account}, password: p }}]
                   exports: [{{ stream: '>' }}, {{ service: '>', response_type: {} }}]
                   imports: [{}] }}\n",
                account_name(number, account),
                if cluster.streams_responses { "stream" } else { "singleton" },
                own.map(|import| import.config(number)).collect::<Vec<_>>().join(", "),
            );
        }
        let remotes = cluster.remotes.iter().map(|Remote { account, hub, dialled }| {
            let address = listeners[dialled[server - cluster.servers.start]].leaves;
            let (user, account) = (hub.account, account_name(number, *account));
            format!("{{ url: 'nats://u{user}:p@{address}', account: {account} }}")
        });
        text + &format!(
            "}}\nleafnodes {{ listen: '{}', {}remotes: [{}] }}\n",
            listeners[server].leaves,
            if cluster.isolates { "isolate: true, " } else { "" },
            remotes.collect::<Vec<_>>().join(", "),
        )
    }
}

/// Account names differ between clusters, because routing must not depend on equal names.
fn account_name(cluster: usize, account: usize) -> String {
    format!("C{cluster}A{account}")
}

impl fmt::Display for Topology {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (number, cluster) in self.clusters.iter().enumerate() {
            let (servers, isolates) = (&cluster.servers, cluster.isolates);
            let named = cluster.has_name();
            writeln!(
                f,
                "cluster {number}: servers {servers:?}, named {named}, isolate {isolates}"
            )?;
            for Remote { account, hub, dialled } in &cluster.remotes {
                writeln!(f, "  account {account} joins {} at servers {dialled:?}", hub.account)?;
            }
            for import in &cluster.imports {
                let Import { from, to, mapping, .. } = import;
                let kind = if import.is_service { "requests" } else { "messages" };
                writeln!(f, "  {kind} on {} go from {from} to {to}, {mapping:?}", import.source())?;
            }
        }
        Ok(())
    }
}
