//! `/jsz`: the state of JetStream.

use serde::{Deserialize, Serialize};

use super::{Origin, Parameters, QueryError};

#[derive(Debug, Clone, Default, Deserialize)]
pub(crate) struct JszOptions {}

impl JszOptions {
    pub(super) fn read(url: Parameters<'_>) -> Result<Self, QueryError> {
        for detail in ["accounts", "streams", "consumers", "config", "leader-only", "raft"] {
            url.flag(detail)?;
        }
        url.int("offset")?;
        url.int("limit")?;
        Ok(Self {})
    }
}

#[derive(Debug, Serialize)]
pub(crate) struct Jsz {
    #[serde(flatten)]
    stats: JetStreamStats,
    #[serde(flatten)]
    origin: Origin,
    disabled: bool,
    config: JetStreamConfig,
    streams: usize,
    consumers: usize,
    messages: u64,
    bytes: u64,
    total: usize,
}

#[derive(Debug, Default, Serialize)]
struct JetStreamStats {
    memory: u64,
    storage: u64,
    reserved_memory: u64,
    reserved_storage: u64,
    accounts: usize,
    ha_assets: usize,
    api: ApiStats,
}

#[derive(Debug, Default, Serialize)]
struct ApiStats {
    level: u32,
    total: u64,
    errors: u64,
}

#[derive(Debug, Default, Serialize)]
struct JetStreamConfig {
    max_memory: u64,
    max_storage: u64,
}

impl Jsz {
    /// The report of a server that runs no JetStream.
    pub(super) fn disabled(origin: Origin) -> Self {
        Self {
            stats: JetStreamStats::default(),
            origin,
            disabled: true,
            config: JetStreamConfig::default(),
            streams: 0,
            consumers: 0,
            messages: 0,
            bytes: 0,
            total: 0,
        }
    }
}
