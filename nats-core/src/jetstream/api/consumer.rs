use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use super::{ClusterInfo, Metadata, Nanos, Timestamp};
use crate::protocol::json::is_default;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ConsumerConfig {
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) durable_name: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) name: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) description: String,
    pub(crate) deliver_policy: DeliverPolicy,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) opt_start_seq: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) opt_start_time: Option<Timestamp>,
    pub(crate) ack_policy: AckPolicy,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) ack_wait: Nanos,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) max_deliver: i64,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) backoff: Vec<Nanos>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) filter_subject: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) filter_subjects: Vec<String>,
    pub(crate) replay_policy: ReplayPolicy,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) rate_limit_bps: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) sample_freq: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) max_waiting: i64,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) max_ack_pending: i64,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) flow_control: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) headers_only: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) max_batch: i64,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) max_expires: Nanos,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) max_bytes: i64,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) deliver_subject: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) deliver_group: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) idle_heartbeat: Nanos,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) inactive_threshold: Nanos,
    pub(crate) num_replicas: i64,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) mem_storage: bool,
    /// Set by a server that mirrors or sources the stream. Direct consumers are not listed.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) direct: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) sourcing: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) metadata: Metadata,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) pause_until: Option<Timestamp>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) priority_groups: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) priority_policy: PriorityPolicy,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) priority_timeout: Nanos,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum DeliverPolicy {
    #[default]
    #[serde(alias = "undefined")]
    All,
    Last,
    New,
    ByStartSequence,
    ByStartTime,
    LastPerSubject,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum AckPolicy {
    #[default]
    None,
    All,
    Explicit,
    FlowControl,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ReplayPolicy {
    #[default]
    Instant,
    Original,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum PriorityPolicy {
    #[default]
    None,
    Overflow,
    PinnedClient,
    Prioritized,
}

#[derive(Debug, Serialize)]
pub(crate) struct ConsumerInfo {
    pub(crate) stream_name: String,
    pub(crate) name: String,
    pub(crate) created: Timestamp,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) config: Option<ConsumerConfig>,
    pub(crate) delivered: SequenceInfo,
    pub(crate) ack_floor: SequenceInfo,
    pub(crate) num_ack_pending: usize,
    pub(crate) num_redelivered: usize,
    pub(crate) num_waiting: usize,
    pub(crate) num_pending: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) cluster: Option<ClusterInfo>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) push_bound: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) paused: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) pause_remaining: Nanos,
    pub(crate) ts: Timestamp,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) priority_groups: Vec<PriorityGroupState>,
}

#[derive(Debug, Serialize)]
pub(crate) struct SequenceInfo {
    pub(crate) consumer_seq: u64,
    pub(crate) stream_seq: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) last_active: Option<Timestamp>,
}

#[derive(Debug, PartialEq, Serialize)]
pub(crate) struct PriorityGroupState {
    pub(crate) group: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) pinned_client_id: String,
    pub(crate) pinned_ts: Timestamp,
}
