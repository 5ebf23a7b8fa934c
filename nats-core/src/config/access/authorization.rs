use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use super::{Permissions, User};
use crate::config::Secret;

/// The credentials that lead to the global account. With none set here or in any account,
/// anyone may connect.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Authorization {
    /// A token shared by all clients, or its bcrypt hash.
    pub token: Option<Secret>,
    /// A user name shared by all clients.
    pub user: Option<String>,
    /// The password of `user`, or its bcrypt hash.
    pub password: Option<Secret>,
    /// Users with credentials of their own.
    pub users: Vec<User>,
    /// The permissions of those `users` that have none.
    pub default_permissions: Option<Permissions>,
    /// How long a client has to send its credentials.
    pub timeout: Duration,
}

impl Default for Authorization {
    fn default() -> Self {
        Self {
            token: None,
            user: None,
            password: None,
            users: Vec::new(),
            default_permissions: None,
            timeout: Duration::from_secs(2),
        }
    }
}
