//! The open gateway connections.
//!
//! This server dials one member of each other cluster. It sends messages only on those outbound
//! links, and receives the cluster's interest on them. On the inbound links, which other clusters'
//! members dial, it receives messages and sends the interest of its own cluster.

use alloc::vec::Vec;

use super::peer::PeerState;
use super::subscription::Subscription;
use super::{Matches, Peer, Publisher, Relation, Router};
use crate::output::Frame;
use crate::types::ConnectionId;

/// The open gateway links, in the order in which they opened.
#[derive(Debug, Default)]
pub(super) struct GatewayLinks {
    pub(super) outbound: Vec<ConnectionId>,
    pub(super) inbound: Vec<ConnectionId>,
}

impl GatewayLinks {
    pub(super) fn remove(&mut self, id: ConnectionId) {
        self.outbound.retain(|&other| other != id);
        self.inbound.retain(|&other| other != id);
    }
}

impl Peer {
    /// For an open gateway link: the name of the remote cluster.
    pub(crate) fn gateway_name(&self) -> Option<&str> {
        self.remote.as_ref()?.gateway.as_deref()
    }
}

impl Router {
    /// The open gateway links that this server dialled.
    pub(crate) fn outbound_gateways(&self) -> impl Iterator<Item = &Peer> {
        self.open_links.gateways.outbound.iter().map(|&id| self.peer(id))
    }

    /// The open gateway links that this server accepted.
    pub(crate) fn inbound_gateways(&self) -> impl Iterator<Item = &Peer> {
        self.open_links.gateways.inbound.iter().map(|&id| self.peer(id))
    }
}

impl Publisher<'_> {
    /// Whether this server is the member of its cluster that forwards `frame`, which came from a
    /// hub, to the gateway of `subscription`.
    ///
    /// A hub sends a message to each member that has interest. So that the message crosses once, it
    /// is forwarded by the member with the least name among those that surely have it.
    #[cold]
    pub(super) fn forwards_for_hub(&self, subscription: &Subscription, frame: &Frame<'_>) -> bool {
        let router = self.router;
        let precedes = |link: &Peer| {
            link.state == PeerState::Open
                && link.remote.as_ref().is_some_and(|it| {
                    matches!(it.relation, Relation::Route) && *it.name < *router.name()
                })
        };
        let routes = &router.open_links.routes;
        // Every member has interest in the subjects of its service imports and mappings.
        let is_mapped = self.ingress.is_some_and(|ingress| ingress.queues.is_none());
        if routes.is_empty() || is_mapped || !self.import_hops.is_empty() {
            return !routes.iter().any(|&id| precedes(router.peer(id)));
        }
        // The hub has picked this member alone for a queue group.
        if subscription.queue().is_some() {
            return true;
        }
        let matches = Matches::of(&router.accounts[subscription.account], frame.routing_subject());
        let remote = matches.remote.iter().copied().flatten().copied();
        let mut plain = matches.plain().chain(remote).map(|key| &router.subscriptions[key]);
        let mut has_own = false;
        let is_preceded = plain.any(|it| {
            has_own |= router.is_propagated_to(router.peer(routes[0]), it);
            router.peers.get(it.owner.get()).is_some_and(precedes)
        });
        has_own && !is_preceded
    }
}
