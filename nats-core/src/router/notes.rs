//! Changes to the router that publishing causes, deferred until the write lock is held.

use alloc::boxed::Box;

use smallvec::SmallVec;

use super::Router;
use super::crossing::WayBack;
use super::expected::Allowance;
use super::imports::Answers;
use crate::config::ResponseType;
use crate::output::Outbox;
use crate::types::{AccountId, ConnectionId, SubscriptionKey, Time};

/// Only [`MaxReached`](Self::MaxReached) is created under the read lock. The other changes must be
/// applied before the request that caused them is written, or the response could arrive first.
#[derive(Debug)]
pub(super) enum Note {
    /// The subscription has reached its UNSUB limit.
    Spent(SubscriptionKey),
    /// A connection with `allow_responses` was sent a request.
    MayRespond { responder: ConnectionId, reply: Box<[u8]> },
    /// A request passed through a service import, which replaced its reply subject by
    /// `import_reply`.
    AwaitAnswer { exporter: AccountId, stand_in: Box<[u8]>, way: WayBack, terms: Answers },
}

/// The changes that one publisher has deferred. Each connection has its own, so an empty list takes
/// one word and no allocation.
#[derive(Debug, Default)]
pub(crate) struct DeferredChanges(Option<Box<SmallVec<[Note; 1]>>>);

impl DeferredChanges {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub(super) fn push(&mut self, change: Note) {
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
    pub(crate) fn catch_up(&mut self, deferred: &mut DeferredChanges, out: &mut Outbox, now: Time) {
        if let Some(changes) = deferred.0.take() {
            self.apply_changes(*changes, now);
        }
        self.announce(out);
    }

    fn apply_changes(&mut self, changes: impl IntoIterator<Item = Note>, now: Time) {
        for note in changes {
            match note {
                Note::Spent(key) => self.remove_spent(key),
                Note::MayRespond { responder, reply } => {
                    self.peer_mut(responder).allow_response(reply, now);
                }
                Note::AwaitAnswer { exporter, .. } if self.account(exporter).is_none() => {}
                Note::AwaitAnswer { exporter, stand_in, way, terms } => {
                    let single = terms.kind == ResponseType::Singleton;
                    let allowance = Allowance {
                        uses: single.then_some(1),
                        lasts: Some(terms.threshold),
                        renewed_by_use: true,
                    };
                    self.accounts[exporter].awaited.insert(stand_in, way, allowance, now);
                    self.open_ways_back(exporter);
                }
            }
        }
    }
}
