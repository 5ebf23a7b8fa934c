//! `/jsz`: the options and JSON types of the JetStream report.

use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::healthz::HealthzError;
use super::raftz::RaftGroups;
use super::{Parameters, QueryError, RaftzOptions, ReportHeader};
use crate::protocol::Nanos;
use crate::protocol::json::is_default;

/// Which JetStream details a report needs. The default is only the totals.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub(crate) struct JszOptions {
    pub(crate) account: String,
    pub(crate) accounts: bool,
    pub(crate) streams: bool,
    pub(crate) consumer: bool,
    pub(crate) direct_consumer: bool,
    pub(crate) config: bool,
    pub(crate) raft: bool,
    /// Whether only the meta leader answers. A server that is not clustered counts as that leader.
    pub(crate) leader_only: bool,
    /// Whether to list only the streams that this server leads.
    pub(crate) stream_leader_only: bool,
    pub(crate) offset: i64,
    pub(crate) limit: i64,
    /// For a health check, the only stream and consumer to check, unless these are empty.
    #[serde(skip)]
    pub(crate) only_stream: String,
    #[serde(skip)]
    pub(crate) only_consumer: String,
    /// Whether to check the account's streams for `/healthz`, and list none.
    #[serde(skip)]
    pub(crate) is_health_check: bool,
    /// The groups to list for `/raftz`.
    #[serde(skip)]
    pub(crate) raftz: Option<RaftzOptions>,
}

impl JszOptions {
    pub(crate) fn for_account(name: &str) -> Self {
        Self { account: name.into(), ..Self::default() }
    }

    pub(super) fn from_url(url: Parameters<'_>) -> Result<Self, QueryError> {
        Ok(Self {
            account: url.text("acc").into(),
            accounts: url.flag("accounts")?,
            streams: url.flag("streams")?,
            consumer: url.flag("consumers")?,
            direct_consumer: url.flag("direct-consumers")?,
            config: url.flag("config")?,
            raft: url.flag("raft")?,
            leader_only: url.flag("leader-only")?,
            stream_leader_only: url.flag("stream-leader-only")?,
            offset: url.int("offset")?,
            limit: url.int("limit")?,
            ..Self::default()
        })
    }
}

/// JetStream's part of the [`RuntimeStats`](super::RuntimeStats).
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
pub(crate) struct JetStreamReport {
    #[serde(flatten)]
    pub(crate) stats: JetStreamStats,
    pub(crate) config: JetStreamConfig,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) limits: Option<JetStreamLimits>,
    pub(crate) streams: usize,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) streams_leader: usize,
    pub(crate) consumers: usize,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) consumers_leader: usize,
    pub(crate) messages: u64,
    pub(crate) bytes: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) meta_cluster: Option<Value>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) account_details: Vec<AccountDetail>,
    pub(crate) total: usize,
    /// `None` outside a cluster.
    #[serde(skip)]
    pub(super) cluster: Option<ClusterStats>,
    #[serde(skip)]
    pub(super) raft_groups: RaftGroups,
    /// The first thing that a health check of an account has found wrong, with its HTTP status.
    #[serde(skip)]
    pub(super) health_error: Option<(u16, HealthzError)>,
}

/// This server's view of its cluster, for the metrics.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct ClusterStats {
    pub(super) members: usize,
    pub(super) live_members: usize,
    pub(super) has_meta_leader: bool,
    pub(super) is_meta_leader: bool,
    pub(super) led_streams: usize,
    pub(super) followed_streams: usize,
    pub(super) leaderless_streams: usize,
    /// The replicas here that have a leader, and are not current.
    pub(super) lagging_streams: usize,
}

impl JetStreamReport {
    /// Whether this server is the meta leader, or is not clustered.
    pub(crate) fn is_leader(&self) -> bool {
        self.cluster.is_none_or(|cluster| cluster.is_meta_leader)
    }

    pub(crate) fn account(&self, name: &str) -> Option<&AccountDetail> {
        self.account_details.iter().find(|account| account.id == name)
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
pub(crate) struct JetStreamStats {
    pub(crate) memory: u64,
    pub(crate) storage: u64,
    pub(crate) reserved_memory: u64,
    pub(crate) reserved_storage: u64,
    pub(crate) accounts: usize,
    /// The number of this server's Raft groups: one for each replicated stream, and the meta group.
    pub(crate) ha_assets: usize,
    pub(crate) api: ApiCalls,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
pub(crate) struct ApiCalls {
    pub(crate) level: u32,
    pub(crate) total: u64,
    pub(crate) errors: u64,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize)]
pub(crate) struct JetStreamConfig {
    pub(crate) max_memory: u64,
    pub(crate) max_storage: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) store_dir: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) sync_interval: Option<Nanos>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) sync_always: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) domain: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) strict: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub(crate) struct JetStreamLimits {
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) max_request_batch: Option<u64>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) max_ack_pending: Option<u64>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) max_ha_assets: Option<u64>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) max_duplicate_window: Option<Nanos>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) max_batch_inflight_per_stream: Option<u64>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) max_batch_inflight_total: Option<u64>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) max_batch_size: Option<u64>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) max_batch_timeout: Option<Nanos>,
    pub(crate) default_max_consumers: i64,
}

#[derive(Debug, Clone, PartialEq, Serialize)]
pub(crate) struct AccountDetail {
    pub(crate) name: String,
    pub(crate) id: String,
    #[serde(flatten)]
    pub(crate) stats: JetStreamStats,
    /// Stored as JSON values, because the stream types exist only with the `jetstream` feature.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) stream_detail: Vec<Value>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Jsz {
    #[serde(flatten)]
    header: ReportHeader,
    #[serde(skip_serializing_if = "is_default")]
    disabled: bool,
    #[serde(flatten)]
    report: Arc<JetStreamReport>,
}

impl Jsz {
    pub(super) fn new(header: ReportHeader, report: Option<Arc<JetStreamReport>>) -> Self {
        Self { header, disabled: report.is_none(), report: report.unwrap_or_default() }
    }
}

/// JetStream's part of `/varz` and of the heartbeat.
#[derive(Debug, Serialize)]
pub(crate) struct JetStreamVarz {
    config: JetStreamConfig,
    stats: JetStreamStats,
    #[serde(skip_serializing_if = "Option::is_none")]
    meta: Option<Value>,
    limits: Option<JetStreamLimits>,
}

impl From<&JetStreamReport> for JetStreamVarz {
    fn from(report: &JetStreamReport) -> Self {
        Self {
            config: report.config.clone(),
            stats: report.stats,
            meta: report.meta_cluster.clone(),
            limits: report.limits,
        }
    }
}
