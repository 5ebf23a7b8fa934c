//! Checks of a config against a stream's existing consumers.

use alloc::string::String;
use alloc::vec::Vec;

use super::Stream;
use super::consumer_directory::is_client;
use crate::jetstream::api::{
    AckPolicy, ApiError, ApiResult, ConsumerConfig, ConsumerLimits, DeliverPolicy, Retention,
    StreamConfig, require,
};
use crate::jetstream::budget;
use crate::jetstream::consumer::Consumer;
use crate::jetstream::context::Context;
use crate::jetstream::keys::ConsumerKey;

impl Stream {
    /// Checks that no consumer exceeds the `consumer_limits` of the stream's new config.
    pub(in crate::jetstream) fn check_consumers_fit(
        &self,
        config: &StreamConfig,
        cx: &mut Context,
    ) -> ApiResult {
        if config.consumer_limits == self.config().consumer_limits {
            return Ok(());
        }
        cx.spend(budget::NOTIFICATION * self.consumers.len() as u64);
        let ConsumerLimits { inactive_threshold, max_ack_pending } = config.consumer_limits;
        let exceeds = |value: i64, limit: i64| limit > 0 && value > limit;
        let violates = |consumer: &&Consumer| {
            exceeds(consumer.config().inactive_threshold.0, inactive_threshold.0)
                || exceeds(consumer.config().max_ack_pending, max_ack_pending)
        };
        let names: Vec<_> = self.consumers.values().filter(violates).map(Consumer::name).collect();
        let reason = format_args!("change to limits violates consumers: {}", names.join(", "));
        require(names.is_empty(), ApiError::stream_update(reason))
    }

    /// Checks that a new consumer with `config` is allowed, if the stream is a work queue.
    pub(super) fn check_work_queue(&self, config: &ConsumerConfig, cx: &mut Context) -> ApiResult {
        if !self.must_be_exclusive(config) {
            return Ok(());
        }
        let acks_each = matches!(config.ack_policy, AckPolicy::Explicit | AckPolicy::FlowControl);
        require(acks_each, ApiError::QUEUE_NEEDS_EXPLICIT_ACKS)?;
        require(config.deliver_policy == DeliverPolicy::All, ApiError::QUEUE_NEEDS_DELIVER_ALL)?;
        require(
            !config.filters().is_empty() || self.directory.client_count() == 0,
            ApiError::QUEUE_NEEDS_FILTERS,
        )?;
        self.check_partition(None, config, cx)
    }

    /// Checks that no two consumers of a work queue would get the same message, if the consumer
    /// `own` had `config`.
    pub(super) fn check_partition(
        &self,
        own: Option<ConsumerKey>,
        config: &ConsumerConfig,
        cx: &mut Context,
    ) -> ApiResult {
        if !self.must_be_exclusive(config) {
            return Ok(());
        }
        let has_other = |keys: &[ConsumerKey]| {
            keys.iter().any(|&key| Some(key) != own && is_client(self.consumer(key).config()))
        };
        require(!has_other(self.consumer_index.unfiltered()), ApiError::QUEUE_FILTERS_OVERLAP)?;
        let everything = config.filters().is_empty().then_some(">");
        for filter in config.filters().iter().map(String::as_str).chain(everything) {
            let (collides, steps) = self.consumer_index.any_overlapping(filter, has_other);
            cx.spend(budget::SEARCH_STEP * steps as u64);
            require(!collides, ApiError::QUEUE_FILTERS_OVERLAP)?;
        }
        Ok(())
    }

    fn must_be_exclusive(&self, config: &ConsumerConfig) -> bool {
        self.config().retention == Retention::Workqueue && is_client(config)
    }
}
