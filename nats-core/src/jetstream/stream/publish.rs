//! Taking a message in: storing it once it has passed its checks, and the answer.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::mem;
use core::time::Duration;

use super::draft::{ALONE, Directives, Draft};
use super::expiry::Ttl;
use super::vetting::Verdict;
use super::{Stream, batch, direct};
use crate::jetstream::api::{self, ApiError, ApiResult, PersistMode, PubAck, Retention, require};
use crate::jetstream::context::Context;
use crate::jetstream::header;
use crate::protocol::{FAST_BATCH_SUFFIX, Message, json};
use crate::store::Stored;
use crate::subject;
use crate::types::Date;

/// The parts of a stream's answers to publishers that are always the same.
#[derive(Debug)]
pub(super) struct Replies {
    /// An acknowledgement, up to its sequence.
    start: String,
    not_saved: Vec<u8>,
}

impl Replies {
    pub(super) fn new(stream: &str, domain: Option<&str>) -> Self {
        let quote = |text: &str| serde_json::Value::from(text).to_string();
        let domain = domain.map(|domain| format!(r#""domain":{},"#, quote(domain)));
        Self {
            start: format!(r#"{{"stream":{},{}"seq":"#, quote(stream), domain.unwrap_or_default()),
            not_saved: refusal(stream, ApiError::NOT_SAVED),
        }
    }
}

fn refusal(stream: &str, error: ApiError) -> Vec<u8> {
    json::to_vec(&PubAck { error: Some(error), stream, seq: 0 })
}

/// A message that has passed the checks of its headers, and what they ask for.
#[derive(Debug, Clone, Copy)]
pub(super) struct Arrival<'a> {
    pub(super) message: Message<'a>,
    pub(super) id: Option<&'a [u8]>,
    pub(super) ttl: Option<Ttl>,
    pub(super) rollup: Option<Rollup>,
}

impl<'a> Arrival<'a> {
    pub(super) fn new(message: Message<'a>) -> Self {
        Self { message, id: None, ttl: None, rollup: None }
    }
}

/// Which earlier messages a new one replaces.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Rollup {
    Subject,
    All,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Accepted {
    New(u64),
    /// It has brought a counter to this total.
    Counted(u64, String),
    /// It has the id of this recent message.
    Duplicate(u64),
}

impl Accepted {
    pub(super) fn seq(&self) -> u64 {
        let (Self::New(seq) | Self::Counted(seq, _) | Self::Duplicate(seq)) = self;
        *seq
    }
}

/// How an acknowledgement ends, unless it is for a batch.
const END: &[u8] = b"}";

impl Stream {
    #[inline]
    pub(in crate::jetstream) fn handle_publish(&mut self, message: Message<'_>, cx: &mut Context) {
        let mut renamed = mem::take(&mut cx.subject_buffer);
        let is_renamed = (self.transform.as_ref())
            .is_some_and(|it| it.apply(message.subject, &mut cx.rng, &mut renamed));
        let subject = if is_renamed { &renamed } else { message.subject };
        self.receive(Message { subject, ..message }, cx);
        cx.subject_buffer = renamed;
    }

    #[inline]
    fn receive(&mut self, message: Message<'_>, cx: &mut Context) {
        if let Some(reply) = message.reply.filter(|reply| reply.ends_with(FAST_BATCH_SUFFIX)) {
            return self.handle_fast_batch(message, reply, cx);
        }
        let outcome = if message.headers.is_empty() && !self.config().allow_msg_counter {
            self.publish_plain(Arrival::new(message), cx)
        } else {
            let directives = Directives::read(message.headers);
            if let Some(control) = batch::imported_control(&directives) {
                return self.handle_fast_batch(message, control.as_bytes(), cx);
            }
            if let Some(id) = directives.get(header::BATCH_ID) {
                return self.handle_atomic_batch(id, message, &directives, cx);
            }
            self.publish(message, &directives, cx)
        };
        self.acknowledge(message.reply, outcome, END, cx);
    }

    /// Tells a publisher what became of its message. `end` closes the JSON of a success.
    #[inline]
    pub(super) fn acknowledge(
        &self,
        reply: Option<&[u8]>,
        outcome: ApiResult<Accepted>,
        end: &[u8],
        cx: &mut Context,
    ) {
        let (start, digits) = (self.replies.start.as_bytes(), &mut itoa::Buffer::new());
        match outcome {
            Ok(Accepted::Counted(seq, total)) if end == END => {
                let rest = format!(r#"{seq},"val":"{total}"}}"#);
                self.answer(reply, &[start, rest.as_bytes()], cx)
            }
            Ok(Accepted::New(seq) | Accepted::Counted(seq, _)) => {
                self.answer(reply, &[start, digits.format(seq).as_bytes(), end], cx)
            }
            Ok(Accepted::Duplicate(seq)) => {
                let seq = digits.format(seq).as_bytes();
                self.answer(reply, &[start, seq, br#","duplicate": true"#, end], cx)
            }
            Err(error) => self.refuse(reply, error, cx),
        }
    }

    /// Sends a publisher what `parts` make up, or an error if the store then fails to commit.
    #[inline]
    pub(super) fn answer(&self, reply: Option<&[u8]>, parts: &[&[u8]], cx: &mut Context) {
        if let Some(reply) = reply.filter(|_| !self.config().no_ack) {
            let otherwise = self.is_on_disk().then_some(&self.replies.not_saved[..]);
            cx.post.reply(self.account, reply, parts, otherwise);
        }
    }

    pub(super) fn refuse(&self, reply: Option<&[u8]>, error: ApiError, cx: &mut Context) {
        if let Some(reply) = reply.filter(|_| !self.config().no_ack) {
            cx.post.reply(self.account, reply, &[&refusal(&self.config().name, error)], None);
        }
    }

    #[inline]
    fn publish_plain(&mut self, arrival: Arrival<'_>, cx: &mut Context) -> ApiResult<Accepted> {
        require(!self.config().sealed, ApiError::SEALED)?;
        self.check_limits(&arrival, &ALONE, cx)?;
        self.append(arrival, cx).map(Accepted::New)
    }

    pub(super) fn publish<'a>(
        &mut self,
        message: Message<'a>,
        directives: &Directives<'a>,
        cx: &mut Context,
    ) -> ApiResult<Accepted> {
        require(!self.config().sealed, ApiError::SEALED)?;
        self.check_max_msg_size(message)?;
        match self.vet(message, directives, &ALONE, cx)? {
            Verdict::New(draft) => self.admit(draft, cx),
            Verdict::Duplicate(seq) => Ok(Accepted::Duplicate(seq)),
        }
    }

    /// Stores a message, unless a limit forbids it.
    pub(super) fn admit(&mut self, draft: Draft<'_>, cx: &mut Context) -> ApiResult<Accepted> {
        self.check_limits(&draft.arrival(), &ALONE, cx)?;
        self.enter(draft, cx)
    }

    /// Stores a message that has passed every check.
    pub(super) fn enter(&mut self, draft: Draft<'_>, cx: &mut Context) -> ApiResult<Accepted> {
        let seq = self.append(draft.arrival(), cx)?;
        if let Some(plan) = draft.plan {
            self.follow_plan(plan, seq, cx);
        }
        Ok(match draft.counter {
            Some(counter) => Accepted::Counted(seq, counter.total.to_string()),
            None => Accepted::New(seq),
        })
    }

    /// Gives a message the next sequence, and does all that follows from its being there.
    #[inline]
    pub(super) fn append(&mut self, arrival: Arrival<'_>, cx: &mut Context) -> ApiResult<u64> {
        let seq = cx.store.index(self.id).last_seq() + 1;
        let time = cx.next_stamp().max(self.last_time + Duration::from_nanos(1));
        self.append_as(seq, time, arrival, cx).map(|()| seq)
    }

    /// The same with a given sequence and time, which must not be before the last.
    #[inline]
    pub(super) fn append_as(
        &mut self,
        seq: u64,
        time: Date,
        arrival: Arrival<'_>,
        cx: &mut Context,
    ) -> ApiResult {
        let Message { subject, headers, payload, .. } = arrival.message;
        let stored = Stored { seq, time, subject, headers, payload };
        let audience = self.audience.of(subject);
        if self.config().retention == Retention::Interest && audience.is_empty() {
            cx.store.admits(self.id, &stored).map_err(ApiError::store_failed)?;
            cx.store.skip_to(self.id, seq, Some(time));
        } else {
            let previous =
                self.republish.as_ref().and_then(|_| cx.store.index(self.id).subject(subject));
            cx.store.append(self.id, &stored).map_err(ApiError::store_failed)?;
            self.republish(&stored, previous.map_or(0, |state| state.last), cx);
        }
        cx.post.awaits_sync |=
            self.is_on_disk() && self.config().persist_mode != PersistMode::Async;
        cx.has_stored = true;
        self.note_arrival(&arrival, seq, time, cx);
        for key in audience {
            self.consumer_mut(key).handle_added(seq, cx);
        }
        if let Some(rollup) = arrival.rollup {
            self.roll_up(rollup, subject, seq, cx);
        }
        if let Some(most) = api::limit(self.config().max_msgs_per_subject) {
            self.trim_subject(subject, most, cx);
        }
        self.trim(cx);
        self.settle_share(cx);
        self.alarm.wake(&mut cx.agenda);
        Ok(())
    }

    #[inline]
    fn note_arrival(&mut self, arrival: &Arrival<'_>, seq: u64, time: Date, cx: &Context) {
        self.last_time = time;
        self.note_id(arrival.id, seq, cx.deadline_after(time, Duration::ZERO));
        if let Some(ttl) = arrival.ttl {
            self.expiry.note(seq, time, ttl, cx);
        }
    }

    /// Publishes a copy, if the settings ask for one. `previous` was the last on its subject.
    #[inline]
    fn republish(&self, stored: &Stored<'_>, previous: u64, cx: &mut Context) {
        let (Some(transform), Some(settings)) = (&self.republish, &self.config().republish) else {
            return;
        };
        let subject = &mut Vec::new();
        if !transform.apply(stored.subject, &mut cx.rng, subject)
            || !subject::is_literal(subject)
            || api::is_order(subject)
        {
            return;
        }
        let headers = direct::describe(
            &mut cx.header_buffer,
            &self.config().name,
            stored,
            settings.headers_only,
        );
        let headers = headers.add(header::LAST_SEQUENCE, previous);
        let (headers, payload) = match settings.headers_only {
            true => (headers.add(header::MSG_SIZE, stored.payload.len()), &[][..]),
            false => (headers, stored.payload),
        };
        cx.post
            .mail
            .publish(self.account, Message::new(subject, payload).with_headers(headers.finish()));
    }
}
