//! Creates, updates and deletes a stream's consumers, and applies interest and work queue
//! retention.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::format;
use alloc::vec::Vec;
use core::mem;

use super::Stream;
use super::sourcing::is_saved_position;
use super::tasks::Task;
use crate::jetstream::api::{
    self, AckPolicy, ApiError, ApiResult, ConsumerAction, ConsumerConfig, ConsumerLimits,
    CreateConsumer, DeliverPolicy, ParentLimits, Retention, StreamConfig, Timestamp, require,
};
use crate::jetstream::consumer::{Activity, Consumer, ConsumerLocation, Start};
use crate::jetstream::context::Context;
use crate::jetstream::held_output::Scope;
use crate::jetstream::keys::{AssetKey, ConsumerKey};
use crate::subject;
use crate::types::{Level, Time};

const GENERATED_NAME_LENGTH: usize = 8;

impl Stream {
    /// The number of consumers, not counting direct ones.
    pub(in crate::jetstream) fn consumer_count(&self) -> usize {
        self.consumers.values().filter(|consumer| !consumer.config().direct).count()
    }

    /// The consumers that are not direct, ordered by name.
    pub(in crate::jetstream) fn listed_consumers(&self) -> Vec<&Consumer> {
        let by_name = self.consumer_keys.values().map(|key| &self.consumers[key]);
        by_name.filter(|consumer| !consumer.config().direct).collect()
    }

    /// The direct consumers, which mirrors and sources create and the API does not list.
    pub(in crate::jetstream) fn direct_consumers(&self) -> impl Iterator<Item = &Consumer> {
        self.consumers.values().filter(|consumer| consumer.config().direct)
    }

    pub(in crate::jetstream) fn find_consumer(&self, name: &str) -> ApiResult<ConsumerKey> {
        self.consumer_keys.get(name).copied().ok_or(ApiError::CONSUMER_NOT_FOUND)
    }

    pub(in crate::jetstream) fn consumers_mut(&mut self) -> impl Iterator<Item = &mut Consumer> {
        self.consumers.values_mut()
    }

    /// Checks that no consumer exceeds the `consumer_limits` of the stream's new config.
    pub(in crate::jetstream) fn check_consumers_fit(&self, config: &StreamConfig) -> ApiResult {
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

    /// The consumer with `key`, which must exist.
    #[inline]
    pub(in crate::jetstream) fn consumer_mut(&mut self, key: ConsumerKey) -> &mut Consumer {
        self.consumers.get_mut(&key).expect("the key is that of an existing consumer")
    }

    /// Calls `action` on a consumer, if it still exists. Then, unless retention is `limits`,
    /// removes the messages that no consumer needs any more.
    #[inline]
    pub(in crate::jetstream) fn with_consumer<T>(
        &mut self,
        key: ConsumerKey,
        cx: &mut Context,
        action: impl FnOnce(&mut Consumer, &mut Context) -> T,
    ) -> Option<T> {
        let consumer = self.consumers.get_mut(&key)?;
        let result = action(consumer, cx);
        if self.definition.config.retention == Retention::Limits {
            consumer.released.clear();
        } else {
            let mut released = mem::take(&mut consumer.released);
            released.drain(..).for_each(|seq| self.remove_if_unneeded(seq, cx));
            self.consumer_mut(key).released = released;
        }
        Some(result)
    }

    pub(in crate::jetstream) fn run_consumer(&mut self, key: ConsumerKey, cx: &mut Context) {
        cx.output.begin(Scope::Stream(self.id));
        let activity = self.with_consumer(key, cx, Consumer::run);
        cx.output.attribute_to(AssetKey(self.key, Some(key)));
        if activity == Some(Activity::Inactive) {
            self.delete_consumer(key, cx);
        }
    }

    /// Pauses a consumer's deliveries until `time`.
    pub(in crate::jetstream) fn delay_consumer(&mut self, key: ConsumerKey, time: Time) {
        self.consumers.get_mut(&key).into_iter().for_each(|consumer| consumer.delay_until(time));
    }

    /// Creates a consumer, or updates the existing one with the same name.
    pub(in crate::jetstream) fn put_consumer(
        &mut self,
        request: CreateConsumer,
        cx: &mut Context,
    ) -> ApiResult<ConsumerKey> {
        self.put_consumer_at(request, None, cx)
    }

    /// Like [`put_consumer`](Self::put_consumer). A new consumer starts at the sequence `start` if that is given,
    /// whatever its deliver policy.
    pub(super) fn put_consumer_at(
        &mut self,
        request: CreateConsumer,
        start: Option<u64>,
        cx: &mut Context,
    ) -> ApiResult<ConsumerKey> {
        let CreateConsumer { mut config, action, pedantic, .. } = request;
        let existing = self.find_consumer(&config.name).ok();
        if let Some(key) = existing {
            // Only a pause request changes `pause_until`.
            config.pause_until = self.consumers[&key].config().pause_until.map(Timestamp::in_utc);
        }
        let limits = cx.accounts[self.account].limits.clone();
        config.normalize(
            ParentLimits { server: &cx.settings, account: &limits, stream: self.config() },
            pedantic,
        )?;
        let target = &config.deliver_subject;
        require(
            !config.is_push()
                || existing
                    .is_some_and(|key| self.consumers[&key].config().deliver_subject == *target)
                || cx.may_deliver(target.as_bytes(), config.queue()),
            ApiError::consumer_create(format_args!("no permission to deliver to {target:?}")),
        )?;
        if let Some(key) = existing {
            let is_same = config == *self.consumers[&key].config();
            require(is_same || action != ConsumerAction::Create, ApiError::CONSUMER_EXISTS)?;
            return self.update_consumer(key, config, cx).map(|()| key);
        }
        require(action != ConsumerAction::Update, ApiError::CONSUMER_DOES_NOT_EXIST)?;
        let max =
            api::limit(self.config().max_consumers).into_iter().chain(limits.max_consumers).min();
        let max = max.or(cx.settings.default_max_consumers);
        require(
            config.direct
                || config.sourcing
                || max.is_none_or(|max| (self.client_consumers(None).count() as u64) < max),
            ApiError::TOO_MANY_CONSUMERS,
        )?;
        self.check_work_queue(&config)?;
        let start = Start::find(start, &config, (self.id, self.config()), &mut cx.store)?;

        let mut name = config.name.clone();
        while name.is_empty() || self.consumer_keys.contains_key(&name) {
            name = cx.random_name(GENERATED_NAME_LENGTH);
        }
        let key = self.new_consumer_key();
        let mut consumer =
            Consumer::create(self.location(key, cx), name, (config, start), self.config(), cx);
        consumer.attach(cx);
        self.insert_consumer(key, consumer);
        self.add_task(Task::Count(key), cx);
        Ok(key)
    }

    pub(in crate::jetstream) fn update_consumer(
        &mut self,
        key: ConsumerKey,
        config: ConsumerConfig,
        cx: &mut Context,
    ) -> ApiResult {
        if self.must_be_exclusive(&config) {
            self.check_partition(Some(key), &config)?;
        }
        let consumer = self.consumer_mut(key);
        config.check_update(consumer.config())?;
        let (old, new) = (consumer.config().filters().to_vec(), config.filters().to_vec());
        let first_needed = consumer.first_needed();
        consumer.update(config, cx)?;
        if old != new {
            self.consumer_index.remove(key, &old);
            self.consumer_index.add(key, &new);
            self.add_task(Task::Count(key), cx);
            self.drop_interest(first_needed, cx);
        }
        Ok(())
    }

    pub(in crate::jetstream) fn reset_consumer(
        &mut self,
        key: ConsumerKey,
        seq: u64,
        cx: &mut Context,
    ) -> ApiResult<u64> {
        let consumer = self.consumer_mut(key);
        let first_needed = consumer.first_needed();
        let first = consumer.reset(seq, cx)?;
        self.add_task(Task::Count(key), cx);
        if first > first_needed {
            self.drop_interest(first_needed, cx);
        }
        Ok(first)
    }

    pub(in crate::jetstream) fn delete_consumer(&mut self, key: ConsumerKey, cx: &mut Context) {
        if let Some(consumer) = self.consumers.remove(&key) {
            self.consumer_keys.remove(consumer.name());
            self.consumer_index.remove(key, consumer.config().filters());
            let first_needed = consumer.first_needed();
            consumer.delete(cx);
            self.drop_interest(first_needed, cx);
        }
    }

    /// Loads the stored consumers. `earlier` is the stream from before a failed commit: its
    /// consumers keep their keys, for acks in flight, and its in-memory consumers are kept as they
    /// are.
    pub(super) fn restore_consumers(&mut self, earlier: Option<Box<Self>>, cx: &mut Context) {
        let mut keys = BTreeMap::new();
        self.last_consumer_key =
            earlier.as_ref().map(|it| it.last_consumer_key).unwrap_or_default();
        for (key, consumer) in earlier.into_iter().flat_map(|stream| stream.consumers) {
            match consumer.saved() {
                Some(id) => drop(keys.insert(id, key)),
                None => self.insert_consumer(key, consumer),
            }
        }
        for (id, saved) in
            cx.store.consumers(self.id).filter(|(_, saved)| !is_saved_position(saved))
        {
            let key = keys.get(&id).copied().unwrap_or_else(|| self.new_consumer_key());
            match Consumer::restore(self.location(key, cx), id, saved, cx) {
                Ok(consumer) => self.insert_consumer(key, consumer),
                Err(error) => {
                    let line = format!(
                        "A consumer of {:?} could not be read: {error}",
                        self.config().name
                    );
                    cx.output.log(Level::Error, line);
                }
            }
        }
        for (&key, consumer) in &mut self.consumers {
            consumer.fit_to_stream(cx);
            self.tasks.push_back(Task::Reconcile(key, 0));
        }
    }

    fn new_consumer_key(&mut self) -> ConsumerKey {
        let mut key = self.last_consumer_key.next();
        while self.consumers.contains_key(&key) {
            key = key.next();
        }
        self.last_consumer_key = key;
        key
    }

    fn location(&self, key: ConsumerKey, cx: &Context) -> ConsumerLocation {
        let first_time = cx.store.index(self.id).state().first_time;
        let was_restored = first_time.is_some_and(|first| first < self.definition.created.date());
        ConsumerLocation {
            has_copied_times: was_restored || self.config().mirror.is_some(),
            account: self.account,
            stream: self.id,
            stream_name: self.config().name.clone(),
            stream_key: self.key,
            key,
        }
    }

    fn insert_consumer(&mut self, key: ConsumerKey, consumer: Consumer) {
        self.consumer_index.add(key, consumer.config().filters());
        self.consumer_keys.insert(consumer.name().into(), key);
        self.consumers.insert(key, consumer);
    }

    /// Applies interest retention after a consumer has stopped needing the messages from `from` on.
    /// A work queue keeps them for another consumer.
    fn drop_interest(&mut self, from: u64, cx: &mut Context) {
        if self.config().retention == Retention::Interest {
            self.remove_unneeded(from, cx);
        }
    }

    /// The configs of the consumers that are neither direct nor sourcing, without `except`.
    fn client_consumers(
        &self,
        except: Option<ConsumerKey>,
    ) -> impl Iterator<Item = &ConsumerConfig> {
        let others = self.consumers.iter().filter(move |(key, _)| Some(**key) != except);
        others
            .map(|(_, consumer)| consumer.config())
            .filter(|config| !config.direct && !config.sourcing)
    }

    /// Whether the filters of a consumer with `config` must not overlap those of other consumers,
    /// as in a work queue.
    fn must_be_exclusive(&self, config: &ConsumerConfig) -> bool {
        self.config().retention == Retention::Workqueue && !config.direct && !config.sourcing
    }

    fn check_work_queue(&self, config: &ConsumerConfig) -> ApiResult {
        if !self.must_be_exclusive(config) {
            return Ok(());
        }
        let acks_each = matches!(config.ack_policy, AckPolicy::Explicit | AckPolicy::FlowControl);
        require(acks_each, ApiError::QUEUE_NEEDS_EXPLICIT_ACKS)?;
        require(config.deliver_policy == DeliverPolicy::All, ApiError::QUEUE_NEEDS_DELIVER_ALL)?;
        require(
            !config.filters().is_empty() || self.client_consumers(None).next().is_none(),
            ApiError::QUEUE_NEEDS_FILTERS,
        )?;
        self.check_partition(None, config)
    }

    fn check_partition(&self, own: Option<ConsumerKey>, config: &ConsumerConfig) -> ApiResult {
        let collides = |other: &ConsumerConfig| match (config.filters(), other.filters()) {
            ([], _) | (_, []) => true,
            (ours, theirs) => ours.iter().any(|one| {
                theirs.iter().any(|other| subject::overlaps(one.as_bytes(), other.as_bytes()))
            }),
        };
        require(!self.client_consumers(own).any(collides), ApiError::QUEUE_FILTERS_OVERLAP)
    }
}
