use alloc::string::String;
use alloc::vec::Vec;

use super::{Export, Import, Mapping, MsgTrace, Permissions, User};
use crate::config::{AccountJetStream, Options};
use crate::subject;

/// An account: an isolated subject namespace. Messages leave an account only through its exports.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Account {
    /// The account's name. In operator mode, its public key.
    pub name: String,
    /// The users that connect to this account.
    pub users: Vec<User>,
    /// The permissions of users that have none of their own.
    pub default_permissions: Option<Permissions>,
    /// The streams and services that other accounts may import.
    pub exports: Vec<Export>,
    /// The streams and services imported from other accounts.
    pub imports: Vec<Import>,
    /// The subject mappings applied to messages published in this account.
    pub mappings: Vec<Mapping>,
    /// The account's limits on connections, subscriptions and payload size.
    pub limits: AccountLimits,
    /// The account's JetStream limits. `None` disables JetStream for the account.
    pub jetstream: Option<AccountJetStream>,
    /// Where messages with a sampled `traceparent` header are reported on. `None` ignores that
    /// header.
    pub msg_trace: Option<MsgTrace>,
    pub(crate) name_in_jwt: Option<String>,
}

/// The limits of an account. With `None`, only the server's limit applies.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct AccountLimits {
    /// The maximum number of concurrent client connections.
    pub max_connections: Option<usize>,
    /// The maximum number of subscriptions per client.
    pub max_subscriptions: Option<usize>,
    /// The largest message, in bytes.
    pub max_payload: Option<usize>,
    /// The maximum number of concurrent leaf node connections.
    pub max_leafnodes: Option<usize>,
}

impl Account {
    /// The name of the global account, which has every user that belongs to no other account.
    pub const GLOBAL: &str = "$G";

    /// The default name of the system account.
    pub const DEFAULT_SYSTEM: &str = "$SYS";

    /// An account with no users, limits, exports or imports.
    pub fn new(name: impl Into<String>) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    /// The account's display name: the name in its JWT if it has one, or else `name`.
    pub(crate) fn tag(&self) -> &str {
        self.name_in_jwt.as_ref().unwrap_or(&self.name)
    }

    /// Whether any export has latency tracking.
    pub(crate) fn tracks_latency(&self) -> bool {
        self.exports.iter().any(|export| export.latency.is_some())
    }

    /// The export of this account that authorizes `import` for the account `importer`.
    pub(crate) fn export_for(&self, importer: &str, import: &Import) -> Option<&Export> {
        let of_kind = self.exports.iter().filter(|export| export.kind == import.kind);
        // An export for exactly the imported subject takes precedence over any wider export.
        let has_exact = of_kind.clone().any(|export| export.subject == import.subject);
        let mut covering = of_kind.filter(|export| match has_exact {
            true => export.subject == import.subject,
            false => subject::covers(export.subject.as_bytes(), import.subject.as_bytes()),
        });
        covering.find(|export| export.allows_importer(importer, import))
    }
}

impl Options {
    /// The global account, made of the top-level users and mappings.
    pub(crate) fn global_account(&self) -> Account {
        Account {
            users: self.authorization.users.clone(),
            default_permissions: self.authorization.default_permissions.clone(),
            mappings: self.mappings.clone(),
            ..Account::new(Account::GLOBAL)
        }
    }
}
