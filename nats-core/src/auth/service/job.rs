//! The work that authentication leaves to the driver.

use alloc::collections::BTreeMap;
use alloc::string::String;

use crate::auth::PasswordCheck;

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
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Task {
    /// [Run](PasswordCheck::run) it, for [`Outcome::Matches`].
    CheckPassword(PasswordCheck),
    /// Find [`Outcome::UtcOffset`] for the IANA time zone of this name, or the machine's own.
    FindUtcOffset(Option<String>),
    /// Read the directory, for [`Outcome::Accounts`].
    ReadAccounts,
    /// Store an account's JWT so that it survives a crash, for [`Outcome::Done`].
    SaveAccount {
        /// The account's public key, which is safe as a file name.
        key: String,
        /// Its JWT.
        jwt: String,
    },
    /// Remove an account in the same way, if it is stored.
    DeleteAccount {
        /// The account's public key.
        key: String,
    },
}

/// What came of a [`Job`].
#[derive(Debug)]
#[non_exhaustive]
pub enum Outcome {
    /// Whether the password matches.
    Matches(bool),
    /// How many seconds the zone is ahead of UTC now.
    UtcOffset(i32),
    /// The stored JWTs, by public key.
    Accounts(BTreeMap<String, String>),
    /// The change is on disk.
    Done,
    /// Why it could not be done.
    Failed(String),
}
