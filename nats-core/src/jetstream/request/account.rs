//! Account info, and the check of a stream config against the account's and the server's limits.

use core::array;

use super::ApiCall;
use crate::config::AccountJetStream;
use crate::jetstream::account::{ByTier, PerStorage, StorageUsage, StreamRoom};
use crate::jetstream::api::{
    self, AccountInfo, ApiError, ApiResult, StreamConfig, Tier, Usage, require,
};
use crate::jetstream::budget;
use crate::jetstream::machine::JetStream;
use crate::types::AccountId;

impl JetStream {
    pub(super) fn account_info(&self, call: ApiCall<'_>) -> ApiResult<Option<AccountInfo>> {
        let account = &self.cx.accounts[call.account];
        let streams = array::from_fn(|tier| if tier == 0 { account.streams.len() } else { 0 });
        Ok(Some(self.account_info_from(call.account, streams, account.usage_by_tier)))
    }

    /// An account's info, given the number of streams in each tier and the usage of one copy of
    /// them. Bytes in use are shown for every copy, and reservations for one, as nats-server does.
    pub(super) fn account_info_from(
        &self,
        id: AccountId,
        streams: ByTier<usize>,
        usage: ByTier<PerStorage<StorageUsage>>,
    ) -> AccountInfo {
        let account = &self.cx.accounts[id];
        let by_tier: ByTier<Tier> = array::from_fn(|tier| {
            let (PerStorage { memory, file }, copies) = (usage[tier], tier as u64 + 1);
            let consumers = [memory, file].map(|it| [it.consumers, it.direct_consumers]);
            Tier {
                usage: Usage {
                    memory: memory.used.saturating_mul(copies),
                    storage: file.used.saturating_mul(copies),
                    ..usage[tier].into()
                },
                streams: streams[tier],
                consumers: consumers.into_iter().flatten().fold(0, usize::saturating_add),
                ..Tier::default()
            }
        });
        let total = Tier { limits: api::reported_limits(&account.limits), ..Tier::default() };
        let jwt_limits =
            account.limits.jwt_limits.iter().filter(|_| account.limits.tiers.is_some());
        let tiers = jwt_limits.map(|(name, &limits)| {
            let tier = AccountJetStream::TIERS.iter().position(|tier| tier == name);
            (name.clone(), Tier { limits, ..tier.map(|tier| by_tier[tier]).unwrap_or_default() })
        });
        AccountInfo {
            total: by_tier.into_iter().fold(total, Tier::plus),
            domain: self.cx.settings.domain.clone(),
            api: account.api,
            tiers: tiers.collect(),
        }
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
            reserved: account.usage()[storage].reserved,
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
