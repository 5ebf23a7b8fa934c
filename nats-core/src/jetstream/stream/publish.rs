//! The publish path: checks a message, stores it, and sends the publish ack.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::mem;
use core::time::Duration;

use super::expiry::Ttl;
use super::header_checks::PublishCheck;
use super::staging::{NO_BATCH, PublishHeaders, StagedMessage};
use super::{Stream, batch, direct};
use crate::jetstream::api::{self, ApiError, ApiResult, PersistMode, PubAck, Retention, require};
use crate::jetstream::context::{Context, PublishOutcome};
use crate::jetstream::output::StepOutput;
use crate::jetstream::{budget, header};
use crate::protocol::{FAST_BATCH_SUFFIX, Message, json};
use crate::store::{Flush, StoredMessage};
use crate::subject;
use crate::types::Date;

/// The preformatted parts of a stream's publish acks.
#[derive(Debug)]
pub(super) struct PubAckParts {
    /// The JSON of a successful ack, up to the sequence number.
    start: String,
    not_saved: Arc<[u8]>,
}

impl PubAckParts {
    pub(super) fn new(stream: &str, domain: Option<&str>) -> Self {
        let quote = |text: &str| serde_json::Value::from(text).to_string();
        let domain = domain.map(|domain| format!(r#""domain":{},"#, quote(domain)));
        Self {
            start: format!(r#"{{"stream":{},{}"seq":"#, quote(stream), domain.unwrap_or_default()),
            not_saved: error_response(stream, ApiError::NOT_SAVED).into(),
        }
    }
}

fn error_response(stream: &str, error: ApiError) -> Vec<u8> {
    json::to_vec(&PubAck { error: Some(error), stream, seq: 0 })
}

/// A message whose headers have been checked, with the id, TTL and rollup that they request.
#[derive(Debug, Clone, Copy)]
pub(super) struct InboundMessage<'a> {
    pub(super) message: Message<'a>,
    pub(super) id: Option<&'a [u8]>,
    pub(super) ttl: Option<Ttl>,
    pub(super) rollup: Option<Rollup>,
}

impl<'a> InboundMessage<'a> {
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
    /// The sequence of a counter message, and the counter's new total.
    Counted(u64, String),
    /// The sequence of an earlier message with the same id.
    Duplicate(u64),
}

impl Accepted {
    pub(super) fn seq(&self) -> u64 {
        let (Self::New(seq) | Self::Counted(seq, _) | Self::Duplicate(seq)) = self;
        *seq
    }
}

/// The end of the JSON of a publish ack that is not for a batch.
pub(super) const END: &[u8] = b"}";

impl Stream {
    #[inline]
    pub(in crate::jetstream) fn handle_publish(&mut self, message: Message<'_>, cx: &mut Context) {
        let mut transformed = mem::take(&mut cx.subject_buffer);
        let is_transformed = (self.transform.as_ref())
            .is_some_and(|it| it.apply(message.subject, &mut cx.rng, &mut transformed));
        let subject = if is_transformed { &transformed } else { message.subject };
        self.receive(Message { subject, ..message }, cx);
        cx.subject_buffer = transformed;
    }

    #[inline]
    pub(super) fn receive(&mut self, message: Message<'_>, cx: &mut Context) {
        if let Some(reply) = message.reply.filter(|reply| reply.ends_with(FAST_BATCH_SUFFIX)) {
            return self.handle_fast_batch(message, reply, cx);
        }
        let result = if message.headers.is_empty() && !self.config().allow_msg_counter {
            self.publish_plain(InboundMessage::new(message), cx)
        } else {
            let nats_headers = PublishHeaders::read(message.headers);
            if let Some(control) = batch::imported_control(&nats_headers) {
                return self.handle_fast_batch(message, control.as_bytes(), cx);
            }
            if let Some(id) = nats_headers.get(header::BATCH_ID) {
                return self.handle_atomic_batch(id, message, &nats_headers, cx);
            }
            self.publish(message, &nats_headers, cx)
        };
        self.send_pub_ack(message.reply, result, END, cx);
    }

    /// Sends the publish ack for `result`. `end` closes the JSON of a successful ack.
    #[inline]
    pub(super) fn send_pub_ack(
        &self,
        reply: Option<&[u8]>,
        result: ApiResult<Accepted>,
        end: &[u8],
        cx: &mut Context,
    ) {
        let (start, digits) = (self.pub_ack.start.as_bytes(), &mut itoa::Buffer::new());
        match result {
            Ok(Accepted::Counted(seq, total)) if end == END => {
                let rest = format!(r#"{seq},"val":"{total}"}}"#);
                self.send_reply(reply, &[start, rest.as_bytes()], cx)
            }
            Ok(Accepted::New(seq) | Accepted::Counted(seq, _)) => {
                self.send_reply(reply, &[start, digits.format(seq).as_bytes(), end], cx)
            }
            Ok(Accepted::Duplicate(seq)) => {
                cx.record_outcome(|| PublishOutcome::Duplicate);
                let seq = digits.format(seq).as_bytes();
                self.send_reply(reply, &[start, seq, br#","duplicate": true"#, end], cx)
            }
            Err(error) => self.send_error(reply, error, cx),
        }
    }

    /// Sends `parts`, concatenated, to the publisher. If a file stream's commit fails, an error is
    /// sent instead.
    #[inline]
    pub(super) fn send_reply(&self, reply: Option<&[u8]>, parts: &[&[u8]], cx: &mut Context) {
        if let Some(reply) = reply.filter(|_| !self.config().no_ack) {
            let otherwise = self.is_on_disk().then_some(&self.pub_ack.not_saved);
            cx.output.reply(self.account, reply, parts, otherwise);
        }
    }

    pub(super) fn send_error(&self, reply: Option<&[u8]>, error: ApiError, cx: &mut Context) {
        cx.record_outcome(|| PublishOutcome::Error(error.clone()));
        if let Some((error, reply)) =
            cx.unless_retry(error).zip(reply.filter(|_| !self.config().no_ack))
        {
            // A failed commit may undo the message that the error names.
            let may_be_undone = self.is_on_disk() && error.names_last_message();
            let otherwise = may_be_undone.then_some(&self.pub_ack.not_saved);
            let response = error_response(&self.config().name, error);
            cx.output.reply(self.account, reply, &[&response], otherwise);
        }
    }

    /// Answers a publish that is not handled at all.
    pub(in crate::jetstream) fn refuse_publish(
        &self,
        reply: &[u8],
        headers: &[u8],
        error: &ApiError,
        output: &mut StepOutput,
    ) {
        if !self.config().no_ack {
            let response = error_response(&self.config().name, error.clone());
            output
                .queue()
                .publish(self.account, Message::new(reply, &response).with_headers(headers));
        }
    }

    #[inline]
    fn publish_plain(
        &mut self,
        inbound: InboundMessage<'_>,
        cx: &mut Context,
    ) -> ApiResult<Accepted> {
        require(!self.config().sealed, ApiError::SEALED)?;
        self.check_limits(&inbound, &NO_BATCH, cx)?;
        self.append(inbound, cx).map(Accepted::New)
    }

    pub(super) fn publish<'a>(
        &mut self,
        message: Message<'a>,
        nats_headers: &PublishHeaders<'a>,
        cx: &mut Context,
    ) -> ApiResult<Accepted> {
        require(!self.config().sealed, ApiError::SEALED)?;
        self.check_max_msg_size(message)?;
        match self.check_headers(message, nats_headers, &NO_BATCH, cx)? {
            PublishCheck::New(staged) => self.check_and_store(staged, cx),
            PublishCheck::Duplicate(seq) => Ok(Accepted::Duplicate(seq)),
        }
    }

    /// Stores a message if it is within the limits.
    pub(super) fn check_and_store(
        &mut self,
        staged: StagedMessage<'_>,
        cx: &mut Context,
    ) -> ApiResult<Accepted> {
        self.check_limits(&staged.inbound(), &NO_BATCH, cx)?;
        self.store_staged(staged, cx)
    }

    /// Stores a message that has passed every check.
    pub(super) fn store_staged(
        &mut self,
        staged: StagedMessage<'_>,
        cx: &mut Context,
    ) -> ApiResult<Accepted> {
        let seq = self.append(staged.inbound(), cx)?;
        if let Some(schedule_change) = staged.schedule_change {
            self.apply_schedule_change(schedule_change, seq, cx);
        }
        Ok(match staged.counter {
            Some(counter) => Accepted::Counted(seq, counter.total.to_string()),
            None => Accepted::New(seq),
        })
    }

    /// Appends a message with the next sequence and a new timestamp.
    #[inline]
    pub(super) fn append(
        &mut self,
        inbound: InboundMessage<'_>,
        cx: &mut Context,
    ) -> ApiResult<u64> {
        let seq = cx.store.index(self.id).last_seq() + 1;
        let time = cx.next_timestamp().max(self.last_time + Duration::from_nanos(1));
        self.append_as(seq, time, inbound, cx).map(|()| seq)
    }

    /// Appends a message with the given sequence and timestamp, which must not precede the last
    /// message's. Then republishes it, notifies consumers, and applies its rollup and the limits.
    #[inline]
    pub(super) fn append_as(
        &mut self,
        seq: u64,
        time: Date,
        inbound: InboundMessage<'_>,
        cx: &mut Context,
    ) -> ApiResult {
        let Message { subject, headers, payload, .. } = inbound.message;
        let stored = StoredMessage { seq, time, subject, headers, payload };
        let consumers = self.consumer_index.matching(subject);
        if self.config().retention == Retention::Interest && consumers.is_empty() {
            cx.store.check_append(self.id, &stored)?;
            cx.store.skip_to(self.id, seq, Some(time));
        } else {
            let previous =
                self.republish.as_ref().and_then(|_| cx.store.index(self.id).subject(subject));
            cx.store.append(self.id, &stored)?;
            self.republish(&stored, previous.map_or(0, |state| state.last), cx);
        }
        match self.config().persist_mode {
            _ if !self.is_on_disk() => {}
            PersistMode::Async => cx.store.hold(self.id, Flush::Write),
            _ => cx.await_sync(self.id),
        }
        cx.spend(budget::NOTIFICATION * consumers.len() as u64);
        self.record_stored(&inbound, seq, time, cx);
        for key in consumers {
            self.consumer_mut(key).handle_added(seq, cx);
        }
        if let Some(rollup) = inbound.rollup {
            self.roll_up(rollup, subject, seq, cx);
        }
        if let Some(max) = api::limit(self.config().max_msgs_per_subject) {
            self.trim_subject(subject, max, cx);
        }
        self.trim(cx);
        self.update_usage(cx);
        self.timer.wake(&mut cx.run_queue);
        Ok(())
    }

    #[inline]
    fn record_stored(&mut self, inbound: &InboundMessage<'_>, seq: u64, time: Date, cx: &Context) {
        self.last_time = time;
        let stored = cx.time_of(time);
        self.record_id(inbound.id, seq, stored);
        if let Some(ttl) = inbound.ttl {
            self.expiry.record_ttl(seq, stored, ttl);
        }
    }

    /// Republishes the message, if the config says so. `previous` is the previous sequence on its
    /// subject.
    #[inline]
    fn republish(&self, stored: &StoredMessage<'_>, previous: u64, cx: &mut Context) {
        let (Some(transform), Some(settings)) = (&self.republish, &self.config().republish) else {
            return;
        };
        let subject = &mut Vec::new();
        if !transform.apply(stored.subject, &mut cx.rng, subject)
            || !subject::is_literal(subject)
            || api::is_control_subject(subject)
        {
            return;
        }
        let headers = direct::origin_headers(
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
        cx.output
            .queue()
            .publish(self.account, Message::new(subject, payload).with_headers(headers.finish()));
    }
}
