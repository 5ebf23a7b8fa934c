//! A consumer: a view of a stream that sends its messages out, until they are acknowledged.

mod ack_subjects;
mod acks;
mod backup;
mod cursor;
mod delivery;
mod inactivity;
mod pace;
mod priority;
mod progress;
mod pull;
mod push;
mod tracking;

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::mem;

use serde::{Deserialize, Serialize};

use self::ack_subjects::AckSubjects;
use self::cursor::Cursor;
use self::pace::Pace;
use self::progress::{Position, Progress};
use self::pull::Pulls;
use self::push::Push;
use super::address::{Address, ConsumerKey, StreamKey, Tag};
use super::agenda::{Alarm, earliest};
use super::api::{
    Action, ApiError, ApiResult, ConsumerConfig, ConsumerInfo, DeliverPolicy, Nanos, PauseEvent,
    SequenceInfo, Storage, StreamConfig, Timestamp, Topic, require,
};
use super::context::Context;
use crate::protocol::json;
use crate::store::{ConsumerId, SavedConsumer, StreamId};
use crate::types::{AccountId, Time};

/// Where a consumer belongs.
#[derive(Debug, Clone)]
pub(super) struct Home {
    pub(super) account: AccountId,
    pub(super) stream: StreamId,
    pub(super) stream_name: String,
    pub(super) stream_key: StreamKey,
    pub(super) key: ConsumerKey,
    /// Whether the stream has messages with the times that another stream gave them.
    pub(super) has_copied_times: bool,
}

/// What is saved of a consumer, beside its progress.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Definition {
    pub(super) name: String,
    pub(super) created: Timestamp,
    pub(super) config: ConsumerConfig,
    /// For [`DeliverPolicy::LastPerSubject`], where the stream ended when the consumer was made.
    picked_through: u64,
}

#[derive(Debug)]
pub(super) struct Consumer {
    home: Home,
    definition: Definition,
    /// Its place in the store, unless it is kept in memory alone.
    saved: Option<ConsumerId>,
    progress: Progress,
    cursor: Cursor,
    mode: Mode,
    pace: Pace,
    alarm: Alarm,
    ack_subjects: AckSubjects,
    /// The messages that it has stopped needing, for the stream to take.
    pub(super) released: Vec<u64>,
    /// Whether the last advisory said that it is paused.
    announced_pause: bool,
    last_delivery: Option<Time>,
    last_ack: Option<Time>,
    /// When a client last showed interest in it.
    last_use: Time,
}

#[derive(Debug)]
enum Mode {
    Pull(Pulls),
    Push(Push),
}

/// Whether a consumer goes on after a run.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Life {
    Alive,
    /// Nobody has used it for its `inactive_threshold`.
    Abandoned,
}

impl Consumer {
    /// Makes a new consumer from normalized settings, for a stream with the settings `stream`.
    pub(super) fn create(
        home: Home,
        name: String,
        config: ConsumerConfig,
        stream: &StreamConfig,
        cx: &mut Context,
    ) -> Self {
        let index = cx.store.index(home.stream);
        // Where each subject has one message, all are the last.
        let (start, picked_through) = match (config.deliver_policy, stream.max_msgs_per_subject) {
            (DeliverPolicy::LastPerSubject, 1) => (index.state().first_seq, 0),
            (DeliverPolicy::LastPerSubject, _) => (cursor::start(&config, index), index.last_seq()),
            _ => (cursor::start(&config, index), 0),
        };
        let progress = Progress::starting_at(start);
        let is_saved = stream.storage == Storage::File && !config.mem_storage && !config.direct;
        let definition = Definition { name, created: cx.date().into(), config, picked_through };
        let saved =
            is_saved.then(|| cx.store.create_consumer(home.stream, &json::to_vec(&definition)));
        let mut consumer = Self::new(home, definition, saved, progress, cx);
        consumer.save_snapshot(cx);
        consumer.advise(Action::Create.on_consumer(), Action::Create, cx);
        consumer
    }

    pub(super) fn restore(
        home: Home,
        id: ConsumerId,
        saved: &SavedConsumer,
        cx: &Context,
    ) -> serde_json::Result<Self> {
        let definition = serde_json::from_slice(saved.meta())?;
        let records = [saved.snapshot()].into_iter().chain(saved.records());
        let progress = Progress::restore(records, cx.clock, cx.now);
        let mut consumer = Self::new(home, definition, Some(id), progress, cx);
        consumer.announced_pause = consumer.paused_until(cx).is_some();
        Ok(consumer)
    }

    fn new(
        home: Home,
        definition: Definition,
        saved: Option<ConsumerId>,
        progress: Progress,
        cx: &Context,
    ) -> Self {
        let Definition { name, config, picked_through, .. } = &definition;
        let index = cx.store.index(home.stream);
        Self {
            saved,
            cursor: Cursor::new(config, index, progress.delivered().stream, *picked_through),
            progress,
            mode: match config.is_push() {
                true => Mode::Push(Push::new(config, cx.now)),
                false => Mode::Pull(Pulls::default()),
            },
            pace: Pace::new(config, index.last_seq()),
            alarm: Alarm::new(Address(home.stream_key, Some(home.key))),
            ack_subjects: AckSubjects::new(&home, name, cx),
            released: Vec::new(),
            announced_pause: false,
            last_delivery: None,
            last_ack: None,
            last_use: cx.now,
            home,
            definition,
        }
    }

    pub(super) fn name(&self) -> &str {
        &self.definition.name
    }

    pub(super) fn config(&self) -> &ConsumerConfig {
        &self.definition.config
    }

    pub(super) fn saved(&self) -> Option<ConsumerId> {
        self.saved
    }

    /// Starts to listen to its clients.
    pub(super) fn attach(&mut self, cx: &mut Context) {
        let Home { account, ref stream_name, stream_key, key, .. } = self.home;
        let names = format!("{stream_name}.{}", self.name());
        cx.post.subscribe(
            account,
            &format!("$JS.API.CONSUMER.MSG.NEXT.{names}"),
            Tag::Pull(stream_key, key),
        );
        self.subscribe_to_acks(cx);
        self.watch_listener(cx);
        self.alarm.wake(&mut cx.agenda);
    }

    /// Stops listening, and ends the waiting pulls with `status`.
    pub(super) fn detach(&mut self, status: &str, cx: &mut Context) {
        let Home { stream_key, key, .. } = self.home;
        for tag in [Tag::Pull, Tag::Ack, Tag::AckV2, Tag::FlowControl] {
            cx.post.unsubscribe(tag(stream_key, key));
        }
        self.unwatch_listener(cx);
        self.end_pulls(status, cx);
        self.alarm.rest_until(None, &mut cx.agenda);
    }

    pub(super) fn delete(mut self, cx: &mut Context) {
        self.detach("409 Consumer Deleted", cx);
        if let Some(id) = self.saved {
            cx.store.delete_consumer(self.home.stream, id);
        }
        self.advise(Action::Delete.on_consumer(), Action::Delete, cx);
    }

    /// Takes new settings, which are normalized and may follow the old.
    pub(super) fn update(&mut self, config: ConsumerConfig, cx: &mut Context) -> ApiResult {
        let moves = config.deliver_subject != self.config().deliver_subject;
        require(!moves || !self.has_listener(cx), ApiError::CONSUMER_NAME_IN_USE)?;
        let has_other_listeners = moves || config.queue() != self.config().queue();
        if has_other_listeners {
            self.unwatch_listener(cx);
        }
        let old = mem::replace(&mut self.definition.config, config);
        if has_other_listeners {
            self.watch_listener(cx);
        }
        if moves {
            self.resend_pending(cx.now);
        } else if (old.ack_wait, &old.backoff) != (self.config().ack_wait, &self.config().backoff) {
            self.apply_ack_wait();
        }
        if old.filters() != self.config().filters() {
            self.rewind_cursor(self.cursor.passed(), cx);
        }
        if old.pause_until != self.config().pause_until {
            self.announce_pause(cx);
        }
        if let Some(id) = self.saved.filter(|_| old != *self.config()) {
            cx.store.update_consumer(self.home.stream, id, &json::to_vec(&self.definition));
        }
        self.note_use(cx);
        Ok(())
    }

    /// Starts over at `seq`, or with zero at the first message that is not acknowledged.
    pub(super) fn reset(&mut self, seq: u64, cx: &mut Context) -> ApiResult<u64> {
        let (config, index) = (self.config(), cx.store.index(self.home.stream));
        let allowed = |holds, why| require(holds, ApiError::invalid_reset(why));
        match config.deliver_policy {
            _ if seq == 0 => {}
            DeliverPolicy::All => {}
            DeliverPolicy::ByStartSequence => {
                allowed(seq >= config.opt_start_seq, "below start seq")?
            }
            DeliverPolicy::ByStartTime => {
                allowed(seq >= cursor::start(config, index), "below start time")?
            }
            _ => allowed(false, "not allowed")?,
        }
        let first = if seq == 0 { self.progress.floor().stream + 1 } else { seq };
        self.progress = Progress::starting_at(first);
        (self.last_delivery, self.last_ack) = (None, None);
        self.rewind_cursor(first - 1, cx);
        self.save_snapshot(cx);
        self.note_use(cx);
        Ok(first)
    }

    pub(super) fn info(&self, cx: &Context) -> ConsumerInfo {
        let sequences = |Position { consumer, stream }, time: Option<Time>| SequenceInfo {
            consumer_seq: consumer,
            stream_seq: stream,
            last_active: time.map(|time| cx.clock.date(time).into()),
        };
        let paused_until = self.paused_until(cx);
        let (num_waiting, push_bound, priority_groups) = match &self.mode {
            Mode::Pull(pulls) => {
                (pulls.count_heard(self.home.account, cx), false, pulls.groups(self.config()))
            }
            Mode::Push(_) => (0, self.has_listener(cx), Vec::new()),
        };
        ConsumerInfo {
            stream_name: self.home.stream_name.clone(),
            name: self.name().into(),
            created: self.definition.created,
            config: Some(self.config().clone()),
            delivered: sequences(self.progress.delivered(), self.last_delivery),
            ack_floor: sequences(self.progress.floor(), self.last_ack),
            num_ack_pending: self.progress.pending_count(),
            num_redelivered: if self.config().max_deliver == 1 {
                0
            } else {
                self.progress.redelivered_count()
            },
            num_waiting,
            num_pending: self.cursor.count(),
            push_bound,
            paused: paused_until.is_some(),
            pause_remaining: paused_until.map_or(Nanos::ZERO, |until| (until - cx.now).into()),
            ts: cx.date().into(),
            priority_groups,
        }
    }

    /// Does all that is due: timeouts, deliveries, and saving its progress.
    pub(super) fn run(&mut self, cx: &mut Context) -> Life {
        let paused_until = self.paused_until(cx);
        if self.announced_pause != paused_until.is_some() {
            self.announce_pause(cx);
        }
        self.expire_acks(cx);
        self.expire_pulls(cx);
        let resume = self.deliver(paused_until, cx);
        let clients_due = match self.mode {
            Mode::Pull(_) => self.tend_pulls(cx),
            Mode::Push(_) => self.tend_listener(cx),
        };
        self.save_progress(cx);
        let abandoned = self.abandoned_at(cx);
        if abandoned.is_some_and(|time| time <= cx.now) {
            return Life::Abandoned;
        }
        let acks_due = self.progress.deadlines().map(|(first, _)| first);
        self.alarm.rest_until(earliest([resume, clients_due, acks_due, abandoned]), &mut cx.agenda);
        Life::Alive
    }

    /// Runs before the step ends, if it has a pause whose end must be worked out again.
    pub(super) fn handle_clock_change(&mut self, cx: &mut Context) {
        if self.config().pause_until.is_some() {
            self.alarm.wake(&mut cx.agenda);
        }
    }

    fn paused_until(&self, cx: &Context) -> Option<Time> {
        Some(cx.clock.time(self.config().pause_until?.date())).filter(|&until| until > cx.now)
    }

    fn announce_pause(&mut self, cx: &mut Context) {
        self.announced_pause = self.paused_until(cx).is_some();
        let pause_until = self.config().pause_until.unwrap_or_default();
        self.advise(Topic::PAUSE, PauseEvent { paused: self.announced_pause, pause_until }, cx);
    }

    fn advise(&self, topic: Topic, body: impl Serialize, cx: &mut Context) {
        cx.advise(self.home.account, topic, (&self.home.stream_name, self.name()), body);
    }

    fn save_progress(&mut self, cx: &mut Context) {
        if let Some(id) = self.saved {
            cx.header_buffer = self.progress.record(cx.clock, mem::take(&mut cx.header_buffer));
            let record = &cx.header_buffer;
            if !record.is_empty() && cx.store.save_record(self.home.stream, id, record) {
                self.save_snapshot(cx);
            }
        }
        self.progress.mark_saved();
    }

    fn save_snapshot(&mut self, cx: &mut Context) {
        if let Some(id) = self.saved {
            cx.store.save_snapshot(self.home.stream, id, &self.progress.snapshot(cx.clock));
        }
        self.progress.mark_saved();
    }
}
