//! The changes that a store undergoes. Applying the same ones in order gives the same store.

use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use super::ConsumerId;

/// A change to one stream. The order of variants and fields is the log's format: add variants at
/// the end, with a new version.
#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Command<'a> {
    /// Creates the stream, or replaces its settings.
    Put {
        compress: bool,
        #[serde(with = "serde_bytes")]
        meta: &'a [u8],
    },
    Delete,
    /// Adds the message with this record.
    Append(#[serde(with = "serde_bytes")] &'a [u8]),
    Skip {
        to: u64,
        time: Option<u64>,
    },
    Remove(u64),
    Erase(u64),
    Purge {
        patterns: Vec<&'a [u8]>,
        before: u64,
    },
    PutConsumer(ConsumerId, #[serde(with = "serde_bytes")] &'a [u8]),
    DeleteConsumer(ConsumerId),
    Snapshot(ConsumerId, #[serde(with = "serde_bytes")] &'a [u8]),
    Record(ConsumerId, #[serde(with = "serde_bytes")] &'a [u8]),
    /// Gives up the segment or image with this number, which is of no more use.
    DropFile(u64),
}

impl Command<'_> {
    /// Whether so much depends on it that the log holds it twice. The second changes nothing.
    pub(super) fn is_vital(&self) -> bool {
        matches!(
            self,
            Self::Put { .. } | Self::Delete | Self::PutConsumer(..) | Self::DeleteConsumer(_)
        )
    }
}
