//! The state of one account, and adding, changing and removing accounts.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::mem;
use core::time::Duration;

use rand_chacha::rand_core::RngCore;

use super::account_updates::AccountUpdate;
use super::admission::UserState;
use super::forwarding::IMPORT_REPLY_PREFIX;
use super::gateway_replies::AccountReplies;
use super::import_delivery::ResponseMapping;
use super::imports::{ImportKey, Imports};
use super::interest::Interest;
use super::mappings::Mappings;
use super::pending_replies::{PendingReplies, REPLY_PREFIX_LEN};
use super::stats::MessageCounters;
use super::watches::Watches;
use super::{Peer, Router};
use crate::config::Account;
use crate::config::access::{AccountChange, AccountChanges};
use crate::output;
use crate::output::Outbox;
use crate::subject::SubjectMap;
use crate::types::{AccountId, ConnectionId, Time};

/// The number of locks over an account's pending requests, so that requesters on different cores
/// seldom take the same one.
pub(super) const REPLY_SHARDS: usize = 16;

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
    pub(super) response_mappings: PendingReplies<ResponseMapping, REPLY_SHARDS>,
    /// The prefix of generated reply subjects. Random, so that it is unique among servers.
    pub(super) reply_prefix: [u8; REPLY_PREFIX_LEN],
    /// When each request arrived whose latency another server tracks, by its reply subject.
    pub(super) remote_requests: PendingReplies<Time>,
    /// The state for mapping reply subjects across gateways.
    pub(super) replies: AccountReplies,
    /// Among the exported services, if there are any.
    pub(super) longest_response_threshold: Option<Duration>,
    pub(super) watches: Watches,
    /// The clients and leaf connections that are bound to the account. Empty for the global
    /// account, which every connection starts in.
    pub(super) peers: BTreeSet<ConnectionId>,
    /// The number of clients whose subscriptions are still being checked against new permissions.
    /// Meanwhile each delivery in the account checks the permissions.
    pub(super) pending_rechecks: usize,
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
    /// The account's share of the traffic on gateways, which the server's totals already include.
    pub(crate) gateway_counters: Box<MessageCounters>,
    /// The number of servers in other clusters that answer `$SYS` requests in this account.
    pub(super) gateway_servers: usize,
    /// The number of clients on other servers. Known only if the account has a connection limit.
    pub(crate) remote_connections: usize,
    /// The number of leaf connections of other servers, known like `remote_connections`.
    pub(crate) remote_leaves: usize,
}

impl AccountState {
    /// The number of subscriptions of clients, routes and leaves, as `nats-server` reports it.
    pub(crate) fn all_subscriptions(&self) -> usize {
        self.subscriptions + self.remote_subscriptions
    }

    /// The new account is marked as removed until [`Router::set_account`] configures it.
    pub(super) fn new(
        id: AccountId,
        config: Arc<Account>,
        reply_prefix: [u8; REPLY_PREFIX_LEN],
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
            remote_requests: PendingReplies::default(),
            replies: AccountReplies::default(),
            longest_response_threshold: None,
            watches: Watches::default(),
            peers: BTreeSet::new(),
            pending_rechecks: 0,
            users: BTreeMap::new(),
            connections: 0,
            subscriptions: 0,
            remote_subscriptions: 0,
            counters: Box::default(),
            leaves: 0,
            leaf_counters: Box::default(),
            gateway_counters: Box::default(),
            gateway_servers: 0,
            remote_connections: 0,
            remote_leaves: 0,
        }
    }

    /// Whether the account has a client or a leaf connection.
    pub(crate) fn is_in_use(&self) -> bool {
        self.connections + self.leaves > 0
    }

    /// Frees the index of a removed account with no subscription, since the next sweep may be far
    /// off.
    pub(super) fn free_index_if_unused(&mut self) {
        if self.removed && self.index.is_empty() {
            self.index.clear();
        }
    }

    /// Generates the reply subject for a request from another account.
    pub(super) fn new_reply(&self, suffix: &[u8], rng: &mut fastrand::Rng) -> Arc<[u8]> {
        let mut reply = [0; REPLY_PREFIX_LEN + 10];
        let (prefix, random) = reply.split_at_mut(REPLY_PREFIX_LEN);
        prefix.copy_from_slice(&self.reply_prefix);
        random.fill_with(|| rng.alphanumeric() as u8);
        if suffix.is_empty() { reply.into() } else { [&reply, suffix].concat().into() }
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

    /// The state of the account `name`, even if it was removed or only other servers have it.
    pub(crate) fn reserved_account(&self, name: &str) -> Option<&AccountState> {
        self.accounts.find(name).map(|id| &self.accounts[id])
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
        self.account_id(self.options.system_account_name()?)
    }

    /// The accounts that are not removed.
    pub(crate) fn accounts(&self) -> impl Iterator<Item = &AccountState> {
        self.accounts.iter().filter(|account| !account.removed)
    }

    pub(crate) fn account_state(&self, id: AccountId) -> &AccountState {
        &self.accounts[id]
    }

    /// Records how many clients and leaf connections an account has on other servers.
    pub(crate) fn set_remote_counts(&mut self, id: AccountId, connections: usize, leaves: usize) {
        if self.has_account_slot(id) {
            let account = &mut self.accounts[id];
            (account.remote_connections, account.remote_leaves) = (connections, leaves);
        }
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

    /// The open connections that are bound to an account other than the global one.
    pub(crate) fn connections_of(&self, account: AccountId) -> impl Iterator<Item = &Peer> {
        self.accounts[account].peers.iter().filter_map(|&id| self.peer_if_open(id))
    }

    pub(crate) fn move_to_account(&mut self, id: ConnectionId, account: AccountId) {
        let before = mem::replace(&mut self.peer_mut(id).account, account);
        self.accounts[before].peers.remove(&id);
        if account != AccountId::GLOBAL {
            self.accounts[account].peers.insert(id);
        }
    }

    /// Applies the changes between two versions of the options, and returns the accounts that they
    /// concern. Imports follow with [`continue_account_updates`](Self::continue_account_updates).
    pub(super) fn change_accounts(
        &mut self,
        changes: AccountChanges,
        out: &mut Outbox,
    ) -> BTreeSet<AccountId> {
        let removed = changes.removed.iter().filter_map(|name| self.begin_removal(name, out));
        let mut concerned: BTreeSet<_> = removed.collect();
        concerned.extend(changes.changed.into_iter().map(|change| self.apply_change(change, out)));
        // In operator mode, the system account's JWT may have been deleted.
        if let Some(name) =
            self.options.system_account_name().filter(|_| self.system_account().is_none())
        {
            self.set_account(Account::new(name), out);
        }
        concerned
    }

    /// Adds or changes an account, and applies the first slice of the changes to imports.
    pub(crate) fn set_account(&mut self, config: Account, out: &mut Outbox) {
        let before = self.account_id(&config.name).map(|id| &*self.accounts[id].config);
        if let Some(change) =
            AccountChange::between(before, self.options.with_default_domain(config))
        {
            self.apply_change(change, out);
            let _ = self.continue_account_updates(out);
        }
    }

    /// Removes an account, and applies the first slice of the changes to imports. The account's
    /// connections close when their logins are rechecked.
    pub(crate) fn remove_account(&mut self, name: &str, out: &mut Outbox) {
        self.begin_removal(name, out);
        let _ = self.continue_account_updates(out);
    }

    fn apply_change(&mut self, change: AccountChange, out: &mut Outbox) -> AccountId {
        let AccountChange { config, imports, affects_importers } = change;
        let known = self.find_account_or_sweep(&config.name);
        let id = known.unwrap_or_else(|| self.create_account(config.clone()));
        let mappings = self.compiled_mappings(&config);
        let account = &mut self.accounts[id];
        (account.removed, account.mappings) = (false, mappings);
        out.discard(mem::replace(&mut account.config, config));
        account.update_response_threshold();
        if !imports.is_empty() {
            self.account_updates.push(id, AccountUpdate::ChangeImports(imports.into_iter()));
        }
        self.account_changed(id, affects_importers, out);
        id
    }

    fn begin_removal(&mut self, name: &str, out: &mut Outbox) -> Option<AccountId> {
        let id = self.account_id(name)?;
        let account = &mut self.accounts[id];
        account.removed = true;
        account.free_index_if_unused();
        out.discard(mem::take(&mut account.response_mappings));
        out.discard(mem::take(&mut account.remote_requests));
        let update = AccountUpdate::RemoveImports { config: account.config.clone(), next: 0 };
        self.account_updates.push(id, update);
        self.account_changed(id, true, out);
        Some(id)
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
        let (mut reply_prefix, random_len) =
            ([b'.'; _], REPLY_PREFIX_LEN - IMPORT_REPLY_PREFIX.len() - 1);
        let token = random_token(IMPORT_REPLY_PREFIX, random_len, &mut self.fork_rng());
        reply_prefix[..token.len()].copy_from_slice(&token);
        let seed = self.entropy.next_u64();
        let id = self.accounts.add(|id| AccountState::new(id, config, reply_prefix, seed));
        self.announce_account_to_gateways(id);
        id
    }

    /// The id of an account, even a removed one. If `name` is unknown, frees unused slots if a
    /// sweep is due.
    fn find_account_or_sweep(&mut self, name: &str) -> Option<AccountId> {
        let known = self.accounts.find(name);
        if known.is_none() && self.accounts.is_sweep_due() {
            self.work.add_scan(self.accounts.slot_count());
            self.accounts.sweep();
        }
        known
    }

    fn account_changed(&mut self, id: AccountId, affects_importers: bool, out: &mut Outbox) {
        self.work.add(1);
        self.update_own_subscriptions(id);
        if affects_importers {
            let after = ImportKey::before_all_from(self.account_name(id), AccountId::GLOBAL);
            self.account_updates.push(id, AccountUpdate::ResolveImporters { after });
        }
        for &client in &self.internal_clients {
            output::encode_account(id, out.batch(client).bytes());
        }
        self.flush_interest_changes(out);
    }
}
