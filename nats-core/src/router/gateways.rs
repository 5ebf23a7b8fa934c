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

impl<'a> Publisher<'a> {
    /// Whether this server is the member of its cluster that forwards `frame`, which came from a
    /// hub, to the gateway of `subscription`.
    ///
    /// A hub sends a message to each member that has interest. So that the message crosses once, it
    /// is forwarded by the member with the least name among those that surely have it.
    #[cold]
    pub(super) fn forwards_for_hub(&self, subscription: &Subscription, frame: &Frame<'_>) -> bool {
        let router = self.router;
        let Some(&any_route) = router.open_links.routes.first() else { return true };
        let member_name = |link: &'a Peer| {
            let remote = link.remote.as_ref().filter(|_| link.state == PeerState::Open)?;
            matches!(remote.relation, Relation::Route).then_some(&*remote.name)
        };
        let member_of = |it: &Subscription| member_name(router.peers.get(it.owner.get())?);
        let is_first = |other: Option<&str>| other.is_none_or(|name| router.name() <= name);
        let matches = Matches::of(&router.accounts[subscription.account], frame.routing_subject());

        // Every member has interest in the subjects of its service imports and mappings, so every
        // member has such a message. One that has the queue group serves it.
        let is_mapped = self.ingress.is_some_and(|ingress| ingress.queues.is_none());
        if is_mapped || !self.import_hops.is_empty() {
            let name = subscription.queue().map(|queue| &**queue);
            let group = matches.queues.iter().filter(|group| Some(group.name) == name);
            let mut members = group.flat_map(|group| group.remote);
            return members.all(|&key| member_of(&router.subscriptions[key]).is_none())
                && router
                    .open_links
                    .routes
                    .iter()
                    .all(|&id| is_first(member_name(router.peer(id))));
        }
        // The hub has picked this member alone for a queue group.
        if subscription.queue().is_some() {
            return true;
        }
        let remote = matches.remote.iter().copied().flatten().copied();
        let (mut plain, mut has_own) = (matches.plain().chain(remote), false);
        let is_first_with_interest = plain.all(|key| {
            let other = &router.subscriptions[key];
            has_own |= router.is_propagated_to(router.peer(any_route), other);
            is_first(member_of(other))
        });
        is_first_with_interest && has_own
    }
}
