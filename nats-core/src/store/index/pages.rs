//! The rows of all live messages, by sequence.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use core::ops::Range;

use super::page::{PAGE, Page};
use super::rows::Row;

/// Pages in sequence order. A page is dropped with its last message, so gaps use no memory.
#[derive(Debug, Clone, Default)]
pub(super) struct Pages(pub(super) VecDeque<Box<Page>>);

impl Pages {
    /// Appends a message whose sequence is above all others.
    pub(super) fn push(&mut self, seq: u64, row: Row) {
        match self.0.back_mut() {
            Some(page) if seq - page.start() < PAGE => page.push(seq, row),
            full => {
                if let Some(page) = full {
                    page.close();
                }
                let mut page = Box::new(Page::covering(seq));
                page.push(seq, row);
                self.0.push_back(page);
            }
        }
    }

    #[inline]
    pub(super) fn contains(&self, seq: u64) -> bool {
        self.locate(seq).is_ok_and(|at| self.0[at].contains(seq))
    }

    #[inline]
    pub(super) fn get(&self, seq: u64) -> Option<Row> {
        self.0[self.locate(seq).ok()?].get(seq)
    }

    pub(super) fn set_next_delta(&mut self, seq: u64, next_delta: u64) {
        let at = self.locate(seq).expect("only a live message gets a next_delta");
        self.0[at].set_next_delta(seq, next_delta);
    }

    pub(super) fn remove(&mut self, seq: u64) -> Option<Row> {
        let at = self.locate(seq).ok()?;
        let row = self.0[at].get(seq)?;
        if self.0[at].count() == 1 {
            self.0.remove(at);
        } else {
            self.0[at].remove(seq);
        }
        Some(row)
    }

    #[inline]
    pub(super) fn next(&self, from: u64) -> Option<u64> {
        self.from(from).find_map(|page| page.find(from, true))
    }

    pub(super) fn previous(&self, up_to: u64) -> Option<u64> {
        let end = self.locate(up_to).map_or_else(|after| after, |at| at + 1);
        self.0.range(..end).rev().find_map(|page| page.find_back(up_to))
    }

    pub(super) fn iter(&self, from: u64) -> impl Iterator<Item = (u64, Row)> {
        self.from(from).flat_map(move |page| page.iter(from))
    }

    pub(super) fn iter_back(&self, up_to: u64) -> impl Iterator<Item = (u64, Row)> {
        core::iter::successors(self.previous(up_to), |seq| self.previous(seq - 1))
            .filter_map(|seq| Some((seq, self.get(seq)?)))
    }

    /// The number of messages at or after `from`, page by page.
    pub(super) fn counts_from(&self, from: u64) -> impl Iterator<Item = u64> {
        self.from(from).map(move |page| page.count_from(from))
    }

    pub(super) fn count_in(&self, seqs: Range<u64>) -> u64 {
        let pages = self.from(seqs.start).take_while(|page| page.start() < seqs.end);
        let after = |page: &Page| match seqs.end - page.start() < PAGE {
            true => page.count_from(seqs.end),
            false => 0,
        };
        pages.map(|page| page.count_from(seqs.start) - after(page)).sum()
    }

    /// The contiguous ranges of live sequences.
    pub(super) fn runs(&self) -> impl Iterator<Item = Range<u64>> {
        let run_from = |from| self.next(from).map(|start| start..self.next_gap(start));
        core::iter::successors(run_from(0), move |run| run_from(run.end))
    }

    pub(super) fn next_gap(&self, mut from: u64) -> u64 {
        for page in self.from(from) {
            if page.start() > from {
                break;
            }
            match page.find(from, false) {
                Some(gap) => return gap,
                None => from = page.start() + PAGE,
            }
        }
        from
    }

    #[inline]
    fn from(&self, seq: u64) -> impl Iterator<Item = &Page> {
        let (Ok(at) | Err(at)) = self.locate(seq);
        self.0.range(at..).map(|page| &**page)
    }

    /// The position of the page that covers `seq`, or else the position at which to insert it.
    #[inline]
    fn locate(&self, seq: u64) -> Result<usize, usize> {
        #[cfg(test)]
        crate::store::operation_count::add(1);
        let start = seq - seq % PAGE;
        let Some(behind) = self.0.back().and_then(|last| last.start().checked_sub(start)) else {
            return Err(self.0.len());
        };
        // The position can be computed directly unless a later page is missing.
        let guess = (self.0.len() as u64 - 1).saturating_sub(behind / PAGE) as usize;
        if self.0[guess].start() == start {
            return Ok(guess);
        }
        self.0.binary_search_by_key(&start, |page| page.start())
    }
}
