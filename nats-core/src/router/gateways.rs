//! The open gateway connections.
//!
//! This server dials one member of each other cluster. It sends messages only on those outbound
//! links, and receives the cluster's interest on them. On the inbound links, which other clusters'
//! members dial, it receives messages and sends the interest of its own cluster.

use alloc::vec::Vec;

use super::subscription::Subscription;
use super::{Matches, Peer, Relation, Router};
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

    /// The open link on which this server sends messages to the cluster `name`.
    pub(crate) fn outbound_gateway(&self, name: &str) -> Option<&Peer> {
        self.outbound_gateways().find(|link| link.gateway_name() == Some(name))
    }

    /// Whether another member of this cluster forwards `frame`, which came from a hub, to the gateway
    /// of `subscription`.
    ///
    /// A hub sends a message to each member that has a subscriber. So that the message crosses once,
    /// only the member with the least name forwards it. A queue group is sent to one member anyway.
    #[cold]
    pub(super) fn leaves_hub_message_to_route(
        &self,
        subscription: &Subscription,
        frame: &Frame<'_>,
    ) -> bool {
        if subscription.queue().is_some() {
            return false;
        }
        let matches = Matches::of(&self.accounts[subscription.account], frame.routing_subject());
        matches.remote.iter().copied().flatten().any(|&key| {
            let owner = self.peers[self.subscriptions[key].owner.get()].remote.as_ref();
            !self.is_owner_closing(key)
                && owner.is_some_and(|it| {
                    matches!(it.relation, Relation::Route) && *it.name < *self.name()
                })
        })
    }
}
