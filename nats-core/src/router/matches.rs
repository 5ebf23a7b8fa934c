use alloc::boxed::Box;

use smallvec::SmallVec;

use super::account_state::AccountState;
use super::gateway_replies::ReturnPath;
use crate::types::SubscriptionKey;

/// The subscriptions that match one subject, borrowed from the router.
#[derive(Debug, Default)]
pub(crate) struct Matches<'r> {
    pub(super) plain: SmallVec<[&'r [SubscriptionKey]; 4]>,
    /// The remote subscriptions with no queue group.
    pub(super) remote: SmallVec<[&'r [SubscriptionKey]; 2]>,
    /// Sorted by name, since one queue group may span several patterns.
    pub(super) queues: SmallVec<[QueueMatch<'r>; 2]>,
    /// Set in place of all subscriptions for a response to a mapped reply subject.
    pub(super) return_path: Option<Box<ReturnPath>>,
    pub(super) fans_out: bool,
    /// Whether the flags of some subscriptions may not reflect their owner's permissions yet.
    pub(super) has_outdated_flags: bool,
}

/// The members of a queue group that subscribe to one pattern.
#[derive(Debug)]
pub(super) struct QueueMatch<'r> {
    pub(super) name: &'r [u8],
    pub(super) members: &'r [SubscriptionKey],
    pub(super) remote: &'r [SubscriptionKey],
}

impl<'r> Matches<'r> {
    pub(crate) fn of(account: &'r AccountState, subject: &[u8]) -> Self {
        let mut matches = Self::default();
        matches.find(account, subject);
        matches
    }

    /// Replaces the matches with those of `subject`.
    #[inline]
    pub(crate) fn find(&mut self, account: &'r AccountState, subject: &[u8]) {
        self.clear();
        self.has_outdated_flags = account.pending_rechecks > 0;
        let mut copies = 0;
        account.index.matching(subject, |interest| {
            if !interest.plain.is_empty() {
                copies += interest.plain.len();
                self.plain.push(&interest.plain);
            }
            if let Some(extra) = &interest.extra {
                self.queues.extend(extra.groups.iter().map(|(name, group)| QueueMatch {
                    name,
                    members: &group.local,
                    remote: &group.remote,
                }));
                if !extra.remote.is_empty() {
                    self.remote.push(&extra.remote);
                }
            }
        });
        if self.queues.len() > 1 {
            self.queues.sort_unstable_by_key(|queue| queue.name);
        }
        self.fans_out = copies + self.queues.len() > 1;
    }

    #[inline(always)]
    pub(super) fn clear(&mut self) {
        self.plain.clear();
        self.remote.clear();
        self.queues.clear();
        self.return_path = None;
    }

    #[inline(always)]
    pub(crate) fn is_empty(&self) -> bool {
        self.plain.is_empty()
            && self.remote.is_empty()
            && self.queues.is_empty()
            && self.return_path.is_none()
    }

    pub(super) fn all(&self) -> impl Iterator<Item = SubscriptionKey> {
        let members = self.queues.iter().flat_map(|queue| [queue.members, queue.remote]);
        self.plain().chain(self.remote.iter().copied().chain(members).flatten().copied())
    }

    pub(super) fn plain(&self) -> impl Iterator<Item = SubscriptionKey> {
        self.plain.iter().copied().flatten().copied()
    }
}
