//! Read-only views of JetStream's state, for monitoring.

use alloc::string::String;
use core::ops::Bound;

use super::account::Account;
use super::api::{self, ApiStats, ClusterInfo, ConsumerInfo, Storage, StreamInfo, Usage};
use super::cluster::{ClusterView, ReplicaFault};
use super::consumer::Consumer;
use super::context::Context;
use super::machine::JetStream;
use super::replication::{Assignment, GroupId};
use super::stream::{Stream, stored_consumers, stored_info};
use crate::config::{self, ReportedLimits};
use crate::types::AccountId;

/// The names between two bounds.
pub(crate) type NameRange<'a> = (Bound<&'a str>, Bound<&'a str>);

impl JetStream {
    pub(crate) fn view(&self) -> JetStreamView<'_> {
        JetStreamView(self)
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct JetStreamView<'a>(&'a JetStream);

impl<'a> JetStreamView<'a> {
    pub(crate) fn settings(self) -> &'a config::JetStream {
        &self.0.cx.settings
    }

    /// The server's limit on the total size of all streams with this storage type.
    pub(crate) fn max_bytes(self, storage: Storage) -> u64 {
        self.0.cx.max_bytes(storage)
    }

    pub(crate) fn usage(self) -> Usage {
        self.0.cx.accounts.total.into()
    }

    pub(crate) fn api_stats(self) -> ApiStats {
        self.0.cx.accounts.api
    }

    /// The number of accounts that have JetStream enabled.
    pub(crate) fn account_count(self) -> usize {
        self.0.cx.accounts.enabled.len()
    }

    pub(crate) fn cluster(self) -> Option<ClusterView<'a>> {
        self.0.cluster.as_deref().map(|cluster| ClusterView { cluster, cx: &self.0.cx })
    }

    /// The number of streams that run here, or that have a replica here.
    pub(crate) fn stream_count(self) -> usize {
        self.0.streams.len() + self.cluster().map_or(0, |it| it.replica_counts().followed)
    }

    /// The numbers of the streams that run here, and of their consumers.
    pub(crate) fn led_counts(self) -> (usize, usize) {
        let accounts = self.0.cx.accounts.enabled.values();
        (self.0.streams.len(), accounts.map(|account| account.usage().sum().consumers).sum())
    }

    /// The number of consumers, not counting direct ones.
    pub(crate) fn consumer_count(self) -> usize {
        self.0.cx.accounts.total.sum().consumers
    }

    /// The number of stored messages, and their size in bytes.
    pub(crate) fn messages_and_bytes(self) -> (u64, u64) {
        let total = self.0.cx.accounts.total.sum();
        (total.messages, total.used)
    }

    /// The account that comes after `skipped` others among those with `names`.
    pub(crate) fn account(self, names: NameRange<'_>, skipped: usize) -> Option<AccountView<'a>> {
        let Self(jetstream) = self;
        let (_, &id) = jetstream.cx.accounts.by_name.range::<str, _>(names).nth(skipped)?;
        Some(AccountView { jetstream, id, account: &jetstream.cx.accounts[id] })
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct AccountView<'a> {
    jetstream: &'a JetStream,
    id: AccountId,
    account: &'a Account,
}

impl<'a> AccountView<'a> {
    pub(crate) fn name(self) -> &'a str {
        &self.account.name
    }

    /// The account's display name, read from the router.
    pub(crate) fn name_tag(self) -> String {
        self.jetstream.cx.router.read(|router| router.account_state(self.id).config.tag().into())
    }

    pub(crate) fn usage(self) -> Usage {
        let followed = self.jetstream.cluster.as_ref().map(|it| it.followed_usage(self.name()));
        self.account.usage().plus(followed.unwrap_or_default()).into()
    }

    pub(crate) fn api_stats(self) -> ApiStats {
        self.account.api
    }

    pub(crate) fn limits(self) -> ReportedLimits {
        api::reported_limits(&self.account.limits)
    }

    /// The first stream among those with `names`. One whose creation has been undone is left out.
    /// In a cluster, the stream may be on other members only.
    pub(crate) fn stream(self, names: NameRange<'_>) -> Option<StreamView<'a>> {
        let jetstream @ JetStream { cx, streams, keys, cluster, .. } = self.jetstream;
        let Some(cluster) = cluster.as_ref().filter(|cluster| !cluster.is_adopting()) else {
            let mut all =
                self.account.streams.range::<str, _>(names).map(|(_, key)| &*streams[key]);
            let stream = all.find(|it| cx.store.meta(it.id()).is_some())?;
            return Some(StreamView { jetstream, source: StreamSource::Running(stream) });
        };
        let (_, &id) = cluster.meta.account(self.name())?.by_name.range::<str, _>(names).next()?;
        let source = match cluster.copy_of(id, cx).and_then(|it| streams.get(keys.get(&it)?)) {
            Some(stream) => StreamSource::Running(stream),
            None => StreamSource::Assigned(id, cluster.meta.get(id)?),
        };
        Some(StreamView { jetstream, source })
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct StreamView<'a> {
    jetstream: &'a JetStream,
    source: StreamSource<'a>,
}

#[derive(Debug, Clone, Copy)]
enum StreamSource<'a> {
    Running(&'a Stream),
    /// A stream of the cluster that does not run here.
    Assigned(GroupId, &'a Assignment),
}

impl<'a> StreamView<'a> {
    pub(crate) fn name(self) -> &'a str {
        match self.source {
            StreamSource::Running(stream) => &stream.config().name,
            StreamSource::Assigned(_, assignment) => &assignment.config.name,
        }
    }

    /// Whether this server leads the stream, or has its only copy.
    pub(crate) fn is_running(self) -> bool {
        matches!(self.source, StreamSource::Running(_))
    }

    /// The stream as this server has it. `None` if it has no copy.
    pub(crate) fn info(self) -> Option<StreamInfo> {
        let JetStream { cx, cluster, .. } = self.jetstream;
        let info = match self.source {
            StreamSource::Running(stream) => stream.info(cx),
            StreamSource::Assigned(id, Assignment { config, created, .. }) => {
                let cluster = cluster.as_ref()?;
                let mut info = stored_info(Some(cluster.copy_of(id, cx)?), (config, *created), cx);
                info.state.consumer_count = cluster.followed_consumers(id);
                info
            }
        };
        let standalone = || ClusterInfo::standalone(&cx.server_name);
        Some(StreamInfo { cluster: self.cluster_info().or_else(|| Some(standalone())), ..info })
    }

    /// The stream's servers. `None` outside a cluster.
    pub(crate) fn cluster_info(self) -> Option<ClusterInfo> {
        self.jetstream.cluster.as_ref()?.stream_info(self.group_id()?, &self.jetstream.cx)
    }

    pub(crate) fn fault(self) -> Option<ReplicaFault> {
        self.jetstream.cluster.as_ref()?.replica_fault(self.group_id()?, &self.jetstream.cx)
    }

    /// Whether the stream has a listed consumer with this name, as far as this server knows.
    pub(crate) fn has_consumer(self, name: &str) -> bool {
        let JetStream { cx, cluster, .. } = self.jetstream;
        match self.source {
            StreamSource::Running(stream) => stream.directory().listed().contains_key(name),
            StreamSource::Assigned(id, _) => {
                let copy = cluster.as_ref().and_then(|cluster| cluster.copy_of(id, cx));
                copy.is_some_and(|copy| stored_consumers(copy, cx).any(|it| it == name))
            }
        }
    }

    /// The first consumer after `after`, of the direct ones or of the others. Consumers run only
    /// where their stream does.
    pub(crate) fn consumer(self, after: Option<&str>, is_direct: bool) -> Option<ConsumerView<'a>> {
        let StreamSource::Running(stream) = self.source else { return None };
        let by_name =
            if is_direct { stream.directory().direct() } else { stream.directory().listed() };
        let names = (after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
        let (_, &key) = by_name.range::<str, _>(names).next()?;
        Some(ConsumerView { consumer: stream.consumer(key), cx: &self.jetstream.cx })
    }

    fn group_id(self) -> Option<GroupId> {
        match self.source {
            StreamSource::Running(stream) => self.jetstream.cluster.as_ref()?.group_id(stream.id()),
            StreamSource::Assigned(id, _) => Some(id),
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct ConsumerView<'a> {
    consumer: &'a Consumer,
    cx: &'a Context,
}

impl ConsumerView<'_> {
    pub(crate) fn info(self) -> ConsumerInfo {
        self.consumer.info(self.cx)
    }

    /// False while the consumer is still counting the messages for its `num_pending`.
    pub(crate) fn is_counted(self) -> bool {
        self.consumer.is_counted()
    }

    /// The work of [`info`](Self::info) that grows with the consumer's state, in units of 50 ns.
    pub(crate) fn info_cost(self) -> u64 {
        self.consumer.info_cost()
    }
}
