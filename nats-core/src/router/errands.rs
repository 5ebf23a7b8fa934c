//! What a connection may have a service do for it.
//!
//! A service may publish anywhere in an account, and read all that is stored there. Without these
//! checks, a client or a link could use one to reach what its own permissions keep from it.

use super::permits::Permits;
use super::{Peer, Router};
use crate::subject;
use crate::types::{AccountId, ConnectionId, Kind, Time};

/// Where servers listen for what they have asked of each other.
const SERVER_INBOXES: [&[u8]; 4] = [b"$SYS._INBOX.", b"$JSC.R.", b"$JS.M.", b"$JS.S."];

/// Whether `reply` is in an inbox, where a plain answer does no harm whoever has asked.
#[inline]
pub(crate) fn is_inbox(reply: &[u8]) -> bool {
    reply.starts_with(b"_INBOX.")
}

impl Peer {
    /// Whether it may have messages sent to one of its own subjects.
    fn may_name(&self, permits: &Permits, subject: &[u8], queue: Option<&[u8]>) -> bool {
        let is_own_inbox = || {
            self.kind.rules().may_use_server_inboxes
                && SERVER_INBOXES.iter().any(|prefix| subject.starts_with(prefix))
                && permits.allows_delivery(subject, queue)
        };
        permits.allows_as_destination(subject, queue) || is_own_inbox()
    }
}

impl Router {
    /// Whether a service in `account` may answer a request of `sender` at `reply`.
    pub(crate) fn may_answer(
        &self,
        sender: ConnectionId,
        account: AccountId,
        reply: &[u8],
        now: Time,
    ) -> bool {
        let is_allowed = |peer: &Peer, permits: &Permits| {
            let named = self.named_reply(peer, account, reply, now);
            named.is_none_or(|reply| peer.may_name(permits, reply, None))
        };
        let has_left = self.peer_if_open(sender).is_none();
        subject::is_literal(reply)
            && (self.passes(sender, is_allowed) || has_left && is_inbox(reply))
    }

    /// The reply subject that `peer` gave, which each import on the way has replaced with another.
    fn named_reply<'a>(
        &'a self,
        peer: &Peer,
        account: AccountId,
        reply: &'a [u8],
        now: Time,
    ) -> Option<&'a [u8]> {
        let before = |&(account, reply): &(AccountId, &[u8])| {
            let way = self.accounts[account].awaited.get(reply, now)?;
            Some((way.account, &*way.reply))
        };
        let mut ways = core::iter::successors(Some((account, reply)), before);
        ways.find(|&(account, _)| peer.carries(account)).map(|(_, reply)| reply)
    }

    /// One that has left passes no test, or leaving quickly would be a way around them.
    fn passes(&self, sender: ConnectionId, test: impl FnOnce(&Peer, &Permits) -> bool) -> bool {
        self.peer_if_open(sender).is_some_and(|peer| peer.permits().is_none_or(|it| test(peer, it)))
    }
}

#[cfg(feature = "jetstream")]
impl Router {
    /// Whether `sender` may have messages sent to `subject`, for the members of `queue`.
    pub(crate) fn may_deliver(
        &self,
        sender: ConnectionId,
        account: AccountId,
        subject: &[u8],
        queue: Option<&[u8]>,
    ) -> bool {
        self.passes(sender, |peer, permits| {
            self.holds_under_each_name(peer, account, subject, |name| {
                peer.may_name(permits, name, queue)
            })
        })
    }

    /// Whether `sender` may have messages published on every subject of `pattern`.
    pub(crate) fn may_publish(
        &self,
        sender: ConnectionId,
        account: AccountId,
        pattern: &[u8],
    ) -> bool {
        self.passes(sender, |peer, permits| {
            self.holds_under_each_name(peer, account, pattern, |name| {
                permits.allows_publishing_all(name, peer.kind.link().is_some())
            })
        })
    }

    /// Whether `sender` may be shown a message stored under `subject`. As for what a consumer
    /// delivers, only a deny counts: to read a stream, it is enough to be allowed an inbox.
    pub(crate) fn may_read(&self, sender: ConnectionId, subject: &[u8]) -> bool {
        self.passes(sender, |peer, permits| match peer.kind {
            Kind::Client | Kind::Internal => !permits.denies_delivery(subject, None),
            Kind::Link(_) => !permits.denies_replay(subject, None),
        })
    }

    /// Tests the subjects of `pattern` in `account` under the names that `peer` knows them by. In
    /// another account, those are the ones that its stream imports give them, which may be none.
    fn holds_under_each_name(
        &self,
        peer: &Peer,
        account: AccountId,
        pattern: &[u8],
        test: impl Fn(&[u8]) -> bool,
    ) -> bool {
        match peer.carries(account) {
            true => test(pattern),
            false => self.imported_as(peer.account, account, pattern).all(|name| test(&name)),
        }
    }
}
