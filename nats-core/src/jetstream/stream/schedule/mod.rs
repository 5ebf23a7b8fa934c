//! Scheduled messages: the last message of a subject can ask the stream to make others from it,
//! once or again and again. Nothing is saved but the messages themselves.

mod cron;
mod timing;

use alloc::collections::BTreeSet;
use alloc::format;
use alloc::vec::Vec;
use core::time::Duration;

use self::timing::Timing;
use super::Stream;
use super::draft::{Ahead, Directives, Draft};
use super::expiry::Ttl;
use super::publish::Rollup;
use crate::jetstream::api::{ApiError, ApiResult, is_literal_subject, require};
use crate::jetstream::context::{Context, TimeZones};
use crate::jetstream::header::{self, Builder};
use crate::protocol::Message;
use crate::store::{Filter, Stored};
use crate::subject;
use crate::types::{Date, Level, Time};

const TARGET: &str = "Nats-Schedule-Target";
const SOURCE: &str = "Nats-Schedule-Source";
const TTL: &str = "Nats-Schedule-TTL";
const ROLLUP: &str = "Nats-Schedule-Rollup";
const ZONE: &str = "Nats-Schedule-Time-Zone";
/// On a message that a schedule made: the schedule's subject, and its next time or `PURGE`.
const SCHEDULER: &str = "Nats-Scheduler";
const NEXT: &str = "Nats-Schedule-Next";
const PURGE: &str = "purge";

/// How many schedules fire before clients get their turn.
const TURN: usize = 1024;

/// How long a schedule waits after the stream has refused its message.
const RETRY: Duration = Duration::from_secs(1);

/// After the clock is set back by less than this, schedules wait rather than fire twice.
const MAX_CATCH_UP: Duration = Duration::from_secs(60);

/// What a message means for the schedules, once it is stored.
#[derive(Debug, Clone, Copy)]
pub(super) enum Plan<'a> {
    /// It is a schedule, first due then.
    Start(Date),
    /// It ends the schedule on this subject.
    End(&'a [u8]),
}

#[derive(Debug, Default)]
pub(super) struct Timetable {
    /// When the schedule with each sequence is due. Some may have been removed since.
    due: BTreeSet<(Date, u64)>,
    /// How many entries there may be before those of removed schedules are dropped.
    prune_at: usize,
}

/// The headers of a schedule.
#[derive(Debug)]
struct Schedule<'a> {
    timing: Timing,
    target: &'a [u8],
    /// The subject whose last message is sent in place of the schedule's own.
    source: Option<&'a [u8]>,
    ttl: Option<&'a [u8]>,
    rolls_up: bool,
}

fn is_publishable(subject: &[u8]) -> bool {
    str::from_utf8(subject).is_ok_and(is_literal_subject)
}

impl<'a> Schedule<'a> {
    /// `None` if the message on `subject` is no schedule.
    fn read(
        subject: &[u8],
        directives: &Directives<'a>,
        zones: TimeZones,
    ) -> Option<ApiResult<Self>> {
        let pattern = directives.get(header::SCHEDULE)?;
        let [target, source, ttl, rollup] =
            [TARGET, SOURCE, TTL, ROLLUP].map(|it| directives.get(it));
        let is_other = |other: &[u8]| other != subject && is_publishable(other);
        Some(Timing::parse(pattern, directives.find(ZONE), zones).and_then(|timing| {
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

    /// The headers of the message that the schedule on `subject` makes from one with `headers`.
    fn headers(&self, subject: &[u8], headers: &[u8], next: Option<Date>) -> Vec<u8> {
        let is_kept = |name: &[u8]| {
            let is = |other: &str| header::is_alike(name, other);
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
    /// Checks what a publisher's headers ask of the schedules, and notes it in `draft`.
    pub(super) fn plan<'a>(
        &self,
        draft: &mut Draft<'a>,
        directives: &Directives<'a>,
        ahead: &Ahead<'_>,
        cx: &mut Context,
    ) -> ApiResult {
        let is_allowed =
            || require(self.config().allow_msg_schedules, ApiError::SCHEDULES_DISABLED);
        if let Some(schedule) = Schedule::read(draft.subject, directives, cx.time_zones) {
            is_allowed()?;
            let schedule = schedule?;
            self.plan_start(&schedule, draft, directives, cx.date())?;
            require(cx.may_publish(schedule.target), ApiError::SCHEDULE_TARGET_INVALID)?;
        }
        match (directives.get(NEXT), directives.get(SCHEDULER)) {
            (None, None) => Ok(()),
            (Some(next), Some(scheduler))
                if next == PURGE.as_bytes()
                    && draft.plan.is_none()
                    && scheduler != draft.subject
                    && is_publishable(scheduler) =>
            {
                is_allowed()?;
                draft.plan = Some(Plan::End(scheduler));
                // Otherwise a publisher could purge any subject.
                require(
                    cx.may_publish(scheduler) && self.holds_only_schedule(scheduler, ahead, cx)?,
                    ApiError::SCHEDULER_INVALID,
                )
            }
            _ => Err(ApiError::SCHEDULER_INVALID),
        }
    }

    fn plan_start(
        &self,
        schedule: &Schedule<'_>,
        draft: &mut Draft<'_>,
        directives: &Directives<'_>,
        now: Date,
    ) -> ApiResult {
        let config = self.config();
        let due = schedule.timing.next(now, now).ok_or(ApiError::SCHEDULE_PATTERN_INVALID)?;
        let is_own = |it| config.subjects.iter().any(|own| subject::matches(own.as_bytes(), it));
        require(schedule.ttl.is_none() || config.allow_msg_ttl, ApiError::TTL_DISABLED)?;
        require(is_own(schedule.target), ApiError::SCHEDULE_TARGET_INVALID)?;
        require(schedule.source.is_none_or(is_own), ApiError::SCHEDULE_SOURCE_INVALID)?;
        match directives.get(header::ROLLUP) {
            Some(it) => {
                require(it.eq_ignore_ascii_case(b"sub"), ApiError::SCHEDULE_ROLLUP_INVALID)?
            }
            None => draft.set_header(header::ROLLUP, "sub"),
        }
        (draft.rollup, draft.plan) = (Some(Rollup::Subject), Some(Plan::Start(due)));
        Ok(())
    }

    /// Whether `subject` is empty, or ends with a schedule.
    fn holds_only_schedule(
        &self,
        subject: &[u8],
        ahead: &Ahead<'_>,
        cx: &mut Context,
    ) -> ApiResult<bool> {
        let is_schedule = |headers: &[u8]| header::get(headers, header::SCHEDULE).is_some();
        if let Some(draft) = ahead.last_on(subject) {
            return Ok(is_schedule(&draft.headers));
        }
        Ok(self.load_last(subject, cx)?.is_none_or(|last| is_schedule(last.headers)))
    }

    /// Carries out the plan of the message that was just stored as `seq`.
    pub(super) fn follow_plan(&mut self, plan: Plan<'_>, seq: u64, cx: &mut Context) {
        match plan {
            Plan::Start(due) => drop(self.timetable.due.insert((due, seq))),
            Plan::End(subject) => self.remove_before(&Filter::new([subject]), seq, cx),
        }
    }

    /// Whether the system's clock has been set so far back that schedules should start over from
    /// `date`, and not wait for it to catch up with the last message.
    pub(super) fn is_far_ahead_of(&self, date: Date) -> bool {
        self.last_time - date > MAX_CATCH_UP
    }

    /// Finds the stored schedules. What was due before the last message came has been made, since
    /// a step begins with its timers. What has become due since is made once, however often it was.
    pub(super) fn recover_schedules(&mut self, cx: &mut Context) {
        if !self.config().allow_msg_schedules {
            return;
        }
        let (mut due, zones) = (BTreeSet::new(), cx.time_zones);
        let done = if self.is_far_ahead_of(cx.date()) { cx.date() } else { self.last_time };
        let scanned = self.scan_headers(0, cx, |Stored { seq, time, subject, headers, .. }| {
            // One that cannot be read, as when its time zone is gone, is reported when it is due.
            let next = match Schedule::read(subject, &Directives::read(headers), zones) {
                Some(Ok(schedule)) => schedule.timing.next(time, done),
                other => other.map(|_| time.min(done)),
            };
            due.extend(next.map(|next| (next, seq)));
        });
        if let Err(error) = scanned {
            let name = &self.config().name;
            cx.post.log(
                Level::Error,
                format!("Stream {name:?} could not read its schedules: {error}"),
            );
        }
        self.timetable.due = due;
    }

    /// Makes the messages that are due, and says when to call again.
    pub(super) fn run_schedules(&mut self, cx: &mut Context) -> Option<Time> {
        if self.config().sealed {
            return None;
        }
        let Timetable { due, prune_at } = &mut self.timetable;
        if due.len() > *prune_at {
            due.retain(|&(_, seq)| cx.store.index(self.id).contains(seq));
            *prune_at = 2 * due.len() + TURN;
        }
        let first = due.first()?.0;
        if first > cx.date() {
            return Some(cx.clock.time(first));
        }
        let turn = self.timetable.due.extract_if(..=(cx.date(), u64::MAX), |_| true).take(TURN);
        for (_, seq) in turn.collect::<Vec<_>>() {
            let next = self.fire(seq, cx).unwrap_or(Some(cx.date() + RETRY));
            self.timetable.due.extend(next.map(|next| (next, seq)));
        }
        // The new messages may have lifetimes, which the next run sees.
        Some(cx.now)
    }

    /// Makes the message of the schedule `seq`, if that still holds, and says when it is next due.
    fn fire(&mut self, seq: u64, cx: &mut Context) -> ApiResult<Option<Date>> {
        let Some(subject) = cx.store.index(self.id).entry(seq).map(|it| it.subject.to_vec()) else {
            return Ok(None);
        };
        let Some(own) = self.load_last(&subject, cx)?.filter(|last| last.seq == seq) else {
            return Ok(None);
        };
        let (start, headers, payload) = (own.time, own.headers.to_vec(), own.payload.to_vec());
        let schedule = match Schedule::read(&subject, &Directives::read(&headers), cx.time_zones) {
            Some(Ok(schedule)) => schedule,
            Some(Err(error)) => {
                let name = &self.config().name;
                cx.post
                    .log(Level::Warn, format!("Stream {name:?} ignores schedule {seq}: {error}"));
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
        let draft = Draft {
            ttl: schedule.ttl.map(Ttl::parse).transpose()?.flatten(),
            rollup: schedule.rolls_up.then_some(Rollup::Subject),
            plan: next.is_none().then_some(Plan::End(&subject)),
            ..Draft::new(Message::new(schedule.target, &payload).with_headers(&headers))
        };
        self.admit(draft, cx).map(|_| next)
    }
}
