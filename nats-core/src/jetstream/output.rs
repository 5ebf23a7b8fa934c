//! A step's outbound messages, subscription changes and log lines.

use alloc::collections::VecDeque;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::fmt::Display;
use core::mem;

use super::header::Builder;
use super::held_output::{HeldOutput, Part, SMALL_PART, Scope};
use super::keys::{AssetKey, SubscriptionTag};
use crate::internal::SendQueue;
use crate::protocol::Message;
use crate::store::Store;
use crate::types::{AccountId, Event, Level};

#[derive(Debug, Default)]
pub(super) struct StepOutput {
    part: Part,
    /// The scope of the output since the last [`begin`](Self::begin).
    pub(super) scope: Scope,
    /// The earlier parts of this step.
    finished: Vec<Part>,
    pub(super) held: HeldOutput,
    pub(super) events: VecDeque<Event>,
    /// Whether the server is a member of a JetStream cluster.
    pub(super) is_member: bool,
    buffer: Vec<u8>,
}

impl StepOutput {
    #[inline]
    pub(super) fn queue(&mut self) -> &mut SendQueue {
        &mut self.part.queue
    }

    /// Starts output with another scope.
    #[inline]
    pub(super) fn begin(&mut self, scope: Scope) {
        self.part.end_run(mem::replace(&mut self.scope, scope));
    }

    /// Attributes the output since [`begin`](Self::begin) to a consumer, if it is large. That part
    /// is then sent on its own, which shows whether the consumer's subscribers are congested.
    pub(super) fn attribute_to(&mut self, consumer: AssetKey) {
        if self.part.queue.size_of(self.part.run_start()..self.part.queue.len()) >= SMALL_PART {
            self.part.consumer = Some(consumer);
            self.finish_part();
        }
    }

    /// Ends a step: holds its output for the commits that it depends on, or makes it ready.
    pub(super) fn flush(&mut self, store: &mut Store) {
        if !self.part.queue.is_empty() {
            self.finish_part();
        }
        self.scope = Scope::Nothing;
        self.finished.drain(..).for_each(|part| self.held.add(part, store));
    }

    fn finish_part(&mut self) {
        self.part.end_run(self.scope);
        self.finished.push(mem::replace(&mut self.part, self.held.new_part()));
    }

    pub(super) fn subscribe(&mut self, account: AccountId, pattern: &str, tag: SubscriptionTag) {
        if let SubscriptionTag::Publish(..) = tag {
            return self.queue().subscribe_stream(account, pattern.as_bytes(), tag.into());
        }
        // The members of a cluster share the API requests of servers without JetStream. Only a leader
        // answers direct gets there, and a queue group could pick one that has hung.
        let is_shared = match tag {
            SubscriptionTag::DirectGet(..) | SubscriptionTag::MirrorGet(..) => !self.is_member,
            SubscriptionTag::Api(..) | SubscriptionTag::Domain(_) => self.is_member,
            _ => false,
        };
        match is_shared {
            true => self.subscribe_shared(account, pattern, tag),
            false => self.queue().subscribe(account, pattern.as_bytes(), None, tag.into()),
        }
    }

    /// Subscribes in the queue group that `nats-server` uses for direct gets.
    pub(super) fn subscribe_shared(
        &mut self,
        account: AccountId,
        pattern: &str,
        tag: SubscriptionTag,
    ) {
        self.queue().subscribe(account, pattern.as_bytes(), Some(b"_sys_"), tag.into());
    }

    pub(super) fn unsubscribe(&mut self, tag: SubscriptionTag) {
        self.queue().unsubscribe(tag.into());
    }

    /// Sends a status message: no payload, and `status` in the first header line.
    pub(super) fn status(&mut self, account: AccountId, to: &[u8], status: impl Display) {
        self.status_with(account, to, status, |fields| fields);
    }

    pub(super) fn status_with(
        &mut self,
        account: AccountId,
        to: &[u8],
        status: impl Display,
        fields: impl FnOnce(Builder<'_>) -> Builder<'_>,
    ) {
        let headers = fields(Builder::status(&mut self.buffer, status)).finish();
        self.part.queue.publish(account, Message::new(to, b"").with_headers(headers));
    }

    /// Sends a reply whose payload is `parts`, concatenated. If the commit fails, `otherwise` is
    /// sent instead, if it is set.
    #[inline]
    pub(super) fn reply(
        &mut self,
        account: AccountId,
        to: &[u8],
        parts: &[&[u8]],
        otherwise: Option<&Arc<[u8]>>,
    ) {
        self.buffer.clear();
        parts.iter().for_each(|part| self.buffer.extend_from_slice(part));
        self.part.queue.publish(account, Message::new(to, &self.buffer));
        self.part.set_fallback(otherwise);
    }

    /// Sends `response`, or the payload `otherwise` if the commit fails.
    pub(super) fn respond(
        &mut self,
        account: AccountId,
        response: Message<'_>,
        otherwise: Vec<u8>,
    ) {
        self.queue().publish(account, response);
        self.part.set_fallback(Some(&otherwise.into()));
    }

    /// Makes an error status replace the last message, if its commit fails.
    #[inline]
    pub(super) fn set_status_fallback(&mut self) {
        self.part.set_status_fallback();
    }

    pub(super) fn log(&mut self, level: Level, line: String) {
        self.events.push_back(Event::Log { level, line });
    }
}
