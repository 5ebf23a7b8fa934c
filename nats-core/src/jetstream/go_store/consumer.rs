//! A stream's consumers: their progress in `o.dat`, and in a cluster the changes in their Raft log.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::cursor::Cursor;
use super::encryption::open_with;
use super::inventory::SavedGoConsumer;
use super::raft::{Entry, LogEnd};
use super::settings::{consumer_config, consumer_title};
use super::{FileStore, GoStream, ReadError, ReadResult};
use crate::jetstream::api::{AckPolicy, ConsumerConfig, ConsumerState, PendingDelivery, Sequences};

const NANOS_PER_SECOND: i64 = 1_000_000_000;

/// The first byte of an entry in a consumer's log.
const DELIVERED: u8 = 7;
const ACKED: u8 = 8;
const SKIPPED: u8 = 10;
const RESET: u8 = 18;

impl GoStream<'_> {
    /// The names of the consumers' folders, in order.
    pub(in crate::jetstream) fn consumer_names(&self) -> ReadResult<Vec<String>> {
        Ok(self.files.store.subfolders(&format!("{}/obs", self.files.path))?.collect())
    }

    /// The consumers whose settings can be read. Damage is added to `damage`.
    pub(in crate::jetstream) fn consumers(
        &self,
        damage: &mut Vec<String>,
    ) -> ReadResult<Vec<SavedGoConsumer>> {
        let (files, mut consumers) = (&self.files, Vec::new());
        let stream_title = files.title();
        for name in self.consumer_names()? {
            let mut report = |what: &str| {
                damage.push(format!("{}: {what}", consumer_title(&name, &stream_title)))
            };
            let (prefix, context) = (format!("obs/{name}/"), format!("{}.{name}", files.name));
            let settings =
                match files.settings(&prefix, &context, &format!("{}/{name}", files.name)) {
                    // The key has decrypted the stream's settings, so this key file is damaged.
                    Err(ReadError::WrongKey(_)) => None,
                    other => other?,
                };
            let Some((created, fields, is_whole)) = settings else {
                // A consumer that was deleted may leave its progress behind.
                if files.read(&format!("{prefix}meta.inf"))?.is_some() {
                    report("its settings cannot be read or decrypted, so it is not imported");
                }
                continue;
            };
            if !is_whole {
                report("its settings do not match their checksum");
            }
            let key = files.key(&format!("{prefix}meta.key"), &context)?;
            let file = files.read(&format!("{prefix}o.dat"))?.filter(|file| !file.is_empty());
            let state = file.map(|file| parse_state(&open_with(key.as_ref(), file)?));
            if let Some(None) = state {
                report("its progress in o.dat cannot be read, so it delivers from its start again");
            }
            let config = consumer_config(&fields, &name, (&self.config, &stream_title))?;
            consumers.push(SavedGoConsumer { name, created, config, state: state.flatten() });
        }
        Ok(consumers)
    }
}

impl FileStore<'_> {
    /// Applies a consumer's log to its progress, which nats-server saves up to 100 ms late.
    /// Applying an entry that the progress already includes changes nothing.
    pub(in crate::jetstream) fn replay_consumer(
        &self,
        config: &ConsumerConfig,
        state: &mut Option<ConsumerState>,
    ) -> ReadResult<LogEnd> {
        self.read_log(|entry| {
            match entry {
                Entry::Snapshot(bytes) => {
                    let progress =
                        |it: &ConsumerState| (it.delivered.consumer_seq, it.ack_floor.stream_seq);
                    let snapshot = parse_state(bytes);
                    if snapshot.as_ref().map(progress) >= state.as_ref().map(progress) {
                        *state = snapshot;
                    }
                }
                Entry::Change(op @ (DELIVERED | ACKED | SKIPPED | RESET), bytes) => {
                    apply(op, &mut Cursor(bytes), config, state.get_or_insert_default());
                }
                Entry::Change(..) => {}
            }
            Ok::<_, ReadError>(())
        })
    }
}

fn sequences(bytes: &mut Cursor<'_>) -> Option<Sequences> {
    Some(Sequences { consumer_seq: bytes.uvarint()?, stream_seq: bytes.uvarint()? })
}

/// The sequences of pending and redelivered messages are stored as offsets from the ack floor, and
/// their times in seconds before a base.
fn parse_state(bytes: &[u8]) -> Option<ConsumerState> {
    let bytes = &mut Cursor(bytes.strip_prefix(&[22, 2])?);
    let (ack_floor, delivered) = (sequences(bytes)?, sequences(bytes)?);
    let mut state = ConsumerState { ack_floor, delivered, ..ConsumerState::default() };
    let pending = bytes.uvarint()?;
    let base = if pending > 0 { bytes.varint()? } else { 0 };
    for _ in 0..pending {
        let seq = bytes.uvarint()?.wrapping_add(ack_floor.stream_seq);
        let sequence = bytes.uvarint()?.wrapping_add(ack_floor.consumer_seq);
        let timestamp = base.saturating_sub(bytes.varint()?).saturating_mul(NANOS_PER_SECOND);
        state.pending.insert(seq, PendingDelivery { sequence, timestamp });
    }
    for _ in 0..bytes.uvarint()? {
        let seq = bytes.uvarint()?.wrapping_add(ack_floor.stream_seq);
        state.redelivered.insert(seq, bytes.uvarint()?.try_into().unwrap_or(u32::MAX));
    }
    Some(state)
}

fn apply(
    op: u8,
    bytes: &mut Cursor<'_>,
    config: &ConsumerConfig,
    state: &mut ConsumerState,
) -> Option<()> {
    let ConsumerState { delivered, ack_floor, pending, redelivered } = state;
    match op {
        DELIVERED => {
            let Sequences { consumer_seq, stream_seq } = sequences(bytes)?;
            let (deliveries, timestamp) = (bytes.uvarint()?, bytes.varint()?);
            if stream_seq > delivered.stream_seq && config.ack_policy != AckPolicy::None {
                pending.insert(stream_seq, PendingDelivery { sequence: consumer_seq, timestamp });
            }
            delivered.consumer_seq = delivered.consumer_seq.max(consumer_seq);
            delivered.stream_seq = delivered.stream_seq.max(stream_seq);
            if let Some(delivery) = pending.get_mut(&stream_seq) {
                delivery.timestamp = timestamp;
                if deliveries > 1 {
                    let count = redelivered.entry(stream_seq).or_default();
                    *count = (deliveries - 1).try_into().unwrap_or(u32::MAX).max(*count);
                }
                if u64::try_from(config.max_deliver).is_ok_and(|max| deliveries > max) {
                    pending.remove(&stream_seq);
                }
            }
        }
        ACKED => {
            let seq = sequences(bytes)?.stream_seq;
            let first = if config.ack_policy == AckPolicy::Explicit { seq } else { 0 };
            pending.extract_if(first..=seq, |_, _| true).for_each(drop);
            redelivered.extract_if(first..=seq, |_, _| true).for_each(drop);
        }
        SKIPPED => delivered.stream_seq = delivered.stream_seq.max(bytes.u64()?.checked_sub(1)?),
        _ => {
            *delivered = Sequences { consumer_seq: 0, stream_seq: bytes.u64()?.checked_sub(1)? };
            (*pending, *redelivered) = Default::default();
        }
    }
    *ack_floor = match pending.first_key_value() {
        Some((seq, first)) => Sequences {
            consumer_seq: first.sequence.saturating_sub(1),
            stream_seq: seq.saturating_sub(1),
        },
        None => *delivered,
    };
    Some(())
}
