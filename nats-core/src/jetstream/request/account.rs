//! Account info, and the check of a stream config against the account's and the server's limits.

use super::ApiCall;
use crate::config::AccountJetStream;
use crate::jetstream::account::StreamRoom;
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
        let own = account.streams.get(&config.name).copied();
        // A stream without `max_bytes` counts as reserving one byte, so that it needs some free
        // space.
        let size = |config: &StreamConfig| api::limit(config.max_bytes).unwrap_or(1);
        let growth =
            size(config).saturating_sub(own.map_or(0, |own| size(self.streams[&own].config())));
        let unreserved =
            self.cx.max_bytes(storage).saturating_sub(self.cx.accounts.total[storage].reserved);
        let room = StreamRoom {
            streams: own.is_none().then_some(account.streams.len()),
            reserved: account.usage[storage].reserved,
            growth,
            fits_server: growth <= unreserved,
        };
        account.check_stream(config, room)?;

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
