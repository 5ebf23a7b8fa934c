use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;

use crate::config::Secret;

/// Operator mode: accounts and users come as JWTs, signed in a chain that ends at a trusted key.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Trust {
    /// The JWTs of the trusted operators.
    pub operators: Vec<String>,
    /// Public operator keys, trusted without a JWT.
    pub keys: Vec<String>,
    /// Where the accounts' JWTs are kept.
    pub resolver: Option<Resolver>,
    /// Account JWTs known from the start, by the account's public key.
    pub preload: BTreeMap<String, String>,
    /// The only accounts that may be logged in to, besides the system account. Empty allows all.
    pub pinned_accounts: Vec<String>,
    /// The user JWT that stands in for a client that sends none.
    pub default_sentinel: Option<Secret>,
}

/// Where the accounts' JWTs are kept.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Resolver {
    /// In memory, filled by `preload`.
    Memory,
    /// In a directory, kept up to date through the system account.
    Full(FullResolver),
}

/// A resolver that holds all accounts in a directory.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FullResolver {
    /// The directory, which is created if need be.
    pub dir: String,
    /// Whether the operator may delete accounts.
    pub allow_delete: bool,
    /// Whether a deleted account's file is removed, rather than renamed.
    pub hard_delete: bool,
    /// The most accounts to hold.
    pub limit: Option<usize>,
}
