//! Builds the `/jsz` report from JetStream's state.

use alloc::string::String;
use alloc::vec::Vec;

use serde::Serialize;
use serde_json::Value;

use super::jsz::{
    AccountDetail, ApiCalls, JetStreamReport, JetStreamScope, Limits, Settings, Totals,
};
use super::{Page, Query, Topic, Vitals};
use crate::jetstream::{
    AccountView, ApiStats, ClusterInfo, ConsumerInfo, JetStream, JetStreamView, SourceInfo,
    Storage, StreamConfig, StreamInfo, StreamState, StreamView, Timestamp, Usage,
};

impl Query {
    /// JetStream's part of the [`Vitals`], for a query from [`Query::for_jetstream`]. `store_dir`
    /// is only displayed.
    pub fn jetstream_report(&self, jetstream: &JetStream, store_dir: String) -> Vitals {
        let jetstream = match &self.0 {
            Topic::Jsz(scope) => Some(report(jetstream.view(), scope, store_dir)),
            _ => None,
        };
        Vitals { jetstream, ..Vitals::default() }
    }
}

fn report(view: JetStreamView<'_>, scope: &JetStreamScope, store_dir: String) -> JetStreamReport {
    let (settings, total) = (view.settings(), view.accounts().len());
    let mut report = JetStreamReport {
        stats: Totals { accounts: total, ..totals(view.usage(), view.api_stats()) },
        config: Settings {
            max_memory: view.max_bytes(Storage::Memory),
            max_storage: view.max_bytes(Storage::File),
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
        streams: view.streams().len(),
        total,
        ..JetStreamReport::default()
    };
    for stream in view.streams() {
        let (messages, bytes) = stream.messages_and_bytes();
        report.consumers += stream.consumer_count();
        report.messages += messages;
        report.bytes += bytes;
    }
    if scope.raft {
        (report.streams_leader, report.consumers_leader) = (report.streams, report.consumers);
    }
    let selected = select_accounts(view, scope);
    report.account_details = selected.map(|account| account_detail(account, scope)).collect();
    report
}

fn select_accounts<'a>(
    view: JetStreamView<'a>,
    scope: &JetStreamScope,
) -> impl Iterator<Item = AccountView<'a>> {
    let lists_all = scope.accounts || scope.streams || scope.consumer;
    let is_selected = |name: &str| name == scope.account || (scope.account.is_empty() && lists_all);
    let mut selected: Vec<_> =
        view.accounts().filter(|account| is_selected(account.name())).collect();
    selected.sort_by_key(|account| account.name());
    // The offset is ignored if one account is named. A negative limit selects all accounts.
    let offset = if scope.account.is_empty() { scope.offset } else { 0 };
    let page = match scope.limit {
        ..0 => Page::new(0, i32::MAX.into()),
        limit => Page::new(offset, limit),
    };
    page.of(selected)
}

fn account_detail(account: AccountView<'_>, scope: &JetStreamScope) -> AccountDetail {
    let listed = account.streams().filter(|_| scope.streams || scope.consumer);
    let (stats, limits) = (totals(account.usage(), account.api_stats()), account.limits());
    AccountDetail {
        name: account.name_tag(),
        id: account.name().into(),
        // An account's reserved bytes are its limits. Tools expect "unlimited" as -1 cast to
        // unsigned, and read the API level from the server's totals.
        stats: Totals {
            reserved_memory: limits.max_memory.cast_unsigned(),
            reserved_storage: limits.max_storage.cast_unsigned(),
            api: ApiCalls { level: 0, ..stats.api },
            ..stats
        },
        stream_detail: listed.filter_map(|stream| stream_detail(stream, scope)).collect(),
    }
}

fn totals(usage: Usage, api: ApiStats) -> Totals {
    let Usage { memory, storage, reserved_memory, reserved_storage } = usage;
    let api = ApiCalls { level: api.level, total: api.total, errors: api.errors };
    Totals { memory, storage, reserved_memory, reserved_storage, api, ..Totals::default() }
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

fn stream_detail(stream: StreamView<'_>, scope: &JetStreamScope) -> Option<Value> {
    let StreamInfo { config, created, state, mirror, sources, .. } = stream.info();
    let trim = |mut info: ConsumerInfo| {
        info.config.take_if(|_| !scope.config);
        info
    };
    let (mut consumer_detail, mut direct_consumer_detail) = (Vec::new(), Vec::new());
    if scope.consumer {
        consumer_detail.extend(stream.consumers().map(trim));
    }
    if scope.consumer && scope.direct_consumer {
        direct_consumer_detail.extend(stream.direct_consumers().map(trim));
    }
    let cluster = ClusterInfo { leader: stream.leader().into() };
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
