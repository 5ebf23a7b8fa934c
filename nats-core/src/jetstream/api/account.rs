use alloc::collections::BTreeMap;
use alloc::string::String;

use serde::Serialize;

use crate::config::{AccountJetStream, ReportedLimits};
use crate::protocol::json::is_default;

#[derive(Debug, Serialize)]
pub(crate) struct AccountInfo {
    #[serde(flatten)]
    pub(crate) total: Tier,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) domain: Option<String>,
    pub(crate) api: ApiStats,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) tiers: BTreeMap<String, Tier>,
}

/// The usage and limits of an account, or of one of its replication tiers.
#[derive(Debug, Clone, Copy, Default, Serialize)]
pub(crate) struct Tier {
    #[serde(flatten)]
    pub(crate) usage: Usage,
    pub(crate) streams: usize,
    pub(crate) consumers: usize,
    pub(crate) limits: ReportedLimits,
}

impl Tier {
    /// Adds the usage of `other`, and keeps the limits.
    pub(crate) fn plus(self, other: Self) -> Self {
        let add = |field: fn(Usage) -> u64| field(self.usage).saturating_add(field(other.usage));
        Self {
            usage: Usage {
                memory: add(|it| it.memory),
                storage: add(|it| it.storage),
                reserved_memory: add(|it| it.reserved_memory),
                reserved_storage: add(|it| it.reserved_storage),
            },
            streams: self.streams.saturating_add(other.streams),
            consumers: self.consumers.saturating_add(other.consumers),
            limits: self.limits,
        }
    }
}

/// The bytes that streams use, and the bytes that their `max_bytes` reserve.
#[derive(Debug, Clone, Copy, Default, Serialize)]
pub(crate) struct Usage {
    pub(crate) memory: u64,
    pub(crate) storage: u64,
    pub(crate) reserved_memory: u64,
    pub(crate) reserved_storage: u64,
}

/// The account's limits outside any tier, as the API reports them. An account with tiers has zeros
/// here.
pub(crate) fn reported_limits(account: &AccountJetStream) -> ReportedLimits {
    if !account.jwt_limits.is_empty() {
        return account.jwt_limits.get("").copied().unwrap_or_default();
    }
    let or_unlimited = |limit: Option<u64>| limit.map_or(-1, |n| n.try_into().unwrap_or(i64::MAX));
    ReportedLimits {
        max_memory: or_unlimited(account.max_memory),
        max_storage: or_unlimited(account.max_storage),
        max_streams: or_unlimited(account.max_streams),
        max_consumers: or_unlimited(account.max_consumers),
        max_ack_pending: or_unlimited(account.max_ack_pending),
        memory_max_stream_bytes: or_unlimited(account.memory_max_stream_bytes),
        storage_max_stream_bytes: or_unlimited(account.storage_max_stream_bytes),
        max_bytes_required: account.max_bytes_required,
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
