//! How far a consumer has come, and which messages it still waits to have acknowledged.
//!
//! This is all of a consumer's state that outlives a restart. It is saved as records, each of which
//! holds the two positions and the new fate of the messages that changed.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::mem;

use serde::{Deserialize, Serialize};

use crate::types::{Date, Time, WallClock};

/// A delivery's number among those of the consumer, and its message's sequence in the stream.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Position {
    pub(super) consumer: u64,
    pub(super) stream: u64,
}

/// A message that was sent, and is not yet acknowledged.
///
/// Its times are monotonic in memory, and are saved as nanoseconds of the date.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Pending<T = Time> {
    /// The number of its first delivery.
    pub(super) consumer_seq: u64,
    pub(super) deliveries: u64,
    pub(super) sent: T,
    /// When it is to be sent again.
    pub(super) due: T,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
enum Fate<T = Time> {
    Pending(Pending<T>),
    Exhausted,
    Settled,
}

impl<T> Fate<T> {
    /// Converts the times `sent` and `due` of a pending message.
    fn map<U>(self, convert: impl FnOnce(T, T) -> [U; 2]) -> Fate<U> {
        match self {
            Self::Pending(Pending { consumer_seq, deliveries, sent, due }) => {
                let [sent, due] = convert(sent, due);
                Fate::Pending(Pending { consumer_seq, deliveries, sent, due })
            }
            Self::Exhausted => Fate::Exhausted,
            Self::Settled => Fate::Settled,
        }
    }
}

/// Its fields and the variants of [`Fate`] are stored by position. Bytes after them are ignored.
#[derive(Debug, Deserialize)]
struct Record<T> {
    delivered: Position,
    floor: Position,
    fates: Vec<(u64, Fate<T>)>,
}

impl Default for Record<Time> {
    fn default() -> Self {
        Self { delivered: Position::default(), floor: Position::default(), fates: Vec::new() }
    }
}

#[derive(Debug, Default)]
pub(super) struct Progress {
    delivered: Position,
    /// Nothing up to here is pending.
    floor: Position,
    pending: BTreeMap<u64, Pending>,
    /// Each pending message is in one of these two, by when it is due.
    waiting: BTreeSet<(Time, u64)>,
    overdue: BTreeSet<(Time, u64)>,
    /// Messages that were sent as often as allowed. They stay in the stream until acknowledged.
    exhausted: BTreeSet<u64>,
    /// What has changed since the last record, and the positions in that.
    unsaved: Record<Time>,
}

impl Progress {
    /// The progress of a consumer whose first message has the sequence `first`.
    pub(super) fn starting_at(first: u64) -> Self {
        let start = Position { consumer: 0, stream: first.saturating_sub(1) };
        Self { delivered: start, floor: start, ..Self::default() }
    }

    /// The progress with these positions. A message that is not pending is exhausted.
    pub(super) fn with(
        delivered: Position,
        floor: Position,
        unsettled: impl Iterator<Item = (u64, Option<Pending>)>,
    ) -> Self {
        let mut progress = Self::default();
        for (seq, pending) in unsettled {
            progress.decide(seq, pending.map_or(Fate::Exhausted, Fate::Pending));
        }
        Self { delivered, floor, ..progress }
    }

    /// Replays saved records. One that cannot be read is skipped, so that at worst some messages
    /// are sent again.
    pub(super) fn restore<'a>(
        records: impl Iterator<Item = &'a [u8]>,
        clock: WallClock,
        now: Time,
    ) -> Self {
        let to_times = |sent, due| {
            let dates = [sent, due].map(Date::from_unix_nanos);
            // If the clock has been set back since the delivery, the wait starts now.
            let ahead = dates[0] - clock.date(now);
            dates.map(|date| clock.time(date - ahead))
        };
        let mut progress = Self::default();
        for record in records.filter_map(|bytes| postcard::from_bytes::<Record<u64>>(bytes).ok()) {
            for (seq, fate) in record.fates {
                progress.decide(seq, fate.map(to_times));
            }
            (progress.delivered, progress.floor) = (record.delivered, record.floor);
        }
        progress.mark_saved();
        progress
    }

    /// The record of what has changed since [`mark_saved`](Self::mark_saved), if anything has.
    pub(super) fn record(&mut self, clock: WallClock, mut buffer: Vec<u8>) -> Vec<u8> {
        buffer.clear();
        let Record { delivered, floor, fates } = &mut self.unsaved;
        if fates.is_empty() && (*delivered, *floor) == (self.delivered, self.floor) {
            return buffer;
        }
        (*delivered, *floor) = (self.delivered, self.floor);
        encode(&self.unsaved, clock, buffer)
    }

    /// One record that stands for all so far.
    pub(super) fn snapshot(&self, clock: WallClock) -> Vec<u8> {
        let pending = self.pending().map(|(seq, pending)| (seq, Fate::Pending(pending)));
        let exhausted = self.exhausted.iter().map(|&seq| (seq, Fate::Exhausted));
        let fates = pending.chain(exhausted).collect();
        encode(&Record { delivered: self.delivered, floor: self.floor, fates }, clock, Vec::new())
    }

    pub(super) fn mark_saved(&mut self) {
        let mut fates = mem::take(&mut self.unsaved.fates);
        fates.clear();
        self.unsaved = Record { delivered: self.delivered, floor: self.floor, fates };
    }

    pub(super) fn delivered(&self) -> Position {
        self.delivered
    }

    pub(super) fn floor(&self) -> Position {
        self.floor
    }

    pub(super) fn get(&self, seq: u64) -> Option<Pending> {
        self.pending.get(&seq).copied()
    }

    pub(super) fn pending(&self) -> impl Iterator<Item = (u64, Pending)> {
        self.pending.iter().map(|(&seq, &pending)| (seq, pending))
    }

    /// The messages that were sent and not acknowledged, whether or not they will be sent again.
    pub(super) fn unsettled(&self) -> impl Iterator<Item = u64> {
        self.pending.keys().chain(&self.exhausted).copied()
    }

    pub(super) fn is_unsettled(&self, seq: u64) -> bool {
        self.pending.contains_key(&seq) || self.exhausted.contains(&seq)
    }

    /// The first unsettled message.
    pub(super) fn first_unsettled(&self) -> Option<u64> {
        self.pending.keys().next().into_iter().chain(self.exhausted.first()).min().copied()
    }

    pub(super) fn pending_count(&self) -> usize {
        self.pending.len()
    }

    pub(super) fn overdue_count(&self) -> usize {
        self.overdue.len()
    }

    pub(super) fn redelivered_count(&self) -> usize {
        self.exhausted.len() + self.pending().filter(|(_, pending)| pending.deliveries > 1).count()
    }

    /// The messages that are to be sent again, from the one that has waited longest.
    #[inline]
    pub(super) fn overdue(&self) -> impl Iterator<Item = (u64, Pending)> {
        self.overdue.iter().map(|&(_, seq)| (seq, self.pending[&seq]))
    }

    /// When the first and the last of the messages that are not yet overdue will be.
    pub(super) fn deadlines(&self) -> Option<(Time, Time)> {
        Some((self.waiting.first()?.0, self.waiting.last()?.0))
    }

    /// Makes one message overdue, if its time has come.
    pub(super) fn pop_due(&mut self, now: Time) -> Option<(u64, Pending)> {
        let &(due, seq) = self.waiting.first().filter(|(due, _)| *due <= now)?;
        self.waiting.pop_first();
        self.overdue.insert((due, seq));
        Some((seq, self.pending[&seq]))
    }

    /// Counts a delivery of `seq`, which then is `pending` or needs no acknowledgement.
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
        self.decide(seq, Fate::Pending(pending));
    }

    /// Stops waiting for `seq`, and says whether it did.
    pub(super) fn settle(&mut self, seq: u64) -> bool {
        let was_unsettled = self.is_unsettled(seq);
        if was_unsettled {
            self.decide(seq, Fate::Settled);
        }
        was_unsettled
    }

    /// Stops waiting for a delivery and all messages before it, and adds them to `settled`.
    pub(super) fn settle_through(&mut self, last: Position, settled: &mut Vec<u64>) {
        let floor = self.floor;
        while let Some(first) = self.first_unsettled().filter(|&first| first <= last.stream) {
            self.decide(first, Fate::Settled);
            settled.push(first);
        }
        if last.stream > floor.stream {
            self.floor = Position {
                consumer: last.consumer.min(self.delivered.consumer).max(floor.consumer),
                stream: last.stream.min(self.delivered.stream),
            };
        }
    }

    pub(super) fn exhaust(&mut self, seq: u64) {
        self.decide(seq, Fate::Exhausted);
    }

    /// Passes over the messages through `seq`, which are gone.
    pub(super) fn skip_through(&mut self, seq: u64) {
        self.delivered.stream = self.delivered.stream.max(seq);
        self.floor.stream = self.floor.stream.max(seq);
    }

    /// Forgets all that lies past `last`, where a stream ends after it has lost its tail.
    pub(super) fn cut_back(&mut self, last: u64) {
        self.delivered.stream = self.delivered.stream.min(last);
        self.floor.stream = self.floor.stream.min(last);
    }

    fn decide(&mut self, seq: u64, fate: Fate) {
        self.unsaved.fates.push((seq, fate));
        let old = match fate {
            Fate::Pending(pending) => self.pending.insert(seq, pending),
            Fate::Exhausted | Fate::Settled => self.pending.remove(&seq),
        };
        if let Some(Pending { due, .. }) = old
            && !self.waiting.remove(&(due, seq))
        {
            self.overdue.remove(&(due, seq));
        }
        match fate {
            Fate::Pending(pending) => {
                self.waiting.insert((pending.due, seq));
                return;
            }
            Fate::Exhausted => self.exhausted.insert(seq),
            Fate::Settled => self.exhausted.remove(&seq),
        };
        self.floor = match self.pending.first_key_value() {
            None => self.delivered,
            Some((&first, pending)) if old.is_some() && seq < first => {
                Position { consumer: pending.consumer_seq - 1, stream: first - 1 }
            }
            Some(_) => self.floor,
        };
    }
}

/// Appends the bytes of a `Record<u64>`, without first making one.
fn encode(record: &Record<Time>, clock: WallClock, buffer: Vec<u8>) -> Vec<u8> {
    let put = "a vector takes any record";
    let head = (record.delivered, record.floor, record.fates.len());
    record.fates.iter().fold(
        postcard::to_extend(&head, buffer).expect(put),
        |buffer, (seq, fate)| {
            let saved = fate.map(|sent, due| [sent, due].map(|time| clock.date(time).unix_nanos()));
            postcard::to_extend(&(seq, saved), buffer).expect(put)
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
        let clock = WallClock::showing(Date::from_unix_nanos(1 << 60), Time::UNIX_EPOCH);
        let mut journal = alloc::vec![progress.snapshot(clock)];
        for step in 0..2000 {
            let (now, Position { consumer, stream }) =
                (Time::from_unix_nanos(step), progress.delivered);
            let recent = stream.saturating_sub(rng.u64(..12));
            match rng.u8(..8) {
                0..3 => {
                    let due = Time::from_unix_nanos(step + rng.u64(..20));
                    let pending =
                        Pending { consumer_seq: consumer + 1, deliveries: 1, sent: now, due };
                    progress.deliver(stream + rng.u64(1..3), Some(pending));
                }
                3..6 => drop(progress.settle(recent)),
                _ => progress.pop_due(now).into_iter().for_each(|(seq, _)| progress.exhaust(seq)),
            }
            assert!(progress.pending().all(|(seq, _)| seq > progress.floor.stream));
            assert_eq!(progress.waiting.len() + progress.overdue.len(), progress.pending.len());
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
