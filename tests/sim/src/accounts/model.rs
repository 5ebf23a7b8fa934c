//! Computes which subscriptions must receive a message. The model follows the message from cluster
//! to cluster, and does not model the routes within a cluster.
//!
//! - A stream import delivers to the importer's subscribers and leaf connections, but not through
//!   another import of the same cluster.
//! - A service import republishes in the exporter's account. From there, stream imports deliver
//!   only to leaf connections.
//! - A message is never sent straight back to the hub it came from. A leaf with a cluster or server
//!   name receives its own messages back only through an import.
//! - Queue groups with the same name count as one group, up to the next service import.

use std::collections::BTreeMap;

use super::Subscription;
use super::topology::{ClusterAccount, Topology, matches};

/// The possible deliveries of one message.
#[derive(Debug, Clone, Default)]
pub(super) struct Expected {
    pub(super) deliveries: Vec<Delivery>,
    /// Whether the publisher's server has a matching subscription, remote interest or service
    /// import.
    pub(super) has_interest: bool,
}

/// One path by which a message reaches one subscription.
#[derive(Debug, Clone)]
pub(super) struct Delivery {
    pub(super) sid: usize,
    pub(super) subject: String,
    pub(super) queue: Option<&'static str>,
    pub(super) path: Path,
}

/// The state that a message accumulates as it crosses leaf connections and imports.
#[derive(Debug, Clone, Copy)]
pub(super) struct Path {
    /// Whether delivery by this path is required. If false, it is allowed but optional.
    pub(super) is_required: bool,
    pub(super) selection: QueueSelection,
    pub(super) responses: Responses,
    hops: usize,
    /// The value of `selection` when the message last crossed a leaf connection.
    leaf_selection: Option<QueueSelection>,
    /// The value of `leaf_selection` when the message last crossed a service import.
    selection_before_import: Option<QueueSelection>,
    /// The sending and receiving ends of the leaf connection by which the message entered this
    /// cluster.
    entry: Option<(ClusterAccount, ClusterAccount)>,
    /// Whether the message has crossed an import since it entered this cluster.
    passed_import: bool,
}

/// One queue selection: a publish or republish, for which one member of each queue group is picked.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct QueueSelection {
    id: usize,
    /// The maximum number of servers that each pick a member independently.
    pub(super) max_servers: usize,
}

/// Which responses must reach the requester.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Responses {
    /// A stream import has no response mapping, so a response arrives only if another path exists.
    Maybe,
    First,
    All,
}

impl Expected {
    /// The largest number of leaf connections and imports on the path to any one subscription.
    pub(super) fn hops(&self) -> Option<usize> {
        self.deliveries.iter().map(|delivery| delivery.path.hops).max()
    }
}

pub(super) fn expected(
    topology: &Topology,
    subscriptions: &BTreeMap<usize, Subscription>,
    client: usize,
    subject: &str,
) -> Expected {
    let selection = QueueSelection { id: 0, max_servers: 1 };
    let path = Path {
        is_required: true,
        selection,
        responses: Responses::All,
        hops: 0,
        leaf_selection: None,
        selection_before_import: None,
        entry: None,
        passed_import: false,
    };
    let mut walk = Walk { topology, subscriptions, deliveries: Vec::new(), selections: 0 };
    let has_interest = walk.publish(topology.account_of(client), subject, path);
    let mut deliveries = walk.deliveries;
    if topology.has_go_servers {
        tolerate_go_queue_bug(&mut deliveries);
    }
    Expected { deliveries, has_interest }
}

/// Marks as optional the queue deliveries that the Go server drops. If a request arrives over a
/// leaf connection for some queue groups, the Go server delivers to no other groups, even beyond a
/// service import.
fn tolerate_go_queue_bug(deliveries: &mut [Delivery]) {
    let grouped = deliveries.iter().filter(|delivery| delivery.queue.is_some());
    let selections: Vec<_> = grouped.map(|delivery| Some(delivery.path.selection)).collect();
    for Delivery { queue, path, .. } in deliveries {
        path.is_required &= queue.is_none() || !selections.contains(&path.selection_before_import);
    }
}

struct Walk<'a> {
    topology: &'a Topology,
    subscriptions: &'a BTreeMap<usize, Subscription>,
    deliveries: Vec<Delivery>,
    selections: usize,
}

/// The methods that return `bool` return whether they found interest that propagates to the sender.
impl Walk<'_> {
    fn publish(&mut self, location: ClusterAccount, subject: &str, path: Path) -> bool {
        let passed_service_import = path.passed_import;
        let cluster = &self.topology.clusters[location.cluster];
        let mut has_interest =
            self.deliver(location, subject, path) | self.forward_to_all(location, subject, path);
        let mut forwarded = Vec::new();
        let own = cluster.imports.iter().filter(|import| import.from == location.account);
        let crossed = own.filter_map(|import| Some((import, import.apply(subject)?)));
        for (import, subject) in crossed.clone() {
            let next = ClusterAccount { account: import.to, ..location };
            let mut path = Path { hops: path.hops + 1, passed_import: true, ..path };
            if import.is_service {
                self.selections += 1;
                path.selection_before_import = path.leaf_selection;
                path.selection = QueueSelection {
                    id: self.selections,
                    max_servers: self.entry_servers(location, path),
                };
                if !cluster.streams_responses {
                    path.responses = path.responses.min(Responses::First);
                }
                self.publish(next, &subject, path);
                has_interest = true;
                continue;
            }
            path.responses = Responses::Maybe;
            // A message sent over a route carries no mark that it has crossed a service import.
            if !passed_service_import || cluster.servers.len() > 1 {
                let is_required = path.is_required && !passed_service_import;
                has_interest |= self.deliver(next, &subject, Path { is_required, ..path });
            }
            // A leaf connection gets one copy, even if two imports give the same subject.
            if !forwarded.contains(&(next, subject.clone())) {
                // The Go server sends a leaf connection one copy even if the subjects differ.
                let parallel_imports =
                    crossed.clone().filter(|(it, _)| !it.is_service && it.to == import.to);
                path.is_required &= !self.topology.has_go_servers || parallel_imports.count() == 1;
                has_interest |= self.forward_to_all(next, &subject, path);
                forwarded.push((next, subject));
            }
        }
        has_interest
    }

    fn deliver(&mut self, location: ClusterAccount, subject: &str, path: Path) -> bool {
        let before = self.deliveries.len();
        for (&sid, &Subscription { client, ref pattern, queue }) in self.subscriptions {
            if self.topology.account_of(client) == location && matches(pattern, subject) {
                self.deliveries.push(Delivery { sid, subject: subject.into(), queue, path });
            }
        }
        self.deliveries.len() > before
    }

    fn forward_to_all(&mut self, location: ClusterAccount, subject: &str, path: Path) -> bool {
        let mut has_interest = false;
        for next in self.topology.neighbours(location) {
            has_interest |= self.forward(location, next, subject, path);
        }
        has_interest
    }

    fn forward(
        &mut self,
        from: ClusterAccount,
        to: ClusterAccount,
        subject: &str,
        mut path: Path,
    ) -> bool {
        let mut propagates_interest = true;
        if let Some((source, entered)) = path.entry {
            let sender = &self.topology.clusters[source.cluster];
            let is_same_remote = (source, entered) == (to, from);
            let is_blocked = match path.passed_import {
                _ if source.cluster != to.cluster => false,
                _ if to.cluster < from.cluster => true,
                true => is_same_remote && sender.servers.len() == 1,
                false => is_same_remote || sender.has_name(),
            };
            if is_blocked {
                return false;
            }
            // Within the sender's cluster, only the server that sent the message is excluded.
            path.is_required &= !is_same_remote;
            propagates_interest = !self.topology.clusters[from.cluster].isolates;
        }
        if !propagates_interest {
            // The message takes this path only if other interest has brought it to this cluster.
            (path.is_required, path.responses) = (false, Responses::Maybe);
        }
        let path =
            Path { entry: Some((from, to)), passed_import: false, hops: path.hops + 1, ..path };
        let path = Path { leaf_selection: Some(path.selection), ..path };
        let before = self.deliveries.len();
        let has_interest = self.publish(to, subject, path);
        if !has_interest {
            self.deliveries.truncate(before);
        }
        has_interest && propagates_interest
    }

    /// The number of servers at which a message enters a cluster. A hub sends a separate copy to
    /// each member of a leaf cluster.
    fn entry_servers(&self, location: ClusterAccount, path: Path) -> usize {
        let is_from_hub = path.entry.is_some_and(|(source, _)| source.cluster < location.cluster);
        if is_from_hub { self.topology.clusters[location.cluster].servers.len() } else { 1 }
    }
}
