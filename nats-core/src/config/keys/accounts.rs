//! Accounts, and the operators and resolvers that issue them.

use crate::config::Options;
use crate::config::table::Key;

pub(super) const KEYS: &[Key<Options>] = &[
    Key::unsupported(&["accounts"]),
    Key::unsupported(&["mappings", "maps"]),
    Key::unsupported(&["no_auth_user"]),
    Key::unsupported(&["system_account", "system"]),
    Key::unsupported(&["no_system_account", "no_system", "no_sys_acc"]),
    Key::unsupported(&[
        "operator",
        "operators",
        "root",
        "roots",
        "root_operator",
        "root_operators",
    ]),
    Key::unsupported(&["trusted", "trusted_keys"]),
    Key::unsupported(&["resolver", "account_resolver", "accounts_resolver"]),
    Key::unsupported(&["resolver_tls"]),
    Key::unsupported(&["resolver_preload"]),
    Key::unsupported(&["resolver_pinned_accounts"]),
    Key::unsupported(&["default_sentinel"]),
];
