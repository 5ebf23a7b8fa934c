//! Accounts: subject spaces that meet only where one imports from another.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::{Index, IndexMut};

use rand_chacha::rand_core::RngCore;

use super::admission::Tenant;
use super::crossing::WayBack;
use super::expected::Expected;
use super::forwarding::STAND_IN_PREFIX;
use super::imports::Imports;
use super::interest::Interest;
use super::mappings::Mappings;
use super::stats::Usage;
use super::watches::Watches;
use super::{ConnectionId, Router};
use crate::config::Account;
use crate::output::Outbox;
use crate::service;
use crate::subject::SubjectMap;

/// The most accounts that other servers may make this one keep a place for.
const MAX_ACCOUNTS: usize = 1 << 20;

/// Names an account of one server. An account that is removed and set again gets the same.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AccountId(pub(crate) u32);

impl AccountId {
    /// The account of the users that name none.
    pub const GLOBAL: Self = Self(0);
}

/// An account's settings, and all that happens in it.
#[derive(Debug)]
pub(crate) struct AccountState {
    pub(crate) id: AccountId,
    pub(crate) config: Arc<Account>,
    /// A removed account keeps its place, for other servers and for connections yet to close.
    pub(super) removed: bool,
    pub(super) index: SubjectMap<Interest>,
    pub(crate) mappings: Mappings,
    pub(super) imports: Imports,
    /// Requests from other accounts, by the reply subject that they were given here.
    pub(super) awaited: Expected<WayBack>,
    /// Starts each of those subjects. It is random, so that no other server has the same.
    pub(super) reply_prefix: Box<[u8]>,
    pub(super) watches: Watches,
    /// The users that are connected, by name.
    pub(super) tenants: BTreeMap<String, Tenant>,
    /// How many clients are in it.
    pub(crate) connections: usize,
    /// How many subscriptions they hold.
    pub(crate) subscriptions: usize,
    pub(crate) usage: Box<Usage>,
    /// How many leaf connections are open in it, and their traffic.
    pub(crate) leaves: usize,
    pub(crate) leaf_usage: Box<Usage>,
}

impl AccountState {
    /// Whether any client or leaf is in it.
    pub(crate) fn is_in_use(&self) -> bool {
        self.connections + self.leaves > 0
    }

    /// A reply subject for a request that comes from another account.
    pub(super) fn new_reply(&self, rng: &mut fastrand::Rng) -> Box<[u8]> {
        random_token(&self.reply_prefix, 10, rng).into()
    }
}

pub(super) fn random_token(prefix: &[u8], len: usize, rng: &mut fastrand::Rng) -> Vec<u8> {
    prefix.iter().copied().chain((0..len).map(|_| rng.alphanumeric() as u8)).collect()
}

#[derive(Debug, Default)]
pub(super) struct Accounts {
    all: Vec<AccountState>,
    by_name: BTreeMap<String, AccountId>,
}

impl Index<AccountId> for Accounts {
    type Output = AccountState;

    #[inline(always)]
    fn index(&self, id: AccountId) -> &AccountState {
        &self.all[id.0 as usize]
    }
}

impl IndexMut<AccountId> for Accounts {
    fn index_mut(&mut self, id: AccountId) -> &mut AccountState {
        &mut self.all[id.0 as usize]
    }
}

impl Accounts {
    /// Every account that ever was.
    pub(super) fn iter(&self) -> impl Iterator<Item = &AccountState> {
        self.all.iter()
    }
}

impl Router {
    /// The account of that name, if there is one.
    pub fn account_id(&self, name: &str) -> Option<AccountId> {
        self.accounts.by_name.get(name).copied().filter(|&id| !self.accounts[id].removed)
    }

    /// The name of an account, even of one that was removed.
    pub fn account_name(&self, id: AccountId) -> &str {
        &self.accounts[id].config.name
    }

    /// The settings of an account, unless it was removed.
    pub fn account(&self, id: AccountId) -> Option<&Arc<Account>> {
        let account = &self.accounts[id];
        (!account.removed).then_some(&account.config)
    }

    /// The account in which servers report on themselves, if it exists.
    pub fn system_account(&self) -> Option<AccountId> {
        self.account_id(self.system_account_name()?)
    }

    fn system_account_name(&self) -> Option<&str> {
        let default = (!self.options.no_system_account).then_some(Account::DEFAULT_SYSTEM);
        self.options.system_account.as_deref().or(default)
    }

    /// The accounts that exist, oldest first.
    pub(crate) fn accounts(&self) -> impl Iterator<Item = &AccountState> {
        self.accounts.iter().filter(|account| !account.removed)
    }

    pub(crate) fn account_state(&self, id: AccountId) -> &AccountState {
        &self.accounts[id]
    }

    /// The id that an account has, or will have if it is ever set.
    pub(crate) fn reserve_account(&mut self, name: &str) -> Option<AccountId> {
        let known = self.accounts.by_name.get(name).copied();
        let has_room = self.accounts.all.len() < MAX_ACCOUNTS;
        known.or_else(|| has_room.then(|| self.create_account(Arc::new(Account::new(name)))))
    }

    #[inline]
    pub(crate) fn account_of(&self, id: ConnectionId) -> &AccountState {
        &self.accounts[self.peer(id).account]
    }

    /// Makes the accounts those of the options, and removes those that only `before` had.
    pub(crate) fn configure_accounts(&mut self, before: &[Account], out: &mut Outbox) {
        // The global account is first, so that it gets `AccountId::GLOBAL`.
        let mut wanted = [&[self.options.global_account()], &self.options.accounts[..]].concat();
        let is_in = |accounts: &[Account], name: &str| accounts.iter().any(|it| it.name == name);
        if let Some(name) = self.system_account_name().filter(|name| !is_in(&wanted, name))
            && (is_in(before, name) || self.account_id(name).is_none())
        {
            wanted.push(Account::new(name));
        }
        for old in before.iter().filter(|old| !is_in(&wanted, &old.name)) {
            self.remove_account(&old.name, out);
        }
        for account in wanted {
            self.set_account(account, out);
        }
    }

    /// Adds or changes an account. Live subscriptions follow its imports and exports at once.
    pub(crate) fn set_account(&mut self, mut config: Account, out: &mut Outbox) -> AccountId {
        config.mappings.extend(self.options.default_domain_mappings(&config));
        let config = Arc::new(config);
        let id = match self.accounts.by_name.get(&config.name).copied() {
            Some(id) if self.account(id) == Some(&config) => return id,
            Some(id) => id,
            None => self.create_account(config.clone()),
        };
        let mappings = self.compiled_mappings(&config);
        let account = &mut self.accounts[id];
        (account.config, account.removed, account.mappings) = (config, false, mappings);
        self.account_changed(id, out);
        id
    }

    /// Removes an account. Its connections close when their logins are judged again.
    pub(crate) fn remove_account(&mut self, name: &str, out: &mut Outbox) {
        let Some(id) = self.account_id(name) else {
            return;
        };
        self.accounts[id].removed = true;
        self.account_changed(id, out);
    }

    /// Makes the mappings anew, as they may single out a cluster and that has changed its name.
    pub(crate) fn compile_mappings(&mut self) {
        for id in self.accounts().map(|account| account.id).collect::<Vec<_>>() {
            self.accounts[id].mappings = self.compiled_mappings(&self.accounts[id].config);
        }
    }

    fn compiled_mappings(&self, account: &Account) -> Mappings {
        Mappings::new(&self.mappings_of(account), self.cluster_name())
    }

    fn create_account(&mut self, config: Arc<Account>) -> AccountId {
        let id = AccountId(self.accounts.all.len() as u32);
        let mut reply_prefix = random_token(STAND_IN_PREFIX, 8, &mut self.fork_rng());
        reply_prefix.push(b'.');
        self.accounts.by_name.insert(config.name.clone(), id);
        self.accounts.all.push(AccountState {
            id,
            config,
            removed: true,
            index: SubjectMap::new(self.entropy.next_u64()),
            mappings: Mappings::default(),
            imports: Imports::default(),
            awaited: Expected::default(),
            reply_prefix: reply_prefix.into(),
            watches: Watches::default(),
            tenants: BTreeMap::new(),
            connections: 0,
            subscriptions: 0,
            usage: Box::default(),
            leaves: 0,
            leaf_usage: Box::default(),
        });
        id
    }

    fn account_changed(&mut self, id: AccountId, out: &mut Outbox) {
        let name = self.account_name(id);
        let is_concerned = |account: &&AccountState| {
            account.id == id || account.config.imports.iter().any(|import| import.account == name)
        };
        let importers: Vec<_> = self.accounts.iter().filter(is_concerned).map(|it| it.id).collect();
        for importer in importers {
            self.resolve_imports(importer);
        }
        for &service in &self.services {
            service::encode_account(id, out.batch(service).bytes());
        }
        self.announce(out);
    }
}
