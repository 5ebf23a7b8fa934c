//! Sending messages: the part that pull and push consumers share.

use alloc::vec::Vec;
use core::time::Duration;

use super::priority::Backlog;
use super::progress::Pending;
use super::{Consumer, Mode};
use crate::jetstream::api::{self, AckPolicy};
use crate::jetstream::context::Context;
use crate::jetstream::header::{self, Builder};
use crate::jetstream::post::MAIL_BUDGET;
use crate::protocol::Message;
use crate::store::StoreError;
use crate::types::Time;

/// How many bytes a consumer sends before the others get their turn.
const TURN: usize = 512 << 10;

/// The same in a step that is cheap and holds up nobody, so that the client reads the first part
/// of a batch while the next is made.
const SHORT_TURN: usize = 64 << 10;

/// How long to wait after the store could not read a message.
const READ_RETRY: Duration = Duration::from_secs(1);

const PIN_ID: &str = "Nats-Pin-Id";

/// The next message to send.
#[derive(Debug, Clone, Copy)]
struct Next {
    seq: u64,
    /// Its state, if it was sent before.
    before: Option<Pending>,
}

/// Why a message was not sent.
#[derive(Debug, Clone, Copy)]
enum Hold {
    /// No client can take it.
    Refused,
    Until(Time),
}

impl Consumer {
    /// Sends what it can. If time alone holds it up, this says until when.
    pub(super) fn deliver(&mut self, paused_until: Option<Time>, cx: &mut Context) -> Option<Time> {
        let store_retry =
            Some(cx.store_retry).filter(|&retry| retry > cx.now && self.saved.is_some());
        if let Some(until) = paused_until.max(store_retry) {
            return Some(until);
        }
        let turn = if cx.post.awaits_sync || cx.has_stored { TURN } else { SHORT_TURN };
        let end = MAIL_BUDGET.min(cx.post.mail.size() + turn);
        while let Some(next) = self.next(cx) {
            if cx.post.mail.size() >= end {
                // In the next step, those who have waited longest go first.
                return Some(self.last_delivery.unwrap_or(Time::UNIX_EPOCH));
            }
            match self.send(next, cx) {
                Ok(()) => {}
                Err(Hold::Refused) => break,
                Err(Hold::Until(time)) => return Some(time),
            }
        }
        None
    }

    /// Whether it may send no new message until some are acknowledged.
    #[inline]
    pub(super) fn is_at_max_ack_pending(&self) -> bool {
        api::limit(self.config().max_ack_pending)
            .is_some_and(|most| self.progress.pending_count() as u64 >= most)
    }

    /// How many messages it could send, were there no limit.
    pub(super) fn available(&self) -> u64 {
        self.cursor.count() + self.progress.overdue_count() as u64
    }

    /// The next message, if there is one and a client may want it.
    #[inline]
    fn next(&mut self, cx: &mut Context) -> Option<Next> {
        let has_taker = match &self.mode {
            Mode::Pull(pulls) => !pulls.is_empty(),
            Mode::Push(push) => push.is_open(),
        };
        let overdue = self.progress.overdue().next();
        match overdue {
            _ if !has_taker => None,
            Some((seq, pending)) => Some(Next { seq, before: Some(pending) }),
            None if self.is_at_max_ack_pending() => None,
            None => Some(Next {
                seq: self.cursor.peek(cx.store.index(self.home.stream))?,
                before: None,
            }),
        }
    }

    #[inline]
    fn send(&mut self, Next { seq, before }: Next, cx: &mut Context) -> Result<(), Hold> {
        let backlog = Backlog {
            pending: self.cursor.count(),
            ack_pending: self.progress.pending_count() as u64,
        };
        self.choose_taker(backlog, cx).ok_or(Hold::Refused)?;
        let ack_form = self.choose_ack_form(cx);
        let stored = match cx.store.load(self.home.stream, seq) {
            Ok(Some(stored)) => stored,
            Ok(None) | Err(StoreError::Lost(_)) => {
                self.reconcile(cx);
                return Err(Hold::Until(cx.now));
            }
            Err(_) => return Err(Hold::Until(cx.now + READ_RETRY)),
        };
        let (config, account) = (&self.definition.config, self.home.account);
        if let Some(time) = self.pace.hold(&stored, config.rate_limit_bps, cx.now) {
            return Err(Hold::Until(time));
        }

        let consumer_seq = self.progress.delivered().consumer + 1;
        let deliveries = before.map_or(1, |pending| pending.deliveries + 1);
        let remaining = backlog.pending - u64::from(before.is_none());
        let numbers = [deliveries, seq, consumer_seq, stored.time.unix_nanos(), remaining];
        let reply = self.ack_subjects.write(ack_form, numbers, &mut cx.subject_buffer);
        let mut message = Message::new(stored.subject, stored.payload)
            .with_headers(stored.headers)
            .with_reply(reply);
        let pin = match &self.mode {
            Mode::Pull(pulls) => pulls.pin_id(),
            Mode::Push(_) => None,
        };
        if config.headers_only || pin.is_some() {
            message = decorate(message, config.headers_only, pin, &mut cx.header_buffer);
        }
        let size = (message.subject.len() + reply.len() + message.size()) as u64;
        match &mut self.mode {
            Mode::Pull(pulls) => {
                if !pulls.serve(account, message, size, cx.now, &mut cx.post) {
                    return Ok(());
                }
            }
            Mode::Push(push) => {
                cx.post.mail.deliver(account, config.deliver_subject.as_bytes(), message);
                push.note_sent(size, cx.now);
            }
        }
        self.pace.note_sent(&stored, config.rate_limit_bps, cx.now);
        self.note_delivery(Next { seq, before }, cx);
        Ok(())
    }

    #[inline]
    fn choose_taker(&mut self, backlog: Backlog, cx: &mut Context) -> Option<()> {
        match self.mode {
            Mode::Pull(_) => self.choose_pull(backlog, cx),
            Mode::Push(_) => self.confirm_listener(cx),
        }
        .then_some(())
    }

    #[inline]
    fn note_delivery(&mut self, Next { seq, before }: Next, cx: &mut Context) {
        let (consumer_seq, deliveries) = match before {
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
        (self.last_delivery, self.last_use) = (Some(cx.now), cx.now);
        if self.config().flow_control {
            self.request_flow_control_if_due(cx);
        }
    }
}

fn decorate<'a>(
    mut message: Message<'a>,
    headers_only: bool,
    pin: Option<&str>,
    buffer: &'a mut Vec<u8>,
) -> Message<'a> {
    let added = [headers_only.then_some(header::MSG_SIZE), pin.map(|_| PIN_ID)];
    let is_kept = |key: &[u8]| !added.iter().flatten().any(|name| header::is_alike(key, name));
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
