//! A page of the index: the rows of one aligned range of sequences.

use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use super::rows::{Row, Rows};

/// How many sequence numbers a page covers.
pub(super) const PAGE: u64 = 512;

/// A page with at most this many rows is not compacted when messages are removed.
const FEW_ROWS: usize = 16;

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
struct Bits([u64; PAGE as usize / 64]);

impl Bits {
    #[inline]
    fn has(&self, bit: usize) -> bool {
        self.0[bit / 64] >> (bit % 64) & 1 == 1
    }

    fn flip(&mut self, bit: usize) {
        self.0[bit / 64] ^= 1 << (bit % 64);
    }

    fn count_below(&self, bit: usize) -> usize {
        let whole: u32 = self.0[..bit / 64].iter().map(|word| word.count_ones()).sum();
        (whole + (self.0[bit / 64] & !(u64::MAX << (bit % 64))).count_ones()) as usize
    }

    /// The first bit at or after `from` that equals `value`.
    #[inline]
    fn find(&self, from: usize, value: bool) -> Option<usize> {
        let mut mask = u64::MAX << (from % 64);
        (from / 64..self.0.len()).find_map(|at| {
            let word = if value { self.0[at] } else { !self.0[at] };
            let word = word & core::mem::replace(&mut mask, u64::MAX);
            (word != 0).then(|| at * 64 + word.trailing_zeros() as usize)
        })
    }

    /// The last set bit at or before `up_to`.
    fn find_back(&self, up_to: usize) -> Option<usize> {
        let mut mask = u64::MAX >> (63 - up_to % 64);
        (0..=up_to / 64).rev().find_map(|at| {
            let word = self.0[at] & core::mem::replace(&mut mask, u64::MAX);
            word.checked_ilog2().map(|bit| at * 64 + bit as usize)
        })
    }
}

/// Methods take absolute sequences, which must be within the page unless they are search bounds.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Page {
    start: u64,
    count: u16,
    live: Bits,
    /// The sequences that have a row: all live ones, and removed ones not yet compacted away.
    stored: Bits,
    /// Whether `stored` has no gap, so that a row's position is its bit number.
    dense: bool,
    /// Whether rows can still be added.
    open: bool,
    rows: Rows,
}

impl Page {
    /// An empty page that covers `seq`.
    pub(super) fn covering(seq: u64) -> Self {
        let (live, stored, rows) = (Bits::default(), Bits::default(), Rows::wide());
        Self { start: seq - seq % PAGE, count: 0, live, stored, dense: true, open: true, rows }
    }

    #[inline]
    pub(super) fn start(&self) -> u64 {
        self.start
    }

    pub(super) fn count(&self) -> u64 {
        self.count.into()
    }

    pub(super) fn count_from(&self, from: u64) -> u64 {
        self.count() - self.live.count_below(self.bit(from)) as u64
    }

    pub(super) fn push(&mut self, seq: u64, row: Row) {
        let bit = self.bit(seq);
        self.dense &= bit == self.rows.len();
        self.live.flip(bit);
        self.stored.flip(bit);
        self.count += 1;
        self.rows.push(row);
    }

    #[inline]
    pub(super) fn contains(&self, seq: u64) -> bool {
        self.live.has(self.bit(seq))
    }

    #[inline]
    pub(super) fn get(&self, seq: u64) -> Option<Row> {
        let bit = self.bit(seq);
        self.live.has(bit).then(|| self.rows.get(self.position(bit)))
    }

    pub(super) fn set_next_delta(&mut self, seq: u64, next_delta: u64) {
        self.rows.set_next_delta(self.position(self.bit(seq)), next_delta);
    }

    /// Removes a live message.
    pub(super) fn remove(&mut self, seq: u64) {
        self.live.flip(self.bit(seq));
        self.count -= 1;
        if !self.open && self.rows.len() > FEW_ROWS.max(4 * usize::from(self.count)) {
            self.close();
        }
    }

    /// Compacts the page to the rows of its live messages. No more rows can be added.
    pub(super) fn close(&mut self) {
        let mut rows = Vec::with_capacity(self.count.into());
        rows.extend(self.iter(self.start).map(|(_, row)| row));
        self.dense &= rows.len() == self.rows.len();
        (self.rows, self.stored, self.open) = (Rows::packed(&rows), self.live, false);
    }

    /// The first sequence at or after `from` that is live or, if `live` is false, that is not.
    #[inline]
    pub(super) fn find(&self, from: u64, live: bool) -> Option<u64> {
        self.live.find(self.bit(from), live).map(|bit| self.start + bit as u64)
    }

    pub(super) fn find_back(&self, up_to: u64) -> Option<u64> {
        let bit = (up_to - self.start).min(PAGE - 1) as usize;
        self.live.find_back(bit).map(|bit| self.start + bit as u64)
    }

    pub(super) fn iter(&self, from: u64) -> impl Iterator<Item = (u64, Row)> {
        let mut next = self.bit(from);
        core::iter::from_fn(move || {
            let bit = self.live.find(next, true)?;
            next = bit + 1;
            Some((self.start + bit as u64, self.rows.get(self.position(bit))))
        })
    }

    #[inline]
    fn bit(&self, seq: u64) -> usize {
        seq.saturating_sub(self.start) as usize
    }

    #[inline]
    fn position(&self, bit: usize) -> usize {
        if self.dense { bit } else { self.stored.count_below(bit) }
    }
}
