//! Subject filters for index queries.

use alloc::boxed::Box;
use alloc::vec::Vec;

use crate::subject::{Pattern, has_wildcard};

/// A set of subject patterns, which may overlap.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Filter {
    /// The literal subjects that no wildcard pattern matches, sorted.
    literals: Vec<Box<[u8]>>,
    /// The patterns with wildcards, sorted by literal prefix.
    wildcards: Vec<Pattern>,
}

impl Filter {
    /// Matches every subject.
    pub(crate) const ALL: Self = Self { literals: Vec::new(), wildcards: Vec::new() };

    /// A filter that matches any of `patterns`. With no patterns, or an empty pattern, it matches
    /// every subject.
    pub(crate) fn new(patterns: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        let mut filter = Self::ALL;
        for pattern in patterns {
            match pattern.as_ref() {
                b"" | b">" => return Self::ALL,
                wild if has_wildcard(wild) => filter.wildcards.push(Pattern::new(wild)),
                literal => filter.literals.push(literal.into()),
            }
        }
        let Self { literals, wildcards } = &mut filter;
        literals.retain(|literal| !wildcards.iter().any(|wildcard| wildcard.matches(literal)));
        literals.sort_unstable();
        literals.dedup();
        wildcards.sort_by(|one, other| one.literal_prefix().cmp(other.literal_prefix()));
        filter
    }

    #[inline]
    pub(crate) fn is_all(&self) -> bool {
        self.literals.is_empty() && self.wildcards.is_empty()
    }

    #[inline]
    pub(crate) fn matches(&self, subject: &[u8]) -> bool {
        self.is_all()
            || self.wildcards.iter().any(|wildcard| wildcard.matches(subject))
            || self.literals.binary_search_by(|literal| (**literal).cmp(subject)).is_ok()
    }

    /// The filter's literal subjects, except those that one of its wildcard patterns matches.
    pub(super) fn literals(&self) -> &[Box<[u8]>] {
        &self.literals
    }

    /// The literal prefixes of the wildcard patterns. Every matching subject that is not in
    /// [`literals`](Self::literals) starts with exactly one of them.
    pub(super) fn prefixes(&self) -> impl Iterator<Item = &[u8]> + Clone {
        let mut last: Option<&[u8]> = None;
        let own = self.wildcards.iter().map(Pattern::literal_prefix).filter(move |&prefix| {
            let is_new = !last.is_some_and(|last| prefix.starts_with(last));
            last = if is_new { Some(prefix) } else { last };
            is_new
        });
        own.chain(self.is_all().then_some(&[][..]))
    }

    /// Whether `subject` starts with one of the [`prefixes`](Self::prefixes).
    pub(super) fn has_prefix_of(&self, subject: &[u8]) -> bool {
        self.prefixes().any(|prefix| subject.starts_with(prefix))
    }

    pub(super) fn patterns(&self) -> impl Iterator<Item = &[u8]> {
        let wildcards = self.wildcards.iter().map(|wildcard| &**wildcard);
        self.literals.iter().map(|literal| &**literal).chain(wildcards)
    }
}
