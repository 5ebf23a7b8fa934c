//! Snapshots and restores: a stream and its consumers, transferred as an archive in chunks.

mod api;
pub(super) mod archive;
mod restore;
pub(super) mod s2;
mod snapshot;
mod transfer;

use core::time::Duration;

#[cfg(test)]
pub(super) use self::api::STATE_ENTRY;
pub(super) use self::api::{
    RESTORE_STARTED, RestoreStarted, SNAPSHOT_STARTED, SnapshotInfo, SnapshotRequest, TransferEvent,
};
pub(super) use self::restore::{Restore, RestoreContents, storage_exceeded};
pub(super) use self::snapshot::{Snapshot, SnapshotError};
pub(super) use self::transfer::{Transfer, TransferKind, Transfers, log_and_send_advisory};

/// How long a transfer waits for the client's next ack or chunk.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(5);

/// The bytes that a transfer processes in one step. Bounds the delay for other clients.
const STEP_BUDGET: usize = 4 << 20;

/// The store metadata of a stream that is being restored, in place of its definition.
pub(super) const RESTORING_META: &[u8] = b"";
