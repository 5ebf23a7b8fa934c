//! Purges and rollups, and how the consumers that they concern learn of them.

use alloc::boxed::Box;
use alloc::vec::Vec;

use super::Stream;
use super::publish::Rollup;
use super::tasks::Task;
use crate::jetstream::api::{ApiError, ApiResult, Purge, Retry, require};
use crate::jetstream::budget;
use crate::jetstream::consumer::RemovalCause;
use crate::jetstream::context::Context;
use crate::jetstream::keys::ConsumerKey;
use crate::store::Filter;
use crate::subject::{self, OverlapSearch};

/// Tells consumers that the subjects which match a pattern have been purged.
#[derive(Debug)]
pub(super) struct PurgeAnnouncement {
    /// Empty for all subjects.
    pattern: Box<[u8]>,
    /// The search for more consumers, until it has ended.
    search: Option<Box<OverlapSearch>>,
    /// The consumers that have yet to be told.
    consumers: Vec<ConsumerKey>,
    /// The first message that still matches the pattern, once that is known.
    first_left: Option<Option<u64>>,
}

impl Stream {
    /// Starts a purge.
    pub(in crate::jetstream) fn purge(&mut self, request: &Purge, cx: &mut Context) -> ApiResult {
        require(!self.config().sealed, ApiError::SEALED)?;
        require(!self.config().deny_purge, ApiError::purge_failed("stream purge not permitted"))?;
        let filter = Filter::new([&request.filter]);
        let before = match *request {
            Purge { keep: keep @ 1.., .. } => cx.store.cutoff(self.id, &filter, keep)?,
            Purge { seq: 0, .. } => u64::MAX,
            Purge { seq, .. } => seq,
        };
        self.was_purged |= filter.is_all() && (request.keep, request.seq) == (0, 0);
        // A purge up to a future sequence makes that the stream's next sequence.
        if filter.is_all() && request.seq > cx.store.index(self.id).last_seq() + 1 {
            cx.store.skip_to(self.id, request.seq - 1, None);
        }
        self.remove_before(filter, before, RemovalCause::Purge, cx);
        self.announce_purge(request.filter.as_bytes(), cx);
        Ok(())
    }

    /// Removes the messages that the new message `seq` replaces.
    pub(super) fn roll_up(&mut self, rollup: Rollup, subject: &[u8], seq: u64, cx: &mut Context) {
        let pattern = match rollup {
            // Key-value clients use a subject with wildcards to purge many keys.
            Rollup::Subject => subject,
            Rollup::All => b"",
        };
        self.remove_before(Filter::new([pattern]), seq, RemovalCause::Other, cx);
        self.announce_purge(pattern, cx);
    }

    fn announce_purge(&mut self, pattern: &[u8], cx: &mut Context) {
        if self.consumers.is_empty() {
            return;
        }
        let (consumers, search) = match pattern.is_empty() || subject::has_wildcard(pattern) {
            true => {
                let searched = if subject::is_valid(pattern) { pattern } else { b">" };
                let search = Box::new(OverlapSearch::new(searched));
                (self.consumer_index.unfiltered().to_vec(), Some(search))
            }
            false => (self.consumer_index.matching(pattern).into_vec(), None),
        };
        if search.is_some() || !consumers.is_empty() {
            let announcement =
                PurgeAnnouncement { pattern: pattern.into(), search, consumers, first_left: None };
            self.start_task(Task::AnnouncePurge(announcement), cx);
        }
    }

    pub(super) fn run_purge_announcement(
        &mut self,
        PurgeAnnouncement { pattern, search, consumers, first_left }: &mut PurgeAnnouncement,
        cx: &mut Context,
    ) -> Result<(), Retry> {
        if let Some(position) = search {
            while self.consumer_index.step(position, |keys| consumers.extend_from_slice(keys)) {
                cx.spend(budget::SEARCH_STEP);
                cx.check_budget()?;
            }
            *search = None;
            consumers.sort_unstable();
            consumers.dedup();
            cx.spend(budget::scan(consumers.len()));
        }
        while let Some(key) = consumers.last() {
            if first_left.is_none() {
                let found = cx.store.next(self.id, &Filter::new([&pattern[..]]), 0);
                *first_left = Some(found.or(Err(Retry::WhenReady))?);
            }
            if let Some(consumer) = self.consumers.get_mut(key) {
                consumer.handle_purge(pattern, first_left.flatten(), cx)?;
            }
            consumers.pop();
            if !consumers.is_empty() {
                cx.check_budget()?;
            }
        }
        Ok(())
    }
}
