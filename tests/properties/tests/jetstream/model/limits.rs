//! A stream's limits on messages, bytes and age.

use std::time::Duration;

use super::stream::{Message, Stream};
use crate::request::{Discard, Name, Publish, PurgeRange, Storage};

impl Stream {
    /// The size of a message as nats-server stores it.
    pub(super) fn size_of(&self, publish: &Publish) -> usize {
        let headers = publish.headers().as_bytes().len();
        let overhead = match self.config.storage {
            Storage::Memory => 16,
            Storage::File if headers == 0 => 30,
            Storage::File => 34,
        };
        overhead + publish.subject.len() + headers + publish.payload.len()
    }

    pub(super) fn bytes(&self) -> usize {
        self.messages.iter().map(|message| message.size).sum()
    }

    /// Whether the discard policy admits `new`. Unlike nats-server, natsd counts the bytes of the
    /// message that `new` replaces as free.
    pub(super) fn has_room_for(&self, new: &Message, is_rollup: bool) -> bool {
        let limits = self.config.limits;
        // The message that the limit per subject would remove for the new one.
        let same_subject: Vec<_> = self.matching(new.subject).collect();
        let replaced =
            limits.per_subject.filter(|&max| same_subject.len() >= max).map(|_| same_subject[0]);
        let added_messages = usize::from(replaced.is_none());
        let added_bytes = new.size.saturating_sub(replaced.map_or(0, |message| message.size));
        let fits = |max: Option<usize>, held, added| {
            added == 0 || max.is_none_or(|max| held + added <= max)
        };
        match limits.discard {
            Discard::Old => true,
            Discard::NewPerSubject if replaced.is_some() && !is_rollup => false,
            Discard::New | Discard::NewPerSubject => {
                fits(limits.messages, self.messages.len(), added_messages)
                    && fits(limits.bytes, self.bytes(), added_bytes)
            }
        }
    }

    /// Discards old messages after one was added to `subject`.
    pub(super) fn make_room(&mut self, subject: Name) {
        self.enforce_subject_limit(subject);
        self.enforce_totals();
    }

    /// Discards old messages after an update.
    pub(super) fn enforce_new_limits(&mut self, now: Duration) {
        self.enforce_totals();
        while self.expire(now) {}
        let subjects: Vec<Name> = self.messages.iter().map(|message| message.subject).collect();
        subjects.into_iter().for_each(|subject| self.enforce_subject_limit(subject));
    }

    fn enforce_subject_limit(&mut self, subject: Name) {
        if let Some(max) = self.config.limits.per_subject {
            self.remove_range(subject, PurgeRange::Keep(max));
        }
    }

    /// With another discard policy than `old`, an update may leave a stream over its limits.
    fn enforce_totals(&mut self) {
        let limits = self.config.limits;
        if limits.discard != Discard::Old {
            return;
        }
        while limits.messages.is_some_and(|max| self.messages.len() > max)
            || limits.bytes.is_some_and(|max| self.bytes() > max)
        {
            self.remove_oldest();
        }
    }

    /// Removes the oldest message if it has reached the maximum age.
    pub(super) fn expire(&mut self, now: Duration) -> bool {
        let is_due = self.next_expiry().is_some_and(|expiry| expiry <= now);
        if is_due {
            self.remove_oldest();
        }
        is_due
    }

    pub(super) fn next_expiry(&self) -> Option<Duration> {
        Some(self.messages.first()?.stored + self.config.limits.age?)
    }

    fn remove_oldest(&mut self) {
        let oldest = self.messages[0].seq;
        self.remove(|message| message.seq == oldest);
    }
}
