//! Notifies internal clients when a subject gains its first subscriber, or loses its last.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::Bound;

use super::subscription::Role;
use super::{Matches, Router};
use crate::output::Outbox;
use crate::types::{AccountId, ConnectionId, SubscriptionKey, Time};
use crate::{output, subject};

/// Which subscriptions count for a watch.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Wanted {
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
    wanted: Wanted,
    /// The state last sent to the internal client.
    present: bool,
}

/// A pattern whose subscriptions have changed since the watches were last checked.
#[derive(Debug)]
pub(super) struct Change {
    account: AccountId,
    pattern: Box<[u8]>,
}

impl Router {
    /// Whether a message published to `subject` now would have a subscriber.
    pub fn has_interest(&self, account: AccountId, subject: &[u8], now: Time) -> bool {
        let account = &self.accounts[account];
        let matches = Matches::of(account, subject);
        let is_listening = |key: SubscriptionKey| match self.subscriptions[key].role() {
            Role::Response => (account.awaited.get(subject, now))
                .is_some_and(|way| self.is_subscribed_to(way.account, &way.reply)),
            Role::Beacon => false,
            _ => !self.subscriptions[key].is_spent(),
        };
        !matches.queues.is_empty()
            || !matches.remote.is_empty()
            || matches.plain().any(is_listening)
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
            self.pattern(subscription) == subject && !subscription.is_spent()
        };
        match queue {
            None => matches.plain.iter().chain(&matches.remote).copied().flatten().any(counts),
            Some(name) => {
                let groups = matches.queues.iter().filter(|group| group.name == name);
                groups.flat_map(|group| group.members.iter().chain(group.remote)).any(counts)
            }
        }
    }

    fn is_present(&self, account: AccountId, subject: &[u8], wanted: &Wanted) -> bool {
        match wanted {
            Wanted::Any => self.is_subscribed_to(account, subject),
            Wanted::Exact { queue } => self.has_exact_interest(account, subject, queue.as_deref()),
        }
    }

    /// Sends the internal client `client` whether `subject` has subscribers, now and on each
    /// change.
    pub(crate) fn watch(
        &mut self,
        account: AccountId,
        (subject, wanted): (&[u8], Wanted),
        (service, tag): (ConnectionId, u64),
        out: &mut Outbox,
    ) {
        self.announce(out);
        let present = self.is_present(account, subject, &wanted);
        let watches = self.accounts[account].watches.0.entry(subject.into()).or_default();
        watches.push(Watch { watcher: (service, tag), wanted, present });
        output::encode_interest(tag, present, out.batch(service).bytes());
    }

    pub(crate) fn unwatch(
        &mut self,
        account: AccountId,
        subject: &[u8],
        watcher: (ConnectionId, u64),
    ) {
        let watches = &mut self.accounts[account].watches.0;
        if let Some(of_subject) = watches.get_mut(subject) {
            of_subject.retain(|watch| watch.watcher != watcher);
            if of_subject.is_empty() {
                watches.remove(subject);
            }
        }
    }

    /// Records that a subscription was added or is about to be removed, if its account has watches.
    pub(super) fn note_interest(&mut self, key: SubscriptionKey) {
        let subscription = &self.subscriptions[key];
        if !self.accounts[subscription.account].watches.0.is_empty() {
            let pattern = self.pattern(subscription).into();
            self.changes.push(Change { account: subscription.account, pattern });
        }
    }

    /// Sends the pending interest changes to links, and to the internal clients that watch them.
    pub(crate) fn announce(&mut self, out: &mut Outbox) {
        self.send_interest(out);
        while let Some(Change { account, pattern }) = self.changes.pop() {
            let watches = &self.accounts[account].watches.0;
            // A matching subject starts with the pattern's bytes up to its first wildcard.
            let fixed = pattern.split(|byte| b"*>".contains(byte)).next().unwrap_or_default();
            let near = watches.range::<[u8], _>((Bound::Included(fixed), Bound::Unbounded));
            let changed: Vec<_> = near
                .take_while(|(subject, _)| subject.starts_with(fixed))
                .filter(|(subject, _)| subject::matches(&pattern, subject))
                .flat_map(|(subject, watches)| {
                    watches.iter().enumerate().map(move |it| (subject, it))
                })
                .filter(|(subject, (_, watch))| {
                    watch.present != self.is_present(account, subject, &watch.wanted)
                })
                .map(|(subject, (place, _))| (subject.clone(), place))
                .collect();
            for (subject, place) in changed {
                let watches = &mut self.accounts[account].watches.0;
                let watch = &mut watches.get_mut(&subject).expect("just found")[place];
                watch.present = !watch.present;
                let (service, tag) = watch.watcher;
                output::encode_interest(tag, watch.present, out.batch(service).bytes());
            }
        }
    }
}
