//! A consumer's delivered sequences, ack floor and unacknowledged messages.
//!
//! Apart from the config, this is all the consumer state that survives a restart. The state is
//! saved as records. Each record holds the delivered sequences, the ack floor, and the new ack
//! state of the messages that changed.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::mem;

use serde::{Deserialize, Serialize};

use crate::types::{Date, Time, WallClock};

/// A consumer sequence, and the stream sequence of the message that was delivered with it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct SequencePair {
    pub(super) consumer: u64,
    pub(super) stream: u64,
}

/// A message that was delivered and is not yet acknowledged.
///
/// The times are monotonic in memory, and are stored as Unix nanoseconds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Pending<T = Time> {
    /// The consumer sequence of the first delivery.
    pub(super) consumer_seq: u64,
    pub(super) deliveries: u64,
    pub(super) sent: T,
    /// When the message is to be redelivered.
    pub(super) due: T,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
enum AckState<T = Time> {
    Pending(Pending<T>),
    /// The message has reached `max_deliver` with no ack.
    Exhausted,
    /// The message needs no ack any more.
    Settled,
}

impl<T> AckState<T> {
    /// Converts the times `sent` and `due` of a pending message.
    fn map<U>(self, convert: impl FnOnce(T, T) -> [U; 2]) -> AckState<U> {
        match self {
            Self::Pending(Pending { consumer_seq, deliveries, sent, due }) => {
                let [sent, due] = convert(sent, due);
                AckState::Pending(Pending { consumer_seq, deliveries, sent, due })
            }
            Self::Exhausted => AckState::Exhausted,
            Self::Settled => AckState::Settled,
        }
    }
}

/// The stored form of a change. Its fields and the variants of [`AckState`] are encoded by
/// position. Trailing bytes are ignored.
#[derive(Debug, Deserialize)]
struct Record<T> {
    delivered: SequencePair,
    floor: SequencePair,
    /// The new ack state of each changed message, by stream sequence.
    fates: Vec<(u64, AckState<T>)>,
}

impl Default for Record<Time> {
    fn default() -> Self {
        Self {
            delivered: SequencePair::default(),
            floor: SequencePair::default(),
            fates: Vec::new(),
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Progress {
    delivered: SequencePair,
    /// The ack floor: no message up to here is pending.
    floor: SequencePair,
    pending: BTreeMap<u64, Pending>,
    /// Each pending message is in either `waiting` or `overdue`, ordered by its redelivery time.
    waiting: BTreeSet<(Time, u64)>,
    overdue: BTreeSet<(Time, u64)>,
    /// Messages that have reached `max_deliver`. They stay in the stream until acknowledged.
    exhausted: BTreeSet<u64>,
    /// The number of pending messages that have been delivered more than once.
    redelivered: usize,
    /// The changes since the last record, with that record's sequences.
    unsaved: Record<Time>,
}

impl Progress {
    /// The progress of a consumer whose first message has the sequence `first`.
    pub(super) fn starting_at(first: u64) -> Self {
        let start = SequencePair { consumer: 0, stream: first.saturating_sub(1) };
        Self { delivered: start, floor: start, ..Self::default() }
    }

    /// Builds the progress from its parts. An unacknowledged message without a [`Pending`] is
    /// exhausted.
    pub(super) fn with(
        delivered: SequencePair,
        floor: SequencePair,
        unacked: impl Iterator<Item = (u64, Option<Pending>)>,
    ) -> Self {
        let mut progress = Self::default();
        for (seq, pending) in unacked {
            progress.set_state(seq, pending.map_or(AckState::Exhausted, AckState::Pending));
        }
        Self { delivered, floor, ..progress }
    }

    /// Replays saved records. An unreadable record is skipped, so at worst some messages are
    /// redelivered.
    pub(super) fn restore<'a>(
        records: impl Iterator<Item = &'a [u8]>,
        clock: WallClock,
        now: Time,
    ) -> Self {
        let to_times = |sent, due| {
            let dates = [sent, due].map(Date::from_unix_nanos);
            // If the clock has been set back since the delivery, the ack wait starts now.
            let ahead = dates[0] - clock.date(now);
            dates.map(|date| clock.time(date - ahead))
        };
        let mut progress = Self::default();
        for record in records.filter_map(|bytes| postcard::from_bytes::<Record<u64>>(bytes).ok()) {
            for (seq, ack_state) in record.fates {
                progress.set_state(seq, ack_state.map(to_times));
            }
            (progress.delivered, progress.floor) = (record.delivered, record.floor);
        }
        progress.mark_saved();
        progress
    }

    /// Encodes the changes since [`mark_saved`](Self::mark_saved). Empty if there are none.
    pub(super) fn record(&mut self, clock: WallClock, mut buffer: Vec<u8>) -> Vec<u8> {
        buffer.clear();
        let Record { delivered, floor, fates } = &mut self.unsaved;
        if fates.is_empty() && (*delivered, *floor) == (self.delivered, self.floor) {
            return buffer;
        }
        (*delivered, *floor) = (self.delivered, self.floor);
        encode(&self.unsaved, clock, buffer)
    }

    /// Encodes the whole state as one record, which replaces all earlier records.
    pub(super) fn snapshot(&self, clock: WallClock) -> Vec<u8> {
        let pending = self.pending().map(|(seq, pending)| (seq, AckState::Pending(pending)));
        let exhausted = self.exhausted.iter().map(|&seq| (seq, AckState::Exhausted));
        let fates = pending.chain(exhausted).collect();
        encode(&Record { delivered: self.delivered, floor: self.floor, fates }, clock, Vec::new())
    }

    pub(super) fn mark_saved(&mut self) {
        let mut fates = mem::take(&mut self.unsaved.fates);
        fates.clear();
        self.unsaved = Record { delivered: self.delivered, floor: self.floor, fates };
    }

    pub(super) fn delivered(&self) -> SequencePair {
        self.delivered
    }

    pub(super) fn floor(&self) -> SequencePair {
        self.floor
    }

    pub(super) fn get(&self, seq: u64) -> Option<Pending> {
        self.pending.get(&seq).copied()
    }

    pub(super) fn pending(&self) -> impl Iterator<Item = (u64, Pending)> {
        self.pending.iter().map(|(&seq, &pending)| (seq, pending))
    }

    /// The delivered and unacknowledged messages, both pending and exhausted.
    pub(super) fn unacked(&self) -> impl Iterator<Item = u64> {
        self.pending.keys().chain(&self.exhausted).copied()
    }

    pub(super) fn is_unacked(&self, seq: u64) -> bool {
        self.pending.contains_key(&seq) || self.exhausted.contains(&seq)
    }

    pub(super) fn first_unacked(&self) -> Option<u64> {
        self.pending.keys().next().into_iter().chain(self.exhausted.first()).min().copied()
    }

    /// The first unacknowledged message at or after `from`.
    pub(super) fn next_unacked(&self, from: u64) -> Option<u64> {
        let pending = self.pending.range(from..).next().map(|(seq, _)| seq);
        pending.into_iter().chain(self.exhausted.range(from..).next()).min().copied()
    }

    pub(super) fn pending_count(&self) -> usize {
        self.pending.len()
    }

    pub(super) fn unacked_count(&self) -> usize {
        self.pending.len() + self.exhausted.len()
    }

    pub(super) fn overdue_count(&self) -> usize {
        self.overdue.len()
    }

    pub(super) fn redelivered_count(&self) -> usize {
        self.exhausted.len() + self.redelivered
    }

    /// The messages that are due for redelivery, longest overdue first.
    #[inline]
    pub(super) fn overdue(&self) -> impl Iterator<Item = (u64, Pending)> {
        self.overdue.iter().map(|&(_, seq)| (seq, self.pending[&seq]))
    }

    /// The first overdue message at or after a redelivery time and sequence.
    pub(super) fn next_overdue(&self, from: (Time, u64)) -> Option<(u64, Pending)> {
        self.overdue.range(from..).next().map(|&(_, seq)| (seq, self.pending[&seq]))
    }

    /// The earliest and the latest redelivery time of the messages that are not yet overdue.
    pub(super) fn deadlines(&self) -> Option<(Time, Time)> {
        Some((self.waiting.first()?.0, self.waiting.last()?.0))
    }

    /// Marks the next message whose redelivery time has passed as overdue, and returns it.
    pub(super) fn pop_due(&mut self, now: Time) -> Option<(u64, Pending)> {
        let &(due, seq) = self.waiting.first().filter(|(due, _)| *due <= now)?;
        self.waiting.pop_first();
        self.overdue.insert((due, seq));
        Some((seq, self.pending[&seq]))
    }

    /// Records a delivery of `seq`. `pending` is `None` if the delivery needs no ack.
    #[inline]
    pub(super) fn deliver(&mut self, seq: u64, pending: Option<Pending>) {
        self.delivered.consumer += 1;
        self.delivered.stream = self.delivered.stream.max(seq);
        match pending {
            Some(pending) => self.reschedule(seq, pending),
            None => self.floor = self.delivered,
        }
    }

    pub(super) fn reschedule(&mut self, seq: u64, pending: Pending) {
        self.set_state(seq, AckState::Pending(pending));
    }

    /// Marks `seq` as acknowledged, and returns whether it was unacknowledged.
    pub(super) fn mark_acked(&mut self, seq: u64) -> bool {
        let was_unacked = self.is_unacked(seq);
        if was_unacked {
            self.set_state(seq, AckState::Settled);
        }
        was_unacked
    }

    /// Marks all messages through `last` as acknowledged, and appends their sequences to `acked`.
    pub(super) fn mark_acked_through(&mut self, last: SequencePair, acked: &mut Vec<u64>) {
        let floor = self.floor;
        while let Some(first) = self.first_unacked().filter(|&first| first <= last.stream) {
            self.set_state(first, AckState::Settled);
            acked.push(first);
        }
        if last.stream > floor.stream {
            self.floor = SequencePair {
                consumer: last.consumer.min(self.delivered.consumer).max(floor.consumer),
                stream: last.stream.min(self.delivered.stream),
            };
        }
    }

    pub(super) fn exhaust(&mut self, seq: u64) {
        self.set_state(seq, AckState::Exhausted);
    }

    /// Skips the messages through `seq`, which have been removed.
    pub(super) fn skip_through(&mut self, seq: u64) {
        self.delivered.stream = self.delivered.stream.max(seq);
        self.floor.stream = self.floor.stream.max(seq);
    }

    /// Caps the stream sequences at `last`, after the stream has lost its newest messages.
    pub(super) fn truncate(&mut self, last: u64) {
        self.delivered.stream = self.delivered.stream.min(last);
        self.floor.stream = self.floor.stream.min(last);
    }

    fn set_state(&mut self, seq: u64, ack_state: AckState) {
        #[cfg(test)]
        crate::store::operation_count::add(4);
        self.unsaved.fates.push((seq, ack_state));
        let old = match ack_state {
            AckState::Pending(pending) => self.pending.insert(seq, pending),
            AckState::Exhausted | AckState::Settled => self.pending.remove(&seq),
        };
        self.redelivered -= usize::from(old.is_some_and(|old| old.deliveries > 1));
        if let Some(Pending { due, .. }) = old
            && !self.waiting.remove(&(due, seq))
        {
            self.overdue.remove(&(due, seq));
        }
        match ack_state {
            AckState::Pending(pending) => {
                self.redelivered += usize::from(pending.deliveries > 1);
                self.waiting.insert((pending.due, seq));
                return;
            }
            AckState::Exhausted => self.exhausted.insert(seq),
            AckState::Settled => self.exhausted.remove(&seq),
        };
        self.floor = match self.pending.first_key_value() {
            None => self.delivered,
            Some((&first, pending)) if old.is_some() && seq < first => {
                SequencePair { consumer: pending.consumer_seq - 1, stream: first - 1 }
            }
            Some(_) => self.floor,
        };
    }
}

/// Appends `record` in the encoding of a `Record<u64>`, without allocating one.
fn encode(record: &Record<Time>, clock: WallClock, buffer: Vec<u8>) -> Vec<u8> {
    let invariant = "encoding into a `Vec` cannot fail";
    let head = (record.delivered, record.floor, record.fates.len());
    record.fates.iter().fold(
        postcard::to_extend(&head, buffer).expect(invariant),
        |buffer, (seq, ack_state)| {
            let saved =
                ack_state.map(|sent, due| [sent, due].map(|time| clock.date(time).unix_nanos()));
            postcard::to_extend(&(seq, saved), buffer).expect(invariant)
        },
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn state(progress: &Progress) -> impl PartialEq + core::fmt::Debug + use<> {
        let Progress { delivered, floor, pending, exhausted, .. } = progress;
        (*delivered, *floor, pending.clone(), exhausted.clone())
    }

    #[test]
    fn records_and_snapshots_rebuild_the_same_state_and_the_floor_stays_below_all_pending() {
        let mut rng = fastrand::Rng::with_seed(7);
        let mut progress = Progress::starting_at(5);
        let clock = WallClock::from_date(Date::from_unix_nanos(1 << 60), Time::UNIX_EPOCH);
        let mut journal = alloc::vec![progress.snapshot(clock)];
        for step in 0..2000 {
            let (now, SequencePair { consumer, stream }) =
                (Time::from_unix_nanos(step), progress.delivered);
            let recent = stream.saturating_sub(rng.u64(..12));
            match rng.u8(..8) {
                0..3 => {
                    let due = Time::from_unix_nanos(step + rng.u64(..20));
                    let deliveries = rng.u64(1..3);
                    let pending =
                        Pending { consumer_seq: consumer + 1, deliveries, sent: now, due };
                    progress.deliver(stream + rng.u64(1..3), Some(pending));
                }
                3..6 => drop(progress.mark_acked(recent)),
                _ => progress.pop_due(now).into_iter().for_each(|(seq, _)| progress.exhaust(seq)),
            }
            assert!(progress.pending().all(|(seq, _)| seq > progress.floor.stream));
            assert_eq!(progress.waiting.len() + progress.overdue.len(), progress.pending.len());
            let redelivered = progress.pending().filter(|(_, it)| it.deliveries > 1).count();
            assert_eq!(progress.redelivered, redelivered);
            if rng.bool() {
                continue;
            }
            journal.push(progress.record(clock, Vec::new()));
            progress.mark_saved();
            if rng.u8(..20) == 0 {
                journal = alloc::vec![progress.snapshot(clock)];
            }
            let restored = Progress::restore(journal.iter().map(Vec::as_slice), clock, now);
            assert_eq!(state(&restored), state(&progress));
        }
    }
}
