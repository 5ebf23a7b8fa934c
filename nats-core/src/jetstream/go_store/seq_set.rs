//! A set of sequences, which takes a few bits for each if they are close together.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::Range;

use super::cursor::Cursor;

/// Each entry has the bits of 64 sequences.
#[derive(Debug, Default)]
pub(super) struct SeqSet(BTreeMap<u64, u64>);

impl SeqSet {
    pub(super) fn insert(&mut self, seq: u64) {
        *self.0.entry(seq / 64).or_default() |= 1 << (seq % 64);
    }

    pub(super) fn contains(&self, seq: u64) -> bool {
        self.0.get(&(seq / 64)).is_some_and(|bits| bits >> (seq % 64) & 1 == 1)
    }

    /// Adds the sequences of a set in nats-server's encoding: nodes with a base and a bitmap.
    pub(super) fn read(&mut self, bytes: &mut Cursor<'_>) -> Option<()> {
        let words = match bytes.array()? {
            [22, 1] => 64,
            [22, 2] => 32,
            _ => return None,
        };
        let (nodes, _size) = (bytes.u32()?, bytes.u32()?);
        for _ in 0..nodes {
            let base = bytes.u64()? / 64;
            for word in 0..words {
                let bits = bytes.u64()?;
                if bits != 0 {
                    *self.0.entry(base + word).or_default() |= bits;
                }
            }
            let _height = bytes.u16()?;
        }
        Some(())
    }

    /// Appends the parts of `range` that are not in the set.
    pub(super) fn absent_in(
        &self,
        Range { mut start, end }: Range<u64>,
        out: &mut Vec<Range<u64>>,
    ) {
        if start >= end {
            return;
        }
        for (&word, &bits) in self.0.range(start / 64..=(end - 1) / 64) {
            for seq in (0..64).filter(|bit| bits >> bit & 1 == 1).map(|bit| word * 64 + bit) {
                if (start..end).contains(&seq) {
                    out.extend((start < seq).then_some(start..seq));
                    start = seq + 1;
                }
            }
        }
        out.extend((start < end).then_some(start..end));
    }
}

#[cfg(test)]
mod tests {
    use alloc::collections::BTreeSet;

    use super::*;

    #[test]
    fn absent_sequences_are_those_that_were_not_inserted() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let inserted: BTreeSet<_> = (0..rng.u64(..400)).map(|_| rng.u64(..300)).collect();
            let (mut set, mut absent) = (SeqSet::default(), Vec::new());
            inserted.iter().for_each(|&seq| set.insert(seq));
            let range = rng.u64(..320)..rng.u64(..320);
            set.absent_in(range.clone(), &mut absent);
            assert!(absent.into_iter().flatten().eq(range.filter(|seq| !inserted.contains(seq))));
        }
    }
}
