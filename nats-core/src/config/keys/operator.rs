//! Operators, and the resolvers that hold their accounts.

use crate::config::Options;
use crate::config::table::Key;

pub(super) const KEYS: &[Key<Options>] = &[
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
