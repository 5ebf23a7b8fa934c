use alloc::boxed::Box;
use core::ops::Deref;

use super::{is_wildcard, matches, tokens};

/// A valid pattern to match against many subjects. Its literal prefix rejects most subjects
/// quickly.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Pattern {
    bytes: Box<[u8]>,
    stem_len: usize,
}

impl Pattern {
    pub(crate) fn new(bytes: &[u8]) -> Self {
        let literals = tokens(bytes).take_while(|token| !is_wildcard(token));
        let stem_len = literals.map(|token| token.len() + 1).sum::<usize>().min(bytes.len());
        Self { bytes: bytes.into(), stem_len }
    }

    /// The part of the pattern before its first wildcard.
    #[inline]
    pub(crate) fn stem(&self) -> &[u8] {
        &self.bytes[..self.stem_len]
    }

    #[inline]
    pub(crate) fn matches(&self, subject: &[u8]) -> bool {
        let (stem, wild) = (self.stem(), &self.bytes[self.stem_len..]);
        // Comparing the first byte rejects most subjects without a `memcmp` call.
        stem.first().is_none_or(|first| subject.first() == Some(first))
            && subject.strip_prefix(stem).is_some_and(|rest| match wild {
                [] => rest.is_empty(),
                _ => matches(wild, rest),
            })
    }
}

impl Deref for Pattern {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}
