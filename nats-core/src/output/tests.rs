//! The limit on the pending output of all connections together.

use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;
use core::time::Duration;

use super::frames::SharedPayload;
use super::*;
use crate::config::Options;
use crate::types::{CloseReason, ConnectionId, LinkKind, Time};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

struct Fixture {
    total: Arc<PendingTotal>,
    queues: Vec<Outbound>,
    pool: BufferPool,
    now: Time,
}

fn batch(len: usize, capacity: usize) -> Batch {
    let mut bytes = Vec::with_capacity(capacity);
    bytes.resize(len, b'x');
    Batch::new(ConnectionId::new(1, 0), bytes)
}

fn shared_batch(payload: &Arc<SharedPayload>) -> Batch {
    let mut batch = batch(20, 100);
    batch.frames.shared.push((18, payload.clone()));
    batch
}

impl Fixture {
    /// The queues of `clients` clients, followed by those of `links` routes.
    fn new(limit: usize, clients: usize, links: usize) -> Self {
        let options = Options { max_pending_total: Some(limit), ..Options::default() };
        let total = Arc::new(PendingTotal::new(&options, None));
        let link = |index| (index >= clients).then_some(LinkKind::Route);
        let queues = (0..clients + links)
            .map(|index| Outbound::new(&options).counted_in(total.clone(), link(index)))
            .collect();
        Self { total, queues, pool: BufferPool::default(), now: Time::UNIX_EPOCH }
    }

    fn push(&mut self, index: usize, batch: Batch) {
        self.queues[index].push(batch, &mut self.pool);
    }

    /// Writes to a socket that has room for `room` bytes.
    fn write(&mut self, index: usize, room: usize) {
        if let Some(write) = self.queues[index].start_write() {
            self.finish(index, write, room);
        }
    }

    fn finish(&mut self, index: usize, mut write: Write, room: usize) {
        write.advance(write.slices().map(<[u8]>::len).sum::<usize>().min(room), &mut self.pool);
        let outcome = if write.is_empty() { WriteOutcome::Flushed } else { WriteOutcome::Blocked };
        self.queues[index].finish_write(write, outcome, self.now);
    }

    /// Queues `len` bytes for a socket that is full.
    fn stall(&mut self, index: usize, len: usize) {
        (0..len / (64 * KIB)).for_each(|_| self.push(index, batch(64 * KIB, 64 * KIB)));
        self.write(index, 0);
    }

    fn wait(&mut self, millis: u64) {
        self.now = self.now + Duration::from_millis(millis);
    }

    /// Returns the evicted queues, in order.
    fn enforce(&mut self) -> Vec<usize> {
        let backlogs = self.queues.iter().enumerate();
        let backlogs: Vec<_> =
            backlogs.filter_map(|(index, queue)| Some((index, queue.backlog(self.now)?))).collect();
        let mut evicted = Vec::new();
        self.total.enforce(backlogs, |index| {
            evicted.push(index);
            self.queues[index].evict()
        });
        evicted
    }
}

#[test]
fn output_that_is_written_at_once_is_never_counted() {
    let mut it = Fixture::new(MIB, 1, 0);
    for _ in 0..3 {
        it.push(0, batch(2 * MIB, 2 * MIB));
        assert_eq!((it.total.bytes(), it.queues[0].is_backed_up()), (0, false));
        it.write(0, usize::MAX);
        assert_eq!((it.total.bytes(), it.queues[0].is_backed_up()), (0, false));
    }
}

#[test]
fn blocked_queue_counts_its_capacity_and_transport_buffers_until_it_is_written() {
    let mut it = Fixture::new(MIB, 1, 0);
    it.push(0, batch(40 * KIB, 100 * KIB));
    let mut write = it.queues[0].start_write().unwrap();
    write.set_transport_bytes(200 * KIB);
    it.finish(0, write, 10);
    assert_eq!(it.total.bytes() / KIB, 300);
    it.write(0, usize::MAX);
    assert_eq!(it.total.bytes(), 0);
}

#[test]
fn shared_payload_counts_once_until_its_last_queue_is_written() {
    let mut it = Fixture::new(2 * MIB, 1000, 0);
    let payload = SharedPayload::new(&vec![0; MIB]);
    for index in 0..1000 {
        it.push(index, shared_batch(&payload));
        it.write(index, 0);
    }
    assert!(it.enforce().is_empty());
    (0..999).for_each(|index| it.write(index, usize::MAX));
    assert_eq!(it.total.bytes() / KIB, KIB);
    it.write(999, usize::MAX);
    assert_eq!(it.total.bytes(), 0);
}

#[test]
fn blocked_queue_is_not_charged_for_an_almost_empty_pooled_buffer() {
    let mut it = Fixture::new(MIB, 1, 0);
    it.push(0, batch(100, 2 * MIB));
    it.write(0, 0);
    assert!(it.total.bytes() < KIB);
}

#[test]
fn furthest_behind_are_evicted_until_an_eighth_of_the_limit_is_free() {
    let mut it = Fixture::new(16 * MIB, 8, 0);
    for (index, quarters) in [7, 10, 7, 9, 8, 8, 7, 7].into_iter().enumerate() {
        it.stall(index, quarters * MIB / 4);
    }
    assert!(it.enforce().is_empty());
    it.stall(0, MIB / 2 + MIB / 8);
    assert!(it.queues[0].exceeds_total());
    assert_eq!(it.enforce(), [1]);
    assert!(it.total.bytes() <= 14 * MIB);
    assert_eq!(it.queues[1].close_reason(), Some(CloseReason::SlowConsumerPendingBytes));
    let write = it.queues[1].start_write().unwrap();
    assert_eq!(write.slices().collect::<Vec<_>>().concat(), b"-ERR 'Slow Consumer'\r\n");
}

#[test]
fn subscriber_in_a_burst_outlasts_smaller_queues_that_are_stalled() {
    let mut it = Fixture::new(16 * MIB, 201, 0);
    (0..200).for_each(|index| it.stall(index, 64 * KIB));
    it.wait(1000);
    it.stall(200, 4 * MIB);
    it.wait(5);
    let evicted = it.enforce();
    assert!(!evicted.is_empty() && !evicted.contains(&200), "{evicted:?}");
}

#[test]
fn clients_are_evicted_before_a_link_unless_links_hold_most_of_the_memory() {
    let mut it = Fixture::new(16 * MIB, 10, 1);
    (0..10).for_each(|index| it.stall(index, MIB));
    it.stall(10, 7 * MIB);
    assert_eq!(it.enforce(), [9, 8, 7, 6]);
    it.stall(10, 4 * MIB);
    assert_eq!(it.enforce().last(), Some(&10));
    assert!(it.queues[..6].iter().all(|queue| queue.close_reason().is_none()));
}

#[test]
fn queue_that_is_evicted_during_a_write_is_freed_afterwards_and_costs_no_other() {
    let mut it = Fixture::new(4 * MIB, 2, 0);
    it.stall(0, 4 * MIB);
    it.stall(1, MIB);
    let write = it.queues[0].start_write().unwrap();
    assert_eq!([it.enforce(), it.enforce()], [[0], [0]]);
    it.finish(0, write, 10);
    assert!(it.queues[0].is_finished());
    assert_eq!(it.total.bytes() / MIB, 1);
}

#[test]
fn closing_queue_is_evicted_and_keeps_its_close_reason() {
    let mut it = Fixture::new(MIB, 1, 0);
    it.stall(0, 2 * MIB);
    it.queues[0].close(CloseReason::Kicked);
    assert_eq!(it.enforce(), [0]);
    assert_eq!((it.total.bytes(), it.queues[0].close_reason()), (0, Some(CloseReason::Kicked)));
    assert!(it.queues[0].is_finished() && it.queues[0].take_dropped_frames().is_none());
}

#[test]
fn near_the_limit_publishers_pause_only_for_a_subscriber_that_reads() {
    let mut it = Fixture::new(16 * MIB, 2, 0);
    it.stall(0, MIB);
    assert!(!it.queues[0].is_congested());
    it.stall(1, 12 * MIB);
    it.stall(0, MIB);
    assert_eq!([0, 1].map(|index| it.queues[index].is_congested()), [true, false]);
    it.write(1, KIB);
    assert!(it.queues[1].is_congested());
}

#[test]
fn one_subscriber_reaches_max_pending_within_twice_that_memory() {
    for (len, capacity) in [(100, 4 * KIB), (20 * KIB, 79 * KIB), (130 * KIB, 512 * KIB)] {
        let mut it = Fixture::new(128 * MIB, 1, 0);
        while it.queues[0].close_reason().is_none() {
            assert!(!it.total.is_exceeded(), "batches of {len} bytes");
            it.push(0, batch(len, capacity));
        }
        assert!(it.total.bytes() < KIB);
    }
}

#[test]
fn total_stays_bounded_and_returns_to_zero_after_any_sequence_of_calls() {
    const QUEUES: usize = 6;
    for seed in 0..200 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut it = Fixture::new(MIB, QUEUES - 1, 1);
        let mut writes: [Option<Write>; QUEUES] = Default::default();
        let mut payload = SharedPayload::new(&[0; 8 * KIB]);
        for _ in 0..400 {
            let (index, len) = (rng.usize(..QUEUES), rng.usize(..100 * KIB));
            match (rng.u8(..100), writes[index].take()) {
                (..30, Some(mut write)) => {
                    let room = [0, len, usize::MAX][rng.usize(..3)];
                    write.set_transport_bytes(if room == 0 { len } else { 0 });
                    it.finish(index, write, room);
                }
                (30, Some(write)) => {
                    it.queues[index].finish_write(write, WriteOutcome::Failed, it.now)
                }
                (..30, None) => writes[index] = it.queues[index].start_write(),
                (action, write) => {
                    writes[index] = write;
                    match action {
                        ..60 => it.push(index, batch(len, len * rng.usize(1..6))),
                        60..85 => it.push(index, shared_batch(&payload)),
                        85..95 => payload = SharedPayload::new(&vec![0; len + 1]),
                        95.. => it.wait(1000),
                    }
                    it.queues[index].handle_timeout(it.now);
                }
            }
            it.enforce();
            assert!(writes.iter().any(Option::is_some) || !it.total.is_exceeded(), "seed {seed}");
        }
        for (index, write) in writes.into_iter().enumerate() {
            write.into_iter().for_each(|write| it.finish(index, write, usize::MAX));
            it.write(index, usize::MAX);
        }
        assert_eq!(it.total.bytes(), 0, "seed {seed}");
    }
}
