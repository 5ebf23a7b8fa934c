//! Removals of subscriptions that publishing causes, deferred until the write lock is held.

use alloc::boxed::Box;

use smallvec::SmallVec;

use super::Router;
use super::work::Budget;
use crate::output::Outbox;
use crate::types::SubscriptionKey;

/// The subscriptions that one publisher has brought to their UNSUB limit. Each connection has its
/// own list, so an empty one takes one word and no allocation.
#[derive(Debug, Default)]
pub(crate) struct DeferredChanges(Option<Box<SmallVec<[SubscriptionKey; 4]>>>);

impl DeferredChanges {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub(super) fn push(&mut self, max_reached: SubscriptionKey) {
        self.0.get_or_insert_default().push(max_reached);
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
    /// Ends an operation under the write lock: applies one slice of `deferred`, and sends the
    /// pending interest changes.
    pub(crate) fn apply_deferred(&mut self, deferred: &mut DeferredChanges, out: &mut Outbox) {
        if let Some(keys) = &mut deferred.0 {
            let budget = Budget::start(self);
            while !budget.is_spent(self)
                && let Some(key) = keys.pop()
            {
                self.remove_if_max_reached(key);
                self.notify_watchers(out);
            }
            deferred.0.take_if(|keys| keys.is_empty());
        }
        self.flush_interest_changes(out);
    }
}
