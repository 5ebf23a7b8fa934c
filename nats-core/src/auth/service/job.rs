//! The work that authentication leaves to the driver.

use alloc::collections::BTreeMap;
use alloc::string::String;

use crate::auth::{Computation, Computed};

/// Slow work, which the driver should run on a thread that may block.
#[derive(Debug)]
#[non_exhaustive]
pub struct Job {
    /// The id to pass back with the job's [`Outcome`].
    pub id: JobId,
    /// The work to do.
    pub task: Task,
}

/// Identifies a [`Job`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct JobId(pub(super) JobKey);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum JobKey {
    /// A login's pending check, by request number.
    Check(u64),
    /// An operation on the resolver's directory. At most one runs at a time.
    Directory,
    /// A request to the URL resolver, by its number.
    Fetch(u64),
}

/// The work of a [`Job`]. Only the full and cache resolvers yield the tasks for stored accounts,
/// one at a time.
///
/// Answer a task that you do not know or cannot do with [`Outcome::Failed`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Task {
    /// Call [`Computation::run`], which returns the outcome.
    Compute(Computation),
    /// Find the [`Outcome::UtcOffset`] of this IANA time zone, or of the local zone if `None`.
    FindUtcOffset(Option<String>),
    /// Read all stored accounts, and return [`Outcome::Accounts`].
    ReadAccounts,
    /// Read one account, and return [`Outcome::Accounts`], which is empty if the account is not
    /// stored.
    #[non_exhaustive]
    ReadAccount {
        /// The account's public key, which is safe as a file name.
        key: String,
    },
    /// Store an account's JWT so that it survives a crash, and return [`Outcome::Done`].
    #[non_exhaustive]
    SaveAccount {
        /// The account's public key, which is safe as a file name.
        key: String,
        /// The account's JWT.
        jwt: String,
    },
    /// Remove an account's JWT, if it is stored, so that the removal survives a crash. Return
    /// [`Outcome::Done`].
    #[non_exhaustive]
    DeleteAccount {
        /// The account's public key.
        key: String,
    },
    /// Request an account's JWT from the URL resolver within its timeout, and return
    /// [`Outcome::Accounts`].
    #[non_exhaustive]
    FetchAccount {
        /// The account's public key, which is safe in a URL.
        key: String,
    },
}

/// The result of a [`Job`].
#[derive(Debug)]
#[non_exhaustive]
pub enum Outcome {
    /// The result of a [`Computation`].
    Computed(Computed),
    /// How many seconds the zone is ahead of UTC now.
    UtcOffset(i32),
    /// The stored or fetched JWTs, by public key.
    Accounts(BTreeMap<String, String>),
    /// The change is on disk.
    Done,
    /// The task failed, with this error message.
    Failed(String),
}
