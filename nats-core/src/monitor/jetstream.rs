//! Builds the `/jsz` report from JetStream's state.

use alloc::string::String;
use alloc::vec::Vec;

use serde::Serialize;
use serde_json::Value;

use super::jsz::{
    AccountDetail, ApiCalls, JetStreamConfig, JetStreamLimits, JetStreamReport, JetStreamStats,
    JszOptions,
};
use super::{Pagination, Query, QueryKind, RuntimeStats};
use crate::jetstream::{
    AccountView, ApiStats, ClusterInfo, ConsumerInfo, JetStream, JetStreamView, SourceInfo,
    Storage, StreamConfig, StreamInfo, StreamState, StreamView, Timestamp, Usage,
};

impl Query {
    /// JetStream's part of the [`RuntimeStats`], for a query from [`Query::jetstream_query`].
    /// `store_dir` is only displayed.
    pub fn jetstream_report(&self, jetstream: &JetStream, store_dir: String) -> RuntimeStats {
        let jetstream = match &self.0 {
            QueryKind::Jsz(options) => Some(report(jetstream.view(), options, store_dir)),
            _ => None,
        };
        RuntimeStats { jetstream, ..RuntimeStats::default() }
    }
}

fn report(view: JetStreamView<'_>, options: &JszOptions, store_dir: String) -> JetStreamReport {
    let (settings, total) = (view.settings(), view.accounts().len());
    let mut report = JetStreamReport {
        stats: JetStreamStats { accounts: total, ..totals(view.usage(), view.api_stats()) },
        config: JetStreamConfig {
            max_memory: view.max_bytes(Storage::Memory),
            max_storage: view.max_bytes(Storage::File),
            store_dir,
            sync_interval: settings.sync_interval.map(Into::into),
            sync_always: settings.sync_interval.is_none(),
            domain: settings.domain.clone(),
            strict: settings.strict,
        },
        limits: Some(JetStreamLimits {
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
    if options.raft {
        (report.streams_leader, report.consumers_leader) = (report.streams, report.consumers);
    }
    let selected = select_accounts(view, options);
    report.account_details = selected.map(|account| account_detail(account, options)).collect();
    report
}

fn select_accounts<'a>(
    view: JetStreamView<'a>,
    options: &JszOptions,
) -> impl Iterator<Item = AccountView<'a>> {
    let lists_all = options.accounts || options.streams || options.consumer;
    let is_selected =
        |name: &str| name == options.account || (options.account.is_empty() && lists_all);
    let mut selected: Vec<_> =
        view.accounts().filter(|account| is_selected(account.name())).collect();
    selected.sort_by_key(|account| account.name());
    // The offset is ignored if one account is named. A negative limit selects all accounts.
    let offset = if options.account.is_empty() { options.offset } else { 0 };
    let page = match options.limit {
        ..0 => Pagination::new(0, i32::MAX.into()),
        limit => Pagination::new(offset, limit),
    };
    page.select(selected)
}

fn account_detail(account: AccountView<'_>, options: &JszOptions) -> AccountDetail {
    let listed = account.streams().filter(|_| options.streams || options.consumer);
    let (stats, limits) = (totals(account.usage(), account.api_stats()), account.limits());
    AccountDetail {
        name: account.name_tag(),
        id: account.name().into(),
        // An account's reserved bytes are its limits. Tools expect "unlimited" as -1 cast to
        // unsigned, and read the API level from the server's totals.
        stats: JetStreamStats {
            reserved_memory: limits.max_memory.cast_unsigned(),
            reserved_storage: limits.max_storage.cast_unsigned(),
            api: ApiCalls { level: 0, ..stats.api },
            ..stats
        },
        stream_detail: listed.filter_map(|stream| stream_detail(stream, options)).collect(),
    }
}

fn totals(usage: Usage, api: ApiStats) -> JetStreamStats {
    let Usage { memory, storage, reserved_memory, reserved_storage } = usage;
    let api = ApiCalls { level: api.level, total: api.total, errors: api.errors };
    JetStreamStats {
        memory,
        storage,
        reserved_memory,
        reserved_storage,
        api,
        ..JetStreamStats::default()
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

fn stream_detail(stream: StreamView<'_>, options: &JszOptions) -> Option<Value> {
    let StreamInfo { config, created, state, mirror, sources, .. } = stream.info();
    let trim = |mut info: ConsumerInfo| {
        info.config.take_if(|_| !options.config);
        info
    };
    let (mut consumer_detail, mut direct_consumer_detail) = (Vec::new(), Vec::new());
    if options.consumer {
        consumer_detail.extend(stream.consumers().map(trim));
    }
    if options.consumer && options.direct_consumer {
        direct_consumer_detail.extend(stream.direct_consumers().map(trim));
    }
    let cluster = ClusterInfo { leader: stream.leader().into() };
    let (name, config) = (config.name.clone(), options.config.then_some(config));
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
