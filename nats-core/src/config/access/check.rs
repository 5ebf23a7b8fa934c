//! The rules that users and accounts must keep.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::string::{String, ToString};

use super::cycle::find_cycle;
use super::{Account, Credential, Import, User};
use crate::auth::{KeyKind, PublicKey};
use crate::config::Options;

type Verdict = Result<(), String>;
type Accounts<'a> = BTreeMap<&'a str, &'a Account>;

/// Checks what spans the `authorization` block, the accounts and the keys that name them.
pub(in crate::config) fn check_access(options: &Options) -> Verdict {
    check_accounts(&options.accounts)?;
    let global = options.global_account();
    check_account(&global, &Accounts::new())?;

    let mut names = BTreeSet::new();
    for user in options.accounts.iter().chain([&global]).flat_map(|account| &account.users) {
        if !names.insert(&user.name) {
            return Err(format!("Duplicate user {:?} detected", user.name));
        }
    }
    if !names.is_empty() && options.authorization.user.is_some() {
        return Err("Can not have a single user/pass and a users array".into());
    }
    if !names.is_empty() && options.authorization.token.is_some() {
        return Err("Can not have a token and a users array".into());
    }
    if let Some(name) = options.no_auth_user.as_ref().filter(|name| !names.contains(name)) {
        return Err(format!("no_auth_user: {name:?} not present as user or nkey"));
    }
    let exists = |name: &String| {
        name == Account::DEFAULT_SYSTEM || options.accounts.iter().any(|a| a.name == *name)
    };
    match &options.system_account {
        Some(name) if !exists(name) => Err(format!("system_account: account {name:?} is missing")),
        _ => Ok(()),
    }
}

/// Checks each account, and what they share.
pub(in crate::config) fn check_accounts(accounts: &[Account]) -> Verdict {
    let mut by_name = Accounts::new();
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
        check_account(account, &by_name).map_err(|why| format!("{}: {why}", account.name))?;
    }
    match find_cycle(accounts) {
        Some((account, import)) => {
            Err(format!("{}: {}", account.name, import_error(import, "import forms a cycle")))
        }
        None => Ok(()),
    }
}

fn check_account(account: &Account, accounts: &Accounts<'_>) -> Verdict {
    account.users.iter().try_for_each(User::check)?;
    account.default_permissions.iter().try_for_each(|permissions| permissions.check())?;
    account.mappings.iter().try_for_each(|mapping| mapping.check())?;
    for export in &account.exports {
        export.check()?;
        if let Some(name) = export.accounts.iter().find(|n| !accounts.contains_key(n.as_str())) {
            return Err(format!("{name:?} account not defined for {} export", export.kind));
        }
    }
    for (index, import) in account.imports.iter().enumerate() {
        let (name, kind) = (import.account.as_str(), import.kind);
        let exporter = accounts
            .get(name)
            .ok_or_else(|| format!("{name:?} account not defined for {kind} import"))?;
        import.transform().map_err(|why| import_error(import, &why.to_string()))?;
        if exporter.export_for(&account.name, import).is_none() {
            return Err(import_error(import, &format!("{kind} import not authorized")));
        }
        if account.imports[..index].iter().any(|earlier| earlier.repeats(import)) {
            return Err(import_error(import, &format!("{kind} import already exists")));
        }
    }
    Ok(())
}

fn import_error(import: &Import, why: &str) -> String {
    format!("error adding {} import {:?}: {why}", import.kind, import.subject)
}

impl User {
    pub(in crate::config) fn check(&self) -> Verdict {
        if self.name.is_empty() {
            return Err("User entry requires a user".into());
        }
        if self.credential == Credential::NKey
            && PublicKey::parse(&self.name, KeyKind::User).is_none()
        {
            return Err("Not a valid public nkey for a user".into());
        }
        self.permissions.iter().try_for_each(|permissions| permissions.check())
    }
}
