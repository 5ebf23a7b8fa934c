//! Holds output until the commit that it depends on has ended.

use alloc::collections::{BTreeMap, VecDeque};
use alloc::format;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::mem;
use core::ops::Range;

use super::keys::AssetKey;
use crate::internal::{Item, SendQueue};
use crate::protocol::Message;
use crate::store::{CommitId, Store, StreamId};

/// A smaller part is copied to the end of the one before it, so that both are sent in one write.
pub(super) const SMALL_PART: usize = 16 << 10;

/// The most empty parts that are kept for reuse, and the most memory that each may have.
const POOLED_PARTS: usize = 8;
const POOLED_CAPACITY: usize = 1 << 20;

/// The streams whose changes a piece of output may confirm or show, and so has to wait for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Scope {
    #[default]
    Nothing,
    Stream(StreamId),
    /// Any stream, as a listing does.
    Server,
}

/// The message that is sent in place of a reply whose commit has failed.
#[derive(Debug, Clone, PartialEq, Eq)]
enum Fallback {
    Unchanged,
    Payload(Arc<[u8]>),
    /// A status message that reports the stream as unavailable.
    Status,
}

/// The status for a read that a disk failure keeps from being answered.
pub(super) const UNAVAILABLE: &str = "500 Stream Is Unavailable";

/// Consecutive output.
#[derive(Debug, Default)]
pub(super) struct Part {
    pub(super) queue: SendQueue,
    /// The scope of each run of entries, and the position at which the run ends.
    runs: Vec<(Scope, usize)>,
    /// The replies that are sent even if their commit fails. Other messages are dropped.
    fallbacks: Vec<(Range<usize>, Fallback)>,
    /// The consumer that has produced most of the part, if any.
    pub(super) consumer: Option<AssetKey>,
}

impl Part {
    /// The position of the first entry that has no scope yet.
    pub(super) fn run_start(&self) -> usize {
        self.runs.last().map_or(0, |&(_, end)| end)
    }

    /// Gives `scope` to the entries that have none yet.
    #[inline]
    pub(super) fn end_run(&mut self, scope: Scope) {
        let (start, end) = (self.run_start(), self.queue.len());
        match self.runs.last_mut() {
            _ if start == end => {}
            Some(last) if last.0 == scope => last.1 = end,
            _ => self.runs.push((scope, end)),
        }
    }

    /// Sets the fallback of the last entry to `payload`, or else to the entry itself.
    #[inline]
    pub(super) fn set_fallback(&mut self, payload: Option<&Arc<[u8]>>) {
        match payload {
            Some(new) => self.extend_fallbacks(
                |last| matches!(last, Fallback::Payload(last) if Arc::ptr_eq(last, new)),
                || Fallback::Payload(new.clone()),
            ),
            None => {
                self.extend_fallbacks(|last| *last == Fallback::Unchanged, || Fallback::Unchanged)
            }
        }
    }

    /// Sets the fallback of the last entry to [`Fallback::Status`].
    #[inline]
    pub(super) fn set_status_fallback(&mut self) {
        self.extend_fallbacks(|last| *last == Fallback::Status, || Fallback::Status);
    }

    #[inline]
    fn extend_fallbacks(
        &mut self,
        is_same: impl FnOnce(&Fallback) -> bool,
        new: impl FnOnce() -> Fallback,
    ) {
        let end = self.queue.len();
        match self
            .fallbacks
            .last_mut()
            .filter(|(entries, last)| entries.end + 1 == end && is_same(last))
        {
            Some((entries, _)) => entries.end = end,
            None => self.fallbacks.push((end - 1..end, new())),
        }
    }

    fn runs(&self) -> impl Iterator<Item = (Scope, Range<usize>)> {
        let mut start = 0;
        self.runs.iter().map(move |&(scope, end)| (scope, mem::replace(&mut start, end)..end))
    }

    fn fallbacks_within(
        &self,
        bounds: Range<usize>,
    ) -> impl Iterator<Item = (Range<usize>, &Fallback)> {
        let first = self.fallbacks.partition_point(|(entries, _)| entries.end <= bounds.start);
        let clamped = self.fallbacks[first..].iter().map(move |(entries, payload)| {
            (entries.start.max(bounds.start)..entries.end.min(bounds.end), payload)
        });
        clamped.take_while(|(entries, _)| !entries.is_empty())
    }

    fn copy_run(&mut self, from: &Self, scope: Scope, entries: Range<usize>) {
        let (start, to) = (entries.start, self.queue.len());
        self.queue.extend_from(&from.queue, entries.clone());
        self.fallbacks.extend(from.fallbacks_within(entries).map(|(entries, payload)| {
            (entries.start - start + to..entries.end - start + to, payload.clone())
        }));
        self.end_run(scope);
    }

    /// Copies what is sent of a run whose commit has failed. Subscription changes are all kept,
    /// because the streams that are reopened undo them.
    fn copy_failed_run(&mut self, from: &Self, entries: Range<usize>) {
        for at in entries {
            match (from.queue.get(at), from.fallbacks_within(at..at + 1).next()) {
                (Item::Message { account, message, .. }, Some((_, Fallback::Payload(payload)))) => {
                    self.queue.publish(account, Message::new(message.subject, payload));
                }
                (Item::Message { account, message, .. }, Some((_, Fallback::Status))) => {
                    let headers = format!("NATS/1.0 {UNAVAILABLE}\r\n\r\n");
                    let status =
                        Message::new(message.subject, b"").with_headers(headers.as_bytes());
                    self.queue.publish(account, status);
                }
                (Item::Message { .. }, None) => {}
                _ => self.queue.extend_from(&from.queue, at..at + 1),
            }
        }
        self.end_run(Scope::Nothing);
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Awaited {
    Nothing,
    Commit(CommitId),
    /// A majority of this stream's replicas.
    Group(StreamId),
}

impl From<Option<CommitId>> for Awaited {
    fn from(commit: Option<CommitId>) -> Self {
        commit.map_or(Self::Nothing, Self::Commit)
    }
}

#[derive(Debug, Default)]
pub(super) struct HeldOutput {
    ready: VecDeque<Part>,
    /// The output that waits for each of the two unfinished commits, by the parity of its id.
    held: [VecDeque<Part>; 2],
    /// The output of replicated streams, until their groups take it.
    replicated: BTreeMap<StreamId, VecDeque<Part>>,
    /// The part that the driver is sending.
    sending: Part,
    pool: Vec<Part>,
    /// Scratch space for what each run of a part waits for.
    awaited: Vec<Awaited>,
}

impl HeldOutput {
    pub(super) fn new_part(&mut self) -> Part {
        self.pool.pop().unwrap_or_default()
    }

    /// Holds each run of `part` for the commit that its scope waits for, or makes it ready.
    pub(super) fn add(&mut self, part: Part, store: &mut Store) {
        let mut awaited = mem::take(&mut self.awaited);
        awaited.clear();
        awaited.extend(part.runs().map(|(scope, entries)| match scope {
            Scope::Nothing => Awaited::Nothing,
            Scope::Stream(id) if store.is_replicated(id) => Awaited::Group(id),
            Scope::Stream(id) => store.commit_awaited_by(id, part.queue.size_of(entries)).into(),
            Scope::Server => store.last_awaited_commit().into(),
        }));
        let common = awaited.first().filter(|&first| awaited.iter().all(|other| other == first));
        let is_small = part.queue.size() < SMALL_PART;
        match common {
            Some(&commit) if !is_small || self.parts(commit).is_empty() => {
                self.parts(commit).push_back(part);
            }
            _ => {
                for ((scope, entries), &commit) in part.runs().zip(&awaited) {
                    let is_last = entries.end == part.queue.len();
                    let target = self.last_part(commit);
                    target.copy_run(&part, scope, entries);
                    target.consumer = part.consumer.filter(|_| is_last);
                }
                self.recycle(part);
            }
        }
        self.awaited = awaited;
    }

    pub(super) fn release(&mut self, commit: CommitId) {
        self.ready.append(&mut self.held[commit.0 as usize % 2]);
    }

    /// Replaces the output of a failed commit with its fallbacks, and likewise the later output
    /// that concerns a stream which `is_undone`.
    pub(super) fn fail(&mut self, commit: CommitId, is_undone: impl Fn(StreamId) -> bool) {
        for (commit, has_failed) in [(commit, true), (CommitId(commit.0 + 1), false)] {
            for part in mem::take(self.parts(Awaited::Commit(commit))) {
                for (scope, entries) in part.runs() {
                    match scope {
                        Scope::Stream(id) if !has_failed && !is_undone(id) => {
                            self.last_part(Awaited::Commit(commit)).copy_run(&part, scope, entries);
                        }
                        _ => self.last_part(Awaited::Nothing).copy_failed_run(&part, entries),
                    }
                }
            }
        }
    }

    /// The next output of a replicated stream, for its group to hold.
    pub(super) fn pop_replicated(&mut self) -> Option<(StreamId, Part)> {
        let mut first = self.replicated.first_entry()?;
        let next = (*first.key(), first.get_mut().pop_front()?);
        if first.get().is_empty() {
            first.remove();
        }
        Some(next)
    }

    /// Takes back output that a group has released.
    pub(super) fn push_ready(&mut self, part: Part) {
        if part.queue.size() >= SMALL_PART || self.ready.is_empty() {
            return self.ready.push_back(part);
        }
        self.last_part(Awaited::Nothing).copy_run(&part, Scope::Nothing, 0..part.queue.len());
        self.recycle(part);
    }

    /// Sends only the subscription changes of output that a group will never release.
    pub(super) fn push_changes(&mut self, part: &Part) {
        let target = self.last_part(Awaited::Nothing);
        for at in (0..part.queue.len()).filter(|&at| matches!(part.queue.get(at), Item::Change(_)))
        {
            target.queue.extend_from(&part.queue, at..at + 1);
        }
        target.end_run(Scope::Nothing);
    }

    /// The next output that may be sent.
    pub(super) fn poll(&mut self) -> Option<&mut SendQueue> {
        let next = self.ready.pop_front()?;
        let sent = mem::replace(&mut self.sending, next);
        self.recycle(sent);
        Some(&mut self.sending.queue)
    }

    /// The consumer that produced most of the output from the last [`poll`](Self::poll).
    pub(super) fn last_consumer(&self) -> Option<AssetKey> {
        self.sending.consumer
    }

    fn parts(&mut self, awaited: Awaited) -> &mut VecDeque<Part> {
        match awaited {
            Awaited::Nothing => &mut self.ready,
            Awaited::Commit(commit) => &mut self.held[commit.0 as usize % 2],
            Awaited::Group(stream) => self.replicated.entry(stream).or_default(),
        }
    }

    /// The part to which more output for `commit` can be copied.
    fn last_part(&mut self, commit: Awaited) -> &mut Part {
        if self.parts(commit).back().is_none_or(|part| part.consumer.is_some()) {
            let part = self.new_part();
            self.parts(commit).push_back(part);
        }
        self.parts(commit).back_mut().expect("a part has just been added")
    }

    fn recycle(&mut self, mut part: Part) {
        if self.pool.len() < POOLED_PARTS && part.queue.capacity() <= POOLED_CAPACITY {
            part.queue.clear();
            part.runs.clear();
            part.fallbacks.clear();
            self.pool.push(Part { consumer: None, ..part });
        }
    }
}
