//! Searches by subject, each with a limit on its steps.
//!
//! A search can follow the chains of subjects or scan rows in order. Which is faster is not known
//! in advance, so searches alternate one step of each.

use alloc::vec::Vec;
use core::cell::Cell;

use super::rows::Row;
use super::{Index, SubjectState};
use crate::store::Filter;

/// How many rows a search scans before it tries the subject chains.
const INITIAL_SCAN: usize = 8;

/// The result of a search for the next matching message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Next {
    Found(u64),
    /// No later message matches.
    End,
    /// The search ran out of steps. No message before this sequence matches.
    ResumeAt(u64),
}

/// One search. Once it [`is_exhausted`](Self::is_exhausted), only the result of
/// [`next`](Self::next) is valid.
#[derive(Debug)]
pub(in crate::store) struct Search<'a> {
    index: &'a Index,
    filter: &'a Filter,
    steps_left: Cell<u64>,
}

impl<'a> Search<'a> {
    /// A step is one row or one subject.
    pub(in crate::store) fn new(index: &'a Index, filter: &'a Filter, steps: u64) -> Self {
        Self { index, filter, steps_left: Cell::new(steps) }
    }

    pub(in crate::store) fn steps_left(&self) -> u64 {
        self.steps_left.get()
    }

    pub(in crate::store) fn is_exhausted(&self) -> bool {
        self.steps_left() == 0
    }

    /// The first matching sequence at or after `from`.
    #[inline]
    pub(in crate::store) fn next(&self, from: u64) -> Next {
        if self.filter.is_all() {
            return match self.take_step() {
                true => self.index.next(from).map_or(Next::End, Next::Found),
                false => Next::ResumeAt(from),
            };
        }
        let resume_at = Cell::new(from);
        let found = self.find_next(from, &resume_at);
        match self.is_exhausted() {
            true => Next::ResumeAt(resume_at.get()),
            false => found.map_or(Next::End, Next::Found),
        }
    }

    /// The last matching sequence at or before `up_to`.
    pub(in crate::store) fn last(&self, up_to: u64) -> Option<u64> {
        if self.filter.is_all() {
            return self.index.previous(up_to);
        }
        self.matching().filter_map(|id| self.last_of(id, up_to)).max()
    }

    /// The last sequence at or before `up_to` of each matching subject, sorted.
    pub(in crate::store) fn last_per_subject(&self, up_to: u64) -> Vec<u64> {
        let mut found: Vec<_> = self.matching().filter_map(|id| self.last_of(id, up_to)).collect();
        if !self.is_exhausted() {
            found.sort_unstable();
        }
        found
    }

    /// The number of matching messages at or after `from`.
    pub(in crate::store) fn count(&self, from: u64) -> u64 {
        if self.filter.is_all() {
            return self.count_all(from);
        }
        // Scan rows in step with the candidate subjects, since there may be fewer rows than
        // subjects.
        let mut rows = self.rows(from);
        let (mut hits, mut ids) = (0, Vec::new());
        for id in self.index.subjects.candidates(self.filter) {
            let Some((_, row)) = rows.next() else { return hits };
            hits += u64::from(self.is_match(row.subject));
            ids.extend(self.is_match(id).then_some(id));
        }
        if ids.len() == self.index.subjects.len() {
            return self.count_all(from);
        }
        ids.into_iter().map(|id| self.count_of(id, from)).sum()
    }

    /// The lowest sequence from which at most `keep` messages match.
    pub(in crate::store) fn cutoff(&self, keep: u64) -> u64 {
        let after_next = |from, _| match self.next(from) {
            Next::Found(seq) => Some(seq + 1),
            Next::End | Next::ResumeAt(_) => None,
        };
        (0..self.count(0).saturating_sub(keep)).try_fold(0, after_next).unwrap_or(0)
    }

    /// The matching subjects with their message counts, in no particular order.
    pub(in crate::store) fn subjects(&self) -> impl Iterator<Item = (&'a [u8], u64)> {
        let subjects = &self.index.subjects;
        self.matching().map(|id| (subjects.name(id), subjects.state(id).count))
    }

    fn find_next(&self, from: u64, resume_at: &Cell<u64>) -> Option<u64> {
        let mut rows = self.rows(from).map(|(seq, row)| {
            resume_at.set(seq);
            (seq, self.is_match(row.subject))
        });
        if let Some((seq, _)) = rows.by_ref().take(INITIAL_SCAN).find(|&(_, is_match)| is_match) {
            return Some(seq);
        }
        // A reader usually asks for the message after the one that it just read.
        let before = from.saturating_sub(1);
        let subject_before = self.index.pages.get(before).map(|row| row.subject);
        let mut best = None;
        for id in self.index.subjects.candidates(self.filter) {
            if let (seq, true) = rows.next()? {
                return Some(seq);
            }
            let SubjectState { first, last, .. } = self.index.subjects.state(id);
            if last < from || !self.is_match(id) {
                continue;
            }
            for seq in self.index.chain(if subject_before == Some(id) { before } else { first }) {
                if seq >= from {
                    best = Some(seq.min(best.unwrap_or(seq)));
                    break;
                }
                if let (seq, true) = rows.next()? {
                    return Some(seq);
                }
            }
        }
        best
    }

    fn last_of(&self, id: u32, up_to: u64) -> Option<u64> {
        self.index.last_of(id, up_to, || self.take_step())
    }

    fn count_all(&self, from: u64) -> u64 {
        if self.index.next(0).is_none_or(|first| from <= first) {
            return self.index.messages();
        }
        self.index.pages.counts_from(from).take_while(|_| self.take_step()).sum()
    }

    fn count_of(&self, id: u32, from: u64) -> u64 {
        let SubjectState { first, last, count } = self.index.subjects.state(id);
        if last < from || from <= first {
            return if last < from { 0 } else { count };
        }
        let mut rows = self.rows(from);
        let (mut before, mut after) = (0, 0);
        for _ in self.index.chain(first).take_while(|&seq| seq < from) {
            before += 1;
            match rows.next() {
                Some((seq, row)) if seq <= last => after += u64::from(row.subject == id),
                _ => return after,
            }
        }
        count - before
    }

    fn rows(&self, from: u64) -> impl Iterator<Item = (u64, Row)> {
        self.index.pages.iter(from).take_while(|_| self.take_step())
    }

    fn matching(&self) -> impl Iterator<Item = u32> {
        let candidates = self.index.subjects.candidates(self.filter);
        candidates.take_while(|_| self.take_step()).filter(|&id| self.is_match(id))
    }

    #[inline]
    fn is_match(&self, id: u32) -> bool {
        let subjects = &self.index.subjects;
        subjects.state(id).count > 0 && self.filter.matches(subjects.name(id))
    }

    #[inline]
    fn take_step(&self) -> bool {
        self.steps_left.replace(self.steps_left().saturating_sub(1)) > 0
    }
}
