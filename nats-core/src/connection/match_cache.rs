//! Caches the matching subscriptions of the last subject, across consecutive messages from one
//! connection.

use alloc::vec::Vec;

use crate::protocol::Limits;
use crate::router::{AccountState, Matches, Publisher};
use crate::types::Traffic;

#[derive(Default)]
pub(super) struct MatchCache<'a> {
    /// The cached subject. Empty if a subject mapping applies, since a weighted mapping picks a
    /// destination per message.
    subject: &'a [u8],
    pub(super) matches: Matches<'a>,
    /// Whether to try the fast path when the subject repeats.
    pub(super) may_use_fast_path: bool,
    is_mapped: bool,
    mapped: Vec<u8>,
}

impl<'a> MatchCache<'a> {
    #[inline(always)]
    pub(super) fn is_for(&self, subject: &[u8]) -> bool {
        self.subject == subject
    }

    /// Finds the subscriptions that match `subject`.
    #[inline(always)]
    pub(super) fn set(&mut self, account: &'a AccountState, subject: &'a [u8]) {
        (self.subject, self.is_mapped) = (subject, false);
        self.matches.find(account, subject);
    }

    /// Applies the account's mappings to `subject`, and finds the subscriptions that match the
    /// result.
    #[inline(always)]
    pub(super) fn map_and_set(
        &mut self,
        account: &'a AccountState,
        subject: &'a [u8],
        rng: &mut fastrand::Rng,
    ) {
        let mappings = &account.mappings;
        if mappings.is_empty() || !mappings.apply(subject, rng, &mut self.mapped) {
            return self.set(account, subject);
        }
        (self.subject, self.is_mapped) = (b"", true);
        self.matches.find(account, &self.mapped);
    }

    #[inline(always)]
    pub(super) fn is_mapped(&self) -> bool {
        self.is_mapped
    }

    /// The subject after mapping, if a mapping applies.
    pub(super) fn mapped(&self) -> Option<&[u8]> {
        self.is_mapped.then_some(&self.mapped)
    }

    /// The subject after mapping. Empty if a mapping drops the message.
    #[inline(always)]
    pub(super) fn subject(&self) -> &[u8] {
        if self.is_mapped() { &self.mapped } else { self.subject }
    }

    /// The [`subject`](Self::subject), and its matches to change.
    pub(super) fn subject_and_matches(&mut self) -> (&[u8], &mut Matches<'a>) {
        (if self.is_mapped { &self.mapped } else { self.subject }, &mut self.matches)
    }

    /// Delivers the frames at the start of `input` that begin with `prefix`, on the fast path.
    #[inline(always)]
    pub(super) fn deliver_fast_path(
        &mut self,
        publisher: &mut Publisher<'_>,
        prefix: &[u8],
        input: &mut &[u8],
        limits: &Limits,
    ) -> Traffic {
        let traffic =
            publisher.deliver_fast_path(&self.matches, (prefix, self.subject), input, limits);
        self.may_use_fast_path = traffic.is_some();
        traffic.unwrap_or_default()
    }
}
