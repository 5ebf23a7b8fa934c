//! Shadow subscriptions: one in the exporter's account for each pair of a stream import and a
//! subscription of the importer that overlap. Other servers of a cluster expect exactly this
//! interest.

use alloc::sync::Arc;
use alloc::vec::Vec;

use super::Router;
use super::imports::{ImportId, ResolvedImport};
use super::remote::Relation;
use super::subscription::{DeliveryFlags, NewSubscription, Role, Subscription};
use crate::types::SubscriptionKey;

impl Router {
    /// Adds the shadow subscriptions of the new subscription `of`.
    pub(super) fn add_shadows(&mut self, of: SubscriptionKey) {
        let subscription = &self.subscriptions[of];
        let streams = &self.accounts[subscription.account].imports.streams;
        if streams.is_empty() || !self.stream_imports_apply_to(subscription) {
            return;
        }
        let mut imports = Vec::new();
        let pattern = self.pattern(subscription);
        let steps = streams.overlapping(pattern, |found| imports.extend(found.values().cloned()));
        self.work.add(steps);
        imports.iter().for_each(|import| self.add_shadow(of, import));
    }

    /// Adds the shadow subscription of `of` for `import`, if one is due and missing. `of` may have
    /// been removed, or its key reused, since it was found.
    pub(super) fn add_shadow(&mut self, of: SubscriptionKey, import: &Arc<ResolvedImport>) {
        let is_due = |it: &&Subscription| {
            it.account == import.importer
                && self.stream_imports_apply_to(it)
                && self.account(import.exporter).is_some()
                && !self.import_table.shadows.contains_key(&(import.id, of))
        };
        let Some(subscription) = self.subscriptions.all.get(of.0 as usize).filter(is_due) else {
            return;
        };
        let Some(pattern) = import.exporter_pattern(self.pattern(subscription)) else {
            return;
        };
        let (queue, is_remote) = (subscription.queue().cloned(), subscription.is_remote());
        let shadow = self.add_to_index(NewSubscription {
            owner: subscription.owner,
            account: import.exporter,
            pattern: &pattern,
            queue: queue.as_deref(),
            sid: b"",
            flags: DeliveryFlags::empty(),
            role: Role::Shadow { of, import: import.clone(), is_remote },
        });
        self.subscriptions[of].add_shadow(shadow);
        self.import_table.shadows.insert((import.id, of), shadow);
    }

    /// Takes a shadow subscription that was removed from the index out of the tables that list it.
    pub(super) fn unlist_shadow(&mut self, key: SubscriptionKey, removed: &Subscription) {
        if let Role::Shadow { of, import, .. } = removed.role() {
            self.subscriptions[*of].remove_shadow(key);
            self.import_table.shadows.remove(&(import.id, *of));
        }
    }

    /// One of the shadow subscriptions for `import`, if it has any.
    pub(super) fn any_shadow_for(&self, import: ImportId) -> Option<SubscriptionKey> {
        let all = (import, SubscriptionKey(0))..=(import, SubscriptionKey(u32::MAX));
        self.import_table.shadows.range(all).next().map(|(_, &shadow)| shadow)
    }

    /// Whether stream imports apply to `subscription`. The server behind a route creates its own
    /// shadow subscriptions, and sends their interest.
    fn stream_imports_apply_to(&self, subscription: &Subscription) -> bool {
        match subscription.role() {
            Role::Client | Role::Internal => true,
            Role::Remote { .. } => {
                !self.relation(subscription.owner).is_some_and(Relation::applies_imports)
            }
            Role::Shadow { .. }
            | Role::ServiceImport(_)
            | Role::ServiceResponse
            | Role::InterestOnly => false,
        }
    }
}
