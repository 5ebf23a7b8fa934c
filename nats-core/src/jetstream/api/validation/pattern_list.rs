//! Finds the patterns of a list that may overlap each other, without comparing all pairs.

use alloc::string::String;
use alloc::vec::Vec;

use crate::subject::{self, OverlapIndex};

/// A shorter list is not indexed.
const MIN_INDEXED: usize = 256;

#[derive(Debug)]
pub(super) struct PatternList<'a> {
    patterns: &'a [String],
    /// The positions of each pattern. `None` if the list is short or has an invalid pattern.
    positions: Option<OverlapIndex<Vec<usize>>>,
}

impl<'a> PatternList<'a> {
    pub(super) fn new(patterns: &'a [String]) -> Self {
        let is_indexed = patterns.len() >= MIN_INDEXED
            && patterns.iter().all(|pattern| subject::is_valid(pattern.as_bytes()));
        let positions = is_indexed.then(|| {
            let mut index = OverlapIndex::<Vec<usize>>::default();
            for (position, pattern) in patterns.iter().enumerate() {
                index.update(pattern.as_bytes(), |positions| {
                    positions.push(position);
                    true
                });
            }
            index
        });
        Self { patterns, positions }
    }

    /// The first other pattern, from the position `from` on, that `collides` with the one at
    /// `position`. Only patterns that overlap may collide.
    pub(super) fn find_collision(
        &self,
        position: usize,
        from: usize,
        collides: impl Fn(&str) -> bool,
    ) -> Option<&'a String> {
        let is_match =
            |&other: &usize| other >= from && other != position && collides(&self.patterns[other]);
        let Some(index) = &self.positions else {
            return (from..self.patterns.len()).find(is_match).map(|other| &self.patterns[other]);
        };
        let mut first = None;
        index.any_overlapping(self.patterns[position].as_bytes(), |positions| {
            first = first.into_iter().chain(positions.iter().copied().find(is_match)).min();
            false
        });
        first.map(|other| &self.patterns[other])
    }
}

#[cfg(test)]
mod tests {
    use alloc::format;
    use core::cell::Cell;

    use super::*;
    use crate::jetstream::api::overlap;

    #[test]
    fn finds_the_same_collision_as_a_comparison_of_all_pairs() {
        let mut rng = fastrand::Rng::with_seed(3);
        let mut token = |wildcard: &str| match rng.u8(..40) {
            0 => wildcard.into(),
            number => format!("{number}"),
        };
        let patterns: Vec<_> =
            (0..2 * MIN_INDEXED).map(|_| format!("{}.{}", token("*"), token(">"))).collect();
        let list = PatternList::new(&patterns);
        for (position, pattern) in patterns.iter().enumerate() {
            let expected = patterns[position + 1..].iter().find(|other| overlap(pattern, other));
            let found = list.find_collision(position, position, |other| overlap(pattern, other));
            assert_eq!(found, expected, "{pattern}");
        }
    }

    #[test]
    fn patterns_with_distinct_prefixes_are_not_compared() {
        let patterns: Vec<_> = (0..4096).map(|n| format!("orders.{n}.>")).collect();
        let (list, comparisons) = (PatternList::new(&patterns), Cell::new(0));
        for position in 0..patterns.len() {
            list.find_collision(position, 0, |_| {
                comparisons.set(comparisons.get() + 1);
                false
            });
        }
        assert_eq!(comparisons.get(), 0);
    }
}
