//! What clients say about the messages that they were sent, and what follows if they say nothing.

use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use super::Consumer;
use super::progress::{Pending, Position};
use crate::config::duration;
use crate::jetstream::api::{self, AckPolicy, Body, DeliveryEvent, Nak, Topic};
use crate::jetstream::context::Context;
use crate::protocol::Message;
use crate::types::Time;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Verdict<'a> {
    Done,
    /// Done, with a pull request.
    Next(&'a [u8]),
    Retry(Duration),
    Working,
    /// Never to be sent again, for a reason.
    Terminate(&'a [u8]),
}

impl<'a> Verdict<'a> {
    #[inline]
    fn parse(payload: &'a [u8]) -> Option<Self> {
        Some(match payload {
            b"" | b"+ACK" | b"+OK" => Self::Done,
            b"+WPI" => Self::Working,
            [b'+', b'N', b'X', b'T', pull @ ..] => Self::Next(pull),
            [b'-', b'N', b'A', b'K', delay @ ..] => {
                Self::Retry(parse_delay(delay).unwrap_or_default())
            }
            [b'+', b'T', b'E', b'R', b'M', reason @ ..] => Self::Terminate(reason.trim_ascii()),
            _ => return None,
        })
    }
}

fn parse_delay(text: &[u8]) -> Option<Duration> {
    match text.trim_ascii() {
        bytes @ [b'{', ..] => {
            Some(Body { bytes, strict: false }.parse::<Nak>().ok()?.delay.duration())
        }
        text => duration::parse(str::from_utf8(text).ok()?),
    }
}

impl Consumer {
    pub(in crate::jetstream) fn handle_ack(&mut self, message: Message<'_>, cx: &mut Context) {
        let (Some((receipt, time)), Some(verdict)) =
            (self.ack_subjects.parse(message.subject), Verdict::parse(message.payload))
        else {
            return;
        };
        let seq = receipt.stream_seq;
        // It is from before a reset or a power cut. The message will come again, so no promise.
        if seq > self.progress.delivered().stream {
            return;
        }
        if !self.is_own_ack(seq, time, cx) {
            return;
        }
        self.last_ack = Some(cx.now);
        self.note_use(cx);
        match (verdict, self.progress.get(seq)) {
            (Verdict::Done | Verdict::Next(_), pending) => {
                if let Some(pending) = pending.filter(|_| self.is_sampled(cx)) {
                    let ack_time = Some((cx.now - pending.sent).into());
                    self.advise(Topic::ACK, DeliveryEvent { ack_time, ..receipt }, cx);
                }
                self.acknowledge(Position { consumer: receipt.consumer_seq, stream: seq });
            }
            (Verdict::Terminate(reason), _) => {
                self.acknowledge(Position { consumer: receipt.consumer_seq, stream: seq });
                let reason = &String::from_utf8_lossy(reason);
                self.advise(Topic::TERMINATED, DeliveryEvent { reason, ..receipt }, cx);
            }
            (Verdict::Retry(delay), Some(pending)) => {
                self.progress.reschedule(seq, Pending { due: cx.now + delay, ..pending });
                self.advise(Topic::NAK, receipt, cx);
            }
            (Verdict::Working, Some(pending)) => {
                let due = self.ack_deadline(pending.deliveries, cx.now);
                self.progress.reschedule(seq, Pending { sent: cx.now, due, ..pending });
            }
            (Verdict::Retry(_) | Verdict::Working, None) => {}
        }
        match (message.reply, verdict) {
            (None, _) => {}
            (Some(reply), Verdict::Next(pull)) => {
                self.handle_pull(Message::new(b"", pull).with_reply(reply), cx)
            }
            (Some(reply), _) => {
                cx.post.awaits_sync |= self.saved.is_some();
                // Clients take any answer for a confirmation, so a failed commit must give none.
                cx.post.mail.publish(self.home.account, Message::new(reply, b""));
            }
        }
    }

    /// Settles a delivery, and under some policies all before it.
    pub(super) fn acknowledge(&mut self, delivery: Position) {
        if self.config().ack_policy != AckPolicy::Explicit {
            self.progress.settle_through(delivery, &mut self.released);
        } else if self.progress.settle(delivery.stream) {
            self.released.push(delivery.stream);
        }
    }

    /// When a message that is sent for the `deliveries`th time at `sent` is due again.
    #[inline]
    pub(super) fn ack_deadline(&self, deliveries: u64, sent: Time) -> Time {
        sent + self.config().ack_wait(deliveries).unwrap_or(Duration::MAX)
    }

    /// Lines up the messages whose time is over to be sent again, or gives them up.
    pub(super) fn expire_acks(&mut self, cx: &mut Context) {
        while let Some((seq, Pending { deliveries, .. })) = self.progress.pop_due(cx.now) {
            if api::limit(self.config().max_deliver).is_some_and(|most| deliveries >= most) {
                self.progress.exhaust(seq);
                let event =
                    DeliveryEvent { stream_seq: seq, deliveries, ..DeliveryEvent::default() };
                self.advise(Topic::MAX_DELIVERIES, event, cx);
            }
        }
    }

    pub(super) fn resend_pending(&mut self, now: Time) {
        self.reschedule_all(|_, _| now);
    }

    /// Has the messages that are lined up early wait out their time, as in nats-server after a purge.
    pub(super) fn forget_naks(&mut self, now: Time) {
        let postponed = |(seq, pending): (u64, Pending)| {
            let due = pending.sent + self.config().ack_wait(pending.deliveries)?;
            (due > now).then_some((seq, Pending { due, ..pending }))
        };
        for (seq, pending) in self.progress.overdue().filter_map(postponed).collect::<Vec<_>>() {
            self.progress.reschedule(seq, pending);
        }
    }

    /// Moves the deadlines of the pending messages to where the current settings put them.
    pub(super) fn apply_ack_wait(&mut self) {
        self.reschedule_all(|this, pending| this.ack_deadline(pending.deliveries, pending.sent));
    }

    fn reschedule_all(&mut self, due: impl Fn(&Self, Pending) -> Time) {
        for (seq, pending) in self.progress.pending().collect::<Vec<_>>() {
            self.progress.reschedule(seq, Pending { due: due(self, pending), ..pending });
        }
    }

    fn is_sampled(&self, cx: &mut Context) -> bool {
        self.config()
            .sample_percent()
            .is_some_and(|percent| percent > 0 && cx.rng.u64(..100) < percent)
    }
}
