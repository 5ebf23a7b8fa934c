//! The JSON types of snapshots and restores: requests, responses, advisories and the state entry.

use alloc::collections::BTreeMap;
use alloc::string::String;

use serde::{Deserialize, Serialize};

use crate::jetstream::api::{AdvisoryType, AuditedClient, StreamConfig, StreamState, Timestamp};
use crate::jetstream::stream::SourcePosition;
use crate::protocol::json::is_default;

pub(in crate::jetstream) const SNAPSHOT_STARTED: AdvisoryType =
    AdvisoryType("ADVISORY.STREAM.SNAPSHOT_CREATE", "advisory.v1.snapshot_create");
pub(super) const SNAPSHOT_ENDED: AdvisoryType =
    AdvisoryType("ADVISORY.STREAM.SNAPSHOT_COMPLETE", "advisory.v1.snapshot_complete");
pub(in crate::jetstream) const RESTORE_STARTED: AdvisoryType =
    AdvisoryType("ADVISORY.STREAM.RESTORE_CREATE", "advisory.v1.restore_create");
pub(super) const RESTORE_ENDED: AdvisoryType =
    AdvisoryType("ADVISORY.STREAM.RESTORE_COMPLETE", "advisory.v1.restore_complete");

/// The name of an archive's first entry.
pub(in crate::jetstream) const STATE_ENTRY: &str = "state.json";
/// The prefix of the name of a consumer's archive entry.
pub(super) const CONSUMER_ENTRY: &str = "consumers/";

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(in crate::jetstream) struct SnapshotRequest {
    pub(in crate::jetstream) deliver_subject: String,
    pub(super) no_consumers: bool,
    pub(super) chunk_size: i64,
    pub(super) window_size: i64,
    /// Requests verification of message checksums. Ignored, because they are always verified.
    #[serde(rename = "jsck")]
    _check: bool,
}

/// The response to a snapshot request, and the body of a restore request.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(in crate::jetstream) struct SnapshotInfo {
    pub(in crate::jetstream) config: StreamConfig,
    pub(in crate::jetstream) state: StreamState,
}

#[derive(Debug, Default, Serialize)]
pub(in crate::jetstream) struct RestoreStarted {
    pub(in crate::jetstream) deliver_subject: String,
}

/// The body of the four snapshot and restore advisories. Each uses a subset of the fields.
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

/// An archive's first entry, as a snapshot writes it.
#[derive(Debug, Serialize)]
pub(super) struct StateEntry {
    #[serde(flatten)]
    pub(super) state: StreamState,
    /// The position of each source. nats-server has no such field, and ignores it.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(super) natsd_sources: BTreeMap<String, SourcePosition>,
}

/// The fields of a [`StateEntry`] that a restore reads.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(in crate::jetstream) struct RestoredState {
    pub(super) first_seq: u64,
    pub(super) last_seq: u64,
    pub(super) last_ts: Timestamp,
    pub(in crate::jetstream) natsd_sources: BTreeMap<String, SourcePosition>,
}
