//! Read-only views of JetStream's state, for monitoring.

use alloc::string::String;
use core::ops::Bound;

use super::account::Account;
use super::api::{self, ApiStats, ConsumerInfo, Storage, StreamInfo, Usage};
use super::consumer::Consumer;
use super::context::Context;
use super::machine::JetStream;
use super::stream::Stream;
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

    /// The number of running streams.
    pub(crate) fn stream_count(self) -> usize {
        self.0.streams.len()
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
        self.account.usage.into()
    }

    pub(crate) fn api_stats(self) -> ApiStats {
        self.account.api
    }

    pub(crate) fn limits(self) -> ReportedLimits {
        api::reported_limits(&self.account.limits)
    }

    /// The first stream among those with `names`. One whose creation has been undone is left out.
    pub(crate) fn stream(self, names: NameRange<'_>) -> Option<StreamView<'a>> {
        let JetStream { cx, streams, .. } = self.jetstream;
        let mut found = self.account.streams.range::<str, _>(names).map(|(_, key)| &*streams[key]);
        Some(StreamView { stream: found.find(|it| cx.store.meta(it.id()).is_some())?, cx })
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct StreamView<'a> {
    stream: &'a Stream,
    cx: &'a Context,
}

impl<'a> StreamView<'a> {
    pub(crate) fn info(self) -> StreamInfo {
        self.stream.info(self.cx)
    }

    /// The name of the stream's leader, which is always this server.
    pub(crate) fn leader(self) -> &'a str {
        &self.cx.server_name
    }

    /// The first consumer among those with `names`, of the direct ones or of the others.
    pub(crate) fn consumer(
        self,
        names: NameRange<'_>,
        is_direct: bool,
    ) -> Option<ConsumerView<'a>> {
        let directory = self.stream.directory();
        let by_name = if is_direct { directory.direct() } else { directory.listed() };
        let (_, &key) = by_name.range::<str, _>(names).next()?;
        Some(ConsumerView { consumer: self.stream.consumer(key), cx: self.cx })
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
