//! The accounts that have JetStream enabled, and the storage usage of each and of the server.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::string::String;
use core::mem;
use core::ops::{Index, IndexMut};

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::api::{self, ApiError, ApiResult, ApiStats, Storage, StreamConfig, require};
use super::keys::StreamKey;
use crate::config::AccountJetStream;
use crate::store::StreamId;
use crate::subject::{OverlapIndex, OverlapSearch};
use crate::types::{AccountId, Time};

/// One value per storage type.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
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
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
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
    pub(super) fn replace(&mut self, old: Self, new: Self) {
        self.used = self.used - old.used + new.used;
        self.reserved = self.reserved.saturating_sub(old.reserved).saturating_add(new.reserved);
        self.messages = self.messages - old.messages + new.messages;
        self.consumers = self.consumers - old.consumers + new.consumers;
        self.direct_consumers = self.direct_consumers - old.direct_consumers + new.direct_consumers;
    }
}

/// One value for each number of replicas, from 1 up.
pub(super) type ByTier<T> = [T; AccountJetStream::TIERS.len()];

/// The bytes in one copy of each stream.
pub(super) type TierBytes = ByTier<PerStorage<u64>>;

/// A position in a [`ByTier`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct TierIndex(pub(super) usize);

impl TierIndex {
    #[inline]
    pub(super) fn of(replicas: i64) -> Self {
        Self(replicas.clamp(1, AccountJetStream::TIERS.len() as i64) as usize - 1)
    }
}

impl PerStorage<StorageUsage> {
    pub(super) fn plus(mut self, other: Self) -> Self {
        self.memory.replace(StorageUsage::default(), other.memory);
        self.file.replace(StorageUsage::default(), other.file);
        self
    }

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
    /// The usage of the streams that run here.
    pub(super) usage_by_tier: ByTier<PerStorage<StorageUsage>>,
    /// The bytes in the streams that other members of the cluster lead.
    pub(super) elsewhere: TierBytes,
    /// Whether the account is in [`Accounts::changed`].
    pub(super) has_changed: bool,
    /// Whether the account's first logins wait until its streams have started.
    pub(super) is_unconfirmed: bool,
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
        let limits = self.limits_for(config.num_replicas)?;
        let (storage, requested) = (config.storage, api::limit(config.max_bytes));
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
            max_bytes(limits, storage).is_none_or(fits) && room.fits_server,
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

    /// The limits on the account's streams with this many replicas.
    #[inline]
    pub(super) fn limits_for(&self, replicas: i64) -> ApiResult<&AccountJetStream> {
        match &self.limits.tiers {
            None => Ok(&self.limits),
            Some(tiers) => tiers.get(&replicas).ok_or(ApiError::NO_TIER),
        }
    }

    /// The usage of the streams that run here.
    pub(super) fn usage(&self) -> PerStorage<StorageUsage> {
        self.usage_by_tier.into_iter().fold(PerStorage::default(), PerStorage::plus)
    }

    pub(super) fn bytes_by_tier(&self) -> TierBytes {
        self.usage_by_tier.map(|it| PerStorage { memory: it.memory.used, file: it.file.used })
    }

    /// The bytes by which a stream with this many replicas may grow, or `None` without a limit. A
    /// tier counts one copy of its own streams, and plain limits count every copy of all streams.
    #[inline]
    pub(super) fn free_bytes(&self, storage: Storage, replicas: i64) -> ApiResult<Option<u64>> {
        let Some(max) = max_bytes(self.limits_for(replicas)?, storage) else { return Ok(None) };
        let used = |tier: usize| {
            self.usage_by_tier[tier][storage].used.saturating_add(self.elsewhere[tier][storage])
        };
        let TierIndex(own) = TierIndex::of(replicas);
        if self.limits.tiers.is_some() {
            return Ok(Some(max.saturating_sub(used(own))));
        }
        let copies = (0..self.elsewhere.len()).map(|it| used(it).saturating_mul(it as u64 + 1));
        let free = copies.fold(max, u64::saturating_sub);
        Ok(Some(if own == 0 { free } else { free / (own as u64 + 1) }))
    }
}

#[inline]
fn max_bytes(limits: &AccountJetStream, storage: Storage) -> Option<u64> {
    PerStorage { memory: limits.max_memory, file: limits.max_storage }[storage]
}

#[derive(Debug, Default)]
pub(super) struct Accounts {
    pub(super) enabled: BTreeMap<AccountId, Account>,
    /// The ids of the enabled accounts.
    pub(super) by_name: BTreeMap<String, AccountId>,
    /// The missing accounts that the resolver has been asked for, each with the time of that.
    pub(super) requested: BTreeMap<String, Time>,
    /// The number of streams that the account purge in progress has deleted so far.
    pub(super) purged_streams: usize,
    /// The accounts whose usage has changed since it was last taken for the other members.
    changed: BTreeSet<AccountId>,
    /// The streams that have a replica on another server which is over its limit.
    pub(super) with_full_replica: BTreeSet<StreamId>,
    /// The usage of all streams and replicas on this server.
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
        self.changed.remove(&id);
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
        (old_tier, old): (TierIndex, StorageUsage),
        (new_tier, new): (TierIndex, StorageUsage),
    ) {
        let account = &mut self[id];
        if old_tier == new_tier {
            account.usage_by_tier[new_tier.0][storage].replace(old, new);
        } else {
            account.usage_by_tier[old_tier.0][storage].replace(old, StorageUsage::default());
            account.usage_by_tier[new_tier.0][storage].replace(StorageUsage::default(), new);
        }
        if !mem::replace(&mut account.has_changed, true) {
            self.changed.insert(id);
        }
        self.total[storage].replace(old, new);
    }

    /// The accounts whose usage has changed since the last call.
    pub(super) fn take_changed(&mut self) -> BTreeSet<AccountId> {
        let changed = mem::take(&mut self.changed);
        changed.iter().for_each(|&id| self[id].has_changed = false);
        changed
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
