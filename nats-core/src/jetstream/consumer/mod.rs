//! A consumer delivers a stream's messages, and redelivers them until they are acknowledged.

mod ack_subjects;
mod acks;
mod backup;
mod cursor;
mod deadlines;
mod delivery;
mod import;
mod inactivity;
mod info;
mod priority;
mod progress;
mod pull;
mod push;
mod throttle;
mod tracking;

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::mem;

use serde::{Deserialize, Serialize};

use self::ack_subjects::AckSubjects;
use self::cursor::Cursor;
pub(super) use self::cursor::Start;
pub(super) use self::deadlines::NewDeadline;
pub(super) use self::import::save_imported;
use self::progress::Progress;
use self::pull::PullQueue;
use self::push::Push;
use self::throttle::DeliveryThrottle;
pub(super) use self::tracking::RemovalCause;
use super::api::{
    Action, AdvisoryType, ApiError, ApiResult, ConsumerConfig, DeliverPolicy, PauseEvent, Storage,
    StreamConfig, Timestamp, require,
};
use super::budget;
use super::context::Context;
use super::keys::{AssetKey, ConsumerKey, StreamKey, SubscriptionTag};
use super::run_queue::{Timer, earliest};
use crate::protocol::json;
use crate::store::{ConsumerId, SavedConsumer, StreamId};
use crate::types::{AccountId, Time};

/// The state of more pending messages than this is dropped by a job.
const MAX_DROPPED_PENDING: usize = 1024;

/// A consumer's account, stream and key.
#[derive(Debug, Clone)]
pub(super) struct ConsumerLocation {
    pub(super) account: AccountId,
    pub(super) stream: StreamId,
    pub(super) stream_name: String,
    pub(super) stream_key: StreamKey,
    pub(super) key: ConsumerKey,
    /// Whether the stream has messages whose timestamps another stream assigned, as in a mirror or
    /// a restored stream.
    pub(super) has_copied_times: bool,
}

/// A consumer's stored metadata. Its progress is stored separately.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct ConsumerDefinition {
    pub(super) name: String,
    pub(super) created: Timestamp,
    pub(super) config: ConsumerConfig,
    /// For [`DeliverPolicy::LastPerSubject`], the stream's last sequence when the consumer was
    /// created.
    picked_through: u64,
}

#[derive(Debug)]
pub(super) struct Consumer {
    location: ConsumerLocation,
    definition: ConsumerDefinition,
    /// The consumer's id in the store, or `None` if it is kept only in memory.
    saved: Option<ConsumerId>,
    progress: Progress,
    /// No overdue message before this redelivery time and sequence is within its ack wait.
    first_early: Option<(Time, u64)>,
    cursor: Cursor,
    mode: Mode,
    throttle: DeliveryThrottle,
    timer: Timer,
    ack_subjects: AckSubjects,
    /// The sequences that the consumer no longer needs. The stream drains these, for interest and
    /// work queue retention.
    pub(super) released: Vec<u64>,
    /// The `paused` value of the last pause advisory.
    last_advisory_paused: bool,
    last_delivery: Option<Time>,
    last_ack: Option<Time>,
    /// The time of the last client activity, for `inactive_threshold`.
    last_activity: Time,
    /// Deliveries wait until this time, for a congested subscriber or after a failed commit.
    delayed_until: Time,
}

#[derive(Debug)]
enum Mode {
    Pull(PullQueue),
    Push(Push),
}

/// Whether a consumer is kept after a run.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Activity {
    Active,
    /// The consumer has been unused for its `inactive_threshold`, and is to be deleted.
    Inactive,
}

impl Consumer {
    /// Creates a consumer from a normalized `config`. `stream` is the config of its stream.
    /// [`count`](Self::count) must follow.
    pub(super) fn create(
        location: ConsumerLocation,
        name: String,
        (config, Start { seq, picked_through }): (ConsumerConfig, Start),
        stream: &StreamConfig,
        cx: &mut Context,
    ) -> Self {
        let progress = Progress::starting_at(seq);
        let is_saved = stream.storage == Storage::File && !config.mem_storage && !config.direct
            || cx.store.is_replicated(location.stream);
        let definition =
            ConsumerDefinition { name, created: cx.date().into(), config, picked_through };
        let saved =
            is_saved.then(|| cx.store.create_consumer(location.stream, &json::to_vec(&definition)));
        let mut consumer = Self::new(location, definition, saved, progress, cx);
        consumer.save_snapshot(cx);
        consumer.send_advisory(Action::Create.on_consumer(), Action::Create, cx);
        consumer
    }

    pub(super) fn restore(
        location: ConsumerLocation,
        id: ConsumerId,
        saved: &SavedConsumer,
        cx: &Context,
    ) -> serde_json::Result<Self> {
        let definition = serde_json::from_slice(saved.meta())?;
        let records = [saved.snapshot()].into_iter().chain(saved.records());
        let progress = Progress::restore(records, cx.clock, cx.now);
        let mut consumer = Self::new(location, definition, Some(id), progress, cx);
        consumer.last_advisory_paused = consumer.paused_until(cx).is_some();
        Ok(consumer)
    }

    fn new(
        location: ConsumerLocation,
        definition: ConsumerDefinition,
        saved: Option<ConsumerId>,
        progress: Progress,
        cx: &Context,
    ) -> Self {
        let ConsumerDefinition { name, config, picked_through, .. } = &definition;
        let index = cx.store.index(location.stream);
        Self {
            saved,
            cursor: Cursor::new(config, progress.delivered().stream, *picked_through),
            progress,
            first_early: None,
            mode: match config.is_push() {
                true => Mode::Push(Push::new(config, cx.now)),
                false => Mode::Pull(PullQueue::default()),
            },
            throttle: DeliveryThrottle::new(config, index.last_seq()),
            timer: Timer::new(AssetKey(location.stream_key, Some(location.key))),
            ack_subjects: AckSubjects::new(&location, name, cx),
            released: Vec::new(),
            last_advisory_paused: false,
            last_delivery: None,
            last_ack: None,
            last_activity: cx.now,
            delayed_until: Time::UNIX_EPOCH,
            location,
            definition,
        }
    }

    pub(super) fn name(&self) -> &str {
        &self.definition.name
    }

    pub(super) fn config(&self) -> &ConsumerConfig {
        &self.definition.config
    }

    pub(super) fn stream_id(&self) -> StreamId {
        self.location.stream
    }

    pub(super) fn delay_until(&mut self, time: Time) {
        self.delayed_until = time;
    }

    pub(super) fn saved(&self) -> Option<ConsumerId> {
        self.saved
    }

    /// Adds a consumer that is kept only in memory to the store.
    pub(super) fn start_saving(&mut self, cx: &mut Context) {
        if self.saved.is_none() {
            self.saved = Some(
                cx.store.create_consumer(self.location.stream, &json::to_vec(&self.definition)),
            );
            self.save_snapshot(cx);
        }
    }

    /// Subscribes to the consumer's pull, ack and flow control subjects, and watches its deliver
    /// subject.
    pub(super) fn attach(&mut self, cx: &mut Context) {
        #[cfg(test)]
        crate::store::operation_count::add(128);
        let ConsumerLocation { account, ref stream_name, stream_key, key, .. } = self.location;
        let names = format!("{stream_name}.{}", self.name());
        cx.output.subscribe(
            account,
            &format!("$JS.API.CONSUMER.MSG.NEXT.{names}"),
            SubscriptionTag::Pull(stream_key, key),
        );
        self.subscribe_to_acks(cx);
        self.watch_subscriber(cx);
        cx.spend(budget::REQUEST / 4);
        self.timer.wake(&mut cx.run_queue);
    }

    /// Undoes [`attach`](Self::attach), and ends the waiting pull requests with `status`.
    pub(super) fn detach(&mut self, status: &str, cx: &mut Context) {
        #[cfg(test)]
        crate::store::operation_count::add(128);
        let ConsumerLocation { stream_key, key, .. } = self.location;
        for tag in [
            SubscriptionTag::Pull,
            SubscriptionTag::Ack,
            SubscriptionTag::AckV2,
            SubscriptionTag::FlowControl,
        ] {
            cx.output.unsubscribe(tag(stream_key, key));
        }
        self.unwatch_subscriber(cx);
        self.end_pulls(status, cx);
        self.timer.cancel(&mut cx.run_queue);
        cx.spend(budget::REQUEST / 4);
    }

    pub(super) fn delete(self, cx: &mut Context) {
        if let Some(id) = self.saved {
            cx.store.delete_consumer(self.location.stream, id);
        }
        self.end(cx);
    }

    /// Detaches a consumer that is no longer in the store, and announces its deletion.
    pub(super) fn end(mut self, cx: &mut Context) {
        self.detach("409 Consumer Deleted", cx);
        self.send_advisory(Action::Delete.on_consumer(), Action::Delete, cx);
        self.replace_progress(Progress::default(), cx);
    }

    /// Replaces the progress. A large one is dropped by a job.
    fn replace_progress(&mut self, new: Progress, cx: &mut Context) {
        let old = mem::replace(&mut self.progress, new);
        if old.unacked_count() > MAX_DROPPED_PENDING {
            cx.store.discard(old);
        }
    }

    /// Applies a new config, which must be normalized and a valid update. If this returns a
    /// deadline, [`reschedule`](Self::reschedule) must follow.
    pub(super) fn update(
        &mut self,
        config: ConsumerConfig,
        cx: &mut Context,
    ) -> ApiResult<Option<NewDeadline>> {
        let subject_changed = config.deliver_subject != self.config().deliver_subject;
        require(!subject_changed || !self.has_subscriber(cx), ApiError::CONSUMER_NAME_IN_USE)?;
        let watch_changed = subject_changed || config.queue() != self.config().queue();
        if watch_changed {
            self.unwatch_subscriber(cx);
        }
        let old = mem::replace(&mut self.definition.config, config);
        if watch_changed {
            self.watch_subscriber(cx);
        }
        let new = self.config();
        let wait_changed = (old.ack_wait, &old.backoff) != (new.ack_wait, &new.backoff);
        if old.filters() != self.config().filters() {
            self.rewind_cursor(self.cursor.passed(), cx);
        }
        if old.pause_until != self.config().pause_until {
            self.send_pause_advisory(cx);
        }
        if let Some(id) = self.saved.filter(|_| old != *self.config()) {
            cx.store.update_consumer(self.location.stream, id, &json::to_vec(&self.definition));
        }
        self.record_activity(cx);
        Ok(match subject_changed {
            true => Some(NewDeadline::Now),
            false => wait_changed.then_some(NewDeadline::AfterAckWait),
        })
    }

    /// Restarts delivery at `seq` or, if that is zero, at the first unacknowledged message.
    pub(super) fn reset(&mut self, seq: u64, cx: &mut Context) -> ApiResult<u64> {
        let (config, index) = (self.config(), cx.store.index(self.location.stream));
        let allowed = |condition, reason| require(condition, ApiError::invalid_reset(reason));
        match config.deliver_policy {
            _ if seq == 0 => {}
            DeliverPolicy::All => {}
            DeliverPolicy::ByStartSequence => {
                allowed(seq >= config.opt_start_seq, "below start seq")?
            }
            DeliverPolicy::ByStartTime => {
                allowed(seq >= cursor::seq_at_start_time(config, index), "below start time")?
            }
            _ => allowed(false, "not allowed")?,
        }
        let first = if seq == 0 { self.progress.floor().stream + 1 } else { seq };
        self.replace_progress(Progress::starting_at(first), cx);
        (self.last_delivery, self.last_ack) = (None, None);
        self.rewind_cursor(first - 1, cx);
        self.save_snapshot(cx);
        self.record_activity(cx);
        Ok(first)
    }

    /// Handles timeouts, and delivers messages.
    pub(super) fn run(&mut self, cx: &mut Context) -> Activity {
        #[cfg(test)]
        crate::store::operation_count::add(4);
        cx.spend(budget::RUN);
        let paused_until = self.paused_until(cx);
        if self.last_advisory_paused != paused_until.is_some() {
            self.send_pause_advisory(cx);
        }
        self.expire_acks(cx);
        self.expire_pulls(cx);
        let resume = self.deliver(paused_until, cx);
        let clients_due = match self.mode {
            Mode::Pull(_) => self.maintain_pulls(cx),
            Mode::Push(_) => self.send_heartbeat_if_due(cx),
        };
        let inactive_deadline = self.inactive_deadline(cx);
        if inactive_deadline.is_some_and(|time| time <= cx.now) {
            return Activity::Inactive;
        }
        let acks_due = self.progress.deadlines().map(|(first, _)| first);
        self.timer.sleep_until(
            earliest([resume.ok().flatten(), clients_due, acks_due, inactive_deadline]),
            &mut cx.run_queue,
        );
        match resume {
            Ok(_) => self.timer.mark_unsaved(&mut cx.run_queue),
            Err(_) => self.timer.wake(&mut cx.run_queue),
        }
        Activity::Active
    }

    /// Queues the consumer to run in this step if it has a `pause_until`, whose deadline depends on
    /// the wall clock.
    pub(super) fn handle_clock_change(&mut self, cx: &mut Context) {
        if self.config().pause_until.is_some() {
            self.timer.wake(&mut cx.run_queue);
        }
    }

    fn paused_until(&self, cx: &Context) -> Option<Time> {
        Some(cx.clock.time(self.config().pause_until?.date())).filter(|&until| until > cx.now)
    }

    fn send_pause_advisory(&mut self, cx: &mut Context) {
        self.last_advisory_paused = self.paused_until(cx).is_some();
        let pause_until = self.config().pause_until.unwrap_or_default();
        self.send_advisory(
            AdvisoryType::PAUSE,
            PauseEvent { paused: self.last_advisory_paused, pause_until },
            cx,
        );
    }

    fn send_advisory(&self, advisory_type: AdvisoryType, body: impl Serialize, cx: &mut Context) {
        cx.send_advisory(
            self.location.account,
            advisory_type,
            (&self.location.stream_name, self.name()),
            body,
        );
    }

    /// Writes the deliveries and acks since the last call to the store, for the next commit.
    pub(super) fn save(&mut self, cx: &mut Context) {
        self.timer.mark_saved();
        if let Some(id) = self.saved {
            cx.header_buffer = self.progress.record(cx.clock, mem::take(&mut cx.header_buffer));
            let record = &cx.header_buffer;
            if !record.is_empty() && cx.store.save_record(self.location.stream, id, record) {
                self.save_snapshot(cx);
            }
        }
        self.progress.mark_saved();
    }

    fn save_snapshot(&mut self, cx: &mut Context) {
        if let Some(id) = self.saved {
            cx.spend(budget::NOTIFICATION * self.progress.unacked_count() as u64);
            cx.store.save_snapshot(self.location.stream, id, &self.progress.snapshot(cx.clock));
        }
        self.progress.mark_saved();
    }
}
