//! A consumer's entry in a snapshot archive.

use alloc::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::ConsumerConfig;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ConsumerBackup {
    pub(crate) config: ConsumerConfig,
    pub(crate) state: ConsumerState,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ConsumerState {
    pub(crate) delivered: Sequences,
    pub(crate) ack_floor: Sequences,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) pending: BTreeMap<u64, PendingDelivery>,
    /// The redelivery count per stream sequence. A message that is here but not in `pending` is not
    /// delivered again.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) redelivered: BTreeMap<u64, u32>,
}

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Sequences {
    pub(crate) consumer_seq: u64,
    pub(crate) stream_seq: u64,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(crate) struct PendingDelivery {
    /// The consumer sequence of the delivery.
    pub(crate) sequence: u64,
    /// In nanoseconds since 1970.
    pub(crate) timestamp: i64,
}
