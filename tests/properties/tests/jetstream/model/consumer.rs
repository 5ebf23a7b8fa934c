//! A pull consumer: deliveries, acks and redeliveries.
//!
//! nats-server may be late to notice that a message has reached `max_deliver`, or that nothing is
//! left for a pull with `no_wait`, and it redelivers an overdue message even after a `+WPI`. In
//! natsd, and so in this model, all three take effect at once.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use natsd_properties::model::matches;

use super::Output;
use super::stream::Message;
use crate::reply::{ConsumerInfo, Delivery, Reply};
use crate::request::{AckKind, AckPolicy, ConsumerConfig, Name, RequestId, Start};

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Consumer {
    pub(super) config: ConsumerConfig,
    /// No message before this sequence awaits its first delivery.
    next_seq: u64,
    /// The number of deliveries, redeliveries included.
    consumer_seq: u64,
    unacked: BTreeMap<u64, Unacked>,
    pub(super) pulls: VecDeque<Pull>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Unacked {
    deliveries: u64,
    /// The end of the ack wait, which a nak does not change.
    wait_ends: Duration,
    /// When the message is to be delivered again. `None` once the consumer has given up on it.
    due: Option<Duration>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Pull {
    id: RequestId,
    /// The messages that the pull still wants.
    batch: u64,
    /// `None` for `no_wait`.
    expires: Option<Duration>,
}

impl Pull {
    pub(super) fn new(id: RequestId, batch: u64, expires: Option<Duration>) -> Self {
        Self { id, batch, expires }
    }
}

impl Consumer {
    pub(super) fn new(config: ConsumerConfig, messages: &[Message], last_seq: u64) -> Self {
        let (unacked, pulls) = Default::default();
        let mut consumer = Self { config, next_seq: 1, consumer_seq: 0, unacked, pulls };
        consumer.next_seq = match consumer.config.start {
            Start::All => 1,
            Start::New => last_seq + 1,
            Start::Last if consumer.config.filters.is_empty() => last_seq.max(1),
            Start::Last => consumer.pending(messages).last().map_or(last_seq + 1, |it| it.seq),
            Start::Sequence(seq) => seq,
        };
        consumer
    }

    pub(super) fn takes(&self, subject: Name) -> bool {
        let filters = self.config.filters;
        filters.is_empty() || filters.iter().any(|filter| matches(filter, subject))
    }

    pub(super) fn has_passed(&self, seq: u64) -> bool {
        seq < self.next_seq
    }

    fn is_pending(&self, message: &Message) -> bool {
        !self.has_passed(message.seq) && self.takes(message.subject)
    }

    pub(super) fn needs(&self, message: &Message) -> bool {
        self.is_pending(message) || self.unacked.contains_key(&message.seq)
    }

    /// The messages that await their first delivery.
    fn pending<'a>(&self, messages: &'a [Message]) -> impl Iterator<Item = &'a Message> {
        messages.iter().filter(|message| self.is_pending(message))
    }

    /// The redelivery time and sequence of each message whose ack is awaited.
    fn ack_pending(&self) -> impl Iterator<Item = (Duration, u64)> {
        self.unacked.iter().filter_map(|(&seq, unacked)| Some((unacked.due?, seq)))
    }

    pub(super) fn info(&self, name: Name, messages: &[Message]) -> ConsumerInfo {
        let redelivered = self.unacked.values().filter(|it| it.deliveries > 1);
        ConsumerInfo {
            name: name.into(),
            consumer_seq: self.consumer_seq,
            pending: self.pending(messages).count(),
            ack_pending: self.ack_pending().count(),
            redelivered: redelivered.count(),
        }
    }

    /// The number of messages to deliver, whether or not `max_ack_pending` holds them back.
    fn available(&self, messages: &[Message], now: Duration) -> u64 {
        let overdue = self.ack_pending().filter(|&(due, _)| due <= now);
        (self.pending(messages).count() + overdue.count()) as u64
    }

    pub(super) fn pull(
        &mut self,
        pull: Pull,
        messages: &[Message],
        now: Duration,
        out: &mut Output,
    ) {
        let wanted_by_others = self.pulls.iter().map(|other| other.batch).sum();
        if pull.expires.is_none() && (1..wanted_by_others).contains(&self.available(messages, now))
        {
            out.reply(pull.id, Reply::REQUESTS_PENDING);
        } else {
            self.pulls.push_back(pull);
        }
    }

    /// Returns whether this ends the wait for the ack of `seq`.
    pub(super) fn handle_ack(&mut self, seq: u64, kind: AckKind, now: Duration) -> bool {
        let delay = match kind {
            AckKind::Nak(delay) => delay,
            AckKind::InProgress => self.config.ack_wait,
            AckKind::Ack | AckKind::Term => {
                if self.config.ack_policy == AckPolicy::All {
                    self.unacked.retain(|&unacked, _| unacked >= seq);
                }
                return self.unacked.remove(&seq).is_some();
            }
        };
        if let Some(Unacked { due: Some(due), wait_ends, .. }) = self.unacked.get_mut(&seq) {
            *due = now + delay;
            if let AckKind::InProgress = kind {
                *wait_ends = *due;
            }
        }
        false
    }

    pub(super) fn forget_removed(&mut self, messages: &[Message]) {
        self.unacked.retain(|&seq, _| messages.iter().any(|message| message.seq == seq));
    }

    /// In nats-server, a purge or rollup that concerns a consumer empties its redelivery queue. A
    /// message that a nak has put there then waits for the end of its ack wait.
    pub(super) fn handle_purge(&mut self, filter: Name, now: Duration) {
        if self.takes(filter) || self.config.filters.iter().all(|own| matches(filter, own)) {
            for Unacked { wait_ends, due, .. } in self.unacked.values_mut() {
                if due.is_some_and(|due| due <= now) && now < *wait_ends {
                    *due = Some(*wait_ends);
                }
            }
        }
    }

    pub(super) fn announce_deletion(&self, out: &mut Output) {
        self.pulls.iter().for_each(|pull| out.reply(pull.id, Reply::CONSUMER_DELETED));
    }

    /// Makes one change that needs no request. False if there is none to make.
    pub(super) fn work(&mut self, messages: &[Message], now: Duration, out: &mut Output) -> bool {
        self.give_up(now) || self.deliver(messages, now, out) || self.end_pull(messages, now, out)
    }

    pub(super) fn deadlines(&self) -> impl Iterator<Item = Duration> {
        let expiries = self.pulls.iter().filter_map(|pull| pull.expires);
        self.ack_pending().map(|(due, _)| due).chain(expiries)
    }

    /// Gives up on a message that is due, but has reached `max_deliver`.
    fn give_up(&mut self, now: Duration) -> bool {
        let max = self.config.max_deliver.unwrap_or(u64::MAX);
        let mut spent = self.unacked.values_mut().filter(|unacked| unacked.deliveries >= max);
        spent.any(|unacked| unacked.due.take_if(|due| *due <= now).is_some())
    }

    /// Redeliveries go first, and only new messages are held back by `max_ack_pending`.
    fn next_message<'a>(&self, messages: &'a [Message], now: Duration) -> Option<&'a Message> {
        match self.ack_pending().min().filter(|&(due, _)| due <= now) {
            Some((_, seq)) => messages.iter().find(|message| message.seq == seq),
            None if Some(self.ack_pending().count()) == self.config.max_ack_pending => None,
            None => self.pending(messages).next(),
        }
    }

    /// Delivers one message. Waiting pulls take turns.
    fn deliver(&mut self, messages: &[Message], now: Duration, out: &mut Output) -> bool {
        let Some(message) = self.next_message(messages, now) else { return false };
        let Some(mut pull) = self.pulls.pop_front() else { return false };
        let seq = message.seq;
        let count = self.unacked.get(&seq).map_or(1, |unacked| unacked.deliveries + 1);
        self.next_seq = self.next_seq.max(seq + 1);
        self.consumer_seq += 1;
        if self.config.ack_policy != AckPolicy::None {
            let wait_ends = now + self.config.ack_wait;
            self.unacked
                .insert(seq, Unacked { deliveries: count, wait_ends, due: Some(wait_ends) });
        }
        let delivery = Delivery {
            seq,
            consumer_seq: self.consumer_seq,
            count,
            pending: self.pending(messages).count(),
            subject: message.subject.into(),
            payload: message.payload.clone(),
        };
        out.reply(pull.id, Reply::Delivery(delivery));
        pull.batch -= 1;
        if pull.batch > 0 {
            self.pulls.push_back(pull);
        }
        true
    }

    /// Ends a pull that has expired, or one with `no_wait` once no message is left.
    fn end_pull(&mut self, messages: &[Message], now: Duration, out: &mut Output) -> bool {
        let is_drained = self.available(messages, now) == 0;
        let ended =
            self.pulls.iter().position(|pull| pull.expires.map_or(is_drained, |at| at <= now));
        let Some(pull) = ended.and_then(|index| self.pulls.remove(index)) else { return false };

        out.reply(
            pull.id,
            if pull.expires.is_none() { Reply::NO_MESSAGES } else { Reply::TIMEOUT },
        );
        true
    }
}
