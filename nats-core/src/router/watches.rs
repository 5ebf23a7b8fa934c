//! Notifies internal clients when a subject gains its first subscriber, or loses its last.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::Bound;

use super::subscription::Role;
use super::{AccountState, Matches, Router};
use crate::output::Outbox;
use crate::types::{AccountId, ConnectionId, SubscriptionKey, Time};
use crate::{output, subject};

/// Which subscriptions count for a watch.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum WatchFilter {
    Any,
    /// Only subscriptions to the literal subject, in the queue group `queue` or, for `None`, in no
    /// group.
    Exact {
        queue: Option<Box<[u8]>>,
    },
}

/// The watched subjects of one account.
#[derive(Debug, Default)]
pub(super) struct Watches(BTreeMap<Box<[u8]>, Vec<Watch>>);

#[derive(Debug)]
struct Watch {
    /// The internal client, and its tag for the watch.
    watcher: (ConnectionId, u64),
    filter: WatchFilter,
    /// The state last sent to the internal client.
    present: bool,
}

/// A pattern whose subscriptions have changed since the watches were last checked.
#[derive(Debug)]
pub(super) struct ChangedPattern {
    account: AccountId,
    pattern: Box<[u8]>,
}

impl Router {
    /// Whether a message published to `subject` now would have a subscriber.
    pub fn has_interest(&self, account: AccountId, subject: &[u8], now: Time) -> bool {
        let account = &self.accounts[account];
        let matches = Matches::of(account, subject);
        // The interest in a mapped reply subject may still be on its way from another cluster.
        let is_mapped = |account: &AccountState, reply: &[u8]| {
            account.replies.prefix_of(reply, None, now).is_some()
        };
        let is_subscriber = |key: SubscriptionKey| match self.subscriptions[key].role() {
            Role::ServiceResponse => {
                (account.response_mappings.get(subject, now)).is_some_and(|it| {
                    self.is_subscribed_to(it.account, &it.reply)
                        || is_mapped(&self.accounts[it.account], &it.reply)
                })
            }
            Role::InterestOnly => false,
            _ => !self.subscriptions[key].has_reached_max(),
        };
        !matches.queues.is_empty()
            || !matches.remote.is_empty()
            || matches.plain().any(is_subscriber)
            || is_mapped(account, subject)
    }

    fn is_subscribed_to(&self, account: AccountId, subject: &[u8]) -> bool {
        !Matches::of(&self.accounts[account], subject).is_empty()
    }

    /// Whether there is a subscription to the literal `subject` in `queue`.
    pub(crate) fn has_exact_interest(
        &self,
        account: AccountId,
        subject: &[u8],
        queue: Option<&[u8]>,
    ) -> bool {
        let matches = Matches::of(&self.accounts[account], subject);
        let counts = |&key: &SubscriptionKey| {
            let subscription = &self.subscriptions[key];
            self.pattern(subscription) == subject && !subscription.has_reached_max()
        };
        match queue {
            None => matches.plain.iter().chain(&matches.remote).copied().flatten().any(counts),
            Some(name) => {
                let groups = matches.queues.iter().filter(|group| group.name == name);
                groups.flat_map(|group| group.members.iter().chain(group.remote)).any(counts)
            }
        }
    }

    fn has_watched_interest(
        &self,
        account: AccountId,
        subject: &[u8],
        filter: &WatchFilter,
    ) -> bool {
        match filter {
            WatchFilter::Any => self.is_subscribed_to(account, subject),
            WatchFilter::Exact { queue } => {
                self.has_exact_interest(account, subject, queue.as_deref())
            }
        }
    }

    /// Sends the internal client `client` whether `subject` has subscribers, now and on each
    /// change.
    pub(crate) fn watch(
        &mut self,
        account: AccountId,
        (subject, filter): (&[u8], WatchFilter),
        (client, tag): (ConnectionId, u64),
        out: &mut Outbox,
    ) {
        self.work.add(1);
        self.flush_interest_changes(out);
        let present = self.has_watched_interest(account, subject, &filter);
        let watches = self.accounts[account].watches.0.entry(subject.into()).or_default();
        watches.push(Watch { watcher: (client, tag), filter, present });
        output::encode_interest(tag, present, out.batch(client).bytes());
    }

    pub(crate) fn unwatch(
        &mut self,
        account: AccountId,
        subject: &[u8],
        watcher: (ConnectionId, u64),
    ) {
        self.work.add(1);
        let watches = &mut self.accounts[account].watches.0;
        if let Some(of_subject) = watches.get_mut(subject) {
            of_subject.retain(|watch| watch.watcher != watcher);
            if of_subject.is_empty() {
                watches.remove(subject);
            }
        }
    }

    /// Ends all watches of an internal client.
    #[cfg(feature = "jetstream")]
    pub(super) fn unwatch_all(&mut self, client: ConnectionId) {
        for account in Vec::from_iter(self.accounts.iter().map(|account| account.id)) {
            self.accounts[account].watches.0.retain(|_, watches| {
                watches.retain(|watch| watch.watcher.0 != client);
                !watches.is_empty()
            });
        }
    }

    /// Records that a subscription was added or is about to be removed, if its account has watches
    /// or tracked requests.
    pub(super) fn record_interest_change(&mut self, key: SubscriptionKey) {
        let subscription = &self.subscriptions[key];
        if !self.accounts[subscription.account].watches.0.is_empty()
            || self.tracked_requests.get_mut().awaits_reply_in(subscription.account)
        {
            let pattern = self.pattern(subscription).into();
            self.changed_patterns.push(ChangedPattern { account: subscription.account, pattern });
        }
    }

    /// Sends the pending interest changes to links, and to the internal clients that watch them.
    pub(crate) fn flush_interest_changes(&mut self, out: &mut Outbox) {
        self.flush_link_interest(out);
        self.notify_watchers(out);
    }

    /// Checks the watches against the changed patterns. A loop with a budget calls this after each
    /// change, so that the checks count toward its slice.
    pub(super) fn notify_watchers(&mut self, out: &mut Outbox) {
        while let Some(ChangedPattern { account, pattern }) = self.changed_patterns.pop() {
            self.end_abandoned_requests((account, &pattern), out);
            let watches = &self.accounts[account].watches.0;
            // A matching subject starts with the pattern's bytes up to its first wildcard.
            let literal_prefix =
                pattern.split(|byte| b"*>".contains(byte)).next().unwrap_or_default();
            let candidates =
                watches.range::<[u8], _>((Bound::Included(literal_prefix), Bound::Unbounded));
            // A literal pattern matches only itself, which sorts first.
            let limit = if subject::has_wildcard(&pattern) { usize::MAX } else { 1 };
            let mut checked = 0;
            let changed: Vec<_> = candidates
                .take(limit)
                .take_while(|(subject, _)| subject.starts_with(literal_prefix))
                .inspect(|(_, watches)| checked += watches.len())
                .filter(|(subject, _)| subject::matches(&pattern, subject))
                .flat_map(|(subject, watches)| {
                    watches.iter().enumerate().map(move |it| (subject, it))
                })
                .filter(|(subject, (_, watch))| {
                    watch.present != self.has_watched_interest(account, subject, &watch.filter)
                })
                .map(|(subject, (index, _))| (subject.clone(), index))
                .collect();
            self.work.add(checked);
            for (subject, index) in changed {
                let watches = &mut self.accounts[account].watches.0;
                let watch = &mut watches
                    .get_mut(&subject)
                    .expect("the subject was found in this table above")[index];
                watch.present = !watch.present;
                let (client, tag) = watch.watcher;
                output::encode_interest(tag, watch.present, out.batch(client).bytes());
            }
        }
    }
}
