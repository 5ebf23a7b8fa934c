//! Builds the `/jsz` report from JetStream's state.

use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Bound::{Excluded, Included, Unbounded};

use serde::Serialize;
use serde_json::{Value, json};

use super::healthz::HealthzError;
use super::jsz::{
    AccountDetail, ApiCalls, ClusterStats, JetStreamConfig, JetStreamLimits, JetStreamReport,
    JetStreamStats, JszOptions,
};
use super::{Pagination, Query, QueryKind, RuntimeStats};
use crate::jetstream::{
    AccountView, ApiStats, ClusterInfo, ClusterView, JetStream, JetStreamView, NameRange,
    SourceInfo, Storage, StreamConfig, StreamInfo, StreamState, Timestamp, Usage,
};

/// The work after which a call to [`JetStreamReportBuilder::advance`] ends, in units of 50 ns.
const SLICE: u64 = 16 << 10;

/// The work of adding an account, a stream, a consumer or a source, and of adding one subject.
const ENTRY: u64 = 128;
const SUBJECT: u64 = 2;

/// Builds JetStream's part of the [`RuntimeStats`] in bounded steps.
///
/// Call [`advance`](Self::advance) until [`is_complete`](Self::is_complete), once in each of
/// JetStream's steps. A stream or consumer that exists from start to finish is listed exactly once.
#[derive(Debug)]
pub struct JetStreamReportBuilder {
    options: JszOptions,
    report: JetStreamReport,
    /// The parts that have yet to be added, last first.
    parts: Vec<Part>,
    work: u64,
}

/// A part of the report. A list goes on after the name that was added last, if any.
#[derive(Debug)]
enum Part {
    Totals {
        store_dir: String,
    },
    Accounts {
        after: Option<String>,
    },
    /// The streams of the account that was added last.
    Streams {
        after: Option<String>,
    },
    /// The streams of the account that is checked for `/healthz`.
    Health {
        after: Option<String>,
    },
    /// The groups of the account that is listed for `/raftz`.
    Groups {
        after: Option<String>,
    },
    /// The consumers of the stream that was added last, which has this name.
    Consumers {
        stream: String,
        is_direct: bool,
        after: Option<String>,
    },
}

/// The names after `after`. If `only` is not empty, no other name is included.
fn names<'a>(only: &'a str, after: Option<&'a str>) -> NameRange<'a> {
    let bound = if only.is_empty() { Unbounded } else { Included(only) };
    (after.map_or(bound, Excluded), bound)
}

impl JetStreamReportBuilder {
    /// Starts the report for a query from [`Query::jetstream_query`]. `store_dir` is only
    /// displayed.
    pub fn new(query: Query, store_dir: String) -> Self {
        let options = match query.0 {
            QueryKind::Jsz(options) => options,
            _ => JszOptions::default(),
        };
        let parts = [Part::Totals { store_dir }].into();
        Self { options, report: JetStreamReport::default(), parts, work: 0 }
    }

    /// Whether all data for the report has been copied.
    pub fn is_complete(&self) -> bool {
        self.parts.is_empty()
    }

    /// Copies the next part of the report.
    pub fn advance(&mut self, jetstream: &JetStream) {
        let (view, end) = (jetstream.view(), self.work + SLICE);
        while let Some(part) = self.parts.pop_if(|_| self.work < end) {
            self.work += ENTRY / 8;
            // A list ends if it has no next entry, or if its account or stream no longer exists.
            _ = match part {
                Part::Totals { store_dir } => self.add_totals(view, store_dir),
                Part::Accounts { after } => self.add_account(view, after.as_deref()),
                Part::Streams { after } => self.add_stream(view, after.as_deref()),
                Part::Health { after } => self.check_stream(view, after.as_deref()),
                Part::Groups { after } => self.add_group(view, after.as_deref()),
                Part::Consumers { stream, is_direct, after } => {
                    self.add_consumer(view, (stream, is_direct), after.as_deref())
                }
            };
        }
    }

    /// Returns the finished report.
    pub fn finish(self) -> RuntimeStats {
        RuntimeStats { jetstream: Some(Arc::new(self.report)), ..RuntimeStats::default() }
    }

    fn add_totals(&mut self, view: JetStreamView<'_>, store_dir: String) -> Option<()> {
        let (options, report) = (&self.options, &mut self.report);
        *report = server_totals(view, store_dir);
        if options.raft {
            (report.streams_leader, report.consumers_leader) = view.led_counts();
        }
        if options.is_health_check {
            self.parts.push(Part::Health { after: None });
            return None;
        }
        if options.raftz.is_some() {
            return self.start_groups(view.cluster()?);
        }
        let has_details =
            options.accounts || options.streams || options.consumer || !options.account.is_empty();
        has_details.then(|| self.parts.push(Part::Accounts { after: None }))
    }

    fn add_account(&mut self, view: JetStreamView<'_>, after: Option<&str>) -> Option<()> {
        let (options, details) = (&self.options, &mut self.report.account_details);
        // The offset is ignored if one account is named. A negative limit selects all accounts.
        let offset = if options.account.is_empty() && after.is_none() { options.offset } else { 0 };
        let page = match options.limit {
            ..0 => Pagination::new(0, i32::MAX.into()),
            limit => Pagination::new(offset, limit),
        };
        let account = view.account(names(&options.account, after), page.offset)?;
        details.push(account_detail(account));
        self.work += ENTRY / 8;
        if details.len() < page.limit {
            self.parts.push(Part::Accounts { after: Some(account.name().into()) });
        }
        (options.streams || options.consumer)
            .then(|| self.parts.push(Part::Streams { after: None }))
    }

    fn add_stream(&mut self, view: JetStreamView<'_>, after: Option<&str>) -> Option<()> {
        let (options, account) = (&self.options, self.report.account_details.last_mut()?);
        let found = view.account(names(&account.id, None), 0)?;
        let stream = found.stream(names("", after))?;
        self.parts.push(Part::Streams { after: Some(stream.name().into()) });
        let is_listed = stream.is_running() || !options.stream_leader_only;
        let mut detail = stream_detail(is_listed.then(|| stream.info())??, options.raft);
        let config = detail.config.take_if(|_| !options.config);
        let subjects = config.iter().chain(&detail.config).map(|it| it.subjects.len() as u64);
        self.work += ENTRY * (1 + detail.sources.len() as u64) + SUBJECT * subjects.sum::<u64>();
        account.stream_detail.push(serde_json::to_value(&detail).ok()?);
        let consumers =
            |is_direct| Part::Consumers { stream: detail.name.clone(), is_direct, after: None };
        self.parts.extend((options.consumer && options.direct_consumer).then(|| consumers(true)));
        options.consumer.then(|| self.parts.push(consumers(false)))
    }

    fn add_consumer(
        &mut self,
        view: JetStreamView<'_>,
        (stream, is_direct): (String, bool),
        after: Option<&str>,
    ) -> Option<()> {
        let (options, account) = (&self.options, self.report.account_details.last_mut()?);
        let found = view.account(names(&account.id, None), 0)?.stream(names(&stream, None))?;
        let consumer = found.consumer(after, is_direct)?;
        let mut info = consumer.info();
        info.cluster = found.cluster_info();
        let filters = info.config.as_ref().map_or(0, |config| config.filters().len() as u64);
        self.work += ENTRY + SUBJECT * filters + consumer.info_cost();
        self.parts.push(Part::Consumers { stream, is_direct, after: Some(info.name.clone()) });
        // A consumer that is still counting has no `num_pending` to show.
        if !consumer.is_counted() {
            return None;
        }
        info.config.take_if(|_| !options.config);
        let field = if is_direct { "direct_consumer_detail" } else { "consumer_detail" };
        let detail = account.stream_detail.last_mut()?.as_object_mut()?;
        let group = detail.get("stream_raft_group").filter(|_| !is_direct);
        let group = group.map(|group| json!({"name": info.name, "raft_group": group}));
        let entries = [("consumer_raft_groups", group), (field, serde_json::to_value(info).ok())];
        for (field, entry) in entries.into_iter().filter_map(|(field, it)| Some((field, it?))) {
            detail.entry(field).or_insert(Value::Array(Vec::new())).as_array_mut()?.push(entry);
        }
        Some(())
    }

    /// Checks the next stream of an account, or the only one that the options name.
    fn check_stream(&mut self, view: JetStreamView<'_>, after: Option<&str>) -> Option<()> {
        let JszOptions { account, only_stream, only_consumer, .. } = &self.options;
        let mut fail = |status, kind, description: String| {
            let error = format!("JetStream {description}");
            self.report.health_error = Some((status, HealthzError { kind, error }));
            None
        };
        let Some(found) = view.account(names(account, None), 0) else {
            return fail(404, "ACCOUNT", format!("account {account:?} not found"));
        };
        let stream = found.stream(names(only_stream, after));
        if let Some((stream, fault)) = stream.and_then(|it| Some((it.name(), it.fault()?))) {
            let description = format!("stream '{account} > {stream}' is not current: {fault}");
            return fail(503, "STREAM", description);
        }
        if only_stream.is_empty() {
            self.parts.push(Part::Health { after: Some(stream?.name().into()) });
            return None;
        }
        let place = format!("stream {only_stream:?}");
        match stream.filter(|stream| stream.info().is_some()) {
            None => fail(404, "STREAM", format!("{place} not found on account {account:?}")),
            Some(stream) if only_consumer.is_empty() || stream.has_consumer(only_consumer) => None,
            Some(_) => {
                let consumer = format!("consumer {only_consumer:?}");
                fail(
                    404,
                    "CONSUMER",
                    format!("{consumer} not found for {place} on account {account:?}"),
                )
            }
        }
    }

    fn start_groups(&mut self, cluster: ClusterView<'_>) -> Option<()> {
        let (account, system) =
            (&mut self.options.raftz.as_mut()?.account, cluster.system_account());
        if !account.is_empty() && *account != system {
            self.parts.push(Part::Groups { after: None });
            return None;
        }
        *account = system;
        self.insert_group(cluster.meta_group()?)
    }

    fn add_group(&mut self, view: JetStreamView<'_>, after: Option<&str>) -> Option<()> {
        let account = view.account(names(&self.options.raftz.as_ref()?.account, None), 0)?;
        let stream = account.stream(names("", after))?.name();
        self.parts.push(Part::Groups { after: Some(stream.into()) });
        self.insert_group(view.cluster()?.stream_group(account.name(), stream)?)
    }

    fn insert_group(&mut self, (name, state): (String, impl Serialize)) -> Option<()> {
        self.work += 2 * ENTRY;
        let options =
            self.options.raftz.as_ref().filter(|it| it.group.is_empty() || it.group == name)?;
        let groups = self.report.raft_groups.entry(options.account.clone()).or_default();
        groups.insert(name, serde_json::to_value(state).ok()?).map(drop)
    }
}

fn server_totals(view: JetStreamView<'_>, store_dir: String) -> JetStreamReport {
    let (settings, total) = (view.settings(), view.account_count());
    let (messages, bytes) = view.messages_and_bytes();
    JetStreamReport {
        stats: JetStreamStats {
            accounts: total,
            ha_assets: view.cluster().map_or(0, ClusterView::groups),
            ..totals(view.usage(), view.api_stats())
        },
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
        streams: view.stream_count(),
        consumers: view.consumer_count(),
        messages,
        bytes,
        total,
        meta_cluster: view.cluster().and_then(|it| serde_json::to_value(it.meta_info()).ok()),
        cluster: view.cluster().map(|cluster| cluster_stats(cluster, view.stream_count())),
        ..JetStreamReport::default()
    }
}

fn cluster_stats(cluster: ClusterView<'_>, streams: usize) -> ClusterStats {
    let counts = cluster.replica_counts();
    ClusterStats {
        members: cluster.members(),
        live_members: cluster.live_members(),
        has_meta_leader: cluster.has_meta_leader(),
        is_meta_leader: cluster.is_meta_leader(),
        led_streams: streams - counts.followed,
        followed_streams: counts.followed,
        leaderless_streams: counts.leaderless,
        lagging_streams: counts.faulty - counts.leaderless,
    }
}

fn account_detail(account: AccountView<'_>) -> AccountDetail {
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
        stream_detail: Vec::new(),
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

/// A stream's entry in the report, before its consumers are added.
#[derive(Serialize)]
struct StreamDetail {
    name: String,
    created: Timestamp,
    cluster: ClusterInfo,
    #[serde(skip_serializing_if = "Option::is_none")]
    config: Option<StreamConfig>,
    state: StreamState,
    #[serde(skip_serializing_if = "Option::is_none")]
    mirror: Option<SourceInfo>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    sources: Vec<SourceInfo>,
    #[serde(skip_serializing_if = "String::is_empty")]
    stream_raft_group: String,
}

fn stream_detail(info: StreamInfo, has_group: bool) -> StreamDetail {
    let StreamInfo { config, created, state, mirror, sources, cluster, .. } = info;
    let (name, cluster) = (config.name.clone(), cluster.unwrap_or_default());
    let stream_raft_group = if has_group { cluster.raft_group.clone() } else { String::new() };
    let config = Some(config);
    StreamDetail { name, created, cluster, config, state, mirror, sources, stream_raft_group }
}
