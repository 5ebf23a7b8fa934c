//! Read-only views of JetStream's state, for monitoring.

use alloc::string::String;

use super::account::Account;
use super::api::{self, ApiStats, ConsumerInfo, Storage, StreamInfo, Usage};
use super::context::Context;
use super::machine::JetStream;
use super::stream::Stream;
use crate::config::{self, ReportedLimits};
use crate::types::AccountId;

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

    /// The accounts that have JetStream enabled, ordered by id.
    pub(crate) fn accounts(self) -> impl ExactSizeIterator<Item = AccountView<'a>> {
        let Self(jetstream) = self;
        let enabled = jetstream.cx.accounts.enabled.iter();
        enabled.map(move |(&id, account)| AccountView { jetstream, id, account })
    }

    /// The running streams of all accounts.
    pub(crate) fn streams(self) -> impl ExactSizeIterator<Item = StreamView<'a>> {
        self.0.streams.values().map(move |stream| StreamView { stream, cx: &self.0.cx })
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

    /// The account's streams, ordered by name.
    pub(crate) fn streams(self) -> impl Iterator<Item = StreamView<'a>> {
        let cx = &self.jetstream.cx;
        self.jetstream.streams_of(self.id).map(move |stream| StreamView { stream, cx })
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

    /// The number of stored messages, and their size in bytes.
    pub(crate) fn messages_and_bytes(self) -> (u64, u64) {
        let state = self.cx.store.index(self.stream.id()).state();
        (state.messages, state.bytes)
    }

    /// The number of consumers, not counting direct ones.
    pub(crate) fn consumer_count(self) -> usize {
        self.stream.consumer_count()
    }

    /// The consumers that are not direct, ordered by name. One that is still counting its messages
    /// is left out.
    pub(crate) fn consumers(self) -> impl Iterator<Item = ConsumerInfo> {
        self.stream
            .listed_consumers()
            .into_iter()
            .filter(|it| it.is_counted())
            .map(move |consumer| consumer.info(self.cx))
    }

    pub(crate) fn direct_consumers(self) -> impl Iterator<Item = ConsumerInfo> {
        self.stream
            .direct_consumers()
            .filter(|it| it.is_counted())
            .map(move |consumer| consumer.info(self.cx))
    }
}
