//! Permission checks on requests to internal clients, such as JetStream.
//!
//! An internal client may publish anywhere in an account, and read all of its stored messages.
//! Without these checks, a client or a link could use one to bypass its own permissions.

use alloc::sync::Arc;

#[cfg(feature = "jetstream")]
use super::imports::all_imported;
use super::permissions::CompiledPermissions;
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

/// The permissions of a connection, with the kind that decides how they apply to its requests.
#[derive(Debug, Clone, Copy)]
pub(super) struct RequestPermissions<'a> {
    pub(super) rules: &'a CompiledPermissions,
    pub(super) kind: Kind,
}

impl RequestPermissions<'_> {
    /// Whether the connection may name `subject` as a reply or delivery subject.
    pub(super) fn may_use_as_destination(self, subject: &[u8], queue: Option<&[u8]>) -> bool {
        let is_own_inbox = || {
            self.kind.rules().may_use_server_inboxes
                && SERVER_INBOXES.iter().any(|prefix| subject.starts_with(prefix))
                && self.rules.allows_delivery(subject, queue)
        };
        self.rules.allows_as_destination(subject, queue) || is_own_inbox()
    }

    #[cfg(feature = "jetstream")]
    pub(super) fn may_publish(self, pattern: &[u8]) -> bool {
        self.rules.allows_publish_to_all(pattern, self.kind.link().is_some())
    }

    /// As with consumer deliveries, only deny rules apply: permission to subscribe to an inbox is
    /// enough to read a stream.
    #[cfg(feature = "jetstream")]
    pub(super) fn may_read(self, subject: &[u8]) -> bool {
        match self.kind {
            Kind::Client | Kind::Internal => !self.rules.denies_delivery(subject, None),
            Kind::Link(_) => !self.rules.denies_replay(subject, None),
        }
    }
}

impl Peer {
    /// The permissions that the connection's requests are checked against. The route to a member
    /// has none, since each request on it brings those of its own publisher.
    #[inline]
    pub(super) fn request_permissions(&self) -> Option<RequestPermissions<'_>> {
        let rules = self.permissions().filter(|_| !self.is_member())?;
        Some(RequestPermissions { rules, kind: self.kind })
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
        let is_allowed = |peer: &Peer, permissions: RequestPermissions<'_>| {
            let may_use = |reply: &[u8]| permissions.may_use_as_destination(reply, None);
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
        test: impl FnOnce(&Peer, RequestPermissions<'_>) -> bool,
    ) -> bool {
        self.peer_if_open(sender)
            .is_some_and(|peer| peer.request_permissions().is_none_or(|it| test(peer, it)))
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
                permissions.may_use_as_destination(pattern, queue)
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
                permissions.may_publish(pattern)
            })
        })
    }

    /// Whether `sender` may read a message stored under `subject`.
    pub(crate) fn may_read(&self, sender: ConnectionId, subject: &[u8]) -> bool {
        self.check_permissions(sender, |_, permissions| permissions.may_read(subject))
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
            false => {
                let imports = self.stream_imports(peer.account, account);
                all_imported(imports.map(|(_, transform)| transform), pattern, test)
            }
        }
    }
}
