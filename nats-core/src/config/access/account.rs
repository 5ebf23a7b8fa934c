use alloc::string::String;
use alloc::vec::Vec;

use super::{Export, Import, Mapping, Permissions, User};
use crate::config::{AccountJetStream, Options};
use crate::subject;

/// A space of subjects. Messages leave it only through its exports.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Account {
    /// Its name. For an account that an operator issued, its public key.
    pub name: String,
    /// Who may connect to it.
    pub users: Vec<User>,
    /// The permissions of those users that have none.
    pub default_permissions: Option<Permissions>,
    /// What other accounts may import.
    pub exports: Vec<Export>,
    /// What it takes from other accounts.
    pub imports: Vec<Import>,
    /// How the subjects that its clients publish to are rewritten.
    pub mappings: Vec<Mapping>,
    /// What it may use of the server.
    pub limits: AccountLimits,
    /// What it may use of JetStream. `None` is nothing.
    pub jetstream: Option<AccountJetStream>,
    pub(crate) name_in_jwt: Option<String>,
}

/// The limits of an account. `None` leaves only the server's own limit.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct AccountLimits {
    /// The most clients at one time.
    pub max_connections: Option<usize>,
    /// The most subscriptions that one client may hold.
    pub max_subscriptions: Option<usize>,
    /// The largest message, in bytes.
    pub max_payload: Option<usize>,
    /// The most leaf nodes at one time.
    pub max_leafnodes: Option<usize>,
}

impl Account {
    /// The name of the account of all users that belong to no other.
    pub const GLOBAL: &str = "$G";

    /// The name of the system account, unless another is chosen.
    pub const DEFAULT_SYSTEM: &str = "$SYS";

    /// An account with no users and no limits, that shares nothing.
    pub fn new(name: impl Into<String>) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    /// What people call it.
    pub(crate) fn tag(&self) -> &str {
        self.name_in_jwt.as_ref().unwrap_or(&self.name)
    }

    /// The export of this account that lets `importer` have `import`.
    pub(crate) fn export_for(&self, importer: &str, import: &Import) -> Option<&Export> {
        let of_kind = self.exports.iter().filter(|export| export.kind == import.kind);
        // One for exactly that subject overrules any wider one.
        let has_exact = of_kind.clone().any(|export| export.subject == import.subject);
        let mut covering = of_kind.filter(|export| match has_exact {
            true => export.subject == import.subject,
            false => subject::covers(export.subject.as_bytes(), import.subject.as_bytes()),
        });
        covering.find(|export| export.is_open_to(importer, import))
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
