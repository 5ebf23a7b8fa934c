//! The commands in the log. Applying the same commands in order gives the same store.

use alloc::boxed::Box;
use alloc::vec::Vec;

use nats_raft::Vote;
use serde::{Deserialize, Serialize};

use super::ConsumerId;
use super::replica::{Health, SavedEntry, SavedReplica};
use super::runs::Runs;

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
    /// Appends the message in this encoded record.
    Append(#[serde(with = "serde_bytes")] &'a [u8]),
    Skip {
        to: u64,
        time: Option<u64>,
    },
    /// Only format 1 has this command.
    Remove(u64),
    /// Erases the last message of a subject. The subject must leave the index snapshot too.
    EraseWithSubject(u64),
    /// Starts a purge. If no `PurgeDone` follows, the purge is finished when the stream is loaded.
    Purge {
        patterns: Vec<&'a [u8]>,
        before: u64,
    },
    PutConsumer(ConsumerId, #[serde(with = "serde_bytes")] &'a [u8]),
    DeleteConsumer(ConsumerId),
    Snapshot(ConsumerId, #[serde(with = "serde_bytes")] &'a [u8]),
    Record(ConsumerId, #[serde(with = "serde_bytes")] &'a [u8]),
    /// Releases the file with this number, which has no live message. Only format 1 has this
    /// command.
    DropFile(u64),
    RemoveRuns(Runs),
    /// Every message that an earlier `Purge` matched has been listed in a `RemoveRuns`.
    PurgeDone,
    Erase(u64),
    /// Erases messages that a copy from a leader no longer has.
    EraseRuns(Runs),
    #[serde(borrow)]
    Replica(ReplicaCommand<'a>),
}

/// A change to a replica's Raft log or state. Entries never contain these commands.
#[derive(Debug, Serialize, Deserialize)]
pub(super) enum ReplicaCommand<'a> {
    /// Makes the stream a replica, or replaces its Raft log.
    #[serde(borrow)]
    Start(Box<SavedReplica<'a>>),
    /// Makes the replica an ordinary stream.
    End,
    Vote(Vote),
    /// Adds the entry with this index, in place of all from that index on.
    Entry(u64, SavedEntry<'a>),
    /// The entries through this index are committed, and take effect.
    Applied(u64),
    /// Changes from a leader's copy, which take effect at once.
    Copied(#[serde(with = "serde_bytes")] &'a [u8]),
    Health(Health),
    /// Sets [`SavedMember::promises`](super::replica::SavedMember), and concerns no stream.
    Promises(u64),
    /// Sets [`SavedMember::witnessed`](super::replica::SavedMember), and concerns no stream.
    Witnessed(#[serde(with = "serde_bytes")] &'a [u8]),
}

impl Command<'_> {
    /// Whether the command is written to the log twice, because losing it to damage would affect a
    /// whole stream or consumer. These commands are idempotent.
    pub(super) fn is_logged_twice(&self) -> bool {
        matches!(
            self,
            Self::Put { .. }
                | Self::Delete
                | Self::PutConsumer(..)
                | Self::DeleteConsumer(_)
                | Self::Replica(ReplicaCommand::Start(_) | ReplicaCommand::End)
        )
    }
}
