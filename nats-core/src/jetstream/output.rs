//! A step's outbound messages, subscription changes and log lines, held until the commit.

use alloc::collections::VecDeque;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt::Display;

use super::header::Builder;
use super::keys::SubscriptionTag;
use crate::internal::SendQueue;
use crate::protocol::Message;
use crate::types::{AccountId, Event, Level};

/// The output size in bytes at which a step should end.
pub(super) const OUTPUT_BUDGET: usize = 8 << 20;

#[derive(Debug, Default)]
pub(super) struct StepOutput {
    pub(super) queue: SendQueue,
    /// Sent in place of `queue` if the commit fails.
    pub(super) fallback: SendQueue,
    /// Whether a message in `queue` confirms that data is on disk. If so, the commit syncs, unless
    /// `sync_interval` is set.
    pub(super) awaits_sync: bool,
    pub(super) events: VecDeque<Event>,
    buffer: Vec<u8>,
}

impl StepOutput {
    pub(super) fn subscribe(&mut self, account: AccountId, pattern: &str, tag: SubscriptionTag) {
        // A stream and its mirrors share direct gets in a queue group, named as in `nats-server`.
        let queue = matches!(tag, SubscriptionTag::DirectGet(..) | SubscriptionTag::MirrorGet(..))
            .then_some(&b"_sys_"[..]);
        self.queue.subscribe(account, pattern.as_bytes(), queue, tag.into());
    }

    /// An unsubscribe is sent even if the commit fails, because recovery subscribes again for every
    /// stream that survives.
    pub(super) fn unsubscribe(&mut self, tag: SubscriptionTag) {
        self.queue.unsubscribe(tag.into());
        self.fallback.unsubscribe(tag.into());
    }

    /// Ends an interest watch, even if the commit fails.
    pub(super) fn unwatch(&mut self, account: AccountId, subject: &[u8], tag: u64) {
        self.queue.unwatch(account, subject, tag);
        self.fallback.unwatch(account, subject, tag);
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
        self.queue.publish(account, Message::new(to, b"").with_headers(headers));
    }

    /// Sends a reply whose payload is `parts`, concatenated. If the commit fails, `otherwise` is
    /// sent instead, if it is set.
    #[inline]
    pub(super) fn reply(
        &mut self,
        account: AccountId,
        to: &[u8],
        parts: &[&[u8]],
        otherwise: Option<&[u8]>,
    ) {
        self.buffer.clear();
        parts.iter().for_each(|part| self.buffer.extend_from_slice(part));
        self.queue.publish(account, Message::new(to, &self.buffer));
        self.fallback.publish(account, Message::new(to, otherwise.unwrap_or(&self.buffer)));
    }

    pub(super) fn log(&mut self, level: Level, line: String) {
        self.events.push_back(Event::Log { level, line });
    }
}
