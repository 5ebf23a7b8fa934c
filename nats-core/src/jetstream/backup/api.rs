//! The JSON of backups: requests, replies, events, and the entries about consumers.

use alloc::collections::BTreeMap;
use alloc::string::String;

use serde::{Deserialize, Serialize};

use crate::jetstream::api::{
    AuditedClient, ConsumerConfig, StreamConfig, StreamState, Timestamp, Topic,
};
use crate::jetstream::stream::Place;
use crate::protocol::json::is_default;

pub(super) const SNAPSHOT_STARTED: Topic =
    Topic("ADVISORY.STREAM.SNAPSHOT_CREATE", "advisory.v1.snapshot_create");
pub(super) const SNAPSHOT_ENDED: Topic =
    Topic("ADVISORY.STREAM.SNAPSHOT_COMPLETE", "advisory.v1.snapshot_complete");
pub(super) const RESTORE_STARTED: Topic =
    Topic("ADVISORY.STREAM.RESTORE_CREATE", "advisory.v1.restore_create");
pub(super) const RESTORE_ENDED: Topic =
    Topic("ADVISORY.STREAM.RESTORE_COMPLETE", "advisory.v1.restore_complete");

/// The name of an archive's first entry.
pub(super) const STATE_ENTRY: &str = "state.json";
/// What comes before a consumer's name in that of its entry.
pub(super) const CONSUMER_ENTRY: &str = "consumers/";

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(super) struct TakeSnapshot {
    pub(super) deliver_subject: String,
    pub(super) no_consumers: bool,
    pub(super) chunk_size: i64,
    pub(super) window_size: i64,
    /// Asks for the messages' checksums to be checked, which they always are.
    #[serde(rename = "jsck")]
    _check: bool,
}

/// The reply to a request for a snapshot, and the request to restore it.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(in crate::jetstream) struct Description {
    pub(super) config: StreamConfig,
    pub(super) state: StreamState,
}

#[derive(Debug, Default, Serialize)]
pub(in crate::jetstream) struct RestoreStarted {
    pub(super) deliver_subject: String,
}

/// Each of the four events has some of these.
#[derive(Debug, Default, Serialize)]
pub(super) struct TransferEvent<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) state: Option<&'a StreamState>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) start: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) end: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) bytes: Option<u64>,
    pub(super) client: Option<AuditedClient<'a>>,
    #[serde(skip_serializing_if = "is_default")]
    pub(super) error: &'a str,
}

/// An archive's first entry, as it is written.
#[derive(Debug, Serialize)]
pub(super) struct StateEntry {
    #[serde(flatten)]
    pub(super) state: StreamState,
    /// How far each source is. nats-server has no such field, and ignores it.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(super) natsd_sources: BTreeMap<String, Place>,
}

/// What a restore needs of a [`StateEntry`].
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(super) struct RestoredState {
    pub(super) first_seq: u64,
    pub(super) last_seq: u64,
    pub(super) last_ts: Timestamp,
    pub(super) natsd_sources: BTreeMap<String, Place>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(in crate::jetstream) struct ConsumerBackup {
    pub(in crate::jetstream) config: ConsumerConfig,
    pub(in crate::jetstream) state: ConsumerState,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(in crate::jetstream) struct ConsumerState {
    pub(in crate::jetstream) delivered: Sequences,
    pub(in crate::jetstream) ack_floor: Sequences,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(in crate::jetstream) pending: BTreeMap<u64, Delivery>,
    /// How often each message was sent again. One that is not pending is sent no more.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(in crate::jetstream) redelivered: BTreeMap<u64, u32>,
}

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub(in crate::jetstream) struct Sequences {
    pub(in crate::jetstream) consumer_seq: u64,
    pub(in crate::jetstream) stream_seq: u64,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(in crate::jetstream) struct Delivery {
    /// Its number among the consumer's deliveries.
    pub(in crate::jetstream) sequence: u64,
    /// In nanoseconds since 1970.
    pub(in crate::jetstream) timestamp: i64,
}
