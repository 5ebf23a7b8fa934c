//! Permission checks on requests to internal clients, such as JetStream.
//!
//! An internal client may publish anywhere in an account, and read all of its stored messages.
//! Without these checks, a client or a link could use one to bypass its own permissions.

use super::permits::Permits;
use super::{Peer, Router};
use crate::subject;
use crate::types::{AccountId, ConnectionId, Kind, Time};

/// The prefixes of the inboxes on which servers receive replies from each other.
const SERVER_INBOXES: [&[u8]; 4] = [b"$SYS._INBOX.", b"$JSC.R.", b"$JS.M.", b"$JS.S."];

/// Whether `reply` is under `_INBOX.`, where a plain response is harmless for any requester.
#[inline]
pub(crate) fn is_inbox(reply: &[u8]) -> bool {
    reply.starts_with(b"_INBOX.")
}

impl Peer {
    /// Whether the connection may name `subject` as a reply or delivery subject.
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
    /// Whether an internal client in `account` may respond on `reply` to a request from `sender`.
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

    /// The reply subject as `peer` sent it, before service imports replaced it.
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

    /// Applies `test` to the permissions of `sender`, if it has any. A closed connection fails
    /// every permission check, so that disconnecting cannot bypass one.
    fn passes(&self, sender: ConnectionId, test: impl FnOnce(&Peer, &Permits) -> bool) -> bool {
        self.peer_if_open(sender).is_some_and(|peer| peer.permits().is_none_or(|it| test(peer, it)))
    }
}

#[cfg(feature = "jetstream")]
impl Router {
    /// Whether `sender` may ask for deliveries on `subject`, to the queue group `queue`.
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

    /// Whether `sender` may ask an internal client to publish on every subject of `pattern`.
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

    /// Whether `sender` may read a message stored under `subject`. As with consumer deliveries,
    /// only deny rules apply: permission to subscribe to an inbox is enough to read a stream.
    pub(crate) fn may_read(&self, sender: ConnectionId, subject: &[u8]) -> bool {
        self.passes(sender, |peer, permits| match peer.kind {
            Kind::Client | Kind::Internal => !permits.denies_delivery(subject, None),
            Kind::Link(_) => !permits.denies_replay(subject, None),
        })
    }

    /// Applies `test` to `pattern` of `account`, as `peer` sees it. If `peer` is in another
    /// account, tests each pattern that its stream imports map `pattern` to. There may be none.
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
