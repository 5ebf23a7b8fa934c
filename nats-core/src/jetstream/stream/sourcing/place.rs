//! Which messages of an origin have been copied.
//!
//! A stream's identity changes when it is deleted and made again, but also when it is restored from
//! a backup. A source therefore reads an origin with a new identity from its start, and passes over
//! the messages that it had copied before. A restore keeps the sequence and time of each message,
//! and the messages of a new stream have later times, so those two numbers tell the cases apart.

use alloc::string::String;
use alloc::vec::Vec;
use core::mem;

use serde::{Deserialize, Serialize};

use super::wire::Delivery;
use crate::types::Date;

/// No server's identity of a stream is longer.
const MAX_IDENTITY: usize = 64;

/// For how many earlier identities of an origin a source remembers what it has copied.
const MAX_EARLIER: usize = 8;

/// How far a source is. The store and backups hold it as JSON.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(in crate::jetstream) struct Place {
    /// The origin's sequence of the last message that was copied.
    seq: u64,
    identity: String,
    bounds: Bounds,
    /// What was copied while the origin had other identities, oldest first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    earlier: Vec<Copied>,
}

/// Where the copied messages lie in the origin. Times are in nanoseconds since 1970.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Bounds {
    /// Zero, like `first_time`, if the first message is not known.
    first_seq: u64,
    first_time: u64,
    last_time: u64,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
struct Copied {
    last_seq: u64,
    bounds: Bounds,
    /// Whether the origin, as it is now, has shown itself to be another stream.
    is_unrelated: bool,
}

impl Copied {
    fn contains(&self, seq: u64, time: u64) -> bool {
        let Bounds { first_time, last_time, .. } = self.bounds;
        !self.is_unrelated
            && !self.is_contradicted_by(seq, time)
            && seq <= self.last_seq
            && (first_time..=last_time).contains(&time)
    }

    /// Whether the stream that was copied cannot have held such a message. This finds a new stream
    /// out even if its times lie among the old ones, as after a clock was set back.
    fn is_contradicted_by(&self, seq: u64, time: u64) -> bool {
        let Bounds { first_seq, first_time, .. } = self.bounds;
        (seq == first_seq && time != first_time) || (seq < first_seq && time > first_time)
    }
}

/// Whether `text` may go into a header as the identity of a stream.
pub(super) fn is_identity(text: &[u8]) -> bool {
    text.len() <= MAX_IDENTITY && text.iter().all(u8::is_ascii_alphanumeric)
}

impl Place {
    /// The place after a copy that was stored at `time`, and so later than its original.
    pub(super) fn after_copy(seq: u64, identity: &str, time: Date) -> Self {
        let bounds = Bounds { last_time: time.unix_nanos(), ..Bounds::default() };
        Self { seq, identity: identity.into(), bounds, earlier: Vec::new() }
    }

    pub(super) fn seq(&self) -> u64 {
        self.seq
    }

    pub(super) fn identity(&self) -> &str {
        &self.identity
    }

    /// Whether the message was copied before the origin was restored from a backup.
    pub(super) fn has_copied(&self, delivery: Delivery) -> bool {
        self.was_copied(delivery.seq, delivery.time.unix_nanos())
    }

    fn was_copied(&self, seq: u64, time: u64) -> bool {
        self.earlier.iter().any(|copied| copied.contains(seq, time))
    }

    pub(super) fn advance_to(&mut self, delivery: Delivery) {
        let (seq, time) = (delivery.seq, delivery.time.unix_nanos());
        if self.seq == 0 {
            (self.bounds.first_seq, self.bounds.first_time) = (seq, time);
        }
        (self.seq, self.bounds.last_time) = (seq, self.bounds.last_time.max(time));
        for copied in &mut self.earlier {
            copied.is_unrelated |= copied.is_contradicted_by(seq, time);
        }
    }

    /// Notes which stream the origin is. If it is another than before, reading starts over.
    pub(super) fn identify(&mut self, identity: &str) {
        if !self.identity.is_empty() && self.identity != identity {
            let (last_seq, bounds) = (mem::take(&mut self.seq), mem::take(&mut self.bounds));
            if last_seq > 0 && !self.was_copied(last_seq, bounds.last_time) {
                self.earlier.push(Copied { last_seq, bounds, is_unrelated: false });
                self.forget_oldest();
            }
            self.earlier.iter_mut().for_each(|copied| copied.is_unrelated = false);
        }
        self.identity = identity.into();
    }

    /// Takes the place that a backup gives, in which nothing can be trusted.
    pub(super) fn restore(&mut self, saved: &Self) {
        // A store of an earlier release has no times, for which those of the copies stand in.
        let lacks_times = saved.bounds == Bounds::default() && saved.seq == self.seq;
        if is_identity(saved.identity.as_bytes()) {
            let bounds = if lacks_times { self.bounds } else { saved.bounds };
            *self = Self { bounds, ..saved.clone() };
            self.forget_oldest();
        }
    }

    fn forget_oldest(&mut self) {
        self.earlier.drain(..self.earlier.len().saturating_sub(MAX_EARLIER));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn message(seq: u64, time: u64) -> Delivery {
        Delivery { seq, consumer_seq: seq, time: Date::from_unix_nanos(time), pending: 0 }
    }

    /// Reads the origin `identity` from its start, and gives the sequences that are new.
    fn read(place: &mut Place, identity: &str, times: &[u64]) -> Vec<u64> {
        place.identify(identity);
        assert_eq!(place.seq(), 0);
        let messages = (1..).zip(times).map(|(seq, &time)| message(seq, time));
        let is_new = |message: &Delivery| {
            let was_copied = place.has_copied(*message);
            place.advance_to(*message);
            !was_copied
        };
        messages.filter(is_new).map(|message| message.seq).collect()
    }

    #[test]
    fn an_origin_that_is_restored_again_and_again_has_each_message_copied_once() {
        let place = &mut Place::default();
        assert_eq!(read(place, "a", &[10, 20, 30]), [1, 2, 3]);
        assert_eq!(read(place, "b", &[10]), [0; 0]);
        assert_eq!(read(place, "c", &[]), [0; 0]);
        assert_eq!(read(place, "d", &[10, 20, 30, 40]), [4]);
        assert_eq!(read(place, "e", &[10, 20, 50]), [3]);
        assert_eq!(read(place, "f", &[60, 70]), [1, 2]);
        assert_eq!(read(place, "g", &[10, 20, 30, 40]), [0; 0]);
    }

    #[test]
    fn a_new_origin_is_copied_whole_even_if_its_times_lie_among_the_old_ones() {
        let place = &mut Place::default();
        assert_eq!(read(place, "a", &[10, 20, 90]), [1, 2, 3]);
        assert_eq!(read(place, "b", &[30, 40]), [1, 2]);
        assert_eq!(read(place, "c", &[10, 20, 90, 95]), [4]);
    }

    #[test]
    fn only_the_last_identities_are_remembered() {
        let place = &mut Place::default();
        (1..100).for_each(|time| assert_eq!(read(place, &alloc::format!("{time}"), &[time]), [1]));
        assert_eq!(place.earlier.len(), MAX_EARLIER);
    }

    #[test]
    fn a_place_that_was_saved_without_times_resumes_and_passes_over_nothing() {
        let place = &mut serde_json::from_str::<Place>(r#"{"seq":2,"identity":"a"}"#).unwrap();
        place.identify("a");
        assert_eq!(place.seq(), 2);
        assert_eq!(read(place, "b", &[10, 20]), [1, 2]);
    }

    #[test]
    fn a_backup_cannot_put_text_of_its_own_into_headers() {
        let mut place = Place::after_copy(2, "a", Date::from_unix_nanos(5));
        place.restore(&Place { seq: 9, identity: "b\r\nX: y".into(), ..Place::default() });
        assert_eq!((place.seq(), place.identity()), (2, "a"));
    }
}
