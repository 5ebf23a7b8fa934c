//! Message delivery, shared by pull and push consumers.

use alloc::vec::Vec;
use core::time::Duration;

use super::priority::Backlog;
use super::progress::Pending;
use super::{Consumer, Mode};
use crate::jetstream::api::{self, AckPolicy};
use crate::jetstream::context::Context;
use crate::jetstream::header::{self, Builder};
use crate::jetstream::output::OUTPUT_BUDGET;
use crate::protocol::Message;
use crate::store::StoreError;
use crate::types::Time;

/// The bytes that a consumer sends in one run before it yields to other consumers.
const RUN_BYTES: usize = 512 << 10;

/// The smaller limit for a step that has stored nothing and needs no sync. Such steps are cheap,
/// and the client can read the first part of a batch while the next is built.
const SHORT_RUN_BYTES: usize = 64 << 10;

/// The retry delay after the store has failed to read a message.
const READ_RETRY: Duration = Duration::from_secs(1);

const PIN_ID: &str = "Nats-Pin-Id";

/// The next message to send.
#[derive(Debug, Clone, Copy)]
struct NextMessage {
    seq: u64,
    /// The message's pending state, if this is a redelivery.
    previous: Option<Pending>,
}

/// Why a message was not sent.
#[derive(Debug, Clone, Copy)]
enum Blocked {
    /// No pull request or subscriber can receive the message.
    NoReceiver,
    Until(Time),
}

impl Consumer {
    /// Delivers as many messages as possible. Returns when to retry, if delivery is blocked only
    /// until a certain time.
    pub(super) fn deliver(&mut self, paused_until: Option<Time>, cx: &mut Context) -> Option<Time> {
        let store_retry =
            Some(cx.store_retry).filter(|&retry| retry > cx.now && self.saved.is_some());
        if let Some(until) = paused_until.max(store_retry) {
            return Some(until);
        }
        let run_bytes =
            if cx.output.awaits_sync || cx.has_stored { RUN_BYTES } else { SHORT_RUN_BYTES };
        let end = OUTPUT_BUDGET.min(cx.output.queue.size() + run_bytes);
        while let Some(next) = self.next(cx) {
            if cx.output.queue.size() >= end {
                // The time of the last delivery orders the timers, so the consumer that has waited
                // longest runs first in the next step.
                return Some(self.last_delivery.unwrap_or(Time::UNIX_EPOCH));
            }
            match self.send(next, cx) {
                Ok(()) => {}
                Err(Blocked::NoReceiver) => break,
                Err(Blocked::Until(time)) => return Some(time),
            }
        }
        None
    }

    /// Whether `max_ack_pending` blocks the delivery of new messages.
    #[inline]
    pub(super) fn is_at_max_ack_pending(&self) -> bool {
        api::limit(self.config().max_ack_pending)
            .is_some_and(|max| self.progress.pending_count() as u64 >= max)
    }

    /// The number of messages that are ready for delivery or redelivery, ignoring limits.
    pub(super) fn available(&self) -> u64 {
        self.cursor.count() + self.progress.overdue_count() as u64
    }

    /// The next message, if there is one and there may be a receiver for it.
    #[inline]
    fn next(&mut self, cx: &mut Context) -> Option<NextMessage> {
        let has_receiver = match &self.mode {
            Mode::Pull(pulls) => !pulls.is_empty(),
            Mode::Push(push) => push.is_open(),
        };
        let overdue = self.progress.overdue().next();
        match overdue {
            _ if !has_receiver => None,
            Some((seq, pending)) => Some(NextMessage { seq, previous: Some(pending) }),
            None if self.is_at_max_ack_pending() => None,
            None => Some(NextMessage {
                seq: self.cursor.peek(cx.store.index(self.location.stream))?,
                previous: None,
            }),
        }
    }

    #[inline]
    fn send(
        &mut self,
        NextMessage { seq, previous }: NextMessage,
        cx: &mut Context,
    ) -> Result<(), Blocked> {
        let backlog = Backlog {
            pending: self.cursor.count(),
            ack_pending: self.progress.pending_count() as u64,
        };
        self.choose_receiver(backlog, cx).ok_or(Blocked::NoReceiver)?;
        let ack_format = self.choose_ack_format(cx);
        let stored = match cx.store.load(self.location.stream, seq) {
            Ok(Some(stored)) => stored,
            Ok(None) | Err(StoreError::Lost(_)) => {
                self.reconcile(cx);
                return Err(Blocked::Until(cx.now));
            }
            Err(_) => return Err(Blocked::Until(cx.now + READ_RETRY)),
        };
        let (config, account) = (&self.definition.config, self.location.account);
        if let Some(time) = self.throttle.delay_until(&stored, config.rate_limit_bps, cx.now) {
            return Err(Blocked::Until(time));
        }

        let consumer_seq = self.progress.delivered().consumer + 1;
        let deliveries = previous.map_or(1, |pending| pending.deliveries + 1);
        let remaining = backlog.pending - u64::from(previous.is_none());
        let numbers = [deliveries, seq, consumer_seq, stored.time.unix_nanos(), remaining];
        let reply = self.ack_subjects.write(ack_format, numbers, &mut cx.subject_buffer);
        let mut message = Message::new(stored.subject, stored.payload)
            .with_headers(stored.headers)
            .with_reply(reply);
        let pin = match &self.mode {
            Mode::Pull(pulls) => pulls.pin_id(),
            Mode::Push(_) => None,
        };
        if config.headers_only || pin.is_some() {
            message =
                add_delivery_headers(message, config.headers_only, pin, &mut cx.header_buffer);
        }
        let size = (message.subject.len() + reply.len() + message.size()) as u64;
        match &mut self.mode {
            Mode::Pull(pulls) => {
                if !pulls.serve(account, message, size, cx.now, &mut cx.output) {
                    return Ok(());
                }
            }
            Mode::Push(push) => {
                cx.output.queue.deliver(account, config.deliver_subject.as_bytes(), message);
                push.record_sent(size, cx.now);
            }
        }
        self.throttle.record_sent(&stored, config.rate_limit_bps, cx.now);
        self.record_delivery(NextMessage { seq, previous }, cx);
        Ok(())
    }

    #[inline]
    fn choose_receiver(&mut self, backlog: Backlog, cx: &mut Context) -> Option<()> {
        match self.mode {
            Mode::Pull(_) => self.choose_pull(backlog, cx),
            Mode::Push(_) => self.confirm_subscriber(cx),
        }
        .then_some(())
    }

    #[inline]
    fn record_delivery(&mut self, NextMessage { seq, previous }: NextMessage, cx: &mut Context) {
        let (consumer_seq, deliveries) = match previous {
            Some(pending) => (pending.consumer_seq, pending.deliveries + 1),
            None => {
                self.cursor.advance();
                (self.progress.delivered().consumer + 1, 1)
            }
        };
        let pending = (self.config().ack_policy != AckPolicy::None).then(|| Pending {
            consumer_seq,
            deliveries,
            sent: cx.now,
            due: self.ack_deadline(deliveries, cx.now),
        });
        if pending.is_none() {
            self.released.push(seq);
        }
        self.progress.deliver(seq, pending);
        (self.last_delivery, self.last_activity) = (Some(cx.now), cx.now);
        if self.config().flow_control {
            self.request_flow_control_if_due(cx);
        }
    }
}

fn add_delivery_headers<'a>(
    mut message: Message<'a>,
    headers_only: bool,
    pin: Option<&str>,
    buffer: &'a mut Vec<u8>,
) -> Message<'a> {
    let added = [headers_only.then_some(header::MSG_SIZE), pin.map(|_| PIN_ID)];
    let is_kept =
        |key: &[u8]| !added.iter().flatten().any(|name| header::equals_loosely(key, name));
    let mut headers = Builder::keeping(buffer, message.headers, is_kept);
    if headers_only {
        headers = headers.add(header::MSG_SIZE, message.payload.len());
        message.payload = b"";
    }
    if let Some(pin) = pin {
        headers = headers.add(PIN_ID, pin);
    }
    message.with_headers(headers.finish())
}
