//! `/jsz`: the options and JSON types of the JetStream report.

use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Parameters, QueryError, ReportHeader};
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
    pub(crate) offset: i64,
    pub(crate) limit: i64,
    /// For a health check, the only stream and consumer to list, unless these are empty.
    #[serde(skip)]
    pub(crate) only_stream: String,
    #[serde(skip)]
    pub(crate) only_consumer: String,
}

impl JszOptions {
    pub(crate) fn for_account(name: &str) -> Self {
        Self { account: name.into(), ..Self::default() }
    }

    pub(super) fn from_url(url: Parameters<'_>) -> Result<Self, QueryError> {
        // These flags have no effect: without replication, a server is the leader of all its
        // streams.
        for ignored in ["leader-only", "stream-leader-only"] {
            url.flag(ignored)?;
        }
        Ok(Self {
            account: url.text("acc").into(),
            accounts: url.flag("accounts")?,
            streams: url.flag("streams")?,
            consumer: url.flag("consumers")?,
            direct_consumer: url.flag("direct-consumers")?,
            config: url.flag("config")?,
            raft: url.flag("raft")?,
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
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) account_details: Vec<AccountDetail>,
    pub(crate) total: usize,
}

impl JetStreamReport {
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
    /// The number of replicated streams and consumers.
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
    limits: Option<JetStreamLimits>,
}

impl From<&JetStreamReport> for JetStreamVarz {
    fn from(report: &JetStreamReport) -> Self {
        Self { config: report.config.clone(), stats: report.stats, limits: report.limits }
    }
}
