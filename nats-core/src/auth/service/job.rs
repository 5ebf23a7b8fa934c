//! The work that authentication leaves to the driver.

use alloc::collections::BTreeMap;
use alloc::string::String;

use crate::auth::{Computation, Computed};

/// Work that takes time, and so belongs on a thread that may block.
#[derive(Debug)]
#[non_exhaustive]
pub struct Job {
    /// To give back with its [`Outcome`].
    pub id: JobId,
    /// What to do.
    pub task: Task,
}

/// Names a [`Job`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct JobId(pub(super) Lane);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Lane {
    /// By the number of the question.
    Lookup(u64),
    /// There is only ever one of these at a time.
    Directory,
}

/// What a [`Job`] does. Only the full resolver has tasks for accounts, and only one at a time.
///
/// Answer a task that you do not know or cannot do with [`Outcome::Failed`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Task {
    /// [Run](Computation::run) it, which gives the outcome.
    Compute(Computation),
    /// Find [`Outcome::UtcOffset`] for the IANA time zone of this name, or the machine's own.
    FindUtcOffset(Option<String>),
    /// Read the directory, for [`Outcome::Accounts`].
    ReadAccounts,
    /// Read one account, for [`Outcome::Accounts`], which is empty if it is not stored.
    #[non_exhaustive]
    ReadAccount {
        /// The account's public key, which is safe as a file name.
        key: String,
    },
    /// Store an account's JWT so that it survives a crash, for [`Outcome::Done`].
    #[non_exhaustive]
    SaveAccount {
        /// The account's public key, which is safe as a file name.
        key: String,
        /// Its JWT.
        jwt: String,
    },
    /// Remove an account in the same way, if it is stored.
    #[non_exhaustive]
    DeleteAccount {
        /// The account's public key.
        key: String,
    },
}

/// What came of a [`Job`].
#[derive(Debug)]
#[non_exhaustive]
pub enum Outcome {
    /// What a [`Computation`] found.
    Computed(Computed),
    /// How many seconds the zone is ahead of UTC now.
    UtcOffset(i32),
    /// The stored JWTs, by public key.
    Accounts(BTreeMap<String, String>),
    /// The change is on disk.
    Done,
    /// Why it could not be done.
    Failed(String),
}
