//! Snapshots and restores: a stream with its consumers, as an archive that travels in chunks.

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
    Description, RESTORE_STARTED, RestoreStarted, SNAPSHOT_STARTED, TakeSnapshot, TransferEvent,
};
pub(super) use self::restore::{Contents, Restore, exceeded};
pub(super) use self::snapshot::{Abort, Snapshot};
pub(super) use self::transfer::{Transfer, Transfers, Work, announce};

/// How long a client may be silent.
const PATIENCE: Duration = Duration::from_secs(5);

/// How many bytes a transfer handles in one step, so that other clients wait little.
const STEP_BUDGET: usize = 4 << 20;

/// What is saved, in place of its definition, for a stream that is being restored.
pub(super) const UNFINISHED: &[u8] = b"";
