//! JetStream's header names, and re-exports of the header parser and builder.

use core::str::FromStr;

pub(super) use crate::protocol::header::{Builder, REQUEST_INFO, equals_loosely, fields, get};

pub(super) const MSG_ID: &str = "Nats-Msg-Id";
pub(super) const EXPECTED_STREAM: &str = "Nats-Expected-Stream";
pub(super) const EXPECTED_LAST_SEQ: &str = "Nats-Expected-Last-Sequence";
pub(super) const EXPECTED_SUBJECT_SEQ: &str = "Nats-Expected-Last-Subject-Sequence";
pub(super) const EXPECTED_SUBJECT: &str = "Nats-Expected-Last-Subject-Sequence-Subject";
pub(super) const EXPECTED_LAST_ID: &str = "Nats-Expected-Last-Msg-Id";
pub(super) const ROLLUP: &str = "Nats-Rollup";
pub(super) const TTL: &str = "Nats-TTL";
pub(super) const MARKER_REASON: &str = "Nats-Marker-Reason";
pub(super) const INCREMENT: &str = "Nats-Incr";
pub(super) const COUNTER_SOURCES: &str = "Nats-Counter-Sources";
pub(super) const BATCH_ID: &str = "Nats-Batch-Id";
pub(super) const BATCH_SEQUENCE: &str = "Nats-Batch-Sequence";
pub(super) const BATCH_COMMIT: &str = "Nats-Batch-Commit";
pub(super) const SCHEDULE: &str = "Nats-Schedule";
pub(super) const STREAM_SOURCE: &str = "Nats-Stream-Source";
pub(super) const MSG_SIZE: &str = "Nats-Msg-Size";
pub(super) const LAST_SEQUENCE: &str = "Nats-Last-Sequence";
pub(super) const LAST_CONSUMER: &str = "Nats-Last-Consumer";
pub(super) const LAST_STREAM: &str = "Nats-Last-Stream";
pub(super) const STALLED: &str = "Nats-Consumer-Stalled";
pub(super) const STREAM_IDENTITY: &str = "Nats-Stream-Identity";
pub(super) const REQUIRED_LEVEL: &str = "Nats-Required-Api-Level";

pub(super) const EXPECTED_PREFIX: &[u8] = b"Nats-Expected-";
pub(super) const BATCH_PREFIX: &[u8] = b"Nats-Batch-";

/// Whether a request requires a higher API level than this server supports.
pub(super) fn needs_newer_api(block: &[u8]) -> bool {
    get(block, REQUIRED_LEVEL).is_some_and(|level| {
        parse::<i64>(level).is_none_or(|n| n > crate::JETSTREAM_API_LEVEL.into())
    })
}

/// Parses the value of a header.
pub(super) fn parse<T: FromStr>(text: &[u8]) -> Option<T> {
    str::from_utf8(text).ok()?.parse().ok()
}
