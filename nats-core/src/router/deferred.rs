//! Changes to the router that publishing causes, deferred until the write lock is held.

use alloc::boxed::Box;

use smallvec::SmallVec;

use super::Router;
use super::import_delivery::ResponseMapping;
use super::imports::ResponsePolicy;
use super::pending_replies::ReplyLimit;
use crate::config::ResponseType;
use crate::output::Outbox;
use crate::types::{AccountId, ConnectionId, SubscriptionKey, Time};

/// Only [`MaxReached`](Self::MaxReached) is created under the read lock. The other changes must be
/// applied before the request that caused them is written, or the response could arrive first.
#[derive(Debug)]
pub(super) enum DeferredChange {
    /// The subscription has reached its UNSUB limit.
    MaxReached(SubscriptionKey),
    /// A connection with `allow_responses` was sent a request.
    AllowResponse { responder: ConnectionId, reply: Box<[u8]> },
    /// A request passed through a service import, which replaced its reply subject by
    /// `import_reply`.
    AddResponseMapping {
        exporter: AccountId,
        import_reply: Box<[u8]>,
        mapping: ResponseMapping,
        policy: ResponsePolicy,
    },
}

/// The changes that one publisher has deferred. Each connection has its own, so an empty list takes
/// one word and no allocation.
#[derive(Debug, Default)]
pub(crate) struct DeferredChanges(Option<Box<SmallVec<[DeferredChange; 1]>>>);

impl DeferredChanges {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub(super) fn push(&mut self, change: DeferredChange) {
        self.0.get_or_insert_default().push(change);
    }

    /// Moves all of `other` to the end of this list.
    #[inline]
    pub(super) fn append(&mut self, other: Self) {
        match (&mut self.0, other.0) {
            (_, None) => {}
            (None, more) => self.0 = more,
            (Some(own), Some(more)) => own.extend(*more),
        }
    }
}

impl Router {
    /// Ends a call under the write lock: applies `deferred`, and sends the pending interest
    /// changes.
    pub(crate) fn apply_deferred(
        &mut self,
        deferred: &mut DeferredChanges,
        out: &mut Outbox,
        now: Time,
    ) {
        if let Some(changes) = deferred.0.take() {
            self.apply_changes(*changes, now);
        }
        self.flush_interest_changes(out);
    }

    fn apply_changes(&mut self, changes: impl IntoIterator<Item = DeferredChange>, now: Time) {
        for change in changes {
            match change {
                DeferredChange::MaxReached(key) => self.remove_if_max_reached(key),
                DeferredChange::AllowResponse { responder, reply } => {
                    self.peer_mut(responder).allow_response(reply, now);
                }
                DeferredChange::AddResponseMapping { exporter, .. }
                    if self.account(exporter).is_none() => {}
                DeferredChange::AddResponseMapping { exporter, import_reply, mapping, policy } => {
                    let single = policy.kind == ResponseType::Singleton;
                    let limit = ReplyLimit {
                        max_uses: single.then_some(1),
                        ttl: Some(policy.threshold),
                        use_resets_ttl: true,
                    };
                    self.accounts[exporter].response_mappings.insert(
                        import_reply,
                        mapping,
                        limit,
                        now,
                    );
                    self.ensure_response_subscription(exporter);
                }
            }
        }
    }
}
