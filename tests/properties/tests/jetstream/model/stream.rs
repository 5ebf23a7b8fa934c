//! A stream: its messages, and the requests that add, read and remove them.

use std::collections::BTreeMap;
use std::time::Duration;

use natsd_properties::model::matches;

use super::consumer::Consumer;
use super::{Output, Part};
use crate::reply::Reply;
use crate::request::*;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Stream {
    pub(super) config: StreamConfig,
    /// Oldest first.
    pub(super) messages: Vec<Message>,
    pub(super) last_seq: u64,
    /// The sequence and time of the last accepted message with each `Nats-Msg-Id`.
    ids: BTreeMap<Name, (u64, Duration)>,
    pub(super) consumers: BTreeMap<Name, Consumer>,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Message {
    pub(super) seq: u64,
    pub(super) subject: Name,
    pub(super) payload: String,
    /// The bytes that count toward `max_bytes`.
    pub(super) size: usize,
    pub(super) stored: Duration,
}

impl Stream {
    pub(super) fn new(config: StreamConfig) -> Self {
        let (ids, consumers) = Default::default();
        Self { config, messages: Vec::new(), last_seq: 0, ids, consumers }
    }

    pub(super) fn handle(
        &mut self,
        id: RequestId,
        request: &StreamRequest,
        now: Duration,
        out: &mut Output,
    ) {
        match *request {
            StreamRequest::Create(config) | StreamRequest::Update(config)
                if config == self.config =>
            {
                out.reply(id, Reply::Done);
            }
            StreamRequest::Create(_) => out.reply(id, Reply::STREAM_NAME_IN_USE),

            StreamRequest::Update(config) => {
                self.config = config;
                self.enforce_new_limits(now);
                out.confirm(id, Reply::Done, Part::Stream);
            }
            StreamRequest::Delete => {
                self.consumers.values().for_each(|consumer| consumer.announce_deletion(out));
                out.confirm(id, Reply::Done, Part::Stream);
            }
            StreamRequest::Info => {
                let seqs = self.messages.iter().map(|message| message.seq).collect();
                out.reply(id, Reply::Stream { seqs, last_seq: self.last_seq, bytes: self.bytes() });
            }
            StreamRequest::ListConsumers => {
                let infos = self.consumers.iter().map(|(name, it)| it.info(name, &self.messages));
                out.reply(id, Reply::Consumers(infos.collect()));
            }
            StreamRequest::Publish(ref publish) => match self.publish(publish, now) {
                Ok(seq) => {
                    out.confirm(id, Reply::Stored { seq, is_duplicate: false }, Part::Stream)
                }
                Err(reply) => out.reply(id, reply),
            },
            StreamRequest::Read(filter) => {
                let batch =
                    self.matching(filter).map(|Message { seq, subject, payload, .. }| {
                        Reply::Message {
                            seq: *seq,
                            subject: (*subject).into(),
                            payload: payload.clone(),
                        }
                    });
                out.reply_batch(id, batch.collect());
            }
            StreamRequest::DeleteMessage { seq, .. } => match self.remove(|it| it.seq == seq) {
                0 => out.reply(id, self.error_for_missing(seq)),
                _ => out.confirm(id, Reply::Done, Part::Stream),
            },
            StreamRequest::Purge(filter, range) => {
                let count = self.purge(filter.unwrap_or(">"), range, now);
                // A purge of all subjects that ends in the future skips the sequences until then.
                if let (None, PurgeRange::Before(seq)) = (filter, range) {
                    self.last_seq = self.last_seq.max(seq - 1);
                }
                out.confirm(id, Reply::Purged(count), Part::Stream);
            }
        }
    }

    /// Returns the new sequence, or else the reply that says why there is none.
    fn publish(&mut self, publish: &Publish, now: Duration) -> Result<u64, Reply> {
        let last_of = |scope| match scope {
            Scope::Stream => self.last_seq,
            Scope::Subject => self.matching(publish.subject).last().map_or(0, |it| it.seq),
        };
        if publish.expected.is_some_and(|(scope, seq)| seq != last_of(scope)) {
            return Err(Reply::WRONG_LAST_SEQUENCE);
        }
        if let Some(&(seq, accepted)) = publish.id.and_then(|id| self.ids.get(id))
            && now < accepted + self.config.duplicate_window
        {
            return Err(Reply::Stored { seq, is_duplicate: true });
        }

        let (seq, subject, payload) = (self.last_seq + 1, publish.subject, publish.payload.clone());
        let message = Message { seq, subject, payload, size: self.size_of(publish), stored: now };
        // A message that nobody is interested in takes a sequence, but no room.
        let is_wanted = self.config.retention != Retention::Interest
            || self.consumers.values().any(|consumer| consumer.takes(subject));
        let is_too_large = self.config.limits.bytes.is_some_and(|max| message.size > max);
        if is_too_large || is_wanted && !self.has_room_for(&message, publish.rollup.is_some()) {
            return Err(Reply::STORE_FAILED);
        }
        // Unlike nats-server, natsd rolls up first, and so may have less to discard.
        if let Some(scope) = publish.rollup {
            self.purge(if scope == Scope::Subject { subject } else { ">" }, PurgeRange::All, now);
        }
        if is_wanted {
            self.messages.push(message);
            self.make_room(subject);
        }
        self.last_seq = seq;
        self.ids.extend(publish.id.map(|id| (id, (seq, now))));
        Ok(seq)
    }

    /// A file stream has its own error for a sequence outside its range.
    fn error_for_missing(&self, seq: u64) -> Reply {
        let is_gap =
            self.messages.first().is_some_and(|first| (first.seq..=self.last_seq).contains(&seq));
        match self.config.storage {
            Storage::File if !is_gap => Reply::DELETE_FAILED,
            Storage::File | Storage::Memory => Reply::SEQUENCE_NOT_FOUND,
        }
    }

    pub(super) fn matching(&self, filter: Name) -> impl DoubleEndedIterator<Item = &Message> {
        self.messages.iter().filter(move |message| matches(filter, message.subject))
    }

    fn purge(&mut self, filter: Name, range: PurgeRange, now: Duration) -> usize {
        self.consumers.values_mut().for_each(|consumer| consumer.handle_purge(filter, now));
        self.remove_range(filter, range)
    }

    pub(super) fn remove_range(&mut self, filter: Name, range: PurgeRange) -> usize {
        let end = match range {
            PurgeRange::All => u64::MAX,
            PurgeRange::Before(seq) => seq,
            PurgeRange::Keep(count) => {
                self.matching(filter).rev().nth(count).map_or(0, |message| message.seq + 1)
            }
        };
        self.remove(|message| message.seq < end && matches(filter, message.subject))
    }

    /// Removes messages, and returns how many. Consumers stop waiting for their acks.
    pub(super) fn remove(&mut self, is_removed: impl Fn(&Message) -> bool) -> usize {
        let count = self.messages.extract_if(.., |message| is_removed(message)).count();
        self.consumers.values_mut().for_each(|consumer| consumer.forget_removed(&self.messages));
        count
    }

    /// Makes one change that needs no request. False if there is none to make.
    pub(super) fn work(&mut self, now: Duration, out: &mut Output) -> bool {
        let has_worked = self.expire(now)
            || self.consumers.values_mut().any(|consumer| consumer.work(&self.messages, now, out));
        self.apply_retention();
        has_worked
    }

    pub(super) fn deadlines(&self) -> impl Iterator<Item = Duration> {
        self.consumers.values().flat_map(Consumer::deadlines).chain(self.next_expiry())
    }
}
