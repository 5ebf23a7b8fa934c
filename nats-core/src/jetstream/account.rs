//! The accounts that may use JetStream, and how much they and the server hold.

use alloc::collections::BTreeMap;
use alloc::string::String;
use core::ops::{Index, IndexMut};

use super::address::StreamKey;
use super::api::{ApiStats, Storage};
use crate::config::AccountJetStream;
use crate::types::AccountId;

/// A value for each kind of storage.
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

/// The bytes that streams hold, and those that their `max_bytes` promise them.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Share {
    pub(super) used: u64,
    pub(super) reserved: u64,
}

impl Share {
    /// Replaces the part `old` of this sum with `new`.
    fn exchange(&mut self, old: Self, new: Self) {
        self.used = self.used - old.used + new.used;
        self.reserved = self.reserved.saturating_sub(old.reserved).saturating_add(new.reserved);
    }
}

impl From<PerStorage<Share>> for super::api::Usage {
    fn from(PerStorage { memory, file }: PerStorage<Share>) -> Self {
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
    pub(super) share: PerStorage<Share>,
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
    /// The sum of all their shares.
    pub(super) total: PerStorage<Share>,
    pub(super) api: ApiStats,
}

impl Accounts {
    /// Notes that a stream's share has changed.
    pub(super) fn exchange(&mut self, id: AccountId, storage: Storage, old: Share, new: Share) {
        self[id].share[storage].exchange(old, new);
        self.total[storage].exchange(old, new);
    }

    /// Counts a request to the API, unless its account has no JetStream.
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
        self.enabled.get_mut(&id).expect("streams close before their account does")
    }
}
