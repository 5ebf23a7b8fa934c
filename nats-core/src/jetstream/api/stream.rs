use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use super::{Alternate, ApiError, ClusterInfo, Metadata, Nanos, Timestamp};
use crate::protocol::json::is_default;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct StreamConfig {
    pub(crate) name: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) description: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) subjects: Vec<String>,
    pub(crate) retention: Retention,
    pub(crate) max_consumers: i64,
    pub(crate) max_msgs: i64,
    pub(crate) max_bytes: i64,
    pub(crate) max_age: Nanos,
    pub(crate) max_msgs_per_subject: i64,
    pub(crate) max_msg_size: i64,
    pub(crate) discard: Discard,
    pub(crate) storage: Storage,
    pub(crate) num_replicas: i64,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) no_ack: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) duplicate_window: Nanos,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) placement: Placement,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) mirror: Option<StreamSource>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) sources: Vec<StreamSource>,
    pub(crate) compression: Compression,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) first_seq: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) subject_transform: Option<SubjectTransform>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) republish: Option<Republish>,
    pub(crate) allow_direct: bool,
    pub(crate) mirror_direct: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) discard_new_per_subject: bool,
    pub(crate) sealed: bool,
    pub(crate) deny_delete: bool,
    pub(crate) deny_purge: bool,
    pub(crate) allow_rollup_hdrs: bool,
    pub(crate) consumer_limits: ConsumerLimits,
    pub(crate) allow_msg_ttl: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) subject_delete_marker_ttl: Nanos,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) allow_msg_counter: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) allow_atomic: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) allow_msg_schedules: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) persist_mode: PersistMode,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) allow_batched: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) metadata: Metadata,
    /// Requests an error wherever the server would otherwise adjust a setting. Never stored.
    #[serde(skip_serializing)]
    pub(crate) pedantic: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Retention {
    #[default]
    Limits,
    Interest,
    Workqueue,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Discard {
    #[default]
    Old,
    New,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Storage {
    #[default]
    File,
    Memory,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Compression {
    #[default]
    None,
    S2,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum PersistMode {
    #[default]
    #[serde(alias = "")]
    Default,
    Async,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Placement {
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) cluster: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) tags: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) preferred: String,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct SubjectTransform {
    pub(crate) src: String,
    pub(crate) dest: String,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Republish {
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) src: String,
    pub(crate) dest: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) headers_only: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ConsumerLimits {
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) inactive_threshold: Nanos,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) max_ack_pending: i64,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct StreamSource {
    pub(crate) name: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) opt_start_seq: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) opt_start_time: Option<Timestamp>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) filter_subject: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) subject_transforms: Vec<SubjectTransform>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) external: Option<ExternalStream>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) consumer: Option<SourceConsumer>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ExternalStream {
    pub(crate) api: String,
    pub(crate) deliver: String,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct SourceConsumer {
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) name: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) deliver_subject: String,
}

#[derive(Debug, Serialize)]
pub(crate) struct StreamInfo {
    pub(crate) config: StreamConfig,
    pub(crate) created: Timestamp,
    pub(crate) state: StreamState,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) domain: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) cluster: Option<ClusterInfo>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) mirror: Option<SourceInfo>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) sources: Vec<SourceInfo>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) alternates: Vec<Alternate>,
    pub(crate) ts: Timestamp,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct StreamState {
    pub(crate) messages: u64,
    pub(crate) bytes: u64,
    pub(crate) first_seq: u64,
    pub(crate) first_ts: Timestamp,
    pub(crate) last_seq: u64,
    pub(crate) last_ts: Timestamp,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) num_subjects: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) subjects: Arc<BTreeMap<String, u64>>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) num_deleted: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) deleted: Vec<u64>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) lost: Option<LostMessages>,
    pub(crate) consumer_count: usize,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct LostMessages {
    pub(crate) msgs: Vec<u64>,
    pub(crate) bytes: u64,
}

/// The state of a mirror or source.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub(crate) struct SourceInfo {
    pub(crate) name: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) external: Option<ExternalStream>,
    pub(crate) lag: u64,
    /// The time since the last message from the origin, or -1.
    pub(crate) active: Nanos,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) error: Option<ApiError>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) filter_subject: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) subject_transforms: Vec<SubjectTransform>,
}
