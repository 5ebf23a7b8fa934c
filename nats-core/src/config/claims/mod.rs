//! Converts the claims of JWTs to the types that a configuration file fills, so that the router
//! treats accounts and users from both sources alike.

mod account;
mod check;
mod user;

pub(crate) use account::{
    is_export_open_to, to_account, to_import, to_share_kind, unusable_entries,
};
pub(crate) use check::{check_account, check_activation};
pub(crate) use user::{allows_connection_type, to_permissions};
