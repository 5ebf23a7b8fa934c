//! What one member of a stopped nats-server cluster has in its files, apart from the messages.
//! These types are stored and sent as JSON.

use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use super::LogEnd;
use crate::jetstream::api::{ConsumerConfig, ConsumerState, StreamConfig, Timestamp};

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(in crate::jetstream) struct Inventory {
    pub(in crate::jetstream) meta: MetaState,
    pub(in crate::jetstream) copies: Vec<StreamCopy>,
}

/// The cluster's streams and consumers, as far as one member has heard of them.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(in crate::jetstream) struct MetaState {
    pub(in crate::jetstream) log: LogEnd,
    /// The ids of the cluster's members.
    pub(in crate::jetstream) peers: Vec<String>,
    /// In the order of their accounts and names.
    pub(in crate::jetstream) streams: Vec<GoAssignment>,
}

impl MetaState {
    pub(in crate::jetstream) fn find(&self, account: &str, name: &str) -> Option<&GoAssignment> {
        let at = self
            .streams
            .binary_search_by_key(&(account, name), |it| (&it.account, &it.config.name));
        at.ok().map(|at| &self.streams[at])
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(in crate::jetstream) struct GoAssignment {
    pub(in crate::jetstream) account: String,
    pub(in crate::jetstream) created: Timestamp,
    pub(in crate::jetstream) config: StreamConfig,
    pub(in crate::jetstream) group: GoGroup,
    /// The consumers have no progress here.
    pub(in crate::jetstream) consumers: Vec<(SavedGoConsumer, GoGroup)>,
}

/// The members that have a stream or a consumer. With one member, the group has no log.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(in crate::jetstream) struct GoGroup {
    pub(in crate::jetstream) name: String,
    pub(in crate::jetstream) peers: Vec<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(in crate::jetstream) struct SavedGoConsumer {
    pub(in crate::jetstream) name: String,
    pub(in crate::jetstream) created: Timestamp,
    pub(in crate::jetstream) config: ConsumerConfig,
    /// `None` if no progress was saved, or it cannot be read.
    pub(in crate::jetstream) state: Option<ConsumerState>,
}

/// One member's copy of a stream.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(in crate::jetstream) struct StreamCopy {
    pub(in crate::jetstream) account: String,
    pub(in crate::jetstream) name: String,
    /// Tells the stream from an earlier or a later one with its name.
    pub(in crate::jetstream) created: Timestamp,
    /// The name of the group whose log ends at `log`.
    pub(in crate::jetstream) group: String,
    pub(in crate::jetstream) log: LogEnd,
    /// The last sequence in the blocks, and that with the messages which were only in the log.
    pub(in crate::jetstream) applied_seq: u64,
    pub(in crate::jetstream) last_seq: u64,
    pub(in crate::jetstream) messages: u64,
    pub(in crate::jetstream) is_damaged: bool,
    pub(in crate::jetstream) consumers: Vec<ConsumerCopy>,
}

/// One member's copy of a consumer's progress. The fields are like those of [`StreamCopy`].
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(in crate::jetstream) struct ConsumerCopy {
    pub(in crate::jetstream) name: String,
    pub(in crate::jetstream) created: Timestamp,
    pub(in crate::jetstream) group: String,
    pub(in crate::jetstream) log: LogEnd,
    pub(in crate::jetstream) state: ConsumerState,
}
