//! Message delivery, shared by pull and push consumers.

use alloc::vec::Vec;
use core::time::Duration;

use super::priority::Backlog;
use super::progress::Pending;
use super::{Consumer, Mode};
use crate::jetstream::api::{self, AckPolicy, Retry};
use crate::jetstream::budget;
use crate::jetstream::context::Context;
use crate::jetstream::header::{self, Builder};

use crate::protocol::Message;
use crate::store::{Access, Next, StoreError};
use crate::types::Time;

/// The bytes that a consumer sends in one step, unless they wait for a commit anyway. The client
/// can then read the first part of a batch while the next is built.
const RUN_BYTES: usize = 64 << 10;

/// A consumer whose messages are at most this many sequences apart reads ahead.
const MAX_SEQUENTIAL_GAP: u64 = 32;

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
    /// The message has to be read from the disk.
    Read,
}

impl Consumer {
    /// Delivers as many messages as possible. Returns when to retry, if delivery is blocked only
    /// until a certain time. Fails if the budget is spent.
    pub(super) fn deliver(
        &mut self,
        paused_until: Option<Time>,
        cx: &mut Context,
    ) -> Result<Option<Time>, Retry> {
        let delayed_until = Some(self.delayed_until).filter(|&until| until > cx.now);
        if let Some(until) = paused_until.max(delayed_until) {
            return Ok(Some(until));
        }
        let is_held = cx.store.commit_awaited_by(self.location.stream, 0).is_some();
        let end = cx.output.queue().size() + if is_held { usize::MAX / 2 } else { RUN_BYTES };
        while let Some(next) = self.next(cx)? {
            if cx.output.queue().size() >= end {
                // The time of the last delivery orders the timers, so the consumer that has waited
                // longest runs first in the next step.
                return Ok(Some(self.last_delivery.unwrap_or(Time::UNIX_EPOCH)));
            }
            match self.send(next, cx) {
                Ok(()) => cx.check_budget()?,
                Err(Blocked::NoReceiver) => break,
                Err(Blocked::Until(time)) => return Ok(Some(time)),
                Err(Blocked::Read) => {
                    cx.run_queue.park(self.location.stream_key, self.location.key);
                    break;
                }
            }
        }
        Ok(None)
    }

    /// Whether a pull request or a subscriber may be able to receive a message.
    #[inline]
    pub(super) fn has_receiver(&self) -> bool {
        match &self.mode {
            Mode::Pull(pulls) => !pulls.is_empty(),
            Mode::Push(push) => push.is_open(),
        }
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
    fn next(&mut self, cx: &mut Context) -> Result<Option<NextMessage>, Retry> {
        let overdue = self.progress.overdue().next();
        match overdue {
            _ if !self.has_receiver() => Ok(None),
            Some((seq, pending)) => Ok(Some(NextMessage { seq, previous: Some(pending) })),
            None if self.is_at_max_ack_pending() => Ok(None),
            None => match self.cursor.peek(self.location.stream, &mut cx.store) {
                Next::Found(seq) => Ok(Some(NextMessage { seq, previous: None })),
                Next::End => Ok(None),
                Next::ResumeAt(_) => {
                    cx.spend(budget::TURN);
                    Err(Retry::NextTurn)
                }
            },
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
        let is_sequential =
            seq.wrapping_sub(self.progress.delivered().stream) <= MAX_SEQUENTIAL_GAP;
        let access = if is_sequential { Access::Sequential } else { Access::Random };
        cx.spend(budget::MESSAGE);
        let stored = match cx.store.load(self.location.stream, seq, access) {
            Ok(Some(stored)) => stored,
            // The stream has lost a pending message, and has yet to tell its consumers.
            Ok(None) => {
                self.progress.mark_acked(seq);
                return Ok(());
            }
            Err(StoreError::Pending(_)) => return Err(Blocked::Read),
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
                cx.output.queue().deliver(account, config.deliver_subject.as_bytes(), message);
                push.record_sent(size, cx.now);
            }
        }
        self.throttle.record_sent(&stored, config.rate_limit_bps, cx.now);
        self.record_delivery(NextMessage { seq, previous }, cx);
        cx.spend(budget::message(size as usize) - budget::MESSAGE);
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
