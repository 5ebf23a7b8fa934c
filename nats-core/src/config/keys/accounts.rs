//! The `accounts` block, and the keys that name an account or a user.

use alloc::vec::Vec;

use super::{jetstream, mappings, observability, sharing, users};
use crate::config::access::check_accounts;
use crate::config::table::{Key, Table};
use crate::config::value::{Value, ValueKind};
use crate::config::{Account, AccountLimits, ConfigError, Options, Warning};
use crate::jwt::KeyKind;

pub(super) const KEYS: &[Key<Options>] = &[
    Key::new(&["accounts"], |options, value, warnings| {
        options.accounts = accounts(value, warnings)?;
        check_accounts(&options.accounts).map_err(|reason| value.error(reason))
    }),
    Key::new(&["mappings", "maps"], |options, value, warnings| {
        options.mappings = mappings::mappings(value, warnings)?;
        Ok(())
    }),
    Key::new(&["no_auth_user"], |options, value, _| {
        options.no_auth_user = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["system_account", "system"], |options, value, _| {
        options.system_account = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["no_system_account", "no_system", "no_sys_acc"], |options, value, _| {
        options.no_system_account = value.bool()?;
        Ok(())
    }),
];

pub(super) const ACCOUNT: Table<Account> = Table(&[&[
    Key::new(&["users"], |account, value, warnings| {
        account.users = users::users(value, warnings)?;
        Ok(())
    }),
    Key::new(&["default_permissions"], |account, value, warnings| {
        account.default_permissions = Some(users::permissions(value, warnings)?);
        Ok(())
    }),
    Key::new(&["exports"], |account, value, warnings| {
        account.exports = value.list_of(|block| sharing::export(block, warnings))?;
        Ok(())
    }),
    Key::new(&["imports"], |account, value, warnings| {
        account.imports = value.list_of(|block| sharing::import(block, warnings))?;
        Ok(())
    }),
    Key::new(&["mappings", "maps"], |account, value, warnings| {
        account.mappings = mappings::mappings(value, warnings)?;
        Ok(())
    }),
    Key::new(&["limits"], |account, value, warnings| {
        LIMITS.apply(&mut account.limits, value, warnings)
    }),
    // As in nats-server, the key is validated and then ignored.
    Key::new(&["nkey"], |_, value, _| match KeyKind::Account.is_public_key(value.string()?) {
        true => Ok(()),
        false => Err(value.error("Not a valid public nkey for an account")),
    }),
    Key::new(&["jetstream"], |account, value, warnings| {
        account.jetstream = jetstream::account(value, warnings)?;
        Ok(())
    }),
    Key::new(&["msg_trace", "trace_dest"], |account, value, warnings| {
        account.msg_trace = observability::msg_trace(value, warnings)?;
        Ok(())
    }),
]]);

pub(super) const LIMITS: Table<AccountLimits> = Table(&[&[
    Key::new(&["max_connections", "max_conn"], |limits, value, _| {
        limits.max_connections = limit(value)?;
        Ok(())
    }),
    Key::new(&["max_subscriptions", "max_subs"], |limits, value, _| {
        limits.max_subscriptions = limit(value)?;
        Ok(())
    }),
    Key::new(&["max_payload", "max_pay"], |limits, value, _| {
        limits.max_payload = limit(value)?;
        Ok(())
    }),
    Key::new(&["max_leafnodes", "max_leafs"], |limits, value, _| {
        limits.max_leafnodes = limit(value)?;
        Ok(())
    }),
]]);

/// Reads a block with an entry for each account, or an array of account names.
fn accounts(value: &Value, warnings: &mut Vec<Warning>) -> Result<Vec<Account>, ConfigError> {
    if let ValueKind::Array(_) = value.kind {
        return value.list_of(|name| name.string().map(Account::new));
    }
    let entries = value.entries()?.iter().filter(|entry| !entry.is_variable);
    entries
        .map(|entry| {
            let account = ACCOUNT.read(Account::new(&entry.key), &entry.value, warnings);
            account.map_err(|error| error.within(&entry.key))
        })
        .collect()
}

/// Reads an account limit, where zero allows none and only `-1` means unlimited.
fn limit(value: &Value) -> Result<Option<usize>, ConfigError> {
    if value.integer()? == -1 { Ok(None) } else { value.size().map(Some) }
}
