//! Permission checks on requests to internal clients, such as JetStream.
//!
//! An internal client may publish anywhere in an account, and read all of its stored messages.
//! Without these checks, a client or a link could use one to bypass its own permissions.

use alloc::sync::Arc;

use super::permissions::CompiledPermissions;
use super::{Peer, Router};
use crate::subject;
#[cfg(feature = "jetstream")]
use crate::types::Kind;
use crate::types::{AccountId, ConnectionId, Time};

/// The prefixes of the inboxes on which servers receive replies from each other.
const SERVER_INBOXES: [&[u8]; 4] = [b"$SYS._INBOX.", b"$JSC.R.", b"$JS.M.", b"$JS.S."];

/// Whether `reply` is under `_INBOX.`, where a plain response is harmless for any requester.
#[inline]
pub(crate) fn is_inbox(reply: &[u8]) -> bool {
    reply.starts_with(b"_INBOX.")
}

impl Peer {
    /// Whether the connection may name `subject` as a reply or delivery subject.
    fn may_use_as_destination(
        &self,
        permissions: &CompiledPermissions,
        subject: &[u8],
        queue: Option<&[u8]>,
    ) -> bool {
        let is_own_inbox = || {
            self.kind.rules().may_use_server_inboxes
                && SERVER_INBOXES.iter().any(|prefix| subject.starts_with(prefix))
                && permissions.allows_delivery(subject, queue)
        };
        permissions.allows_as_destination(subject, queue) || is_own_inbox()
    }
}

impl Router {
    /// Whether an internal client in `account` may respond on `reply` to a request from `sender`.
    pub(crate) fn may_respond_to(
        &self,
        sender: ConnectionId,
        account: AccountId,
        reply: &[u8],
        now: Time,
    ) -> bool {
        let is_allowed = |peer: &Peer, permissions: &CompiledPermissions| {
            let may_use = |reply: &[u8]| peer.may_use_as_destination(permissions, reply, None);
            match peer.carries(account) {
                true => may_use(reply),
                false => {
                    self.original_reply(peer, account, reply, now).is_none_or(|it| may_use(&it))
                }
            }
        };
        let is_closed = self.peer_if_open(sender).is_none();
        subject::is_literal(reply)
            && (self.check_permissions(sender, is_allowed) || is_closed && is_inbox(reply))
    }

    /// The reply subject as `peer` sent it, before service imports replaced it.
    fn original_reply(
        &self,
        peer: &Peer,
        account: AccountId,
        reply: &[u8],
        now: Time,
    ) -> Option<Arc<[u8]>> {
        let previous_hop = |account: AccountId, reply: &[u8]| {
            self.accounts[account].response_mappings.get(reply, now)
        };
        let mut hops = core::iter::successors(previous_hop(account, reply), |hop| {
            previous_hop(hop.account, &hop.reply)
        });
        hops.find(|hop| peer.carries(hop.account)).map(|hop| hop.reply)
    }

    /// Applies `test` to the permissions of `sender`, if it has any. A closed connection fails
    /// every permission check, so that disconnecting cannot bypass one.
    fn check_permissions(
        &self,
        sender: ConnectionId,
        test: impl FnOnce(&Peer, &CompiledPermissions) -> bool,
    ) -> bool {
        self.peer_if_open(sender)
            .is_some_and(|peer| peer.permissions().is_none_or(|it| test(peer, it)))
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
        self.check_permissions(sender, |peer, permissions| {
            self.check_as_imported(peer, account, subject, |pattern| {
                peer.may_use_as_destination(permissions, pattern, queue)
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
        self.check_permissions(sender, |peer, permissions| {
            self.check_as_imported(peer, account, pattern, |pattern| {
                permissions.allows_publish_to_all(pattern, peer.kind.link().is_some())
            })
        })
    }

    /// Whether `sender` may read a message stored under `subject`. As with consumer deliveries,
    /// only deny rules apply: permission to subscribe to an inbox is enough to read a stream.
    pub(crate) fn may_read(&self, sender: ConnectionId, subject: &[u8]) -> bool {
        self.check_permissions(sender, |peer, permissions| match peer.kind {
            Kind::Client | Kind::Internal => !permissions.denies_delivery(subject, None),
            Kind::Link(_) => !permissions.denies_replay(subject, None),
        })
    }

    /// Applies `test` to `pattern` of `account`, as `peer` sees it. If `peer` is in another
    /// account, tests each pattern that its stream imports map `pattern` to. There may be none.
    fn check_as_imported(
        &self,
        peer: &Peer,
        account: AccountId,
        pattern: &[u8],
        test: impl Fn(&[u8]) -> bool,
    ) -> bool {
        match peer.carries(account) {
            true => test(pattern),
            false => self.imported_as(peer.account, account, pattern).all(|pattern| test(&pattern)),
        }
    }
}
