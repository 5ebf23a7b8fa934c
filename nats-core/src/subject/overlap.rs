//! An ordered index of patterns, which finds those that overlap another pattern.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use core::ops::Bound;

use smallvec::SmallVec;

use super::{is_wildcard, tokens};

type Path = SmallVec<[u8; 48]>;

/// A map from valid patterns to values. The patterns under one prefix are adjacent, so a search
/// skips those whose leading tokens rule them out.
#[derive(Debug)]
pub(crate) struct OverlapIndex<T>(BTreeMap<Box<[u8]>, T>);

impl<T> Default for OverlapIndex<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T> OverlapIndex<T> {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn insert(&mut self, pattern: &[u8], value: T) {
        self.0.insert(pattern.into(), value);
    }

    pub(crate) fn remove(&mut self, pattern: &[u8]) {
        self.0.remove(pattern);
    }

    /// Applies `change` to the value of `pattern`, which starts as the default. The pattern is
    /// removed if `change` returns false.
    pub(crate) fn update(&mut self, pattern: &[u8], change: impl FnOnce(&mut T) -> bool)
    where
        T: Default,
    {
        if !change(self.0.entry(pattern.into()).or_default()) {
            self.remove(pattern);
        }
    }

    /// Calls `found` with the value of each pattern that overlaps `pattern`. Returns the number of
    /// steps that the search took.
    pub(crate) fn overlapping<'a>(&'a self, pattern: &[u8], mut found: impl FnMut(&'a T)) -> usize {
        let (mut search, mut steps) = (OverlapSearch::new(pattern), 0);
        while search.step(self, &mut found) {
            steps += 1;
        }
        steps
    }

    /// Whether `is_wanted` holds for the value of a pattern that overlaps `pattern`, and the time
    /// that this took, in steps. A value may be tested twice.
    ///
    /// A wildcard before a literal can make a search visit most patterns. Comparing with each is
    /// then much faster.
    #[cfg(feature = "jetstream")]
    pub(crate) fn any_overlapping(
        &self,
        pattern: &[u8],
        mut is_wanted: impl FnMut(&T) -> bool,
    ) -> (bool, usize) {
        const COMPARISONS_PER_STEP: usize = 16;

        let max_steps = 1 + self.0.len() / COMPARISONS_PER_STEP;
        let (mut search, mut is_found) = (OverlapSearch::new(pattern), false);
        for steps in 0..max_steps {
            if !search.step(self, |value| is_found = is_found || is_wanted(value)) || is_found {
                return (is_found, steps);
            }
        }
        let mut found = self.0.iter().filter(|(stored, _)| super::overlaps(stored, pattern));
        (found.any(|(_, value)| is_wanted(value)), 2 * max_steps)
    }
}

/// A search that can be paused between steps. If the index changes meanwhile, the search still
/// finds each pattern that was there throughout, once.
#[derive(Debug)]
pub(crate) struct OverlapSearch {
    pattern: Path,
    branches: SmallVec<[Branch; 2]>,
}

/// The patterns under one prefix, whose tokens so far overlap those of the searched pattern.
#[derive(Debug)]
struct Branch {
    /// Empty, or whole tokens with a final dot.
    prefix: Path,
    /// The offset of the next token in the searched pattern.
    offset: usize,
    /// Where to continue, while a wildcard goes through the tokens that follow `prefix`.
    resume_at: Option<Path>,
}

impl Branch {
    fn new(prefix: Path, offset: usize) -> Self {
        Self { prefix, offset, resume_at: None }
    }
}

fn join(parts: &[&[u8]]) -> Path {
    let mut path = Path::new();
    parts.iter().for_each(|part| path.extend_from_slice(part));
    path
}

impl OverlapSearch {
    pub(crate) fn new(pattern: &[u8]) -> Self {
        Self {
            pattern: pattern.into(),
            branches: [Branch::new(Path::new(), 0)].into_iter().collect(),
        }
    }

    /// Makes at most four lookups in `index`. Returns false once the search has ended.
    pub(crate) fn step<'a, T>(
        &mut self,
        index: &'a OverlapIndex<T>,
        mut found: impl FnMut(&'a T),
    ) -> bool {
        let Some(Branch { prefix, offset, resume_at }) = self.branches.pop() else {
            return false;
        };
        let from = Bound::Included(&resume_at.as_ref().unwrap_or(&prefix)[..]);
        let next = index.0.range::<[u8], _>((from, Bound::Unbounded)).next();
        let Some((stored, value)) = next.filter(|(stored, _)| stored.starts_with(&prefix)) else {
            return true;
        };
        let token = tokens(&self.pattern[offset..]).next().unwrap_or_default();
        let after = offset + token.len() + 1;
        let is_last = after > self.pattern.len();
        if !is_wildcard(token) {
            for child in [&b">"[..], b"*", token] {
                if is_last || child == b">" {
                    index.0.get(&join(&[&prefix, child])[..]).map(&mut found);
                } else {
                    self.branches.push(Branch::new(join(&[&prefix, child, b"."]), after));
                }
            }
            return true;
        }
        let child = tokens(&stored[prefix.len()..]).next().unwrap_or_default();
        if token == b">" || prefix.len() + child.len() == stored.len() {
            if is_last || child == b">" {
                found(value);
            }
            self.branches.push(Branch { prefix, offset, resume_at: Some(join(&[stored, b"\0"])) });
        } else {
            // The byte after `.` is `/`, so this skips all patterns that continue `child`.
            let resume_at = Some(join(&[&prefix, child, b"/"]));
            let below = (!is_last).then(|| Branch::new(join(&[&prefix, child, b"."]), after));
            self.branches.push(Branch { prefix, offset, resume_at });
            self.branches.extend(below);
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use alloc::format;
    use alloc::vec::Vec;

    use super::*;
    use crate::subject::{is_valid, overlaps};

    fn pattern(rng: &mut fastrand::Rng) -> Vec<u8> {
        let words = ["a", "a", "a!", "a/", "ab", "b", "*", "*", ">", ">a", "*a"];
        loop {
            let tokens: Vec<_> = (0..rng.usize(1..5)).filter_map(|_| rng.choice(words)).collect();
            if is_valid(tokens.join(".").as_bytes()) {
                return tokens.join(".").into_bytes();
            }
        }
    }

    #[test]
    fn finds_exactly_the_patterns_that_overlap() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let mut index = OverlapIndex::default();
            for _ in 0..rng.usize(..200) {
                let pattern = pattern(&mut rng);
                index.insert(&pattern, pattern.clone());
            }
            for _ in 0..20 {
                let (wanted, mut found) = (pattern(&mut rng), Vec::new());
                index.overlapping(&wanted, |pattern| found.push(pattern));
                found.sort();
                let expected: Vec<_> =
                    index.0.values().filter(|it| overlaps(it, &wanted)).collect();
                assert_eq!(found, expected, "{}", wanted.escape_ascii());
                #[cfg(feature = "jetstream")]
                if let Some(one) = rng.choice(index.0.values()) {
                    let (is_found, _) = index.any_overlapping(&wanted, |it| it == one);
                    assert_eq!(is_found, expected.contains(&one), "{}", wanted.escape_ascii());
                }
            }
        }
    }

    #[test]
    fn steps_do_not_grow_with_patterns_under_other_prefixes() {
        let steps = |count: usize| {
            let mut index = OverlapIndex::default();
            (0..count).for_each(|n| index.insert(format!("in.{n}.>").as_bytes(), ()));
            ["in.7.x", "in.7.*", "in.7.>", "out.>"]
                .map(|it| index.overlapping(it.as_bytes(), |()| {}))
        };
        assert_eq!(steps(10), steps(10_000));
    }
}
