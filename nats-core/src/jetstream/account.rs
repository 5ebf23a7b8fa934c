//! The accounts that have JetStream enabled, and the storage usage of each and of the server.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::string::String;
use core::ops::{Index, IndexMut};

use super::api::{ApiStats, Storage};
use super::keys::StreamKey;
use crate::config::AccountJetStream;
use crate::store::StreamId;
use crate::types::AccountId;

/// One value per storage type.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct PerStorage<T> {
    pub(super) memory: T,
    pub(super) file: T,
}

impl<T> Index<Storage> for PerStorage<T> {
    type Output = T;

    fn index(&self, storage: Storage) -> &T {
        match storage {
            Storage::Memory => &self.memory,
            Storage::File => &self.file,
        }
    }
}

impl<T> IndexMut<Storage> for PerStorage<T> {
    fn index_mut(&mut self, storage: Storage) -> &mut T {
        match storage {
            Storage::Memory => &mut self.memory,
            Storage::File => &mut self.file,
        }
    }
}

/// The bytes that streams use, and the bytes that their `max_bytes` reserve.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct StorageUsage {
    pub(super) used: u64,
    pub(super) reserved: u64,
}

impl StorageUsage {
    /// Subtracts `old` from this total and adds `new`.
    fn replace(&mut self, old: Self, new: Self) {
        self.used = self.used - old.used + new.used;
        self.reserved = self.reserved.saturating_sub(old.reserved).saturating_add(new.reserved);
    }
}

impl From<PerStorage<StorageUsage>> for super::api::Usage {
    fn from(PerStorage { memory, file }: PerStorage<StorageUsage>) -> Self {
        Self {
            memory: memory.used,
            storage: file.used,
            reserved_memory: memory.reserved,
            reserved_storage: file.reserved,
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Account {
    pub(super) name: String,
    pub(super) limits: AccountJetStream,
    pub(super) streams: BTreeMap<String, StreamKey>,
    /// The stored streams that have yet to be opened. The account's requests wait for them.
    pub(super) unstarted: BTreeSet<StreamId>,
    pub(super) usage: PerStorage<StorageUsage>,
    pub(super) api: ApiStats,
}

impl Account {
    pub(super) fn max_bytes(&self, storage: Storage) -> Option<u64> {
        PerStorage { memory: self.limits.max_memory, file: self.limits.max_storage }[storage]
    }
}

#[derive(Debug, Default)]
pub(super) struct Accounts {
    pub(super) enabled: BTreeMap<AccountId, Account>,
    /// The sum of all accounts' usage.
    pub(super) total: PerStorage<StorageUsage>,
    pub(super) api: ApiStats,
}

impl Accounts {
    /// Updates the account's and the server's totals after a stream's usage has changed.
    pub(super) fn replace_usage(
        &mut self,
        id: AccountId,
        storage: Storage,
        old: StorageUsage,
        new: StorageUsage,
    ) {
        self[id].usage[storage].replace(old, new);
        self.total[storage].replace(old, new);
    }

    /// Counts an API request, unless the account does not have JetStream enabled.
    pub(super) fn count_request(&mut self, id: AccountId, failed: bool) {
        let Some(account) = self.enabled.get_mut(&id) else { return };
        for stats in [&mut account.api, &mut self.api] {
            stats.total += 1;
            stats.errors += u64::from(failed);
        }
    }
}

impl Index<AccountId> for Accounts {
    type Output = Account;

    fn index(&self, id: AccountId) -> &Account {
        &self.enabled[&id]
    }
}

impl IndexMut<AccountId> for Accounts {
    fn index_mut(&mut self, id: AccountId) -> &mut Account {
        self.enabled.get_mut(&id).expect("streams are detached before their account is disabled")
    }
}
