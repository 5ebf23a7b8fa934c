//! Handles acks, naks and ack timeouts.

use alloc::string::String;
use core::iter;
use core::time::Duration;

use super::Consumer;
use super::progress::{Pending, SequencePair};
use crate::config::duration;
use crate::jetstream::api::{self, AckPolicy, AdvisoryType, Body, DeliveryEvent, Nak, Retry};
use crate::jetstream::budget;
use crate::jetstream::context::Context;
use crate::protocol::Message;
use crate::types::Time;

/// The most messages that one ack acknowledges, or whose ack wait expires, in a turn.
const MAX_ACKED: usize = budget::TURN as usize / 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum AckKind<'a> {
    Ack,
    /// An ack combined with a pull request.
    Next(&'a [u8]),
    Nak(Duration),
    InProgress,
    /// Stops redelivery of the message, with a reason.
    Terminate(&'a [u8]),
}

impl<'a> AckKind<'a> {
    #[inline]
    fn parse(payload: &'a [u8]) -> Option<Self> {
        Some(match payload {
            b"" | b"+ACK" | b"+OK" => Self::Ack,
            b"+WPI" => Self::InProgress,
            [b'+', b'N', b'X', b'T', pull @ ..] => Self::Next(pull),
            [b'-', b'N', b'A', b'K', delay @ ..] => {
                Self::Nak(parse_delay(delay).unwrap_or_default())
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
        let (Some((delivery, time)), Some(kind)) =
            (self.ack_subjects.parse(message.subject), AckKind::parse(message.payload))
        else {
            return;
        };
        let seq = delivery.stream_seq;
        // The ack is for a delivery before a reset or a power cut. The message will be delivered
        // again, so the ack is not confirmed.
        if seq > self.progress.delivered().stream {
            return;
        }
        if !self.is_own_ack(seq, time, cx) {
            return;
        }
        self.last_ack = Some(cx.now);
        self.record_activity(cx);
        if matches!(kind, AckKind::Ack | AckKind::Next(_) | AckKind::Terminate(_))
            && self.ack_backlog(seq, cx)
        {
            cx.retry = Some(Retry::NextTurn);
            return;
        }
        match (kind, self.progress.get(seq)) {
            (AckKind::Ack | AckKind::Next(_), pending) => {
                if let Some(pending) = pending.filter(|_| self.is_sampled(cx)) {
                    let ack_time = Some((cx.now - pending.sent).into());
                    self.send_advisory(
                        AdvisoryType::ACK,
                        DeliveryEvent { ack_time, ..delivery },
                        cx,
                    );
                }
                self.acknowledge(SequencePair { consumer: delivery.consumer_seq, stream: seq });
            }
            (AckKind::Terminate(reason), _) => {
                self.acknowledge(SequencePair { consumer: delivery.consumer_seq, stream: seq });
                let reason = &String::from_utf8_lossy(reason);
                self.send_advisory(
                    AdvisoryType::TERMINATED,
                    DeliveryEvent { reason, ..delivery },
                    cx,
                );
            }
            (AckKind::Nak(delay), Some(pending)) => {
                self.progress.reschedule(seq, Pending { due: cx.now + delay, ..pending });
                self.send_advisory(AdvisoryType::NAK, delivery, cx);
            }
            (AckKind::InProgress, Some(pending)) => {
                let due = self.ack_deadline(pending.deliveries, cx.now);
                self.progress.reschedule(seq, Pending { sent: cx.now, due, ..pending });
            }
            (AckKind::Nak(_) | AckKind::InProgress, None) => {}
        }
        match (message.reply, kind) {
            (None, _) => {}
            (Some(reply), AckKind::Next(pull)) => {
                self.handle_pull(Message::new(b"", pull).with_reply(reply), cx)
            }
            (Some(reply), _) => {
                if self.saved.is_some() {
                    // With `sync_interval`, output waits only for changes that the store has.
                    self.save(cx);
                    cx.await_sync(self.location.stream);
                }
                // Clients treat any reply as a confirmation, so no reply is sent if the commit
                // fails.
                cx.output.queue().publish(self.location.account, Message::new(reply, b""));
            }
        }
    }

    /// If an ack of `seq` covers too many earlier messages for one turn, acknowledges some of those
    /// and returns true.
    pub(super) fn ack_backlog(&mut self, seq: u64, cx: &mut Context) -> bool {
        if self.config().ack_policy == AckPolicy::Explicit {
            return false;
        }
        let progress = &self.progress;
        let unacked =
            iter::successors(progress.first_unacked(), |it| progress.next_unacked(it + 1));
        let covered = unacked.take_while(|&unacked| unacked < seq).take(MAX_ACKED);
        let (count, stream) = covered.fold((0, 0), |(count, _), it| (count + 1, it));
        cx.spend(budget::MESSAGE * count as u64);
        if count < MAX_ACKED {
            return false;
        }
        let consumer = progress.get(stream).map_or(0, |pending| pending.consumer_seq);
        self.acknowledge(SequencePair { consumer, stream });
        true
    }

    /// Acknowledges a delivery and, unless the ack policy is `explicit`, all earlier ones.
    pub(super) fn acknowledge(&mut self, delivery: SequencePair) {
        if self.config().ack_policy != AckPolicy::Explicit {
            self.progress.mark_acked_through(delivery, &mut self.released);
        } else if self.progress.mark_acked(delivery.stream) {
            self.released.push(delivery.stream);
        }
    }

    /// The redelivery time of a message whose `deliveries`th delivery was at `sent`.
    #[inline]
    pub(super) fn ack_deadline(&self, deliveries: u64, sent: Time) -> Time {
        sent + self.config().ack_wait(deliveries).unwrap_or(Duration::MAX)
    }

    /// Queues the messages whose ack wait has expired for redelivery, unless they have reached
    /// `max_deliver`.
    pub(super) fn expire_acks(&mut self, cx: &mut Context) {
        for _ in 0..MAX_ACKED {
            let Some((seq, pending @ Pending { deliveries, .. })) = self.progress.pop_due(cx.now)
            else {
                return;
            };
            cx.spend(budget::MESSAGE / 2);
            self.record_overdue(seq, pending, cx.now);
            if api::limit(self.config().max_deliver).is_some_and(|max| deliveries >= max) {
                self.progress.exhaust(seq);
                let event =
                    DeliveryEvent { stream_seq: seq, deliveries, ..DeliveryEvent::default() };
                self.send_advisory(AdvisoryType::MAX_DELIVERIES, event, cx);
            }
        }
    }

    fn is_sampled(&self, cx: &mut Context) -> bool {
        self.config()
            .sample_percent()
            .is_some_and(|percent| percent > 0 && cx.rng.u64(..100) < percent)
    }
}
