//! The consumers of a stream, and what their progress means for its messages.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::vec::Vec;
use core::mem;

use super::Stream;
use super::sourcing::is_bookmark;
use crate::jetstream::address::ConsumerKey;
use crate::jetstream::api::{
    self, AckPolicy, ApiError, ApiResult, Bounds, ConsumerAction, ConsumerConfig, ConsumerLimits,
    CreateConsumer, DeliverPolicy, Retention, StreamConfig, Timestamp, require,
};
use crate::jetstream::consumer::{Consumer, Home, Life};
use crate::jetstream::context::Context;
use crate::subject;
use crate::types::Level;

const GENERATED_NAME: usize = 8;

impl Stream {
    /// How many consumers it has, beside those that other servers made for themselves.
    pub(in crate::jetstream) fn consumer_count(&self) -> usize {
        self.consumers.values().filter(|consumer| !consumer.config().direct).count()
    }

    /// The same consumers, by name.
    pub(in crate::jetstream) fn listed_consumers(&self) -> Vec<&Consumer> {
        let by_name = self.consumer_keys.values().map(|key| &self.consumers[key]);
        by_name.filter(|consumer| !consumer.config().direct).collect()
    }

    /// The consumers that mirrors and sources made for themselves, which no list shows.
    pub(in crate::jetstream) fn direct_consumers(&self) -> impl Iterator<Item = &Consumer> {
        self.consumers.values().filter(|consumer| consumer.config().direct)
    }

    pub(in crate::jetstream) fn find_consumer(&self, name: &str) -> ApiResult<ConsumerKey> {
        self.consumer_keys.get(name).copied().ok_or(ApiError::CONSUMER_NOT_FOUND)
    }

    pub(in crate::jetstream) fn consumers_mut(&mut self) -> impl Iterator<Item = &mut Consumer> {
        self.consumers.values_mut()
    }

    /// Checks that no consumer goes beyond what the stream's new settings allow.
    pub(in crate::jetstream) fn check_consumers_fit(&self, config: &StreamConfig) -> ApiResult {
        let ConsumerLimits { inactive_threshold, max_ack_pending } = config.consumer_limits;
        let exceeds = |value: i64, limit: i64| limit > 0 && value > limit;
        let violates = |consumer: &&Consumer| {
            exceeds(consumer.config().inactive_threshold.0, inactive_threshold.0)
                || exceeds(consumer.config().max_ack_pending, max_ack_pending)
        };
        let names: Vec<_> = self.consumers.values().filter(violates).map(Consumer::name).collect();
        let why = format_args!("change to limits violates consumers: {}", names.join(", "));
        require(names.is_empty(), ApiError::stream_update(why))
    }

    /// A consumer that is known to be there.
    #[inline]
    pub(in crate::jetstream) fn consumer_mut(&mut self, key: ConsumerKey) -> &mut Consumer {
        self.consumers.get_mut(&key).expect("a consumer's key goes when it does")
    }

    /// Lets a consumer act, if it is still there, and removes the messages that are then done with.
    #[inline]
    pub(in crate::jetstream) fn with_consumer<T>(
        &mut self,
        key: ConsumerKey,
        cx: &mut Context,
        act: impl FnOnce(&mut Consumer, &mut Context) -> T,
    ) -> Option<T> {
        let consumer = self.consumers.get_mut(&key)?;
        let result = act(consumer, cx);
        if self.definition.config.retention == Retention::Limits {
            consumer.released.clear();
        } else {
            let mut released = mem::take(&mut consumer.released);
            released.drain(..).for_each(|seq| self.remove_if_unwanted(seq, cx));
            self.consumer_mut(key).released = released;
        }
        Some(result)
    }

    pub(in crate::jetstream) fn run_consumer(&mut self, key: ConsumerKey, cx: &mut Context) {
        if self.with_consumer(key, cx, Consumer::run) == Some(Life::Abandoned) {
            self.delete_consumer(key, cx);
        }
    }

    /// Creates a consumer, or updates the one that has its name.
    pub(in crate::jetstream) fn put_consumer(
        &mut self,
        request: CreateConsumer,
        cx: &mut Context,
    ) -> ApiResult<ConsumerKey> {
        let CreateConsumer { mut config, action, pedantic, .. } = request;
        let existing = self.find_consumer(&config.name).ok();
        if let Some(key) = existing {
            // Only a request to pause changes that.
            config.pause_until = self.consumers[&key].config().pause_until.map(Timestamp::in_utc);
        }
        let limits = cx.accounts[self.account].limits.clone();
        config.normalize(
            Bounds { server: &cx.settings, account: &limits, stream: self.config() },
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
        let most =
            api::limit(self.config().max_consumers).into_iter().chain(limits.max_consumers).min();
        let most = most.or(cx.settings.default_max_consumers);
        require(
            config.direct
                || config.sourcing
                || most.is_none_or(|most| (self.sharers(None).count() as u64) < most),
            ApiError::TOO_MANY_CONSUMERS,
        )?;
        self.check_work_queue(&config)?;

        let mut name = config.name.clone();
        while name.is_empty() || self.consumer_keys.contains_key(&name) {
            name = cx.random_name(GENERATED_NAME);
        }
        let key = self.new_consumer_key();
        let mut consumer = Consumer::create(self.home(key, cx), name, config, self.config(), cx);
        consumer.attach(cx);
        self.insert_consumer(key, consumer);
        Ok(key)
    }

    pub(in crate::jetstream) fn update_consumer(
        &mut self,
        key: ConsumerKey,
        config: ConsumerConfig,
        cx: &mut Context,
    ) -> ApiResult {
        if self.is_shared_out(&config) {
            self.check_partition(Some(key), &config)?;
        }
        let consumer = self.consumer_mut(key);
        config.check_follows(consumer.config())?;
        let (old, new) = (consumer.config().filters().to_vec(), config.filters().to_vec());
        let first_needed = consumer.first_needed();
        consumer.update(config, cx)?;
        if old != new {
            self.audience.remove(key, &old);
            self.audience.add(key, &new);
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
        if first > first_needed {
            self.drop_interest(first_needed, cx);
        }
        Ok(first)
    }

    pub(in crate::jetstream) fn delete_consumer(&mut self, key: ConsumerKey, cx: &mut Context) {
        if let Some(consumer) = self.consumers.remove(&key) {
            self.consumer_keys.remove(consumer.name());
            self.audience.remove(key, consumer.config().filters());
            let first_needed = consumer.first_needed();
            consumer.delete(cx);
            self.drop_interest(first_needed, cx);
        }
    }

    /// Takes up the saved consumers. Those of `earlier` keep their keys, for the acks that are on
    /// their way, and go on as they were if they are in memory alone.
    pub(super) fn restore_consumers(&mut self, earlier: Option<Self>, cx: &mut Context) {
        let mut keys = BTreeMap::new();
        for (key, consumer) in earlier.into_iter().flat_map(|stream| stream.consumers) {
            self.last_consumer_key = key;
            match consumer.saved() {
                Some(id) => drop(keys.insert(id, key)),
                None => self.insert_consumer(key, consumer),
            }
        }
        for (id, saved) in cx.store.consumers(self.id).filter(|(_, saved)| !is_bookmark(saved)) {
            let key = keys.get(&id).copied().unwrap_or_else(|| self.new_consumer_key());
            match Consumer::restore(self.home(key, cx), id, saved, cx) {
                Ok(consumer) => self.insert_consumer(key, consumer),
                Err(error) => {
                    let line = format!(
                        "A consumer of {:?} could not be read: {error}",
                        self.config().name
                    );
                    cx.post.log(Level::Error, line);
                }
            }
        }
        self.consumers.values_mut().for_each(|consumer| consumer.fit_to_stream(cx));
    }

    fn new_consumer_key(&mut self) -> ConsumerKey {
        let mut key = self.last_consumer_key.next();
        while self.consumers.contains_key(&key) {
            key = key.next();
        }
        self.last_consumer_key = key;
        key
    }

    fn home(&self, key: ConsumerKey, cx: &Context) -> Home {
        let first_time = cx.store.index(self.id).state().first_time;
        let was_restored = first_time.is_some_and(|first| first < self.definition.created.date());
        Home {
            has_copied_times: was_restored || self.config().mirror.is_some(),
            account: self.account,
            stream: self.id,
            stream_name: self.config().name.clone(),
            stream_key: self.key,
            key,
        }
    }

    fn insert_consumer(&mut self, key: ConsumerKey, consumer: Consumer) {
        self.audience.add(key, consumer.config().filters());
        self.consumer_keys.insert(consumer.name().into(), key);
        self.consumers.insert(key, consumer);
    }

    /// Follows a consumer's giving up messages from `from` on. A work queue keeps them for another.
    fn drop_interest(&mut self, from: u64, cx: &mut Context) {
        if self.config().retention == Retention::Interest {
            self.remove_unwanted(from, cx);
        }
    }

    /// The settings of the consumers that clients made, leaving out `except`.
    fn sharers(&self, except: Option<ConsumerKey>) -> impl Iterator<Item = &ConsumerConfig> {
        let others = self.consumers.iter().filter(move |(key, _)| Some(**key) != except);
        others
            .map(|(_, consumer)| consumer.config())
            .filter(|config| !config.direct && !config.sourcing)
    }

    /// Whether such a consumer must have its messages to itself.
    fn is_shared_out(&self, config: &ConsumerConfig) -> bool {
        self.config().retention == Retention::Workqueue && !config.direct && !config.sourcing
    }

    fn check_work_queue(&self, config: &ConsumerConfig) -> ApiResult {
        if !self.is_shared_out(config) {
            return Ok(());
        }
        let acks_each = matches!(config.ack_policy, AckPolicy::Explicit | AckPolicy::FlowControl);
        require(acks_each, ApiError::QUEUE_NEEDS_EXPLICIT_ACKS)?;
        require(config.deliver_policy == DeliverPolicy::All, ApiError::QUEUE_NEEDS_DELIVER_ALL)?;
        require(
            !config.filters().is_empty() || self.sharers(None).next().is_none(),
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
        require(!self.sharers(own).any(collides), ApiError::QUEUE_FILTERS_OVERLAP)
    }
}
