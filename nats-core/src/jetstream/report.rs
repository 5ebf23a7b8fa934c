//! What monitoring shows of JetStream.

use alloc::string::String;
use alloc::vec::Vec;

use serde::Serialize;
use serde_json::Value;

use super::JetStream;
use super::account::{PerStorage, Share};
use super::api::{
    ApiStats, ClusterInfo, ConsumerInfo, SourceInfo, Storage, StreamConfig, StreamInfo,
    StreamState, Timestamp,
};
use super::consumer::Consumer;
use super::context::Context;
use super::stream::Stream;
use crate::monitor::jsz::{
    AccountDetail, ApiCalls, JetStreamReport, JetStreamScope, Limits, Settings, Totals,
};
use crate::monitor::{Page, Query, Topic, Vitals};
use crate::types::AccountId;

impl JetStream {
    /// Its part of the vitals for a query from [`Query::for_jetstream`]. `store_dir` is only shown.
    pub fn report(&self, query: &Query, store_dir: String) -> Vitals {
        let jetstream = match &query.0 {
            Topic::Jsz(scope) => Some(self.describe(scope, store_dir)),
            _ => None,
        };
        Vitals { jetstream, ..Vitals::default() }
    }

    fn describe(&self, scope: &JetStreamScope, store_dir: String) -> JetStreamReport {
        let (accounts, settings) = (&self.cx.accounts, &self.cx.settings);
        let total = accounts.enabled.len();
        let mut report = JetStreamReport {
            stats: Totals { accounts: total, ..totals(accounts.total, accounts.api) },
            config: Settings {
                max_memory: self.cx.max_bytes(Storage::Memory),
                max_storage: self.cx.max_bytes(Storage::File),
                store_dir,
                sync_interval: settings.sync_interval.map(Into::into),
                sync_always: settings.sync_interval.is_none(),
                domain: settings.domain.clone(),
                strict: settings.strict,
            },
            limits: Some(Limits {
                max_request_batch: settings.max_request_batch,
                max_ack_pending: settings.max_ack_pending,
                max_ha_assets: settings.max_ha_assets,
                max_duplicate_window: settings.max_duplicate_window.map(Into::into),
                max_batch_inflight_per_stream: settings.max_batches_per_stream,
                max_batch_inflight_total: settings.max_batches,
                max_batch_size: settings.max_batch_messages,
                max_batch_timeout: settings.batch_timeout.map(Into::into),
                default_max_consumers: settings.default_max_consumers.map_or(-1, u64::cast_signed),
            }),
            streams: self.streams.len(),
            total,
            ..JetStreamReport::default()
        };
        for stream in self.streams.values() {
            let state = self.cx.store.index(stream.id()).state();
            report.consumers += stream.consumer_count();
            report.messages += state.messages;
            report.bytes += state.bytes;
        }
        if scope.raft {
            (report.streams_leader, report.consumers_leader) = (report.streams, report.consumers);
        }
        let shown = self.accounts_in(scope).into_iter();
        report.account_details = shown.map(|id| self.account_detail(id, scope)).collect();
        report
    }

    fn accounts_in(&self, scope: &JetStreamScope) -> Vec<AccountId> {
        let lists_all = scope.accounts || scope.streams || scope.consumer;
        let is_asked =
            |name: &str| name == scope.account || (scope.account.is_empty() && lists_all);
        let all = self.cx.accounts.enabled.iter().map(|(&id, account)| (&account.name, id));
        let mut asked: Vec<_> = all.filter(|(name, _)| is_asked(name)).collect();
        asked.sort_unstable();
        // With one account, the page would be of that alone. A negative limit asks for all.
        let offset = if scope.account.is_empty() { scope.offset } else { 0 };
        let page = match scope.limit {
            ..0 => Page::new(0, i32::MAX.into()),
            limit => Page::new(offset, limit),
        };
        page.of(asked).map(|(_, id)| id).collect()
    }

    fn account_detail(&self, id: AccountId, scope: &JetStreamScope) -> AccountDetail {
        let account = &self.cx.accounts[id];
        let listed = self.streams_of(id).filter(|_| scope.streams || scope.consumer);
        let (stats, limits) = (totals(account.share, account.api), account.limits.stated());
        AccountDetail {
            name: self.cx.router.ask(|router| router.account_state(id).config.tag().into()),
            id: account.name.clone(),
            // What is reserved for an account is its limit. Tools read "none" as -1 without a sign,
            // and the API level from the server's own totals.
            stats: Totals {
                reserved_memory: limits.max_memory.cast_unsigned(),
                reserved_storage: limits.max_storage.cast_unsigned(),
                api: ApiCalls { level: 0, ..stats.api },
                ..stats
            },
            stream_detail: listed
                .filter_map(|stream| stream_detail(stream, scope, &self.cx))
                .collect(),
        }
    }
}

fn totals(PerStorage { memory, file }: PerStorage<Share>, api: ApiStats) -> Totals {
    Totals {
        memory: memory.used,
        storage: file.used,
        reserved_memory: memory.reserved,
        reserved_storage: file.reserved,
        api: ApiCalls { level: api.level, total: api.total, errors: api.errors },
        ..Totals::default()
    }
}

#[derive(Serialize)]
struct StreamDetail {
    name: String,
    created: Timestamp,
    cluster: ClusterInfo,
    #[serde(skip_serializing_if = "Option::is_none")]
    config: Option<StreamConfig>,
    state: StreamState,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    consumer_detail: Vec<ConsumerInfo>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    direct_consumer_detail: Vec<ConsumerInfo>,
    #[serde(skip_serializing_if = "Option::is_none")]
    mirror: Option<SourceInfo>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    sources: Vec<SourceInfo>,
}

fn stream_detail(stream: &Stream, scope: &JetStreamScope, cx: &Context) -> Option<Value> {
    let StreamInfo { config, created, state, mirror, sources, .. } = stream.info(cx);
    let describe = |consumer: &Consumer| {
        let mut info = consumer.info(cx);
        info.config.take_if(|_| !scope.config);
        info
    };
    let listed = stream.listed_consumers().into_iter().filter(|_| scope.consumer);
    let direct = stream.direct_consumers().filter(|_| scope.consumer && scope.direct_consumer);
    let consumer_detail = listed.map(describe).collect();
    let direct_consumer_detail = direct.map(describe).collect();
    let cluster = ClusterInfo { leader: cx.server_name.clone() };
    let (name, config) = (config.name.clone(), scope.config.then_some(config));
    serde_json::to_value(StreamDetail {
        name,
        created,
        cluster,
        config,
        state,
        consumer_detail,
        direct_consumer_detail,
        mirror,
        sources,
    })
    .ok()
}
