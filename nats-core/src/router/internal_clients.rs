//! Registering, subscribing and publishing for internal clients.

use super::subscription::{DeliveryFlags, NewSubscription, Role};
use super::{Peer, Publisher, Router};
use crate::output;
use crate::output::{Frame, Outbox};
use crate::protocol::Message;
use crate::router::Matches;
use crate::types::{AccountId, ConnectionId, Kind, Time};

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
        client: ConnectionId,
        account: AccountId,
        pattern: &[u8],
        queue: Option<&[u8]>,
        sid: &[u8],
    ) {
        let (owner, flags, role) = (client.into(), DeliveryFlags::empty(), Role::Internal);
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
            matches.find(&self.router.accounts[account], frame.routing_subject());
        }
        self.deliver(matches, frame);
    }
}
