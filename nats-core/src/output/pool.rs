use alloc::vec::Vec;
use core::mem;

/// The most memory that one pool keeps.
const MAX_POOLED: usize = 8 << 20;

/// The minimum length of a trim period, in calls to `take`. A buffer unused for a whole period is
/// freed.
const SHORTEST_PERIOD: usize = 1024;

/// A spare buffer is freed if its capacity exceeds this multiple of the period's longest contents.
const MAX_SLACK: usize = 4;

/// Buffers up to this capacity are never freed for being too large.
const SMALL: usize = 16 << 10;

/// Spare buffers, so that steady traffic allocates nothing. Buffers that only a burst needed or
/// enlarged are freed again, or each thread's pool would grow to its limit.
#[derive(Debug, Default)]
pub struct BufferPool {
    spare: Vec<Vec<u8>>,
    capacity: usize,
    /// The number of buffers taken and not returned. The pool accepts no more than that, or a
    /// thread that writes what another thread encodes would accumulate buffers.
    lent: usize,
    /// The number of oldest spare buffers that were not taken in this period.
    untouched: usize,
    /// The longest contents of a buffer returned in this period.
    longest: usize,
    takes_left: usize,
}

impl BufferPool {
    pub(crate) fn take(&mut self) -> Vec<u8> {
        match self.takes_left {
            0 => self.end_period(),
            _ => self.takes_left -= 1,
        }
        let buffer = self.spare.pop().unwrap_or_default();
        self.capacity -= buffer.capacity();
        self.lent = self.lent.saturating_add(1);
        self.untouched = self.untouched.min(self.spare.len());
        buffer
    }

    #[cold]
    fn end_period(&mut self) {
        let most = SMALL.max(MAX_SLACK * mem::take(&mut self.longest));
        self.spare.drain(..self.untouched);
        self.spare.retain(|buffer| buffer.capacity() <= most);
        self.capacity = self.spare.iter().map(Vec::capacity).sum();
        self.untouched = self.spare.len();
        // The period must be long enough for a wide fan-out to use every spare buffer.
        self.takes_left = SHORTEST_PERIOD + 4 * self.spare.len();
    }

    pub(crate) fn give(&mut self, mut buffer: Vec<u8>) {
        let Some(lent) = self.lent.checked_sub(1) else {
            return;
        };
        self.lent = lent;
        self.longest = self.longest.max(buffer.len());
        if buffer.capacity() > 0 && self.capacity + buffer.capacity() <= MAX_POOLED {
            buffer.clear();
            self.capacity += buffer.capacity();
            self.spare.push(buffer);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes `count` buffers at once and returns them. The result is the number newly allocated.
    fn burst(pool: &mut BufferPool, count: usize) -> usize {
        let taken: Vec<_> = (0..count).map(|_| pool.take()).collect();
        let new = taken.iter().filter(|buffer| buffer.capacity() == 0).count();
        for mut buffer in taken {
            buffer.reserve_exact(64);
            pool.give(buffer);
        }
        new
    }

    #[test]
    fn steady_bursts_of_any_width_allocate_only_once() {
        for width in [1, 100, SHORTEST_PERIOD + 1, 5000] {
            let mut pool = BufferPool::default();
            assert_eq!((0..50).map(|_| burst(&mut pool, width)).sum::<usize>(), width);
        }
    }

    #[test]
    fn buffers_from_another_pool_are_kept_only_in_place_of_its_own() {
        let mut pool = BufferPool::default();
        for _ in 0..100 {
            drop([pool.take(), pool.take()]);
            (0..5).for_each(|_| pool.give(Vec::with_capacity(64)));
            assert_eq!(pool.spare.len(), 2);
        }
    }

    #[test]
    fn a_buffer_stays_large_only_while_it_is_filled() {
        let mut pool = BufferPool::default();
        let mut fill = |len: usize| {
            let mut buffer = pool.take();
            let found = buffer.capacity();
            buffer.resize(len, 0);
            pool.give(buffer);
            found
        };
        fill(10 * SMALL);
        assert!((0..3 * SHORTEST_PERIOD).all(|nth| fill([1, 10 * SMALL][nth % 2]) >= 10 * SMALL));
        assert!((0..3 * SHORTEST_PERIOD).any(|_| fill(1) < SMALL));
    }

    #[test]
    fn what_only_a_burst_needed_is_freed() {
        let mut pool = BufferPool::default();
        burst(&mut pool, 100);
        assert!((0..2 * SHORTEST_PERIOD).all(|_| burst(&mut pool, 2) == 0));
        assert_eq!((pool.spare.len(), pool.capacity), (2, 2 * 64));
    }
}
