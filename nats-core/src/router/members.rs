//! The routes to the other members of a JetStream cluster, and the data that members exchange.

use alloc::collections::BTreeSet;
use alloc::string::String;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use super::peer::PeerState;
use super::{Peer, Router};
use crate::output::{self, Inbound, Outbox, Signals};
use crate::protocol::LinkOp;
use crate::types::ConnectionId;

/// This server's part in a JetStream cluster.
#[derive(Debug, Default)]
pub(super) struct Membership {
    /// JetStream's internal client, if this server is a member.
    client: Option<ConnectionId>,
    have_routes_answered: AtomicBool,
    is_isolated: bool,
    /// The names of the accounts whose streams other members should lead.
    migrating: BTreeSet<String>,
}

impl Peer {
    /// Whether the connection is a route or gateway to another member of this server's JetStream cluster.
    #[inline]
    pub(super) fn is_member(&self) -> bool {
        self.remote.as_ref().is_some_and(|remote| remote.member.is_some())
    }
}

impl Router {
    /// Makes this server a member. The routes that are open already announce that, and those to
    /// other members then connect again.
    pub(crate) fn join_cluster(&mut self, client: ConnectionId, out: &mut Outbox) {
        self.membership.client = Some(client);
        for &link in &self.open_links.routes {
            // The route finds out whether it still counts as answered.
            self.set_routes_answered(false);
            out.signal(link, Signals::INFO_CHANGED);
        }
        self.signal_gateways(out);
    }

    /// Makes the gateway links announce and apply a change of the membership.
    fn signal_gateways(&self, out: &mut Outbox) {
        let links = self.outbound_gateways().chain(self.inbound_gateways());
        links.for_each(|link| out.signal(link.id, Signals::INFO_CHANGED));
    }

    /// Ends the membership if `client` holds it, and closes the routes to members, which connect
    /// again as ordinary routes.
    #[cfg(feature = "jetstream")]
    pub(super) fn leave_cluster(&mut self, client: ConnectionId, out: &mut Outbox) {
        if self.membership.client.take_if(|member| *member == client).is_some() {
            self.membership.is_isolated = false;
            let reason = crate::types::CloseReason::RouteRemoved;
            self.member_links().for_each(|link| out.close(link, reason));
            self.signal_gateways(out);
        }
    }

    /// Whether this server is a member of a JetStream cluster.
    pub(crate) fn is_member(&self) -> bool {
        self.membership.client.is_some()
    }

    /// Whether this member serves its own streams, which clash with those of its cluster.
    pub(crate) fn is_isolated(&self) -> bool {
        self.membership.is_isolated
    }

    pub(crate) fn set_isolated(&mut self, is_isolated: bool, out: &mut Outbox) {
        if core::mem::replace(&mut self.membership.is_isolated, is_isolated) != is_isolated {
            self.member_links().for_each(|link| out.signal(link, Signals::INFO_CHANGED));
            self.signal_gateways(out);
        }
    }

    /// The names of the accounts whose streams other members should lead, because their leaf
    /// connection from this server is down.
    #[cfg(feature = "jetstream")]
    pub(crate) fn migrating(&self) -> &BTreeSet<String> {
        &self.membership.migrating
    }

    /// Sets the accounts that are migrating, and tells JetStream of those that differ.
    pub(crate) fn set_migrating(&mut self, names: BTreeSet<String>, out: &mut Outbox) {
        let before = core::mem::replace(&mut self.membership.migrating, names);
        let Some(client) = self.membership.client else { return };
        let changed = before.symmetric_difference(&self.membership.migrating);
        for account in changed.filter_map(|name| self.account_id(name)) {
            output::encode_account(account, out.batch(client).bytes());
        }
    }

    /// The server name of the member behind `link`, while that is an open route to a member.
    pub fn member_name(&self, link: ConnectionId) -> Option<&str> {
        let peer = self.peer_if_open(link).filter(|peer| peer.state == PeerState::Open)?;
        peer.remote.as_ref().filter(|remote| remote.gateway.is_none())?.member.as_deref()
    }

    /// The name of each cluster whose outbound link leads to a member, and that member's name.
    #[cfg(feature = "jetstream")]
    pub(crate) fn gateway_members(&self) -> impl Iterator<Item = (&str, &str)> {
        let remotes = self.outbound_gateways().filter_map(|link| link.remote.as_ref());
        remotes.filter_map(|remote| remote.gateway.as_deref().zip(remote.member.as_deref()))
    }

    /// The names of the clusters with an outbound link, by their round-trip time.
    #[cfg(feature = "jetstream")]
    pub(crate) fn nearest_clusters(&self) -> impl Iterator<Item = &str> {
        let mut links = alloc::vec::Vec::from_iter(self.outbound_gateways());
        links.sort_by_key(|link| link.rtt().unwrap_or(core::time::Duration::MAX));
        links.into_iter().filter_map(Peer::gateway_name)
    }

    /// The open routes to members. JetStream may not have read all their [`Inbound::Member`] yet.
    pub fn member_links(&self) -> impl Iterator<Item = ConnectionId> {
        self.open_links.routes.iter().copied().filter(|&link| self.member_name(link).is_some())
    }

    /// Whether each configured route has led to an open route or to this server at least once, and
    /// each server that is known by gossip has been dialled.
    pub fn have_routes_answered(&self) -> bool {
        self.membership.have_routes_answered.load(Relaxed)
    }

    pub(crate) fn set_routes_answered(&self, have_answered: bool) {
        self.membership.have_routes_answered.store(have_answered, Relaxed);
    }

    /// Tells JetStream that `link` has opened or is about to close, if it is a route to a member.
    pub(crate) fn announce_member(&self, link: ConnectionId, present: bool, out: &mut Outbox) {
        self.pass_to_jetstream(link, Inbound::Member { link, present }, out);
    }

    pub(crate) fn receive_from_member(&self, link: ConnectionId, bytes: &[u8], out: &mut Outbox) {
        out.size += bytes.len();
        self.pass_to_jetstream(link, Inbound::Peer { link, bytes }, out);
    }

    pub(crate) fn send_to_member(&self, link: ConnectionId, bytes: &[u8], out: &mut Outbox) {
        if self.member_name(link).is_some() {
            out.size += bytes.len();
            LinkOp::encode_member_data(bytes, out.batch(link).bytes());
        }
    }

    fn pass_to_jetstream(&self, link: ConnectionId, input: Inbound<'_>, out: &mut Outbox) {
        if let (Some(client), Some(_)) = (self.membership.client, self.member_name(link)) {
            input.encode(out.batch(client).bytes());
        }
    }
}
