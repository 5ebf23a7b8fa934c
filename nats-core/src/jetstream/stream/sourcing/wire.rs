//! What a feed sends to an origin's API, and reads of its answers.

use alloc::string::String;

use serde::{Deserialize, Serialize};

use crate::jetstream::api::{AckPolicy, ApiError, ConsumerConfig};
use crate::jetstream::header;
use crate::subject::tokens;
use crate::types::Date;

#[derive(Debug, Serialize)]
pub(super) struct Request<'a> {
    pub(super) stream_name: &'a str,
    pub(super) config: ConsumerConfig,
}

/// The answer to a request that creates or resets a consumer.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(super) struct Answer {
    pub(super) error: Option<ApiError>,
    pub(super) name: String,
    pub(super) config: Option<Acks>,
    pub(super) delivered: Position,
    pub(super) num_pending: u64,
}

#[derive(Debug, Deserialize)]
pub(super) struct Acks {
    pub(super) ack_policy: AckPolicy,
}

#[derive(Debug, Clone, Copy, Default, Deserialize)]
pub(super) struct Position {
    pub(super) consumer_seq: u64,
    pub(super) stream_seq: u64,
}

/// What the reply subject of a delivered message says of it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Delivery {
    pub(super) seq: u64,
    pub(super) consumer_seq: u64,
    pub(super) time: Date,
    pub(super) pending: u64,
}

impl Delivery {
    pub(super) fn parse(reply: &[u8]) -> Option<Self> {
        let tokens = tokens(reply.strip_prefix(b"$JS.ACK.")?);
        // The stream, the consumer and the count of deliveries may follow a domain and an account.
        let skipped = if tokens.clone().count() == 7 { 3 } else { 5 };
        let mut numbers = tokens.skip(skipped).map(header::parse);
        Some(Self {
            seq: numbers.next()??,
            consumer_seq: numbers.next()??,
            time: Date::from_unix_nanos(numbers.next()??),
            pending: numbers.next()??,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_of_an_ack_subject_are_read() {
        let expected =
            Delivery { seq: 2, consumer_seq: 3, time: Date::from_unix_nanos(4), pending: 5 };
        for reply in ["$JS.ACK.S.c.1.2.3.4.5", "$JS.ACK._.hash.S.c.1.2.3.4.5.more"] {
            assert_eq!(Delivery::parse(reply.as_bytes()), Some(expected));
        }
        for reply in ["$JS.ACK.S.c.1.2.3.4", "$JS.ACK.S.c.1.2.x.4.5", "inbox"] {
            assert_eq!(Delivery::parse(reply.as_bytes()), None);
        }
    }
}
