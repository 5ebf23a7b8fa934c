//! Tracks which messages of an origin have been copied.
//!
//! A stream's identity changes when it is deleted and recreated, but also when it is restored from
//! a backup. A source therefore reads an origin with a new identity from the start, and skips the
//! messages that it has already copied. A restore preserves each message's sequence and timestamp,
//! whereas a new stream's messages have later timestamps, so those two values distinguish the
//! cases.

use alloc::string::String;
use alloc::vec::Vec;
use core::mem;

use serde::{Deserialize, Serialize};

use super::wire::DeliveryMetadata;
use crate::types::Date;

/// An upper bound on the length of any server's stream identity.
const MAX_IDENTITY: usize = 64;

/// The number of earlier origin identities whose copied range is kept.
const MAX_EARLIER: usize = 8;

/// A source's position in its origin. Stored as JSON in the store and in backups.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(in crate::jetstream) struct SourcePosition {
    /// The origin's sequence of the last copied message.
    seq: u64,
    identity: String,
    bounds: CopiedBounds,
    /// The ranges copied under the origin's earlier identities, oldest first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    earlier: Vec<CopiedRange>,
}

/// The bounds of the copied messages in the origin. Times are in Unix nanoseconds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
struct CopiedBounds {
    /// Zero, like `first_time`, if the first message is not known.
    first_seq: u64,
    first_time: u64,
    last_time: u64,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
struct CopiedRange {
    last_seq: u64,
    bounds: CopiedBounds,
    /// Whether the current origin has proved to be a different stream from the one that this range
    /// was copied from.
    is_unrelated: bool,
}

impl CopiedRange {
    fn contains(&self, seq: u64, time: u64) -> bool {
        let CopiedBounds { first_time, last_time, .. } = self.bounds;
        !self.is_unrelated
            && !self.is_contradicted_by(seq, time)
            && seq <= self.last_seq
            && (first_time..=last_time).contains(&time)
    }

    /// Whether the copied stream cannot have contained such a message. This detects a new stream
    /// even if its timestamps overlap the old ones, as after a clock was set back.
    fn is_contradicted_by(&self, seq: u64, time: u64) -> bool {
        let CopiedBounds { first_seq, first_time, .. } = self.bounds;
        (seq == first_seq && time != first_time) || (seq < first_seq && time > first_time)
    }
}

/// Whether `text` is a valid stream identity, and so is safe to put in a header.
pub(super) fn is_valid_identity(text: &[u8]) -> bool {
    text.len() <= MAX_IDENTITY && text.iter().all(u8::is_ascii_alphanumeric)
}

impl SourcePosition {
    /// The position after a copied message that was stored at `time`, which is later than the
    /// original's timestamp.
    pub(super) fn after_copy(seq: u64, identity: &str, time: Date) -> Self {
        let bounds = CopiedBounds { last_time: time.unix_nanos(), ..CopiedBounds::default() };
        Self { seq, identity: identity.into(), bounds, earlier: Vec::new() }
    }

    /// The position after all messages of the origin that were stored by `time`.
    pub(super) fn after_time(time: Date) -> Self {
        let bounds = CopiedBounds { last_time: time.unix_nanos(), ..CopiedBounds::default() };
        let copied = CopiedRange { last_seq: u64::MAX, bounds, is_unrelated: false };
        Self { earlier: [copied].into(), ..Self::default() }
    }

    pub(super) fn seq(&self) -> u64 {
        self.seq
    }

    pub(super) fn identity(&self) -> &str {
        &self.identity
    }

    /// Whether the message was copied before the origin was restored from a backup.
    pub(super) fn has_copied(&self, delivery: DeliveryMetadata) -> bool {
        self.was_copied(delivery.seq, delivery.time.unix_nanos())
    }

    fn was_copied(&self, seq: u64, time: u64) -> bool {
        self.earlier.iter().any(|copied| copied.contains(seq, time))
    }

    pub(super) fn advance_to(&mut self, delivery: DeliveryMetadata) {
        let (seq, time) = (delivery.seq, delivery.time.unix_nanos());
        if self.seq == 0 {
            (self.bounds.first_seq, self.bounds.first_time) = (seq, time);
        }
        (self.seq, self.bounds.last_time) = (seq, self.bounds.last_time.max(time));
        for copied in &mut self.earlier {
            copied.is_unrelated |= copied.is_contradicted_by(seq, time);
        }
    }

    /// Sets the origin's identity. If it has changed, reading restarts from the beginning.
    pub(super) fn set_identity(&mut self, identity: &str) {
        if !self.identity.is_empty() && self.identity != identity {
            let (last_seq, bounds) = (mem::take(&mut self.seq), mem::take(&mut self.bounds));
            if last_seq > 0 && !self.was_copied(last_seq, bounds.last_time) {
                self.earlier.push(CopiedRange { last_seq, bounds, is_unrelated: false });
                self.drop_oldest();
            }
            self.earlier.iter_mut().for_each(|copied| copied.is_unrelated = false);
        }
        self.identity = identity.into();
    }

    /// Restores the position from a backup, whose contents are untrusted.
    pub(super) fn restore(&mut self, saved: &Self) {
        // A store from an earlier release has no bounds, so the timestamps of the copied messages
        // are used.
        let lacks_times = saved.bounds == CopiedBounds::default() && saved.seq == self.seq;
        if is_valid_identity(saved.identity.as_bytes()) {
            let bounds = if lacks_times { self.bounds } else { saved.bounds };
            *self = Self { bounds, ..saved.clone() };
            self.drop_oldest();
        }
    }

    fn drop_oldest(&mut self) {
        self.earlier.drain(..self.earlier.len().saturating_sub(MAX_EARLIER));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn message(seq: u64, time: u64) -> DeliveryMetadata {
        DeliveryMetadata { seq, consumer_seq: seq, time: Date::from_unix_nanos(time), pending: 0 }
    }

    /// Reads the origin `identity` from the start, and returns the sequences that were not copied
    /// before.
    fn read(position: &mut SourcePosition, identity: &str, times: &[u64]) -> Vec<u64> {
        position.set_identity(identity);
        assert_eq!(position.seq(), 0);
        let messages = (1..).zip(times).map(|(seq, &time)| message(seq, time));
        let is_new = |message: &DeliveryMetadata| {
            let was_copied = position.has_copied(*message);
            position.advance_to(*message);
            !was_copied
        };
        messages.filter(is_new).map(|message| message.seq).collect()
    }

    #[test]
    fn repeatedly_restored_origin_has_each_message_copied_once() {
        let position = &mut SourcePosition::default();
        assert_eq!(read(position, "a", &[10, 20, 30]), [1, 2, 3]);
        assert_eq!(read(position, "b", &[10]), [0; 0]);
        assert_eq!(read(position, "c", &[]), [0; 0]);
        assert_eq!(read(position, "d", &[10, 20, 30, 40]), [4]);
        assert_eq!(read(position, "e", &[10, 20, 50]), [3]);
        assert_eq!(read(position, "f", &[60, 70]), [1, 2]);
        assert_eq!(read(position, "g", &[10, 20, 30, 40]), [0; 0]);
    }

    #[test]
    fn new_origin_is_copied_in_full_even_if_timestamps_overlap() {
        let position = &mut SourcePosition::default();
        assert_eq!(read(position, "a", &[10, 20, 90]), [1, 2, 3]);
        assert_eq!(read(position, "b", &[30, 40]), [1, 2]);
        assert_eq!(read(position, "c", &[10, 20, 90, 95]), [4]);
    }

    #[test]
    fn number_of_earlier_identities_is_bounded() {
        let position = &mut SourcePosition::default();
        (1..100)
            .for_each(|time| assert_eq!(read(position, &alloc::format!("{time}"), &[time]), [1]));
        assert_eq!(position.earlier.len(), MAX_EARLIER);
    }

    #[test]
    fn position_saved_without_bounds_resumes_and_skips_nothing() {
        let position =
            &mut serde_json::from_str::<SourcePosition>(r#"{"seq":2,"identity":"a"}"#).unwrap();
        position.set_identity("a");
        assert_eq!(position.seq(), 2);
        assert_eq!(read(position, "b", &[10, 20]), [1, 2]);
    }

    #[test]
    fn restore_ignores_a_position_with_an_invalid_identity() {
        let mut position = SourcePosition::after_copy(2, "a", Date::from_unix_nanos(5));
        position.restore(&SourcePosition {
            seq: 9,
            identity: "b\r\nX: y".into(),
            ..SourcePosition::default()
        });
        assert_eq!((position.seq(), position.identity()), (2, "a"));
    }
}
