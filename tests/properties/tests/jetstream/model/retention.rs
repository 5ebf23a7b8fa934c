//! A stream's consumers: which it may have, and how they decide which messages it keeps.

use std::time::Duration;

use natsd_properties::model::matches;

use super::consumer::{Consumer, Pull};
use super::stream::Stream;
use super::{Output, Part};
use crate::reply::Reply;
use crate::request::*;
use crate::session::SUBJECTS;

impl Stream {
    pub(super) fn handle_for_consumer(
        &mut self,
        id: RequestId,
        name: Name,
        request: &ConsumerRequest,
        now: Duration,
        out: &mut Output,
    ) {
        let stored = |storage, part| Some(part).filter(|_| storage == Storage::File);
        // Nothing listens for the acks of a consumer with the ack policy `none`.
        let is_ack = matches!(request, ConsumerRequest::Ack { .. });
        let consumer = self.consumers.get_mut(name);
        match (request, consumer.filter(|it| !is_ack || it.config.ack_policy != AckPolicy::None)) {
            (ConsumerRequest::Create(config), _) => match self.create_consumer(name, config) {
                Ok(()) => {
                    out.reply(id, Reply::Done);
                    out.confirms = stored(config.storage, Part::Stream);
                }
                Err(reply) => out.reply(id, reply),
            },
            (ConsumerRequest::Delete, Some(consumer)) => {
                consumer.announce_deletion(out);
                out.reply(id, Reply::Done);
                out.confirms = stored(consumer.config.storage, Part::Stream);
                self.consumers.remove(name);
            }
            (&ConsumerRequest::Pull { batch, expires }, Some(consumer)) => {
                consumer.pull(
                    Pull::new(id, batch, expires.map(|span| now + span)),
                    &self.messages,
                    now,
                    out,
                );
            }
            // A crash has undone the delivery. The ack must not be confirmed if the message is still
            // there, since it will be delivered again.
            (&ConsumerRequest::Ack { seq, .. }, Some(consumer)) if !consumer.has_passed(seq) => {
                out.may_confirm = self.messages.iter().all(|it| it.seq != seq).then_some(id);
            }
            (&ConsumerRequest::Ack { seq, kind, confirm, .. }, Some(consumer)) => {
                let is_acked = consumer.handle_ack(seq, kind, now);
                if confirm {
                    out.reply(id, Reply::Done);
                    out.confirms = stored(consumer.config.storage, Part::Consumer(name));
                }
                if is_acked && self.config.retention == Retention::WorkQueue {
                    self.remove(|message| message.seq == seq);
                }
            }
            (ConsumerRequest::Delete, None) => out.reply(id, Reply::CONSUMER_NOT_FOUND),
            (ConsumerRequest::Ack { confirm: false, .. }, None) => {}
            (ConsumerRequest::Pull { .. } | ConsumerRequest::Ack { .. }, None) => {
                out.reply(id, Reply::NO_RESPONDERS);
            }
        }
        self.apply_retention();
    }

    /// Returns the reply if no consumer is created.
    fn create_consumer(&mut self, name: Name, config: &ConsumerConfig) -> Result<(), Reply> {
        let is_work_queue = self.config.retention == Retention::WorkQueue;
        if is_work_queue && config.ack_policy == AckPolicy::None {
            return Err(Reply::WORK_QUEUE_NEEDS_ACKS);
        }
        if let Some(existing) = self.consumers.get(name) {
            return Err(if existing.config == *config {
                Reply::Done
            } else {
                Reply::CONSUMER_EXISTS
            });
        }
        if is_work_queue {
            self.check_work_queue_consumer(config)?;
        }
        self.consumers.insert(name, Consumer::new(config.clone(), &self.messages, self.last_seq));
        Ok(())
    }

    /// In a work queue, one consumer at most takes each subject, and acknowledges every message.
    fn check_work_queue_consumer(&self, config: &ConsumerConfig) -> Result<(), Reply> {
        // Any two generated filters that overlap have one of the generated subjects in common.
        let is_wanted = |subject: &Name| config.filters.iter().any(|it| matches(it, subject));
        let is_taken = |subject| self.consumers.values().any(|consumer| consumer.takes(subject));
        if config.ack_policy != AckPolicy::Explicit {
            Err(Reply::WORK_QUEUE_NEEDS_EXPLICIT_ACKS)
        } else if config.start != Start::All {
            Err(Reply::WORK_QUEUE_NEEDS_DELIVER_ALL)
        } else if config.filters.is_empty() && !self.consumers.is_empty() {
            Err(Reply::WORK_QUEUE_SECOND_UNFILTERED)
        } else if SUBJECTS.into_iter().filter(is_wanted).any(is_taken) {
            Err(Reply::WORK_QUEUE_FILTERS_OVERLAP)
        } else {
            Ok(())
        }
    }

    /// With interest retention, removes the messages that no consumer needs.
    pub(super) fn apply_retention(&mut self) {
        if self.config.retention == Retention::Interest {
            self.messages.retain(|message| self.consumers.values().any(|it| it.needs(message)));
        }
    }
}
