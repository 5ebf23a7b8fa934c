//! The differences between two versions of the accounts. A reload works them out with no lock held.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;

use super::{Account, Import, ShareKind};
use crate::config::Options;

/// A new account, or a new version of one.
#[derive(Debug, Clone)]
pub(crate) struct AccountChange {
    pub(crate) config: Arc<Account>,
    pub(crate) imports: Vec<ImportChange>,
    /// Whether the imports of other accounts from this one may now resolve differently.
    pub(crate) affects_importers: bool,
}

/// An import that is added or removed, or that replaces another of the same local subject. A
/// replacement is one step, so that no request passes through both imports, or through neither.
#[derive(Debug, Clone)]
pub(crate) struct ImportChange {
    pub(crate) added: Option<Import>,
    pub(crate) removed: Option<Import>,
}

impl AccountChange {
    /// Returns `None` if the versions are equal.
    pub(crate) fn between(before: Option<&Account>, after: Account) -> Option<Self> {
        if before == Some(&after) {
            return None;
        }
        let (mut old, mut new) = (before.map_or(&[][..], |it| &it.imports), &after.imports[..]);
        // Most changes leave long runs at both ends, which need no sorting.
        let head = old.iter().zip(new).take_while(|(old, new)| old == new).count();
        (old, new) = (&old[head..], &new[head..]);
        let tail =
            old.iter().rev().zip(new.iter().rev()).take_while(|(old, new)| old == new).count();
        (old, new) = (&old[..old.len() - tail], &new[..new.len() - tail]);
        Some(Self {
            imports: import_changes(old, new),
            affects_importers: before.is_none_or(|before| before.exports != after.exports),
            config: Arc::new(after),
        })
    }
}

fn import_changes<'a>(old: &'a [Import], new: &'a [Import]) -> Vec<ImportChange> {
    let mut removed = BTreeMap::<_, Vec<_>>::new();
    for import in difference(old, new) {
        removed.entry(import.local_key()).or_default().push(import);
    }
    let add = |import: &'a Import| ImportChange {
        added: Some(import.clone()),
        removed: removed.get_mut(&import.local_key()).and_then(Vec::pop).cloned(),
    };
    let additions: Vec<_> = difference(new, old).map(add).collect();
    let remove = |import: &Import| ImportChange { added: None, removed: Some(import.clone()) };
    removed.into_values().flatten().map(remove).chain(additions).collect()
}

/// The imports that are in `these` but not in `others`.
fn difference<'a>(these: &'a [Import], others: &'a [Import]) -> impl Iterator<Item = &'a Import> {
    let others: BTreeSet<_> = others.iter().map(Import::sort_key).collect();
    these.iter().filter(move |import| !others.contains(&import.sort_key()))
}

impl Import {
    fn local_key(&self) -> (bool, &str) {
        (self.kind == ShareKind::Service, &self.to)
    }

    /// All fields, in a form that can be ordered.
    pub(crate) fn sort_key(&self) -> (&str, bool, &str, &str, [bool; 2]) {
        let Self { kind, account, subject, to, share, allow_trace } = self;
        (account, *kind == ShareKind::Service, subject, to, [*share, *allow_trace])
    }
}

/// The changes that turn the accounts of one [`Options`] into those of another.
#[derive(Debug, Clone, Default)]
pub(crate) struct AccountChanges {
    pub(crate) removed: Vec<String>,
    /// At the start, the global account is first, so that it gets the first id.
    pub(crate) changed: Vec<AccountChange>,
}

impl AccountChanges {
    pub(crate) fn between(before: Option<&Options>, after: &Options) -> Self {
        let before = before.into_iter().flat_map(Options::all_accounts);
        let mut before: BTreeMap<_, _> = before.map(|it| (it.name.clone(), it)).collect();
        let change = |new: Account| AccountChange::between(before.remove(&new.name).as_ref(), new);
        let changed = after.all_accounts().filter_map(change).collect();
        Self { changed, removed: before.into_keys().collect() }
    }
}

impl Options {
    /// The name of the system account, if there is one.
    pub(crate) fn system_account_name(&self) -> Option<&str> {
        let default = (!self.no_system_account).then_some(Account::DEFAULT_SYSTEM);
        self.system_account.as_deref().or(default)
    }

    /// Adds the mappings for `default_js_domain` to an account.
    pub(crate) fn with_default_domain(&self, mut account: Account) -> Account {
        account.mappings.extend(self.default_domain_mappings(&account));
        account
    }

    /// The global account, the configured accounts and the system account.
    fn all_accounts(&self) -> impl Iterator<Item = Account> {
        let is_implied = |name: &&str| {
            *name != Account::GLOBAL && self.accounts.iter().all(|account| account.name != *name)
        };
        let system = self.system_account_name().filter(is_implied).map(Account::new);
        let all = [self.global_account()].into_iter().chain(self.accounts.iter().cloned());
        all.chain(system).map(|account| self.with_default_domain(account))
    }
}
