use alloc::vec::Vec;
use core::mem;

/// The most memory that one pool keeps.
const MAX_POOLED: usize = 8 << 20;

/// The minimum length of a trim period, in calls to `take`. A buffer unused for a whole period is
/// freed.
const MIN_PERIOD: usize = 1024;

/// A spare buffer is freed if its capacity exceeds this multiple of the period's longest contents.
const MAX_SLACK: usize = 4;

/// Buffers up to this capacity are never freed for being too large.
pub(super) const SMALL_BUFFER: usize = 16 << 10;

/// Spare buffers, so that steady traffic allocates nothing. Buffers that only a burst needed or
/// enlarged are freed again, or each thread's pool would grow to its limit.
#[derive(Debug, Default)]
pub struct BufferPool {
    spare: Vec<Vec<u8>>,
    capacity: usize,
    /// The number of buffers taken and not returned. The pool accepts no more than that, or a
    /// thread that writes what another thread encodes would accumulate buffers.
    outstanding: usize,
    /// The number of oldest spare buffers that were not taken in this period.
    unused: usize,
    /// The longest contents of a buffer returned in this period.
    longest: usize,
    period_remaining: usize,
}

impl BufferPool {
    pub(crate) fn take(&mut self) -> Vec<u8> {
        match self.period_remaining {
            0 => self.end_period(),
            _ => self.period_remaining -= 1,
        }
        let buffer = self.spare.pop().unwrap_or_default();
        self.capacity -= buffer.capacity();
        self.outstanding = self.outstanding.saturating_add(1);
        self.unused = self.unused.min(self.spare.len());
        buffer
    }

    #[cold]
    fn end_period(&mut self) {
        let max_capacity = SMALL_BUFFER.max(MAX_SLACK * mem::take(&mut self.longest));
        self.spare.drain(..self.unused);
        self.spare.retain(|buffer| buffer.capacity() <= max_capacity);
        self.capacity = self.spare.iter().map(Vec::capacity).sum();
        self.unused = self.spare.len();
        // The period must be long enough for a wide fan-out to use every spare buffer.
        self.period_remaining = MIN_PERIOD + 4 * self.spare.len();
    }

    pub(crate) fn put(&mut self, mut buffer: Vec<u8>) {
        let Some(outstanding) = self.outstanding.checked_sub(1) else {
            return;
        };
        self.outstanding = outstanding;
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
            pool.put(buffer);
        }
        new
    }

    #[test]
    fn steady_bursts_of_any_width_allocate_only_once() {
        for width in [1, 100, MIN_PERIOD + 1, 5000] {
            let mut pool = BufferPool::default();
            assert_eq!((0..50).map(|_| burst(&mut pool, width)).sum::<usize>(), width);
        }
    }

    #[test]
    fn pool_keeps_no_more_buffers_than_were_taken() {
        let mut pool = BufferPool::default();
        for _ in 0..100 {
            drop([pool.take(), pool.take()]);
            (0..5).for_each(|_| pool.put(Vec::with_capacity(64)));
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
            pool.put(buffer);
            found
        };
        fill(10 * SMALL_BUFFER);
        assert!(
            (0..3 * MIN_PERIOD)
                .all(|nth| fill([1, 10 * SMALL_BUFFER][nth % 2]) >= 10 * SMALL_BUFFER)
        );
        assert!((0..3 * MIN_PERIOD).any(|_| fill(1) < SMALL_BUFFER));
    }

    #[test]
    fn buffers_unused_after_a_burst_are_freed() {
        let mut pool = BufferPool::default();
        burst(&mut pool, 100);
        assert!((0..2 * MIN_PERIOD).all(|_| burst(&mut pool, 2) == 0));
        assert_eq!((pool.spare.len(), pool.capacity), (2, 2 * 64));
    }
}
