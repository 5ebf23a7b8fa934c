//! Validation of users and accounts.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::string::String;
use core::fmt::Display;

use super::cycle::find_cycle;
use super::trust::check_trust;
use super::{Account, Credential, User};
use crate::config::{Options, Secret};
use crate::jwt::KeyKind;

type AccountsByName<'a> = BTreeMap<&'a str, &'a Account>;

/// Validates the `authorization` block, the accounts, and the keys that refer to either.
pub(in crate::config) fn check_access(options: &Options) -> Result<(), String> {
    check_trust(options)?;
    check_accounts(&options.accounts)?;
    let mut exports = options.accounts.iter().flat_map(|account| &account.exports);
    if options.system_account_name().is_none()
        && let Some(export) = exports.find(|export| export.latency.is_some())
    {
        return Err(export.latency_error("system account not setup"));
    }
    let global = options.global_account();
    global.check_own_settings()?;

    let mut names = BTreeSet::new();
    for user in options.accounts.iter().chain([&global]).flat_map(|account| &account.users) {
        if !names.insert(&*user.name) {
            return Err(format!("Duplicate user {:?} detected", user.name));
        }
    }
    let auth = &options.authorization;
    check_listener(&names, [&auth.token, &auth.password], &auth.user, &options.no_auth_user)?;
    if let Some(websocket) = &options.websocket {
        let own = &websocket.authorization;
        check_listener(&names, [&own.token, &own.password], &own.user, &websocket.no_auth_user)
            .map_err(|reason| format!("websocket: {reason}"))?;
    }

    let require_account = |key: &str, name: &String| {
        let is_implied = [Account::GLOBAL, Account::DEFAULT_SYSTEM].contains(&&**name);
        match is_implied
            || options.trust.is_operator_mode()
            || options.accounts.iter().any(|it| it.name == *name)
        {
            true => Ok(()),
            false => Err(format!("{key}: error resolving account {name:?}: account missing")),
        }
    };
    if let Some(callout) = &auth.callout {
        callout.check()?;
        require_account("auth_callout", &callout.account)?;
    }
    options.system_account.iter().try_for_each(|name| require_account("system_account", name))
}

/// Checks a listener's shared credentials and `no_auth_user` against the configured user `names`.
fn check_listener(
    names: &BTreeSet<&str>,
    [token, password]: [&Option<Secret>; 2],
    user: &Option<String>,
    no_auth_user: &Option<String>,
) -> Result<(), String> {
    token
        .iter()
        .chain(password)
        .try_for_each(|it| check_secret(it, "the shared password or token"))?;
    match no_auth_user {
        _ if !names.is_empty() && user.is_some() => {
            Err("Can not have a single user/pass and a users array".into())
        }
        _ if !names.is_empty() && token.is_some() => {
            Err("Can not have a token and a users array".into())
        }
        Some(name) if !names.contains(&**name) => {
            Err(format!("no_auth_user: {name:?} not present as user or nkey"))
        }
        _ => Ok(()),
    }
}

/// Validates each account, and the imports and exports between accounts.
pub(in crate::config) fn check_accounts(accounts: &[Account]) -> Result<(), String> {
    let mut by_name = AccountsByName::new();
    for account in accounts {
        let name = account.name.as_str();
        if name == Account::GLOBAL {
            return Err(format!("{name:?} is a Reserved Account"));
        }
        if name.is_empty() || name.contains(char::is_control) {
            return Err(format!("{name:?} is not a valid account name"));
        }
        if by_name.insert(name, account).is_some() {
            return Err(format!("Duplicate Account Entry: {name}"));
        }
    }
    for account in accounts {
        check_account(account, &by_name).map_err(|reason| format!("{}: {reason}", account.name))?;
    }
    match find_cycle(accounts) {
        Some((account, import)) => {
            Err(format!("{}: {}", account.name, import.error("import forms a cycle")))
        }
        None => Ok(()),
    }
}

fn check_account(account: &Account, accounts: &AccountsByName<'_>) -> Result<(), String> {
    account.check_own_settings()?;
    for export in &account.exports {
        if let Some(name) = export.accounts.iter().find(|n| !accounts.contains_key(n.as_str())) {
            return Err(format!("{name:?} account not defined for {} export", export.kind));
        }
    }
    let mut earlier = BTreeSet::new();
    for import in &account.imports {
        let (name, kind) = (import.account.as_str(), import.kind);
        let exporter = accounts
            .get(name)
            .ok_or_else(|| format!("{name:?} account not defined for {kind} import"))?;
        import.check()?;
        if exporter.export_for(&account.name, import).is_none() {
            return Err(import.error(&format!("{kind} import not authorized")));
        }
        if !earlier.insert(import.duplicate_key()) {
            return Err(import.error(&format!("{kind} import already exists")));
        }
    }
    Ok(())
}

fn check_secret(secret: &Secret, which: impl Display) -> Result<(), String> {
    if secret.is_broken_hash() {
        Err(format!("{which} is not a valid bcrypt hash"))
    } else {
        Ok(())
    }
}

impl Account {
    /// Validates the settings that do not depend on other accounts.
    fn check_own_settings(&self) -> Result<(), String> {
        self.users.iter().try_for_each(User::check)?;
        self.default_permissions.iter().try_for_each(|permissions| permissions.check())?;
        self.mappings.iter().try_for_each(|mapping| mapping.check())?;
        self.msg_trace.iter().try_for_each(|trace| trace.check())?;
        self.exports.iter().try_for_each(|export| export.check())?;
        self.exports.iter().try_for_each(|export| export.check_latency(&self.exports))
    }
}

impl User {
    pub(in crate::config) fn check(&self) -> Result<(), String> {
        if self.name.is_empty() {
            return Err("User entry requires a user".into());
        }
        if self.credential == Credential::NKey && !KeyKind::User.is_public_key(&self.name) {
            return Err("Not a valid public nkey for a user".into());
        }
        if let Credential::Password(password) = &self.credential {
            check_secret(password, format_args!("the password of user {:?}", self.name))?;
        }
        self.permissions.iter().try_for_each(|permissions| permissions.check())
    }
}
