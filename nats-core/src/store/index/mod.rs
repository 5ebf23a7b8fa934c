//! The index of a stream: all data about its messages except their contents. The index is in
//! memory, so no query fails.
//!
//! Each message has a row, found by its sequence, and the rows of one subject form a linked chain.

mod chunk;
mod names;
mod page;
mod pages;
mod rows;
mod search;
mod sorted;
mod subjects;

use core::ops::Range;

use pages::Pages;
use rows::Row;
pub(crate) use search::Next;
pub(super) use search::Search;
pub(super) use sorted::SortedSubjects;
pub(crate) use subjects::SubjectState;
use subjects::Subjects;

use super::Filter;
use crate::types::Date;

/// A stream's totals, as nats-server reports them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct State {
    pub(crate) messages: u64,
    pub(crate) bytes: u64,
    /// With no messages, one past `last_seq`, or 0 if that is 0.
    pub(crate) first_seq: u64,
    pub(crate) first_time: Option<Date>,
    /// The last sequence that was assigned, even if its message has been removed.
    pub(crate) last_seq: u64,
    pub(crate) last_time: Option<Date>,
    pub(crate) subjects: u64,
    /// How many sequences between the first and the last have no message.
    pub(crate) deleted: u64,
}

/// A message's metadata, available without reading the message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Entry<'a> {
    pub(crate) subject: &'a [u8],
    pub(crate) time: Date,
    /// The size that the message adds to [`State::bytes`].
    pub(crate) bytes: u64,
    pub(crate) has_headers: bool,
}

#[derive(Debug, Clone)]
pub(crate) struct Index {
    pages: Pages,
    subjects: Subjects,
    messages: u64,
    bytes: u64,
    last_seq: u64,
    last_time: Option<Date>,
    seed: u64,
}

impl Index {
    pub(crate) fn state(&self) -> State {
        let first = self.pages.iter(0).next();
        let after_last = if self.last_seq == 0 { 0 } else { self.last_seq + 1 };
        State {
            messages: self.messages,
            bytes: self.bytes,
            first_seq: first.map_or(after_last, |(seq, _)| seq),
            first_time: first.map(|(_, row)| Date::from_unix_nanos(row.time)),
            last_seq: self.last_seq,
            last_time: self.last_time,
            subjects: self.subjects.len() as u64,
            deleted: first.map_or(0, |(seq, _)| after_last - seq - self.messages),
        }
    }

    pub(crate) fn messages(&self) -> u64 {
        self.messages
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(crate) fn last_seq(&self) -> u64 {
        self.last_seq
    }

    pub(crate) fn last_time(&self) -> Option<Date> {
        self.last_time
    }

    #[inline]
    pub(crate) fn contains(&self, seq: u64) -> bool {
        self.pages.contains(seq)
    }

    #[inline]
    pub(crate) fn entry(&self, seq: u64) -> Option<Entry<'_>> {
        self.pages.get(seq).map(|row| Entry {
            subject: self.subjects.name(row.subject),
            time: Date::from_unix_nanos(row.time),
            bytes: row.bytes.into(),
            has_headers: row.has_headers,
        })
    }

    /// The state of a literal subject, if it has messages.
    pub(crate) fn subject(&self, subject: &[u8]) -> Option<SubjectState> {
        self.subjects.find(subject).map(|id| self.subjects.state(id))
    }

    /// The subject with this number and its state, or `None` past the last number. A number that is
    /// not in use has a count of 0. Lets a caller visit all subjects, a few at a time.
    pub(crate) fn nth_subject(&self, number: u32) -> Option<(&[u8], SubjectState)> {
        (number < self.subjects.id_limit())
            .then(|| (self.subjects.name(number), self.subjects.state(number)))
    }

    /// The first live sequence at or after `from`.
    #[inline]
    pub(crate) fn next(&self, from: u64) -> Option<u64> {
        self.pages.next(from)
    }

    /// The first sequence at or after `from` whose message has headers, among the next `rows`
    /// messages. Lets a header search skip the other messages.
    pub(crate) fn next_with_headers(&self, from: u64, rows: usize) -> Next {
        let mut scanned = self.pages.iter(from);
        match scanned.by_ref().take(rows).find(|(_, row)| row.has_headers) {
            Some((seq, _)) => Next::Found(seq),
            None => scanned.next().map_or(Next::End, |(seq, _)| Next::ResumeAt(seq)),
        }
    }

    /// The last live sequence at or before `up_to`.
    pub(crate) fn previous(&self, up_to: u64) -> Option<u64> {
        self.pages.previous(up_to)
    }

    /// The first message stored at or after `time`, or else one past the last sequence.
    pub(crate) fn seq_at(&self, time: Date) -> u64 {
        let (mut low, mut high) = (0, self.last_seq + 1);
        while low < high {
            let middle = low + (high - low) / 2;
            match self.pages.iter(middle).next() {
                Some((seq, row)) if row.time < time.unix_nanos() => low = seq + 1,
                _ => high = middle,
            }
        }
        self.pages.next(low).unwrap_or(self.last_seq + 1)
    }

    /// The sequences that [`State::deleted`] counts. There may be far more than were ever stored.
    pub(crate) fn deleted(&self) -> impl Iterator<Item = u64> {
        self.runs().flat_map(|run| run.end..self.pages.next(run.end).unwrap_or(self.last_seq + 1))
    }

    /// The last sequence of a subject at or before `up_to`. Gives up once `may_step` returns false.
    fn last_of(&self, id: u32, up_to: u64, may_step: impl Fn() -> bool) -> Option<u64> {
        let SubjectState { first, last, .. } = self.subjects.state(id);
        if last <= up_to {
            return Some(last);
        }
        let mut rows = self.pages.iter_back(up_to);
        let mut found = None;
        for seq in self.chain(first).take_while(|&seq| seq <= up_to && may_step()) {
            match rows.next() {
                Some((seq, row)) if row.subject == id => return Some(seq),
                _ => found = Some(seq),
            }
        }
        found
    }

    /// The live sequence `seq`, then the later sequences with the same subject.
    fn chain(&self, seq: u64) -> impl Iterator<Item = u64> {
        core::iter::successors(Some(seq), |&seq| {
            self.pages.get(seq).filter(|row| row.next_delta > 0).map(|row| seq + row.next_delta)
        })
    }
}

/// Methods for the store only.
impl Index {
    pub(super) fn new(seed: u64) -> Self {
        let (pages, subjects) = (Pages::default(), Subjects::new(seed));
        Self { pages, subjects, messages: 0, bytes: 0, last_seq: 0, last_time: None, seed }
    }

    /// Appends a message whose sequence is above the last.
    pub(super) fn push(&mut self, seq: u64, entry: Entry<'_>) {
        let subject = match self.subjects.find(entry.subject) {
            Some(id) => {
                let state = self.subjects.state_mut(id);
                self.pages.set_next_delta(state.last, seq - state.last);
                (state.last, state.count) = (seq, state.count + 1);
                id
            }
            None => {
                let state = SubjectState { first: seq, last: seq, count: 1 };
                self.subjects.insert(entry.subject, state)
            }
        };
        let (bytes, time) = (entry.bytes as u32, entry.time.unix_nanos());
        self.pages
            .push(seq, Row { subject, bytes, has_headers: entry.has_headers, time, next_delta: 0 });
        self.messages += 1;
        self.bytes += entry.bytes;
        (self.last_seq, self.last_time) = (seq, Some(entry.time));
    }

    /// Advances the last sequence to `seq`, if that is higher.
    pub(super) fn skip_to(&mut self, seq: u64, time: Option<Date>) {
        if seq > self.last_seq {
            (self.last_seq, self.last_time) = (seq, time.or(self.last_time));
        }
    }

    /// Removes a message, and returns its size if it existed.
    pub(super) fn remove(&mut self, seq: u64) -> Option<u64> {
        let Row { subject, bytes, next_delta, .. } = self.pages.remove(seq)?;
        let mut state = self.subjects.state(subject);
        state.count -= 1;
        if seq == state.first {
            state.first += next_delta;
        } else {
            let before = self
                .last_of(subject, seq - 1, || true)
                .expect("the subject has an earlier message");
            self.pages.set_next_delta(
                before,
                if next_delta == 0 { 0 } else { seq + next_delta - before },
            );
            if seq == state.last {
                state.last = before;
            }
        }
        *self.subjects.state_mut(subject) = state;
        if state.count == 0 {
            self.subjects.remove(subject);
        }
        self.messages -= 1;
        self.bytes -= u64::from(bytes);
        Some(bytes.into())
    }

    /// Removes all messages, and returns the old index for the caller to drop.
    pub(super) fn clear(&mut self) -> Self {
        let (last_seq, last_time) = (self.last_seq, self.last_time);
        core::mem::replace(self, Self { last_seq, last_time, ..Self::new(self.seed) })
    }

    /// The subjects in sorted order, if searches with `filter` need them and the index lacks them.
    pub(super) fn sort_for(&self, filter: &Filter) -> Option<SortedSubjects> {
        self.subjects.needs_sorted(filter).then(|| self.subjects.sort())
    }

    /// Adds the result of [`sort_for`](Self::sort_for). The index must not have changed since.
    pub(super) fn set_sorted(&mut self, sorted: SortedSubjects) {
        self.subjects.sorted = Some(sorted);
    }

    /// The number of subject ids, used or free, that a scan of all subjects visits.
    pub(super) fn subject_ids(&self) -> u64 {
        self.subjects.id_limit().into()
    }

    /// The contiguous ranges of live sequences.
    fn runs(&self) -> impl Iterator<Item = Range<u64>> {
        self.pages.runs()
    }

    /// The first sequence at or after `from` that has no message.
    pub(super) fn next_gap(&self, from: u64) -> u64 {
        self.pages.next_gap(from)
    }

    pub(super) fn seed(&self) -> u64 {
        self.seed
    }

    /// The number of live messages among `seqs`.
    pub(super) fn count_in(&self, seqs: Range<u64>) -> u64 {
        self.pages.count_in(seqs)
    }

    /// The total size of the live messages among `seqs`.
    pub(super) fn bytes_in(&self, seqs: Range<u64>) -> u64 {
        let rows = self.pages.iter(seqs.start).take_while(|&(seq, _)| seq < seqs.end);
        rows.map(|(_, row)| u64::from(row.bytes)).sum()
    }
}
