//! Account info, and the check of a stream config against the account's and the server's limits.

use super::ApiCall;
use crate::config::AccountJetStream;
use crate::jetstream::account::PerStorage;
use crate::jetstream::api::{self, AccountInfo, ApiError, ApiResult, StreamConfig, Tier, require};
use crate::jetstream::budget;
use crate::jetstream::machine::JetStream;
use crate::types::AccountId;

impl JetStream {
    pub(super) fn account_info(&self, call: ApiCall<'_>) -> ApiResult<Option<AccountInfo>> {
        let account = &self.cx.accounts[call.account];
        let usage = account.usage.sum();
        let total = Tier {
            usage: account.usage.into(),
            streams: account.streams.len(),
            consumers: usage.consumers + usage.direct_consumers,
            limits: api::reported_limits(&account.limits),
        };
        // Every stream has one replica, so the other tiers are unused.
        let jwt_limits = account.limits.jwt_limits.iter().filter(|_| account.limits.is_tiered);
        let tiers = jwt_limits
            .map(|(name, &limits)| {
                let tier = if name == AccountJetStream::TIER { total } else { Tier::default() };
                (name.clone(), Tier { limits, ..tier })
            })
            .collect();
        Ok(Some(AccountInfo {
            total,
            domain: self.cx.settings.domain.clone(),
            api: account.api,
            tiers,
        }))
    }

    /// Checks a stream's `config` against the account's and the server's limits, and against the
    /// subjects of the account's other streams.
    pub(super) fn check_fits(&mut self, id: AccountId, config: &StreamConfig) -> ApiResult {
        // A stream that is being reloaded may come back with the same name or subjects.
        require(
            !self.cx.store.is_reloading() || config.storage == api::Storage::Memory,
            ApiError::NOT_SAVED,
        )?;
        let (account, storage) = (&self.cx.accounts[id], config.storage);
        let (limits, requested) = (&account.limits, api::limit(config.max_bytes));
        let own = account.streams.get(&config.name).copied();
        let has_slot = limits.max_streams.is_none_or(|max| (account.streams.len() as u64) < max);
        require(has_slot || own.is_some(), ApiError::TOO_MANY_STREAMS)?;
        require(
            limits.max_consumers.is_none_or(|max| api::limit(config.max_consumers) <= Some(max)),
            ApiError::TOO_MANY_CONSUMERS,
        )?;

        // A stream without `max_bytes` counts as reserving one byte, so that it needs some free
        // space.
        let previous =
            own.map_or(0, |own| api::limit(self.streams[&own].config().max_bytes).unwrap_or(1));
        let growth = requested.unwrap_or(1).saturating_sub(previous);
        let fits = |reserved: u64, max: u64| growth == 0 || growth <= max.saturating_sub(reserved);
        let exceeded =
            PerStorage { memory: ApiError::MEMORY_EXCEEDED, file: ApiError::STORAGE_EXCEEDED };
        require(
            account.max_bytes(storage).is_none_or(|max| fits(account.usage[storage].reserved, max))
                && fits(self.cx.accounts.total[storage].reserved, self.cx.max_bytes(storage)),
            exceeded[storage].clone(),
        )?;

        let largest = PerStorage {
            memory: limits.memory_max_stream_bytes,
            file: limits.storage_max_stream_bytes,
        };
        require(requested.is_some() || !limits.max_bytes_required, ApiError::MAX_BYTES_REQUIRED)?;
        require(
            largest[storage].is_none_or(|max| requested <= Some(max)),
            ApiError::MAX_BYTES_TOO_HIGH,
        )?;
        for pattern in &config.subjects {
            let (is_taken, steps) = self.cx.accounts[id]
                .subjects
                .any_overlapping(pattern.as_bytes(), |keys| keys.iter().any(|&it| Some(it) != own));
            self.cx.spend(budget::SEARCH_STEP * steps as u64);
            require(!is_taken, ApiError::SUBJECTS_OVERLAP)?;
        }
        Ok(())
    }
}
