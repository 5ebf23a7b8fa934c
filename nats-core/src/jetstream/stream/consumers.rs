//! Creates, updates, runs and deletes a stream's consumers.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::format;
use core::mem;

use super::Stream;
use super::consumer_directory::{ConsumerDirectory, is_client};
use super::sourcing::is_saved_position;
use super::tasks::Task;
use crate::jetstream::api::{
    self, ApiError, ApiResult, ConsumerAction, ConsumerConfig, CreateConsumer, ParentLimits,
    Retention, Retry, Timestamp, require,
};
use crate::jetstream::budget;
use crate::jetstream::consumer::{Activity, Consumer, ConsumerLocation, Start};
use crate::jetstream::context::Context;
use crate::jetstream::held_output::Scope;
use crate::jetstream::keys::{AssetKey, ConsumerKey};
use crate::types::{Level, Time};

const GENERATED_NAME_LENGTH: usize = 8;

impl Stream {
    pub(in crate::jetstream) fn directory(&self) -> &ConsumerDirectory {
        &self.directory
    }

    pub(in crate::jetstream) fn find_consumer(&self, name: &str) -> ApiResult<ConsumerKey> {
        self.directory.find(name).ok_or(ApiError::CONSUMER_NOT_FOUND)
    }

    pub(in crate::jetstream) fn consumers_mut(&mut self) -> impl Iterator<Item = &mut Consumer> {
        self.consumers.values_mut()
    }

    /// The consumer with `key`, which must exist.
    pub(in crate::jetstream) fn consumer(&self, key: ConsumerKey) -> &Consumer {
        &self.consumers[&key]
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

    /// Like [`put_consumer`](Self::put_consumer). A new consumer starts at the sequence `start` if
    /// that is given, whatever its deliver policy.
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
        let limits = cx.accounts[self.account].limits_for(self.config().num_replicas)?.clone();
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
            !is_client(&config)
                || max.is_none_or(|max| (self.directory.client_count() as u64) < max),
            ApiError::TOO_MANY_CONSUMERS,
        )?;
        self.check_work_queue(&config, cx)?;
        let start = Start::find(start, &config, (self.id, self.config()), &mut cx.store)?;

        let mut name = config.name.clone();
        while name.is_empty() || self.directory.find(&name).is_some() {
            name = cx.random_name(GENERATED_NAME_LENGTH);
        }
        let key = self.new_consumer_key();
        let mut consumer =
            Consumer::create(self.location(key, cx), name, (config, start), self.config(), cx);
        consumer.attach(cx);
        self.insert_consumer(key, consumer);
        self.update_usage(cx);
        self.add_task(Task::Count(key), cx);
        Ok(key)
    }

    pub(in crate::jetstream) fn update_consumer(
        &mut self,
        key: ConsumerKey,
        config: ConsumerConfig,
        cx: &mut Context,
    ) -> ApiResult {
        self.check_partition(Some(key), &config, cx)?;
        let consumer = self.consumer_mut(key);
        config.check_update(consumer.config())?;
        let (old, new) = (consumer.config().filters().to_vec(), config.filters().to_vec());
        let first_needed = consumer.first_needed();
        if let Some(deadline) = consumer.update(config, cx)? {
            self.add_task(Task::Reschedule(key, deadline, 0), cx);
        }
        if old != new {
            self.consumer_index.remove(key, &old);
            self.consumer_index.add(key, &new);
            self.add_task(Task::Count(key), cx);
            self.drop_interest(&old, first_needed, cx);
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
            let filters = self.consumer(key).config().filters().to_vec();
            self.drop_interest(&filters, first_needed, cx);
        }
        Ok(first)
    }

    pub(in crate::jetstream) fn delete_consumer(&mut self, key: ConsumerKey, cx: &mut Context) {
        if let Some(consumer) = self.consumers.remove(&key) {
            let (filters, first_needed) =
                (consumer.config().filters().to_vec(), consumer.first_needed());
            self.directory.remove(consumer.name(), consumer.config());
            self.consumer_index.remove(key, &filters);
            consumer.delete(cx);
            self.update_usage(cx);
            self.drop_interest(&filters, first_needed, cx);
        }
    }

    /// Loads the stored consumers. `earlier` is the stream from before a failed commit: its
    /// consumers keep their keys, for acks in flight, and its in-memory consumers are kept as they
    /// are.
    pub(super) fn restore_consumers(&mut self, earlier: Option<Box<Self>>, cx: &mut Context) {
        let mut keys = BTreeMap::new();
        self.last_consumer_key =
            earlier.as_ref().map(|it| it.last_consumer_key).unwrap_or_default();
        if let Some(mut earlier) = earlier {
            for (key, consumer) in mem::take(&mut earlier.consumers) {
                match consumer.saved() {
                    Some(id) => drop(keys.insert(id, key)),
                    None => self.insert_consumer(key, consumer),
                }
            }
            earlier.dispose(cx);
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
        self.consumers.values_mut().for_each(|consumer| consumer.fit_to_stream(cx));
        cx.spend(budget::REQUEST * self.consumers.len() as u64);
        self.reconcile_consumers(cx);
    }

    /// Adds a task that updates all consumers after removals that were not announced.
    pub(super) fn reconcile_consumers(&mut self, cx: &mut Context) {
        if let Some(&first) = self.consumers.keys().next() {
            self.add_task(Task::Reconcile(first, 0), cx);
        }
    }

    pub(super) fn run_reconcile(
        &mut self,
        (next, from): (&mut ConsumerKey, &mut u64),
        cx: &mut Context,
    ) -> Result<(), Retry> {
        for (count, (&key, consumer)) in self.consumers.range_mut(*next..).enumerate() {
            if key != *next {
                (*next, *from) = (key, 0);
            }
            if count > 0 {
                cx.check_budget()?;
            }
            consumer.reconcile(from, cx)?;
        }
        Ok(())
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
        self.directory.insert(consumer.name(), key, consumer.config());
        self.consumers.insert(key, consumer);
    }
}
