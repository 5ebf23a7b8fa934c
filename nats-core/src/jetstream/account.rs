//! The accounts that have JetStream enabled, and the storage usage of each and of the server.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::string::String;
use core::ops::{Index, IndexMut};

use smallvec::SmallVec;

use super::api::{self, ApiError, ApiResult, ApiStats, Storage, StreamConfig, require};
use super::keys::StreamKey;
use crate::config::AccountJetStream;
use crate::store::StreamId;
use crate::subject::{OverlapIndex, OverlapSearch};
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

/// The bytes that streams hold, and those that their `max_bytes` reserve.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct StorageUsage {
    pub(super) used: u64,
    pub(super) reserved: u64,
    pub(super) messages: u64,
    /// The consumers that the API lists, and the direct ones, which it does not.
    pub(super) consumers: usize,
    pub(super) direct_consumers: usize,
}

impl StorageUsage {
    /// Subtracts `old` from this total and adds `new`.
    #[inline]
    fn replace(&mut self, old: Self, new: Self) {
        self.used = self.used - old.used + new.used;
        self.reserved = self.reserved.saturating_sub(old.reserved).saturating_add(new.reserved);
        self.messages = self.messages - old.messages + new.messages;
        self.consumers = self.consumers - old.consumers + new.consumers;
        self.direct_consumers = self.direct_consumers - old.direct_consumers + new.direct_consumers;
    }
}

impl PerStorage<StorageUsage> {
    pub(super) fn sum(mut self) -> StorageUsage {
        self.memory.replace(StorageUsage::default(), self.file);
        self.memory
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
    /// The streams by their subjects.
    pub(super) subjects: OverlapIndex<SmallVec<[StreamKey; 1]>>,
    /// The search of the listing that the account is in the middle of.
    pub(super) search: Option<Box<StreamSearch>>,
    /// The streams that have been stopped so far, while the account is losing JetStream.
    pub(super) stopped: BTreeSet<StreamId>,
    /// The stored streams that have yet to be opened. The account's requests wait for them.
    pub(super) unstarted: BTreeSet<StreamId>,
    pub(super) usage: PerStorage<StorageUsage>,
    pub(super) api: ApiStats,
}

/// A search for the streams whose subjects overlap a pattern, which may take many turns.
#[derive(Debug)]
pub(super) struct StreamSearch {
    pub(super) pattern: String,
    pub(super) position: OverlapSearch,
    pub(super) found: BTreeMap<String, StreamKey>,
}

/// What a new or updated stream adds to an account.
#[derive(Debug, Clone, Copy)]
pub(super) struct StreamRoom {
    /// The number of the account's streams, if the stream is new.
    pub(super) streams: Option<usize>,
    /// The bytes that the account has reserved of the stream's storage type, and that it needs more.
    pub(super) reserved: u64,
    pub(super) growth: u64,
    /// Whether the server has room for the growth.
    pub(super) fits_server: bool,
}

impl Account {
    pub(super) fn add_stream(&mut self, key: StreamKey, config: &StreamConfig) {
        self.streams.insert(config.name.clone(), key);
        for pattern in &config.subjects {
            self.subjects.update(pattern.as_bytes(), |keys| {
                keys.push(key);
                true
            });
        }
    }

    pub(super) fn remove_stream(&mut self, key: StreamKey, config: &StreamConfig) {
        self.streams.remove(&config.name);
        for pattern in &config.subjects {
            self.subjects.update(pattern.as_bytes(), |keys| {
                keys.retain(|other| *other != key);
                !keys.is_empty()
            });
        }
    }

    /// Checks a stream's config against the account's limits.
    pub(super) fn check_stream(&self, config: &StreamConfig, room: StreamRoom) -> ApiResult {
        let (limits, storage, requested) =
            (&self.limits, config.storage, api::limit(config.max_bytes));
        let has_slot = |(max, count): (u64, usize)| (count as u64) < max;
        require(
            limits.max_streams.zip(room.streams).is_none_or(has_slot),
            ApiError::TOO_MANY_STREAMS,
        )?;
        require(
            limits.max_consumers.is_none_or(|max| api::limit(config.max_consumers) <= Some(max)),
            ApiError::TOO_MANY_CONSUMERS,
        )?;
        let fits = |max: u64| room.growth <= max.saturating_sub(room.reserved);
        require(
            self.max_bytes(storage).is_none_or(fits) && room.fits_server,
            ApiError::storage_exceeded(storage),
        )?;
        let largest = PerStorage {
            memory: limits.memory_max_stream_bytes,
            file: limits.storage_max_stream_bytes,
        };
        require(requested.is_some() || !limits.max_bytes_required, ApiError::MAX_BYTES_REQUIRED)?;
        require(
            largest[storage].is_none_or(|max| requested <= Some(max)),
            ApiError::MAX_BYTES_TOO_HIGH,
        )
    }

    pub(super) fn max_bytes(&self, storage: Storage) -> Option<u64> {
        PerStorage { memory: self.limits.max_memory, file: self.limits.max_storage }[storage]
    }
}

#[derive(Debug, Default)]
pub(super) struct Accounts {
    pub(super) enabled: BTreeMap<AccountId, Account>,
    /// The ids of the enabled accounts.
    pub(super) by_name: BTreeMap<String, AccountId>,
    /// The number of streams that the account purge in progress has deleted so far.
    pub(super) purged_streams: usize,
    /// The sum of all accounts' usage.
    pub(super) total: PerStorage<StorageUsage>,
    pub(super) api: ApiStats,
}

impl Accounts {
    pub(super) fn enable(&mut self, id: AccountId, account: Account) {
        self.by_name.insert(account.name.clone(), id);
        self.enabled.insert(id, account);
    }

    /// Removes an account, which must have no running stream.
    pub(super) fn disable(&mut self, id: AccountId) -> Option<Account> {
        let account = self.enabled.remove(&id)?;
        self.by_name.remove(&account.name);
        Some(account)
    }

    pub(super) fn named_mut(&mut self, name: &str) -> Option<&mut Account> {
        self.enabled.get_mut(self.by_name.get(name)?)
    }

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
