//! The requests that a source reader sends to the origin's API, and the parts of the responses that
//! it reads.

use alloc::string::String;

use serde::{Deserialize, Serialize};

use crate::jetstream::api::{AckPolicy, ApiError, ConsumerConfig};
use crate::jetstream::header;
use crate::subject::tokens;
use crate::types::Date;

#[derive(Debug, Serialize)]
pub(super) struct CreateRequest<'a> {
    pub(super) stream_name: &'a str,
    pub(super) config: ConsumerConfig,
}

/// The response to a consumer create or reset request.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(super) struct ConsumerResponse {
    pub(super) error: Option<ApiError>,
    pub(super) name: String,
    pub(super) config: Option<ResponseConfig>,
    pub(super) delivered: SequencePair,
    pub(super) num_pending: u64,
}

#[derive(Debug, Deserialize)]
pub(super) struct ResponseConfig {
    pub(super) ack_policy: AckPolicy,
}

#[derive(Debug, Clone, Copy, Default, Deserialize)]
pub(super) struct SequencePair {
    pub(super) consumer_seq: u64,
    pub(super) stream_seq: u64,
}

/// The metadata in the reply subject of a delivered message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct DeliveryMetadata {
    pub(super) seq: u64,
    pub(super) consumer_seq: u64,
    pub(super) time: Date,
    pub(super) pending: u64,
}

impl DeliveryMetadata {
    pub(super) fn parse(reply: &[u8]) -> Option<Self> {
        let tokens = tokens(reply.strip_prefix(b"$JS.ACK.")?);
        // Skip the stream, consumer and delivery count and, in the v2 format, the domain and
        // account before them.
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
    fn v1_and_v2_ack_subjects_are_parsed() {
        let expected = DeliveryMetadata {
            seq: 2,
            consumer_seq: 3,
            time: Date::from_unix_nanos(4),
            pending: 5,
        };
        for reply in ["$JS.ACK.S.c.1.2.3.4.5", "$JS.ACK._.hash.S.c.1.2.3.4.5.more"] {
            assert_eq!(DeliveryMetadata::parse(reply.as_bytes()), Some(expected));
        }
        for reply in ["$JS.ACK.S.c.1.2.3.4", "$JS.ACK.S.c.1.2.x.4.5", "inbox"] {
            assert_eq!(DeliveryMetadata::parse(reply.as_bytes()), None);
        }
    }
}
