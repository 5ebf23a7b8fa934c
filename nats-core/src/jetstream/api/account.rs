use alloc::collections::BTreeMap;
use alloc::string::String;

use serde::Serialize;

use crate::config::AccountJetStream;
use crate::protocol::json::is_default;

#[derive(Debug, Serialize)]
pub(crate) struct AccountInfo {
    #[serde(flatten)]
    pub(crate) total: Tier,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) domain: Option<String>,
    pub(crate) api: ApiStats,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) tiers: BTreeMap<&'static str, Tier>,
}

/// What some streams of an account hold, and may hold.
#[derive(Debug, Clone, Copy, Serialize)]
pub(crate) struct Tier {
    #[serde(flatten)]
    pub(crate) usage: Usage,
    pub(crate) streams: usize,
    pub(crate) consumers: usize,
    pub(crate) limits: AccountLimits,
}

/// The bytes that streams hold, and that their `max_bytes` reserve.
#[derive(Debug, Clone, Copy, Default, Serialize)]
pub(crate) struct Usage {
    pub(crate) memory: u64,
    pub(crate) storage: u64,
    pub(crate) reserved_memory: u64,
    pub(crate) reserved_storage: u64,
}

#[derive(Debug, Clone, Copy, Default, Serialize)]
pub(crate) struct AccountLimits {
    pub(crate) max_memory: i64,
    pub(crate) max_storage: i64,
    pub(crate) max_streams: i64,
    pub(crate) max_consumers: i64,
    pub(crate) max_ack_pending: i64,
    pub(crate) memory_max_stream_bytes: i64,
    pub(crate) storage_max_stream_bytes: i64,
    pub(crate) max_bytes_required: bool,
}

impl From<AccountJetStream> for AccountLimits {
    fn from(limits: AccountJetStream) -> Self {
        let shown = |limit: Option<u64>| limit.map_or(-1, |n| n.try_into().unwrap_or(i64::MAX));
        Self {
            max_memory: shown(limits.max_memory),
            max_storage: shown(limits.max_storage),
            max_streams: shown(limits.max_streams),
            max_consumers: shown(limits.max_consumers),
            max_ack_pending: shown(limits.max_ack_pending),
            memory_max_stream_bytes: shown(limits.memory_max_stream_bytes),
            storage_max_stream_bytes: shown(limits.storage_max_stream_bytes),
            max_bytes_required: limits.max_bytes_required,
        }
    }
}

#[derive(Debug, Clone, Copy, Serialize)]
pub(crate) struct ApiStats {
    pub(crate) level: u32,
    pub(crate) total: u64,
    pub(crate) errors: u64,
}

impl Default for ApiStats {
    fn default() -> Self {
        Self { level: super::LEVEL, total: 0, errors: 0 }
    }
}
