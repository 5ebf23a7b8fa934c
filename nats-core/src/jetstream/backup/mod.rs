//! Snapshots and restores: a stream and its consumers, transferred as an archive in chunks.

mod api;
pub(super) mod archive;
mod restore;
mod snapshot;
mod transfer;

use core::time::Duration;

#[cfg(test)]
pub(super) use self::api::STATE_ENTRY;
pub(super) use self::api::{
    RESTORE_STARTED, RestoreStarted, SNAPSHOT_STARTED, SnapshotInfo, SnapshotRequest, TransferEvent,
};
pub(super) use self::restore::{Restore, RestoreContents};
pub(super) use self::snapshot::{Snapshot, SnapshotError};
pub(super) use self::transfer::{Transfer, TransferKind, Transfers, log_and_send_advisory};

/// How long a transfer waits for the client's next ack or chunk.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(5);

/// How long a transfer sleeps when it waits for the store, unless the store wakes it earlier.
pub(super) const STORE_WAIT: Duration = Duration::from_secs(1);

/// The work of adding a message to an archive or reading it from one, including the compression.
fn cost_of(bytes: usize) -> u64 {
    super::budget::MESSAGE + bytes as u64 / 32
}

/// The store metadata of a stream that is being restored, in place of its definition.
pub(super) const RESTORING_META: &[u8] = b"";
