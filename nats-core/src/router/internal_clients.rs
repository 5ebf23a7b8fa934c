//! Registering, subscribing and publishing for internal clients.

use super::subscription::{Care, Draft, Role};
use super::{Peer, Publisher, Router};
use crate::output;
use crate::output::{Frame, Outbox};
use crate::protocol::Message;
use crate::router::Matches;
use crate::types::{AccountId, ConnectionId, Kind, Time};

impl Router {
    /// Adds an internal client, and queues an [`Inbound::Account`](output::Inbound::Account) for
    /// each account. Internal clients appear in no connection count or listing.
    pub(crate) fn register_service(&mut self, out: &mut Outbox, now: Time) -> ConnectionId {
        let id = ConnectionId::new(0, self.peers.vacant_key());
        self.peers.insert(Peer::new(id, Kind::Internal, None, now));
        self.services.push(id);
        for account in self.accounts() {
            output::encode_account(account.id, out.batch(id).bytes());
        }
        id
    }

    pub(crate) fn subscribe_service(
        &mut self,
        service: ConnectionId,
        account: AccountId,
        pattern: &[u8],
        queue: Option<&[u8]>,
        sid: &[u8],
    ) {
        let (owner, care, role) = (service.into(), Care::empty(), Role::Service);
        self.add(service, Draft { owner, account, pattern, queue, sid, care, role });
    }
}

impl<'a> Publisher<'a> {
    /// Publishes for an internal client. Returns false, and delivers nothing, if the write lock is
    /// needed.
    ///
    /// `matches` is left from the previous message. If `reuse_matches` is set, this message has the
    /// same account and routing subject, and is not matched again.
    #[inline]
    pub(crate) fn publish_for_service(
        &mut self,
        account: AccountId,
        to: Option<&[u8]>,
        message: Message<'_>,
        (found, same_way): (&mut Matches<'a>, bool),
    ) -> bool {
        let frame = Frame::routed(message, to);
        if !same_way {
            found.find(&self.router.accounts[account], frame.route());
        }
        let ready = !self.must_wait(found, &message);
        if ready {
            self.deliver(found, frame);
        }
        ready
    }
}
