use alloc::boxed::Box;
use core::ops::Deref;

use super::{is_wildcard, matches, tokens};

/// A valid pattern to match against many subjects. Its literal prefix rejects most subjects
/// quickly.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Pattern {
    bytes: Box<[u8]>,
    prefix_len: usize,
}

impl Pattern {
    pub(crate) fn new(bytes: &[u8]) -> Self {
        let literals = tokens(bytes).take_while(|token| !is_wildcard(token));
        let prefix_len = literals.map(|token| token.len() + 1).sum::<usize>().min(bytes.len());
        Self { bytes: bytes.into(), prefix_len }
    }

    /// The part of the pattern before its first wildcard.
    #[inline]
    pub(crate) fn literal_prefix(&self) -> &[u8] {
        &self.bytes[..self.prefix_len]
    }

    #[inline]
    pub(crate) fn matches(&self, subject: &[u8]) -> bool {
        let (prefix, wild) = (self.literal_prefix(), &self.bytes[self.prefix_len..]);
        // Comparing the first byte rejects most subjects without a `memcmp` call.
        prefix.first().is_none_or(|first| subject.first() == Some(first))
            && subject.strip_prefix(prefix).is_some_and(|rest| match wild {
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
