//! Who must get a message. The model follows it from cluster to cluster, and knows no routes.
//!
//! - A stream import feeds the importer's subscribers and leaf connections, but no further import
//!   of the same cluster.
//! - A service import publishes anew in the exporter's account. From there, stream imports feed
//!   only leaf connections.
//! - Nothing goes straight back to a hub. A leaf that has a name gets its own messages back only
//!   through an import.
//! - Queue groups of one name are one group, up to the next service import.

use std::collections::BTreeMap;

use super::Subscription;
use super::topology::{Place, Topology, matches};

/// All that may come of one message.
#[derive(Debug, Clone, Default)]
pub(super) struct Outcome {
    pub(super) deliveries: Vec<Delivery>,
    /// Whether the publisher's server knows of a subscriber or a service import for it.
    pub(super) has_interest: bool,
}

/// One way by which a message reaches one subscription.
#[derive(Debug, Clone)]
pub(super) struct Delivery {
    pub(super) sid: usize,
    pub(super) subject: String,
    pub(super) queue: Option<&'static str>,
    pub(super) path: Path,
}

/// What a message has been through.
#[derive(Debug, Clone, Copy)]
pub(super) struct Path {
    /// If not, the message may or may not come this way.
    pub(super) is_certain: bool,
    pub(super) choice: Choice,
    pub(super) answers: Answers,
    hops: usize,
    /// The choice that it was part of on the last leaf connection.
    linked_choice: Option<Choice>,
    /// What that was when it crossed the last service import.
    choice_before_import: Option<Choice>,
    /// The other end of the leaf connection by which it entered this cluster, and this end.
    entry: Option<(Place, Place)>,
    /// Whether it has crossed an import since then.
    is_imported: bool,
}

/// A publication for which one member of each queue group is chosen.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Choice {
    id: usize,
    /// The most servers that each choose for themselves.
    pub(super) times: usize,
}

/// Which answers get back to the requester.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Answers {
    /// A stream import has no way back, so an answer arrives only if some other way exists.
    Maybe,
    First,
    All,
}

impl Outcome {
    /// The most links and imports on the way to one subscription.
    pub(super) fn hops(&self) -> Option<usize> {
        self.deliveries.iter().map(|delivery| delivery.path.hops).max()
    }
}

pub(super) fn outcome(
    topology: &Topology,
    subscriptions: &BTreeMap<usize, Subscription>,
    client: usize,
    subject: &str,
) -> Outcome {
    let choice = Choice { id: 0, times: 1 };
    let path = Path {
        is_certain: true,
        choice,
        answers: Answers::All,
        hops: 0,
        linked_choice: None,
        choice_before_import: None,
        entry: None,
        is_imported: false,
    };
    let mut walk = Walk { topology, subscriptions, deliveries: Vec::new(), choices: 0 };
    let has_interest = walk.publish(topology.place_of(client), subject, path);
    let mut deliveries = walk.deliveries;
    if topology.has_go_servers {
        excuse_imported_groups(&mut deliveries);
    }
    Outcome { deliveries, has_interest }
}

/// If a request comes over a leaf connection for some queue groups, the Go server serves no other
/// groups, even beyond a service import.
fn excuse_imported_groups(deliveries: &mut [Delivery]) {
    let grouped = deliveries.iter().filter(|delivery| delivery.queue.is_some());
    let choices: Vec<_> = grouped.map(|delivery| Some(delivery.path.choice)).collect();
    for Delivery { queue, path, .. } in deliveries {
        path.is_certain &= queue.is_none() || !choices.contains(&path.choice_before_import);
    }
}

struct Walk<'a> {
    topology: &'a Topology,
    subscriptions: &'a BTreeMap<usize, Subscription>,
    deliveries: Vec<Delivery>,
    choices: usize,
}

/// Each method returns whether it found interest that the sender is told of.
impl Walk<'_> {
    fn publish(&mut self, place: Place, subject: &str, path: Path) -> bool {
        let has_crossed_service = path.is_imported;
        let cluster = &self.topology.clusters[place.cluster];
        let mut has_interest =
            self.deliver(place, subject, path) | self.forward_to_all(place, subject, path);
        let mut forwarded = Vec::new();
        let own = cluster.imports.iter().filter(|import| import.from == place.account);
        let crossed = own.filter_map(|import| Some((import, import.apply(subject)?)));
        for (import, subject) in crossed.clone() {
            let next = Place { account: import.to, ..place };
            let mut path = Path { hops: path.hops + 1, is_imported: true, ..path };
            if import.is_service {
                self.choices += 1;
                path.choice_before_import = path.linked_choice;
                path.choice = Choice { id: self.choices, times: self.entries(place, path) };
                if !cluster.streams_answers {
                    path.answers = path.answers.min(Answers::First);
                }
                self.publish(next, &subject, path);
                has_interest = true;
                continue;
            }
            path.answers = Answers::Maybe;
            // A route does not say that a message has crossed a service import.
            if !has_crossed_service || cluster.servers.len() > 1 {
                let is_certain = path.is_certain && !has_crossed_service;
                has_interest |= self.deliver(next, &subject, Path { is_certain, ..path });
            }
            // A link gets one copy, even if two imports give the same subject.
            if !forwarded.contains(&(next, subject.clone())) {
                // The Go server sends it one copy even if the subjects differ.
                let rivals = crossed.clone().filter(|(it, _)| !it.is_service && it.to == import.to);
                path.is_certain &= !self.topology.has_go_servers || rivals.count() == 1;
                has_interest |= self.forward_to_all(next, &subject, path);
                forwarded.push((next, subject));
            }
        }
        has_interest
    }

    fn deliver(&mut self, place: Place, subject: &str, path: Path) -> bool {
        let before = self.deliveries.len();
        for (&sid, &Subscription { client, ref pattern, queue }) in self.subscriptions {
            if self.topology.place_of(client) == place && matches(pattern, subject) {
                self.deliveries.push(Delivery { sid, subject: subject.into(), queue, path });
            }
        }
        self.deliveries.len() > before
    }

    fn forward_to_all(&mut self, place: Place, subject: &str, path: Path) -> bool {
        let mut has_interest = false;
        for next in self.topology.neighbours(place) {
            has_interest |= self.forward(place, next, subject, path);
        }
        has_interest
    }

    fn forward(&mut self, from: Place, to: Place, subject: &str, mut path: Path) -> bool {
        let mut is_told = true;
        if let Some((source, entered)) = path.entry {
            let sender = &self.topology.clusters[source.cluster];
            let is_same_remote = (source, entered) == (to, from);
            let is_stopped = match path.is_imported {
                _ if source.cluster != to.cluster => false,
                _ if to.cluster < from.cluster => true,
                true => is_same_remote && sender.servers.len() == 1,
                false => is_same_remote || sender.has_name(),
            };
            if is_stopped {
                return false;
            }
            // Of the sender's cluster, only the server that sent it is left out.
            path.is_certain &= !is_same_remote;
            is_told = !self.topology.clusters[from.cluster].isolates;
        }
        if !is_told {
            // The message comes this way only if other interest has brought it to this cluster.
            (path.is_certain, path.answers) = (false, Answers::Maybe);
        }
        let path =
            Path { entry: Some((from, to)), is_imported: false, hops: path.hops + 1, ..path };
        let path = Path { linked_choice: Some(path.choice), ..path };
        let before = self.deliveries.len();
        let has_interest = self.publish(to, subject, path);
        if !has_interest {
            self.deliveries.truncate(before);
        }
        has_interest && is_told
    }

    /// At how many servers a message enters a cluster. A hub sends it to each member by itself.
    fn entries(&self, place: Place, path: Path) -> usize {
        let is_from_hub = path.entry.is_some_and(|(source, _)| source.cluster < place.cluster);
        if is_from_hub { self.topology.clusters[place.cluster].servers.len() } else { 1 }
    }
}
