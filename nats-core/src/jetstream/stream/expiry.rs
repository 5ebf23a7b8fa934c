//! Message expiry, by the stream's `max_age` and by per-message TTL.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::iter;
use core::time::Duration;

use super::Stream;
use super::header_scan::ScanTarget;
use super::message_set::MessageSet;
use super::publish::InboundMessage;
use super::removal::Slice;
use crate::config::duration;
use crate::jetstream::api::{ApiError, ApiResult, Nanos, Retry};
use crate::jetstream::budget;
use crate::jetstream::consumer::RemovalCause;
use crate::jetstream::context::Context;
use crate::jetstream::header::{self, Builder};
use crate::jetstream::run_queue::earliest;
use crate::protocol::Message;
use crate::store::{Access, StoreError, StoredMessage};
use crate::types::{Time, WallClock};

/// The retry delay after the store has rejected a subject delete marker.
const RETRY: Duration = Duration::from_secs(1);

/// The maximum number of [`ClockSpan`]s per stream.
const MAX_SPANS: usize = 2 * SPANS_PER_MAX_AGE as usize;

/// Messages with timestamps in the future expire late by at most `max_age` divided by this.
const SPANS_PER_MAX_AGE: u32 = 100;

/// The value of a `Nats-TTL` header.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Ttl {
    For(Duration),
    /// Never expires, not even by the stream's `max_age`.
    Forever,
}

impl Ttl {
    /// Parses `never`, a number of seconds, or a duration. Zero means no TTL.
    pub(super) fn parse(text: &[u8]) -> ApiResult<Option<Self>> {
        if text.eq_ignore_ascii_case(b"never") {
            return Ok(Some(Self::Forever));
        }
        let seconds = match str::from_utf8(text).ok().and_then(duration::parse) {
            Some(duration) => Some(duration.as_secs()).filter(|&seconds| seconds > 0),
            None => header::parse(text).filter(|&n: &u64| text[0] != b'+' && n <= i64::MAX as u64),
        };
        let seconds = seconds.ok_or(ApiError::TTL_INVALID)?;
        Ok((seconds > 0).then(|| Self::For(Duration::from_secs(seconds))))
    }
}

#[derive(Debug, Default)]
pub(super) struct Expiry {
    /// The expiry times of the messages that have a TTL.
    deadlines: MessageSet<Time>,
    never_expiring: MessageSet<()>,
    /// Only messages that never expire remain before this sequence.
    aged_until: u64,
    /// Oldest first.
    spans: VecDeque<ClockSpan>,
}

/// Consecutive messages that were stored under one setting of the wall clock.
///
/// A message's age is measured with the setting that timestamped it, so that correcting a slow
/// clock does not expire recent messages. The age counts from `ended` at the latest, so that a
/// message still expires if its timestamp is far in the future, as happens after the clock is set
/// back.
#[derive(Debug, Clone, Copy)]
struct ClockSpan {
    clock: WallClock,
    last_seq: u64,
    /// No message of the span was stored after this time.
    ended: Time,
}

impl Expiry {
    pub(super) fn record_ttl(&mut self, seq: u64, stored: Time, ttl: Ttl) {
        match ttl {
            Ttl::For(span) => self.deadlines.insert((stored + span, seq)),
            Ttl::Forever => self.never_expiring.insert(((), seq)),
        };
    }

    /// Records the TTL of a message that a scan has read, if it has one.
    pub(super) fn recover_ttl(&mut self, message: &StoredMessage<'_>, stored: Time) {
        if let Some(Ok(Some(ttl))) = header::get(message.headers, header::TTL).map(Ttl::parse) {
            self.record_ttl(message.seq, stored, ttl);
        }
    }

    /// Records that `clock` timestamped the messages through `last_seq`, and was replaced at `now`.
    pub(super) fn end_clock(&mut self, clock: WallClock, last_seq: u64, now: Time) {
        self.push_span(ClockSpan { clock, last_seq, ended: now });
    }

    /// Copies the spans from before a failed commit, which has undone the messages after
    /// `last_seq`.
    pub(super) fn inherit_spans(&mut self, earlier: &Self, last_seq: u64) {
        for &span in &earlier.spans {
            self.push_span(ClockSpan { last_seq: span.last_seq.min(last_seq), ..span });
        }
    }

    /// Records that the messages through `last_seq` are stored by now, regardless of their
    /// timestamps. Messages stored within the next `length` join the same span.
    fn record_stored_by_now(&mut self, last_seq: u64, length: Duration, cx: &Context) {
        let span = ClockSpan { clock: cx.clock, last_seq, ended: cx.now + length };
        match self.spans.back_mut() {
            Some(open) if open.clock == cx.clock && cx.now <= open.ended => {
                *open = ClockSpan { ended: open.ended.min(span.ended), ..span };
            }
            _ => self.push_span(span),
        }
    }

    fn push_span(&mut self, span: ClockSpan) {
        if self.spans.back().is_none_or(|earlier| earlier.last_seq < span.last_seq) {
            if self.spans.len() == MAX_SPANS {
                self.spans.pop_front();
            }
            self.spans.push_back(span);
        }
    }

    fn span_of(&self, seq: u64, cx: &Context) -> ClockSpan {
        let current =
            ClockSpan { clock: cx.clock, last_seq: u64::MAX - 1, ended: cx.now + Duration::MAX };
        let at = self.spans.partition_point(|span| span.last_seq < seq);
        self.spans.get(at).copied().unwrap_or(current)
    }

    pub(super) fn len(&self) -> usize {
        self.deadlines.len() + self.never_expiring.len()
    }
}

impl Stream {
    pub(super) fn recover_ttls(&mut self, cx: &mut Context) {
        if self.config().allow_msg_ttl {
            self.add_scan(0, ScanTarget::Ttls, cx);
        }
    }

    /// Removes the expired messages, and returns when the next one expires.
    pub(super) fn expire(&mut self, cx: &mut Context) -> Result<Option<Time>, Retry> {
        let due = self
            .expire_by_age(cx)
            .and_then(|by_age| Ok(earliest([by_age, self.expire_by_ttl(cx)?])));
        self.expiry.deadlines.prune(self.id, cx)?;
        self.expiry.never_expiring.prune(self.id, cx)?;
        due.or_else(|error| error.as_retry().map_or(Ok(Some(cx.now + RETRY)), Err))
    }

    fn expire_by_age(&mut self, cx: &mut Context) -> ApiResult<Option<Time>> {
        let Some(max_age) = self.config().max_age.positive() else {
            return Ok(None);
        };
        let length = max_age / SPANS_PER_MAX_AGE;
        if self.last_time > cx.date() + length {
            self.expiry.record_stored_by_now(cx.store.index(self.id).last_seq(), length, cx);
        }
        loop {
            let index = cx.store.index(self.id);
            let first = index.next(self.expiry.aged_until);
            let Some((seq, entry)) = first.and_then(|seq| Some((seq, index.entry(seq)?))) else {
                return Ok(None);
            };
            let ClockSpan { clock, last_seq, ended } = self.expiry.span_of(seq, cx);
            let due = clock.time(entry.time + max_age).min(ended + max_age);
            if due > cx.now {
                return Ok(Some(due));
            }
            let mut last_checked = seq;
            if !self.config().allow_msg_ttl {
                let first_unexpired = match ended + max_age <= cx.now {
                    true => u64::MAX,
                    false => index.seq_at(clock.date(cx.now) - max_age),
                };
                let before = first_unexpired.clamp(seq + 1, last_seq + 1);
                let live = iter::successors(Some(seq), |seq| index.next(seq + 1));
                let seqs: Slice =
                    live.take_while(|&seq| seq < before).take(self.slice_len()).collect();
                last_checked = seqs[seqs.len() - 1];
                self.remove_slice(&seqs, RemovalCause::Other, cx);
            } else if !self.expiry.never_expiring.contains(&((), seq)) {
                self.remove_expired(seq, cx)?;
            }
            self.expiry.aged_until = last_checked + 1;
            cx.spend(budget::MESSAGE);
            cx.check_budget()?;
        }
    }

    fn expire_by_ttl(&mut self, cx: &mut Context) -> ApiResult<Option<Time>> {
        while let Some(&(due, seq)) = self.expiry.deadlines.first() {
            if due > cx.now {
                return Ok(Some(due));
            }
            self.remove_expired(seq, cx)?;
            self.expiry.deadlines.remove(&(due, seq));
            cx.spend(budget::MESSAGE);
            cx.check_budget()?;
        }
        Ok(None)
    }

    /// Removes an expired message. If it is the last of its subject, a subject delete marker may
    /// replace it.
    fn remove_expired(&mut self, seq: u64, cx: &mut Context) -> ApiResult {
        let marker_ttl = self.config().subject_delete_marker_ttl.duration().as_secs();
        let index = cx.store.index(self.id);
        let is_last = |subject| index.subject(subject).is_some_and(|state| state.count == 1);
        if marker_ttl > 0
            && !self.config().sealed
            && index.entry(seq).is_some_and(|entry| is_last(entry.subject))
            && let Some(message) = match cx.store.load(self.id, seq, Access::Sequential) {
                Err(StoreError::Pending(_)) => return Err(Retry::WhenReady.into()),
                loaded => loaded.ok().flatten(),
            }
            && !is_marker(message.headers)
        {
            let (subject, marker_ttl) = (message.subject.to_vec(), Duration::from_secs(marker_ttl));
            let buffer = &mut Vec::new();
            let headers = Builder::extending(buffer, b"")
                .add(header::MARKER_REASON, "MaxAge")
                .add(header::TTL, Nanos::from(marker_ttl))
                .add(header::ROLLUP, "sub")
                .finish();
            let message = Message::new(&subject, b"").with_headers(headers);
            self.append(
                InboundMessage { ttl: Some(Ttl::For(marker_ttl)), ..InboundMessage::new(message) },
                cx,
            )?;
        }
        self.remove(seq, cx);
        Ok(())
    }
}

fn is_marker(headers: &[u8]) -> bool {
    header::get(headers, header::MARKER_REASON).is_some()
        || header::get(headers, "KV-Operation") == Some(b"PURGE")
}
