//! Which messages of an origin have been copied.
//!
//! A stream's identity changes when it is deleted and made again, but also when it is restored from
//! a backup. A source therefore reads an origin with a new identity from its start, and passes over
//! the messages that it had copied before. A restore keeps the sequence and time of each message,
//! and the messages of a new stream have later times, so those two numbers tell the cases apart.

use alloc::string::String;

use serde::{Deserialize, Serialize};

use super::wire::Delivery;
use crate::Date;
use crate::protocol::json::is_default;

/// No server's identity of a stream is longer.
const MAX_IDENTITY: usize = 64;

/// How far a source is. The store and backups hold it as JSON.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(in crate::jetstream) struct Place {
    /// The origin's sequence of the last message that was copied.
    seq: u64,
    identity: String,
    times: Times,
    /// What was copied while the origin had its previous identity.
    #[serde(skip_serializing_if = "is_default")]
    earlier: Copied,
}

/// Bounds on the times that the copied messages have in the origin, in nanoseconds since 1970.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Times {
    first: u64,
    last: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Copied {
    last_seq: u64,
    times: Times,
}

impl Copied {
    fn contains(self, seq: u64, time: u64) -> bool {
        seq <= self.last_seq && (self.times.first..=self.times.last).contains(&time)
    }
}

/// Whether `text` may go into a header as the identity of a stream.
pub(super) fn is_identity(text: &[u8]) -> bool {
    text.len() <= MAX_IDENTITY && text.iter().all(u8::is_ascii_alphanumeric)
}

impl Place {
    /// The place after a copy that was stored at `time`, and so later than its original.
    pub(super) fn after_copy(seq: u64, identity: &str, time: Date) -> Self {
        let times = Times { first: 0, last: time.unix_nanos() };
        Self { seq, identity: identity.into(), times, earlier: Copied::default() }
    }

    pub(super) fn seq(&self) -> u64 {
        self.seq
    }

    pub(super) fn identity(&self) -> &str {
        &self.identity
    }

    /// Whether the message was copied before the origin was restored from a backup.
    pub(super) fn has_copied(&self, delivery: Delivery) -> bool {
        self.earlier.contains(delivery.seq, delivery.time.unix_nanos())
    }

    pub(super) fn advance_to(&mut self, delivery: Delivery) {
        let (time, Times { first, last }) = (delivery.time.unix_nanos(), self.times);
        let first = if self.seq == 0 { time } else { first.min(time) };
        (self.seq, self.times) = (delivery.seq, Times { first, last: last.max(time) });
    }

    /// Notes which stream the origin is. If it is another than before, reading starts over.
    pub(super) fn identify(&mut self, identity: &str) {
        if !self.identity.is_empty() && self.identity != identity {
            let copied = Copied { last_seq: self.seq, times: self.times };
            if self.seq > 0 && !self.earlier.contains(self.seq, self.times.last) {
                self.earlier = copied;
            }
            (self.seq, self.times) = Default::default();
        }
        self.identity = identity.into();
    }

    /// Takes the place that a backup gives, in which nothing can be trusted.
    pub(super) fn restore(&mut self, saved: &Self) {
        // A store of an earlier release has no times, for which those of the copies stand in.
        let lacks_times = saved.times == Times::default() && saved.seq == self.seq;
        if is_identity(saved.identity.as_bytes()) {
            let times = if lacks_times { self.times } else { saved.times };
            *self = Self { times, ..saved.clone() };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn message(seq: u64, time: u64) -> Delivery {
        Delivery { seq, consumer_seq: seq, time: Date::from_unix_nanos(time), pending: 0 }
    }

    /// Reads the origin `identity` from its start, and gives the sequences that are new.
    fn read(place: &mut Place, identity: &str, times: &[u64]) -> alloc::vec::Vec<u64> {
        place.identify(identity);
        assert_eq!(place.seq(), 0);
        let messages = (1..).zip(times).map(|(seq, &time)| message(seq, time));
        let is_new = |message: &Delivery| {
            place.advance_to(*message);
            !place.has_copied(*message)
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
