//! Sets of sequences.

use alloc::vec::Vec;
use core::mem;
use core::ops::Range;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A set of sequences, as sorted ranges that do not overlap. Stored as the length of each gap, and
/// of the run after it.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Runs(Vec<Range<u64>>);

impl Runs {
    /// The union of `ranges`, which may be in any order.
    pub(super) fn union(mut ranges: Vec<Range<u64>>) -> Self {
        ranges.sort_unstable_by_key(|range| range.start);
        let mut runs = Self::default();
        ranges.into_iter().for_each(|range| runs.push(range));
        runs
    }

    /// Adds a range that starts at or after the start of every other.
    #[inline]
    pub(super) fn push(&mut self, range: Range<u64>) {
        match self.0.last_mut() {
            Some(last) if range.start <= last.end => last.end = last.end.max(range.end),
            _ if range.is_empty() => {}
            _ => self.0.push(range),
        }
    }

    pub(super) fn ranges(&self) -> &[Range<u64>] {
        &self.0
    }

    /// The parts of the set that lie within `bounds`.
    pub(super) fn within(&self, bounds: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let runs = self.0[self.0.partition_point(|run| run.end <= bounds.start)..].iter();
        runs.map(move |run| run.start.max(bounds.start)..run.end.min(bounds.end))
            .take_while(|run| !run.is_empty())
    }

    pub(super) fn count_in(&self, bounds: Range<u64>) -> u64 {
        self.within(bounds).map(|run| run.end - run.start).sum()
    }

    pub(super) fn subtract(&mut self, other: &Self) {
        if other.0.is_empty() {
            return;
        }
        let mut holes = other.0.iter().peekable();
        for mut run in mem::take(&mut self.0) {
            while let Some(hole) = holes.next_if(|hole| hole.end <= run.end) {
                self.push(run.start..hole.start);
                run.start = run.start.max(hole.end);
            }
            self.push(run.start..holes.peek().map_or(run.end, |hole| hole.start.min(run.end)));
        }
    }
}

impl Serialize for Runs {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut end = 0;
        let lengths =
            |run: &Range<u64>| (run.start - mem::replace(&mut end, run.end), run.end - run.start);
        serializer.collect_seq(self.0.iter().map(lengths))
    }
}

impl<'de> Deserialize<'de> for Runs {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut end = 0_u64;
        let range = |(gap, len): (u64, u64)| {
            let start = end.saturating_add(gap);
            end = start.saturating_add(len);
            start..end
        };
        Ok(Self(Vec::deserialize(deserializer)?.into_iter().map(range).collect()))
    }
}

/// Adds `seq` to a list of ranges in no particular order. Consecutive sequences share a range.
#[inline]
pub(super) fn push_seq(ranges: &mut Vec<Range<u64>>, seq: u64) {
    match ranges.last_mut() {
        Some(last) if last.end == seq => last.end += 1,
        _ => ranges.push(seq..seq + 1),
    }
}
