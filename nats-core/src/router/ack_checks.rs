//! Queries that JetStream uses to keep apart the acks of consumers with equal names.

use super::subscription::Role;
use super::{Matches, Router};
use crate::types::{AccountId, SubscriptionKey};

impl Router {
    /// Whether no link and no import can ever carry a message into or out of `account`.
    pub(crate) fn is_self_contained(&self, account: AccountId) -> bool {
        let (cluster, leafnodes) = (&self.options.cluster, &self.options.leafnodes);
        cluster.port.is_none()
            && self.options.gateway.port.is_none()
            && leafnodes.port.is_none()
            && leafnodes.remotes.is_empty()
            && self
                .account(account)
                .is_some_and(|it| it.imports.is_empty() && it.exports.is_empty())
    }

    /// Whether another server subscribes to exactly `pattern`.
    pub(crate) fn has_remote_subscription(&self, account: AccountId, pattern: &[u8]) -> bool {
        // Read as a subject, a pattern matches itself.
        let matches = Matches::of(&self.accounts[account], pattern);
        let mut remote = matches.remote.iter().copied().flatten();
        remote.any(|&key| self.pattern(&self.subscriptions[key]) == pattern)
    }

    /// Whether every subscriber of the subject `to` may publish on every subject of `pattern`. The
    /// permissions of subscribers behind an import are unknown, so they count as denied.
    pub(crate) fn may_receivers_publish(
        &self,
        account: AccountId,
        to: &[u8],
        pattern: &[u8],
    ) -> bool {
        let matches = Matches::of(&self.accounts[account], to);
        let may_publish = |&key: &SubscriptionKey| {
            let subscription = &self.subscriptions[key];
            match subscription.role() {
                Role::Client | Role::Remote { .. } => {
                    let peer = &self.peers[subscription.owner.get()];
                    peer.permissions().is_none_or(|it| {
                        it.allows_publish_to_all(pattern, peer.kind.link().is_some())
                    })
                }
                Role::Internal | Role::InterestOnly => true,
                Role::Shadow { .. } | Role::ServiceImport(_) | Role::ServiceResponse => false,
            }
        };
        let grouped = matches.queues.iter().flat_map(|group| [group.members, group.remote]);
        matches
            .plain
            .iter()
            .chain(&matches.remote)
            .copied()
            .chain(grouped)
            .flatten()
            .all(may_publish)
    }
}
