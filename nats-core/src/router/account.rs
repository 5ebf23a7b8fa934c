//! Accounts: subject spaces that meet only where one imports from another.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;

use rand_chacha::rand_core::RngCore;

use super::Router;
use super::admission::Tenant;
use super::crossing::WayBack;
use super::expected::Expected;
use super::forwarding::STAND_IN_PREFIX;
use super::imports::Imports;
use super::interest::Interest;
use super::mappings::Mappings;
use super::stats::Usage;
use super::watches::Watches;
use crate::config::Account;
use crate::output;
use crate::output::Outbox;
use crate::subject::SubjectMap;
use crate::types::{AccountId, ConnectionId};

/// An account's settings, and all that happens in it.
#[derive(Debug)]
pub(crate) struct AccountState {
    pub(crate) id: AccountId,
    pub(crate) config: Arc<Account>,
    /// A removed account keeps its place while a connection or a subscription is in it.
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
    /// How many subscriptions routes and leaf connections hold in it.
    pub(crate) remote_subscriptions: usize,
    pub(crate) usage: Box<Usage>,
    /// How many leaf connections are open in it, and their traffic.
    pub(crate) leaves: usize,
    pub(crate) leaf_usage: Box<Usage>,
}

impl AccountState {
    /// The subscriptions of clients and of other servers, which is what `nats-server` reports.
    pub(crate) fn all_subscriptions(&self) -> usize {
        self.subscriptions + self.remote_subscriptions
    }

    /// An account that counts as removed until it is set.
    pub(super) fn new(
        id: AccountId,
        config: Arc<Account>,
        reply_prefix: Box<[u8]>,
        seed: u64,
    ) -> Self {
        Self {
            id,
            config,
            removed: true,
            index: SubjectMap::new(seed),
            mappings: Mappings::default(),
            imports: Imports::default(),
            awaited: Expected::default(),
            reply_prefix,
            watches: Watches::default(),
            tenants: BTreeMap::new(),
            connections: 0,
            subscriptions: 0,
            remote_subscriptions: 0,
            usage: Box::default(),
            leaves: 0,
            leaf_usage: Box::default(),
        }
    }

    /// Whether any client or leaf is in it.
    pub(crate) fn is_in_use(&self) -> bool {
        self.connections + self.leaves > 0
    }

    /// Frees the tables of a removed account that has emptied, as its place may stay for long.
    pub(super) fn shed_tables(&mut self) {
        if self.removed && self.index.is_empty() {
            self.index.clear();
            self.awaited = Expected::default();
        }
    }

    /// A reply subject for a request that comes from another account.
    pub(super) fn new_reply(&self, rng: &mut fastrand::Rng) -> Box<[u8]> {
        random_token(&self.reply_prefix, 10, rng).into()
    }
}

pub(super) fn random_token(prefix: &[u8], len: usize, rng: &mut fastrand::Rng) -> Vec<u8> {
    prefix.iter().copied().chain((0..len).map(|_| rng.alphanumeric() as u8)).collect()
}

impl Router {
    /// The account of that name, if there is one.
    pub fn account_id(&self, name: &str) -> Option<AccountId> {
        self.accounts.find(name).filter(|&id| !self.accounts[id].removed)
    }

    /// The name of an account. A removed one has it for as long as anything is in it.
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

    /// The accounts that exist.
    pub(crate) fn accounts(&self) -> impl Iterator<Item = &AccountState> {
        self.accounts.iter().filter(|account| !account.removed)
    }

    pub(crate) fn account_state(&self, id: AccountId) -> &AccountState {
        &self.accounts[id]
    }

    /// Whether an account can be subscribed in, as a removed one can until its place is freed.
    pub(crate) fn has_place_for(&self, id: AccountId) -> bool {
        self.accounts.get(id).is_some()
    }

    /// The id that an account has, or will have if it is set while something is in it.
    pub(crate) fn reserve_account(&mut self, name: &str) -> Option<AccountId> {
        let known = self.find_or_make_room(name);
        let has_room = self.accounts.can_reserve();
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
        let id = match self.find_or_make_room(&config.name) {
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
        self.accounts[id].shed_tables();
        self.account_changed(id, out);
    }

    /// Makes the mappings anew, as they may single out a cluster and that has changed its name.
    pub(super) fn compile_mappings(&mut self) {
        for id in self.accounts().map(|account| account.id).collect::<Vec<_>>() {
            self.accounts[id].mappings = self.compiled_mappings(&self.accounts[id].config);
        }
    }

    fn compiled_mappings(&self, account: &Account) -> Mappings {
        Mappings::new(&self.mappings_of(account), self.cluster_name())
    }

    fn create_account(&mut self, config: Arc<Account>) -> AccountId {
        let mut reply_prefix = random_token(STAND_IN_PREFIX, 8, &mut self.fork_rng());
        reply_prefix.push(b'.');
        let seed = self.entropy.next_u64();
        self.accounts.add(|id| AccountState::new(id, config, reply_prefix.into(), seed))
    }

    /// The id of an account, even of a removed one. If there is none, it makes room for one.
    fn find_or_make_room(&mut self, name: &str) -> Option<AccountId> {
        let known = self.accounts.find(name);
        if known.is_none() && self.accounts.is_due_a_sweep() {
            self.accounts.sweep(self.peers.iter().map(|(_, peer)| peer.account));
        }
        known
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
            output::encode_account(id, out.batch(service).bytes());
        }
        self.announce(out);
    }
}
