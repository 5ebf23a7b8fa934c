//! The JSON of backups: requests, replies, events, and the entries about consumers.

use alloc::collections::BTreeMap;
use alloc::string::String;

use serde::{Deserialize, Serialize};

use crate::jetstream::api::{AuditedClient, StreamConfig, StreamState, Timestamp, Topic};
use crate::jetstream::stream::Place;
use crate::protocol::json::is_default;

pub(in crate::jetstream) const SNAPSHOT_STARTED: Topic =
    Topic("ADVISORY.STREAM.SNAPSHOT_CREATE", "advisory.v1.snapshot_create");
pub(in crate::jetstream) const SNAPSHOT_ENDED: Topic =
    Topic("ADVISORY.STREAM.SNAPSHOT_COMPLETE", "advisory.v1.snapshot_complete");
pub(in crate::jetstream) const RESTORE_STARTED: Topic =
    Topic("ADVISORY.STREAM.RESTORE_CREATE", "advisory.v1.restore_create");
pub(in crate::jetstream) const RESTORE_ENDED: Topic =
    Topic("ADVISORY.STREAM.RESTORE_COMPLETE", "advisory.v1.restore_complete");

/// The name of an archive's first entry.
pub(in crate::jetstream) const STATE_ENTRY: &str = "state.json";
/// What comes before a consumer's name in that of its entry.
pub(in crate::jetstream) const CONSUMER_ENTRY: &str = "consumers/";

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(in crate::jetstream) struct TakeSnapshot {
    pub(in crate::jetstream) deliver_subject: String,
    pub(in crate::jetstream) no_consumers: bool,
    pub(in crate::jetstream) chunk_size: i64,
    pub(in crate::jetstream) window_size: i64,
    /// Asks for the messages' checksums to be checked, which they always are.
    #[serde(rename = "jsck")]
    _check: bool,
}

/// The reply to a request for a snapshot, and the request to restore it.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(in crate::jetstream) struct Description {
    pub(in crate::jetstream) config: StreamConfig,
    pub(in crate::jetstream) state: StreamState,
}

#[derive(Debug, Default, Serialize)]
pub(in crate::jetstream) struct RestoreStarted {
    pub(in crate::jetstream) deliver_subject: String,
}

/// Each of the four events has some of these.
#[derive(Debug, Default, Serialize)]
pub(in crate::jetstream) struct TransferEvent<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(in crate::jetstream) state: Option<&'a StreamState>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(in crate::jetstream) start: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(in crate::jetstream) end: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(in crate::jetstream) bytes: Option<u64>,
    pub(in crate::jetstream) client: Option<AuditedClient<'a>>,
    #[serde(skip_serializing_if = "is_default")]
    pub(in crate::jetstream) error: &'a str,
}

/// An archive's first entry, as it is written.
#[derive(Debug, Serialize)]
pub(in crate::jetstream) struct StateEntry {
    #[serde(flatten)]
    pub(in crate::jetstream) state: StreamState,
    /// How far each source is. nats-server has no such field, and ignores it.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(in crate::jetstream) natsd_sources: BTreeMap<String, Place>,
}

/// What a restore needs of a [`StateEntry`].
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(in crate::jetstream) struct RestoredState {
    pub(in crate::jetstream) first_seq: u64,
    pub(in crate::jetstream) last_seq: u64,
    pub(in crate::jetstream) last_ts: Timestamp,
    pub(in crate::jetstream) natsd_sources: BTreeMap<String, Place>,
}
