//! The prebuilt start of one subscriber's frames, for consecutive messages on one subject.

use alloc::vec::Vec;

use crate::types::{SubscriptionKey, Traffic};

/// The longest prefix that fits. A copy of this fixed size compiles to a few moves and no call.
const MAX_PREFIX: usize = 64;

/// One subscription on the router's fast path: where its frames go, and how they start.
#[derive(Debug)]
pub(crate) struct FastTarget {
    pub(crate) key: SubscriptionKey,
    /// The position of the subscriber's batch in the outbox.
    pub(crate) batch: usize,
    /// The start of each frame, such as `MSG subject sid`, without the space before the size.
    prefix: [u8; MAX_PREFIX],
    prefix_len: usize,
    /// The messages written so far.
    pub(crate) traffic: Traffic,
}

impl FastTarget {
    /// Joins `words` with spaces into the prefix. Returns `None`, and does not call `batch`, if
    /// they are too long.
    pub(crate) fn new(
        key: SubscriptionKey,
        words: &[&[u8]],
        batch: impl FnOnce() -> usize,
    ) -> Option<Self> {
        let (mut prefix, mut next) = ([b' '; MAX_PREFIX], 0);
        for word in words {
            prefix.get_mut(next..next + word.len())?.copy_from_slice(word);
            next += word.len() + 1;
        }
        Some(Self {
            key,
            batch: batch(),
            prefix,
            prefix_len: next - 1,
            traffic: Traffic::default(),
        })
    }

    /// Appends one frame: the prefix, then `tail`, which holds the size and the payload.
    #[inline(always)]
    pub(crate) fn write(&self, tail: &[u8], out: &mut Vec<u8>) {
        let end = out.len() + self.prefix_len;
        out.extend_from_slice(&self.prefix);
        out.truncate(end);
        out.extend_from_slice(tail);
    }
}
