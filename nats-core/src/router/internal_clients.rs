//! Registering, subscribing and publishing for internal clients.

use alloc::vec::Vec;
use core::mem;

use super::peer::PeerIndex;
use super::subscription::{DeliveryFlags, NewSubscription, Role};
use super::{Peer, Publisher, Router};
use crate::output;
use crate::output::{Frame, Outbox};
use crate::protocol::Message;
use crate::router::Matches;
use crate::types::{AccountId, ConnectionId, Kind, Time};

/// A message that the router has made, such as a trace report or a latency metric.
#[derive(Debug)]
pub(crate) struct ServerMessage {
    pub(crate) account: AccountId,
    pub(super) subject: Vec<u8>,
    pub(super) headers: Vec<u8>,
    pub(super) payload: Vec<u8>,
}

impl ServerMessage {
    pub(crate) fn message(&self) -> Message<'_> {
        Message::new(&self.subject, &self.payload).with_headers(&self.headers)
    }
}

impl Router {
    /// Adds an internal client, and queues an [`Inbound::Account`](output::Inbound::Account) for
    /// each account. Internal clients appear in no connection count or listing.
    pub(crate) fn register_internal_client(&mut self, out: &mut Outbox, now: Time) -> ConnectionId {
        let id = ConnectionId::new(0, self.peers.vacant_key());
        self.peers.insert(Peer::new(id, Kind::Internal, None, now));
        self.internal_clients.push(id);
        for account in self.accounts() {
            output::encode_account(account.id, out.batch(id).bytes());
        }
        id
    }

    /// Begins to remove an internal client. Call [`continue_close`](Self::continue_close) until
    /// that is done.
    #[cfg(feature = "jetstream")]
    pub(crate) fn deregister_internal_client(&mut self, id: ConnectionId, out: &mut Outbox) {
        self.internal_clients.retain(|&client| client != id);
        self.leave_cluster(id, out);
        self.unwatch_all(id);
        self.stop_serving(id, super::peer::PeerState::Closed, out);
    }

    pub(crate) fn subscribe_internal(
        &mut self,
        (client, sid): (ConnectionId, &[u8]),
        account: AccountId,
        (pattern, queue): (&[u8], Option<&[u8]>),
        is_stream: bool,
    ) {
        let (owner, mut flags, role) = (client.into(), DeliveryFlags::empty(), Role::Internal);
        flags.set(DeliveryFlags::STREAM, is_stream);
        self.add_subscription(
            client,
            NewSubscription { owner, account, pattern, queue, sid, flags, role },
        );
    }
}

impl<'a> Publisher<'a> {
    /// Publishes for an internal client.
    ///
    /// `matches` is left from the previous message. If `reuse_matches` is set, this message has the
    /// same account and routing subject, and is not matched again.
    #[inline]
    pub(crate) fn publish_internal(
        &mut self,
        account: AccountId,
        to: Option<&[u8]>,
        message: Message<'_>,
        (matches, reuse_matches): (&mut Matches<'a>, bool),
    ) {
        let frame = Frame::routed(message, to);
        if !reuse_matches {
            self.match_for_server(&self.router.accounts[account], frame.routing_subject(), matches);
        }
        self.deliver(matches, frame);
    }

    /// Publishes a message of the server's own in the middle of a delivery. Nothing of the current
    /// sender or message applies to it: not its identity, echo setting, link, imports or trace.
    pub(super) fn publish_as_server(&mut self, account: AccountId, message: Message<'_>) {
        let Some(server) = self.router.system_client else { return };
        let sender = mem::replace(&mut self.sender.id, server);
        let no_echo_owner = mem::replace(&mut self.no_echo_owner, PeerIndex::NONE);
        let (ingress, trace) = (self.ingress.take(), self.trace.take());
        let hops = (mem::take(&mut self.import_hops), self.may_use_replaced_reply);
        self.match_and_deliver(account, Frame::new(message, None));
        (self.sender.id, self.no_echo_owner) = (sender, no_echo_owner);
        (self.ingress, self.trace) = (ingress, trace);
        (self.import_hops, self.may_use_replaced_reply) = hops;
    }
}
