//! A key-value bucket, as its users see it: keys with revisions, and no stream.

use std::time::Duration;

use super::{Output, Part};
use crate::reply::Reply;
use crate::request::{BucketConfig, BucketRequest, KeyValue, Name, RequestId};

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Bucket {
    pub(super) config: BucketConfig,
    last_revision: u64,
    /// The entries of all keys, oldest first.
    entries: Vec<Entry>,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Entry {
    key: Name,
    revision: u64,
    value: KeyValue,
    written: Duration,
}

impl Entry {
    fn to_reply(&self) -> Reply {
        Reply::Entry { key: self.key.into(), revision: self.revision, value: self.value.clone() }
    }
}

impl Bucket {
    pub(super) fn new(config: BucketConfig) -> Self {
        Self { config, last_revision: 0, entries: Vec::new() }
    }

    pub(super) fn handle(
        &mut self,
        id: RequestId,
        request: &BucketRequest,
        now: Duration,
        out: &mut Output,
    ) {
        match *request {
            BucketRequest::Create(config) if config == self.config => out.reply(id, Reply::Done),
            BucketRequest::Create(_) => out.reply(id, Reply::STREAM_NAME_IN_USE),
            BucketRequest::Write(key, _, Some(revision))
                if revision != self.history(key).last().map_or(0, |entry| entry.revision) =>
            {
                out.reply(id, Reply::WRONG_LAST_SEQUENCE);
            }
            BucketRequest::Write(key, ref value, _) => {
                let seq = self.write(key, value.clone(), now);
                out.confirm(id, Reply::Stored { seq, is_duplicate: false }, Part::Bucket);
            }
            BucketRequest::Get(key) => {
                out.reply(id, self.history(key).last().map_or(Reply::NO_MESSAGES, Entry::to_reply));
            }
            BucketRequest::History(key) => {
                out.reply_batch(id, self.history(key).map(Entry::to_reply).collect());
            }
        }
    }

    /// The entries of `key`, or of all keys for `>`.
    fn history(&self, key: Name) -> impl DoubleEndedIterator<Item = &Entry> {
        self.entries.iter().filter(move |entry| key == ">" || entry.key == key)
    }

    fn write(&mut self, key: Name, value: KeyValue, now: Duration) -> u64 {
        let earlier = if value == KeyValue::Purged { 0 } else { self.config.history - 1 };
        let kept: Vec<u64> = self.history(key).rev().take(earlier).map(|it| it.revision).collect();
        self.entries.retain(|entry| entry.key != key || kept.contains(&entry.revision));
        self.last_revision += 1;
        self.entries.push(Entry { key, revision: self.last_revision, value, written: now });
        self.last_revision
    }

    /// Removes the oldest entry if it has outlived the bucket's TTL.
    pub(super) fn expire(&mut self, now: Duration) -> bool {
        let is_due = self.deadline().is_some_and(|deadline| deadline <= now);
        if is_due {
            self.entries.remove(0);
        }
        is_due
    }

    pub(super) fn deadline(&self) -> Option<Duration> {
        Some(self.entries.first()?.written + self.config.ttl?)
    }
}
