//! The state of one account, and adding, changing and removing accounts.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;

use rand_chacha::rand_core::RngCore;

use super::Router;
use super::admission::UserState;
use super::forwarding::IMPORT_REPLY_PREFIX;
use super::import_delivery::ResponseMapping;
use super::imports::Imports;
use super::interest::Interest;
use super::mappings::Mappings;
use super::pending_replies::PendingReplies;
use super::stats::MessageCounters;
use super::watches::Watches;
use crate::config::Account;
use crate::output;
use crate::output::Outbox;
use crate::subject::SubjectMap;
use crate::types::{AccountId, ConnectionId};

/// An account's configuration, subject index, imports and counters.
#[derive(Debug)]
pub(crate) struct AccountState {
    pub(crate) id: AccountId,
    pub(crate) config: Arc<Account>,
    /// A removed account keeps its slot while it has a connection or a subscription.
    pub(super) removed: bool,
    pub(super) index: SubjectMap<Interest>,
    pub(crate) mappings: Mappings,
    pub(super) imports: Imports,
    /// Pending requests from other accounts, by the reply subject generated for them in this one.
    pub(super) response_mappings: PendingReplies<ResponseMapping>,
    /// The prefix of generated reply subjects. Random, so that it is unique among servers.
    pub(super) reply_prefix: Box<[u8]>,
    pub(super) watches: Watches,
    /// The connected users, by name.
    pub(super) users: BTreeMap<String, UserState>,
    /// The number of clients in the account.
    pub(crate) connections: usize,
    /// The number of subscriptions of clients.
    pub(crate) subscriptions: usize,
    /// The number of subscriptions of routes and leaf connections.
    pub(crate) remote_subscriptions: usize,
    pub(crate) counters: Box<MessageCounters>,
    /// The number of open leaf connections.
    pub(crate) leaves: usize,
    pub(crate) leaf_counters: Box<MessageCounters>,
}

impl AccountState {
    /// The number of subscriptions of clients and of other servers, as `nats-server` reports it.
    pub(crate) fn all_subscriptions(&self) -> usize {
        self.subscriptions + self.remote_subscriptions
    }

    /// The new account is marked as removed until [`Router::set_account`] configures it.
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
            response_mappings: PendingReplies::default(),
            reply_prefix,
            watches: Watches::default(),
            users: BTreeMap::new(),
            connections: 0,
            subscriptions: 0,
            remote_subscriptions: 0,
            counters: Box::default(),
            leaves: 0,
            leaf_counters: Box::default(),
        }
    }

    /// Whether the account has a client or a leaf connection.
    pub(crate) fn is_in_use(&self) -> bool {
        self.connections + self.leaves > 0
    }

    /// Frees the tables of a removed account with no subscription, since the next sweep may be far
    /// off.
    pub(super) fn free_tables_if_unused(&mut self) {
        if self.removed && self.index.is_empty() {
            self.index.clear();
            self.response_mappings = PendingReplies::default();
        }
    }

    /// Generates the reply subject for a request from another account.
    pub(super) fn new_reply(&self, rng: &mut fastrand::Rng) -> Box<[u8]> {
        random_token(&self.reply_prefix, 10, rng).into()
    }
}

pub(super) fn random_token(prefix: &[u8], len: usize, rng: &mut fastrand::Rng) -> Vec<u8> {
    prefix.iter().copied().chain((0..len).map(|_| rng.alphanumeric() as u8)).collect()
}

impl Router {
    /// The id of the account `name`, if that account exists.
    pub fn account_id(&self, name: &str) -> Option<AccountId> {
        self.accounts.find(name).filter(|&id| !self.accounts[id].removed)
    }

    /// The name of an account. A removed account keeps its name until its slot is freed.
    pub fn account_name(&self, id: AccountId) -> &str {
        &self.accounts[id].config.name
    }

    /// The configuration of an account, unless the account was removed.
    pub fn account(&self, id: AccountId) -> Option<&Arc<Account>> {
        let account = &self.accounts[id];
        (!account.removed).then_some(&account.config)
    }

    /// The system account (`$SYS` by default), if it exists.
    pub fn system_account(&self) -> Option<AccountId> {
        self.account_id(self.system_account_name()?)
    }

    fn system_account_name(&self) -> Option<&str> {
        let default = (!self.options.no_system_account).then_some(Account::DEFAULT_SYSTEM);
        self.options.system_account.as_deref().or(default)
    }

    /// The accounts that are not removed.
    pub(crate) fn accounts(&self) -> impl Iterator<Item = &AccountState> {
        self.accounts.iter().filter(|account| !account.removed)
    }

    pub(crate) fn account_state(&self, id: AccountId) -> &AccountState {
        &self.accounts[id]
    }

    /// Whether the account has a slot, and so can hold subscriptions, even if it was removed.
    pub(crate) fn has_account_slot(&self, id: AccountId) -> bool {
        self.accounts.get(id).is_some()
    }

    /// Returns the id for `name`, and adds a placeholder marked as removed if the name is unknown.
    /// The id stays valid while the account has a connection or a subscription. Returns `None` if
    /// the table is full.
    pub(crate) fn reserve_account(&mut self, name: &str) -> Option<AccountId> {
        let known = self.find_account_or_sweep(name);
        let can_reserve = self.accounts.can_reserve();
        known.or_else(|| can_reserve.then(|| self.create_account(Arc::new(Account::new(name)))))
    }

    #[inline]
    pub(crate) fn account_of(&self, id: ConnectionId) -> &AccountState {
        &self.accounts[self.peer(id).account]
    }

    /// Sets the accounts in the options, and removes the accounts that are only in `before`.
    pub(crate) fn configure_accounts(&mut self, before: &[Account], out: &mut Outbox) {
        // The global account is first, so that it gets `AccountId::GLOBAL`.
        let mut configured =
            [&[self.options.global_account()], &self.options.accounts[..]].concat();
        let contains = |accounts: &[Account], name: &str| accounts.iter().any(|it| it.name == name);
        if let Some(name) = self.system_account_name().filter(|name| !contains(&configured, name))
            && (contains(before, name) || self.account_id(name).is_none())
        {
            configured.push(Account::new(name));
        }
        for old in before.iter().filter(|old| !contains(&configured, &old.name)) {
            self.remove_account(&old.name, out);
        }
        for account in configured {
            self.set_account(account, out);
        }
    }

    /// Adds or changes an account. Its imports and exports apply to existing subscriptions at once.
    pub(crate) fn set_account(&mut self, mut config: Account, out: &mut Outbox) -> AccountId {
        config.mappings.extend(self.options.default_domain_mappings(&config));
        let config = Arc::new(config);
        let id = match self.find_account_or_sweep(&config.name) {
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

    /// Removes an account. Its connections close when their logins are rechecked.
    pub(crate) fn remove_account(&mut self, name: &str, out: &mut Outbox) {
        let Some(id) = self.account_id(name) else {
            return;
        };
        self.accounts[id].removed = true;
        self.accounts[id].free_tables_if_unused();
        self.account_changed(id, out);
    }

    /// Recompiles the mappings of all accounts, since a destination can be limited to a cluster
    /// name.
    pub(super) fn compile_mappings(&mut self) {
        for id in self.accounts().map(|account| account.id).collect::<Vec<_>>() {
            self.accounts[id].mappings = self.compiled_mappings(&self.accounts[id].config);
        }
    }

    fn compiled_mappings(&self, account: &Account) -> Mappings {
        Mappings::new(&self.mappings_of(account), self.cluster_name())
    }

    fn create_account(&mut self, config: Arc<Account>) -> AccountId {
        let mut reply_prefix = random_token(IMPORT_REPLY_PREFIX, 8, &mut self.fork_rng());
        reply_prefix.push(b'.');
        let seed = self.entropy.next_u64();
        self.accounts.add(|id| AccountState::new(id, config, reply_prefix.into(), seed))
    }

    /// The id of an account, even a removed one. If `name` is unknown, frees unused slots if a
    /// sweep is due.
    fn find_account_or_sweep(&mut self, name: &str) -> Option<AccountId> {
        let known = self.accounts.find(name);
        if known.is_none() && self.accounts.is_sweep_due() {
            self.accounts.sweep(self.peers.iter().map(|(_, peer)| peer.account));
        }
        known
    }

    fn account_changed(&mut self, id: AccountId, out: &mut Outbox) {
        let name = self.account_name(id);
        let is_affected = |account: &&AccountState| {
            account.id == id || account.config.imports.iter().any(|import| import.account == name)
        };
        let importers: Vec<_> = self.accounts.iter().filter(is_affected).map(|it| it.id).collect();
        for importer in importers {
            self.resolve_imports(importer);
        }
        for &client in &self.internal_clients {
            output::encode_account(id, out.batch(client).bytes());
        }
        self.flush_interest_changes(out);
    }
}
