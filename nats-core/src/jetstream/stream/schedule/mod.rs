//! Message schedules: the last message of a subject can make the stream generate messages, once or
//! repeatedly. Schedules have no stored state other than those messages.

mod cron;
mod timing;

use alloc::format;
use alloc::vec::Vec;
use core::mem;
use core::time::Duration;

use self::timing::Timing;
use super::expiry::Ttl;
use super::header_scan::ScanTarget;
use super::message_set::MessageSet;
use super::publish::Rollup;
use super::staging::{PublishHeaders, StagedBatch, StagedMessage};
use super::{MAX_DROPPED_ENTRIES, Stream};
use crate::jetstream::api::{ApiError, ApiResult, Retry, is_literal_subject, require};
use crate::jetstream::budget;
use crate::jetstream::consumer::RemovalCause;
use crate::jetstream::context::{Context, TimeZones};
use crate::jetstream::header::{self, Builder};
use crate::protocol::Message;
use crate::store::{Filter, StoredMessage};
use crate::subject;
use crate::types::{Date, Level, Time};

const TARGET: &str = "Nats-Schedule-Target";
const SOURCE: &str = "Nats-Schedule-Source";
const TTL: &str = "Nats-Schedule-TTL";
const ROLLUP: &str = "Nats-Schedule-Rollup";
const ZONE: &str = "Nats-Schedule-Time-Zone";
/// Headers of a generated message: the schedule's subject, and its next time or `PURGE`.
const SCHEDULER: &str = "Nats-Scheduler";
const NEXT: &str = "Nats-Schedule-Next";
const PURGE: &str = "purge";

/// The retry delay after the stream has rejected a generated message.
const RETRY: Duration = Duration::from_secs(1);

/// If the clock is set back by less than this, schedules wait rather than fire twice.
const MAX_CATCH_UP: Duration = Duration::from_secs(60);

/// The change to the schedules that takes effect when a message is stored.
#[derive(Debug, Clone, Copy)]
pub(super) enum ScheduleChange<'a> {
    /// The message is a schedule, first due at this date.
    Start(Date),
    /// The message ends the schedule on this subject.
    End(&'a [u8]),
}

#[derive(Debug, Default)]
pub(super) struct ScheduleQueue {
    /// The due date and sequence of each schedule. May include schedules that have been removed.
    due: MessageSet<Date>,
}

impl ScheduleQueue {
    pub(super) fn len(&self) -> usize {
        self.due.len()
    }

    /// Queues a message that a scan has read, if it is a schedule with a time left after `done`.
    pub(super) fn recover(&mut self, message: &StoredMessage<'_>, done: Date, zones: &TimeZones) {
        let StoredMessage { seq, time, subject, headers, .. } = *message;
        // An unparsable schedule, such as one whose time zone no longer exists, is logged when it
        // is due.
        let next = match Schedule::read(subject, &PublishHeaders::read(headers), zones) {
            Some(Ok(schedule)) => schedule.timing.next(time, done),
            other => other.map(|_| time.min(done)),
        };
        self.due.extend(next.map(|next| (next, seq)));
    }
}

/// The parsed headers of a schedule message.
#[derive(Debug)]
struct Schedule<'a> {
    timing: Timing,
    target: &'a [u8],
    /// The subject whose last message is used in place of the schedule's own headers and payload.
    source: Option<&'a [u8]>,
    ttl: Option<&'a [u8]>,
    rolls_up: bool,
}

fn is_publishable(subject: &[u8]) -> bool {
    str::from_utf8(subject).is_ok_and(is_literal_subject)
}

impl<'a> Schedule<'a> {
    /// Returns `None` if the message on `subject` is not a schedule.
    fn read(
        subject: &[u8],
        nats_headers: &PublishHeaders<'a>,
        zones: &TimeZones,
    ) -> Option<ApiResult<Self>> {
        let pattern = nats_headers.get(header::SCHEDULE)?;
        let [target, source, ttl, rollup] =
            [TARGET, SOURCE, TTL, ROLLUP].map(|it| nats_headers.get(it));
        let is_other = |other: &[u8]| other != subject && is_publishable(other);
        Some(Timing::parse(pattern, nats_headers.find(ZONE), zones).and_then(|timing| {
            require(ttl.is_none_or(|ttl| Ttl::parse(ttl).is_ok()), ApiError::SCHEDULE_TTL_INVALID)?;
            require(rollup.is_none_or(|it| it == b"sub"), ApiError::SCHEDULE_ROLLUP_INVALID)?;
            let target =
                target.filter(|it| is_other(it)).ok_or(ApiError::SCHEDULE_TARGET_INVALID)?;
            require(
                source.is_none_or(|source| is_other(source) && source != target),
                ApiError::SCHEDULE_SOURCE_INVALID,
            )?;
            Ok(Self { timing, target, source, ttl, rolls_up: rollup.is_some() })
        }))
    }

    /// The headers of a message that the schedule on `subject` generates from a message with
    /// `headers`.
    fn headers(&self, subject: &[u8], headers: &[u8], next: Option<Date>) -> Vec<u8> {
        let is_kept = |name: &[u8]| {
            let is = |other: &str| header::equals_loosely(name, other);
            !(name.starts_with(header::SCHEDULE.as_bytes())
                || name.starts_with(header::EXPECTED_PREFIX)
                || [SCHEDULER, NEXT, header::MSG_ID, header::TTL, header::ROLLUP]
                    .into_iter()
                    .any(is))
        };
        let mut buffer = Vec::new();
        let mut fields =
            Builder::keeping(&mut buffer, headers, is_kept).add_bytes(SCHEDULER, subject);
        fields = match next {
            Some(time) => fields.add(NEXT, time),
            None => fields.add(NEXT, PURGE),
        };
        if let Some(ttl) = self.ttl {
            fields = fields.add_bytes(header::TTL, ttl);
        }
        if self.rolls_up {
            fields = fields.add(header::ROLLUP, "sub");
        }
        fields.finish();
        buffer
    }
}

impl Stream {
    /// Validates a publisher's schedule headers, and records their effect in `staged`.
    pub(super) fn check_schedule_headers<'a>(
        &self,
        staged: &mut StagedMessage<'a>,
        nats_headers: &PublishHeaders<'a>,
        staged_batch: &StagedBatch<'_>,
        cx: &mut Context,
    ) -> ApiResult {
        let is_allowed =
            || require(self.config().allow_msg_schedules, ApiError::SCHEDULES_DISABLED);
        if let Some(schedule) = Schedule::read(staged.subject, nats_headers, &cx.time_zones) {
            is_allowed()?;
            let schedule = schedule?;
            self.check_new_schedule(&schedule, staged, nats_headers, cx.date())?;
            require(cx.may_publish(schedule.target), ApiError::SCHEDULE_TARGET_INVALID)?;
        }
        match (nats_headers.get(NEXT), nats_headers.get(SCHEDULER)) {
            (None, None) => Ok(()),
            (Some(next), Some(scheduler))
                if next == PURGE.as_bytes()
                    && staged.schedule_change.is_none()
                    && scheduler != staged.subject
                    && is_publishable(scheduler) =>
            {
                is_allowed()?;
                staged.schedule_change = Some(ScheduleChange::End(scheduler));
                // Otherwise a publisher could purge any subject.
                require(
                    cx.may_publish(scheduler)
                        && self.holds_only_schedule(scheduler, staged_batch, cx)?,
                    ApiError::SCHEDULER_INVALID,
                )
            }
            _ => Err(ApiError::SCHEDULER_INVALID),
        }
    }

    fn check_new_schedule(
        &self,
        schedule: &Schedule<'_>,
        staged: &mut StagedMessage<'_>,
        nats_headers: &PublishHeaders<'_>,
        now: Date,
    ) -> ApiResult {
        let config = self.config();
        let due = schedule.timing.next(now, now).ok_or(ApiError::SCHEDULE_PATTERN_INVALID)?;
        let is_own = |it| config.subjects.iter().any(|own| subject::matches(own.as_bytes(), it));
        require(schedule.ttl.is_none() || config.allow_msg_ttl, ApiError::TTL_DISABLED)?;
        require(is_own(schedule.target), ApiError::SCHEDULE_TARGET_INVALID)?;
        require(schedule.source.is_none_or(is_own), ApiError::SCHEDULE_SOURCE_INVALID)?;
        match nats_headers.get(header::ROLLUP) {
            Some(it) => {
                require(it.eq_ignore_ascii_case(b"sub"), ApiError::SCHEDULE_ROLLUP_INVALID)?
            }
            None => staged.set_header(header::ROLLUP, "sub"),
        }
        (staged.rollup, staged.schedule_change) =
            (Some(Rollup::Subject), Some(ScheduleChange::Start(due)));
        Ok(())
    }

    /// Whether `subject` has no messages, or its last message is a schedule.
    fn holds_only_schedule(
        &self,
        subject: &[u8],
        staged_batch: &StagedBatch<'_>,
        cx: &mut Context,
    ) -> ApiResult<bool> {
        let is_schedule = |headers: &[u8]| header::get(headers, header::SCHEDULE).is_some();
        if let Some(staged) = staged_batch.last_on(subject) {
            return Ok(is_schedule(&staged.headers));
        }
        Ok(self.load_last(subject, cx)?.is_none_or(|last| is_schedule(last.headers)))
    }

    /// Applies the schedule change of the message that was just stored as `seq`.
    pub(super) fn apply_schedule_change(
        &mut self,
        schedule_change: ScheduleChange<'_>,
        seq: u64,
        cx: &mut Context,
    ) {
        match schedule_change {
            ScheduleChange::Start(due) => drop(self.schedules.due.insert((due, seq))),
            ScheduleChange::End(subject) => {
                self.remove_before(Filter::new([subject]), seq, RemovalCause::Other, cx)
            }
        }
    }

    /// Whether the last message's timestamp is so far ahead of `date`, after the clock was set
    /// back, that schedules should restart from `date` instead of waiting for the clock to catch
    /// up.
    pub(super) fn is_far_ahead_of(&self, date: Date) -> bool {
        self.last_time - date > MAX_CATCH_UP
    }

    /// Rebuilds the queue from the stored schedules. Everything due before the last message was
    /// stored has already fired, because a step runs its timers first. A schedule that has been due
    /// since then fires once, however many times it was missed.
    pub(super) fn recover_schedules(&mut self, cx: &mut Context) {
        if self.config().allow_msg_schedules {
            let done = if self.is_far_ahead_of(cx.date()) { cx.date() } else { self.last_time };
            let old = mem::take(&mut self.schedules);
            if old.len() > MAX_DROPPED_ENTRIES {
                cx.store.discard(old);
            }
            self.add_scan(0, ScanTarget::Schedules(done), cx);
        }
    }

    /// Fires the schedules that are due, and returns when to call again.
    pub(super) fn run_schedules(&mut self, cx: &mut Context) -> Result<Option<Time>, Retry> {
        if self.config().sealed {
            return Ok(None);
        }
        let pruned = self.schedules.due.prune(self.id, cx);
        let due = self.fire_due(cx);
        pruned.and(due)
    }

    fn fire_due(&mut self, cx: &mut Context) -> Result<Option<Time>, Retry> {
        let mut has_fired = false;
        while let Some(&(due, seq)) = self.schedules.due.first() {
            if due > cx.date() {
                // After firing, run again at once: the new messages may have TTLs that need a
                // timer.
                return Ok(Some(if has_fired { cx.now } else { cx.clock.time(due) }));
            }
            if has_fired && (!cx.has_budget() || self.has_tasks()) {
                return Err(Retry::NextTurn);
            }
            cx.spend(8 * budget::MESSAGE);
            let fired = self.fire(seq, cx);
            let next =
                fired.or_else(|error| error.as_retry().map_or(Ok(Some(cx.date() + RETRY)), Err))?;
            self.schedules.due.remove(&(due, seq));
            self.schedules.due.extend(next.map(|next| (next, seq)));
            has_fired = true;
        }
        Ok(has_fired.then_some(cx.now))
    }

    /// Generates the message of the schedule `seq`, if that is still the last on its subject.
    /// Returns when it is next due.
    fn fire(&mut self, seq: u64, cx: &mut Context) -> ApiResult<Option<Date>> {
        let Some(subject) = cx.store.index(self.id).entry(seq).map(|it| it.subject.to_vec()) else {
            return Ok(None);
        };
        let Some(own) = self.load_last(&subject, cx)?.filter(|last| last.seq == seq) else {
            return Ok(None);
        };
        let (start, headers, payload) = (own.time, own.headers.to_vec(), own.payload.to_vec());
        let schedule =
            match Schedule::read(&subject, &PublishHeaders::read(&headers), &cx.time_zones) {
                Some(Ok(schedule)) => schedule,
                Some(Err(error)) => {
                    let name = &self.config().name;
                    cx.output.log(
                        Level::Warn,
                        format!("Stream {name:?} ignores schedule {seq}: {error}"),
                    );
                    return Ok(None);
                }
                None => return Ok(None),
            };
        let next = schedule.timing.next(start, cx.date()).filter(|_| schedule.timing.repeats());
        let sample = schedule.source.map(|it| self.load_last(it, cx)).transpose()?.flatten();
        let (headers, payload) = match sample {
            Some(it) => (schedule.headers(&subject, it.headers, next), it.payload.to_vec()),
            None => (schedule.headers(&subject, &headers, next), payload),
        };
        let staged = StagedMessage {
            ttl: schedule.ttl.map(Ttl::parse).transpose()?.flatten(),
            rollup: schedule.rolls_up.then_some(Rollup::Subject),
            schedule_change: next.is_none().then_some(ScheduleChange::End(&subject)),
            ..StagedMessage::new(Message::new(schedule.target, &payload).with_headers(&headers))
        };
        self.check_and_store(staged, cx).map(|_| next)
    }
}
