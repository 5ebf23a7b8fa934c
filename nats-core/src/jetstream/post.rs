//! What a step wants sent and logged.

use alloc::collections::VecDeque;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt::Display;

use super::address::Tag;
use super::header::Builder;
use crate::internal::SendQueue;
use crate::protocol::Message;
use crate::types::{AccountId, Event, Level};

/// How many bytes of mail a step makes before it should end.
pub(super) const MAIL_BUDGET: usize = 8 << 20;

#[derive(Debug, Default)]
pub(super) struct Post {
    pub(super) mail: SendQueue,
    /// What is sent in place of the mail if the store fails to commit.
    pub(super) fallback: SendQueue,
    /// Whether some of the mail promises that something is on disk.
    pub(super) awaits_sync: bool,
    pub(super) events: VecDeque<Event>,
    buffer: Vec<u8>,
}

impl Post {
    pub(super) fn subscribe(&mut self, account: AccountId, pattern: &str, tag: Tag) {
        // A stream and its mirrors share direct gets, under the name that `nats-server` uses.
        let queue = matches!(tag, Tag::DirectGet(..) | Tag::MirrorGet(..)).then_some(&b"_sys_"[..]);
        self.mail.subscribe(account, pattern.as_bytes(), queue, tag.into());
    }

    /// It holds if the commit fails too, as all that goes on then subscribes anew.
    pub(super) fn unsubscribe(&mut self, tag: Tag) {
        self.mail.unsubscribe(tag.into());
        self.fallback.unsubscribe(tag.into());
    }

    /// The same for a watch.
    pub(super) fn unwatch(&mut self, account: AccountId, subject: &[u8], tag: u64) {
        self.mail.unwatch(account, subject, tag);
        self.fallback.unwatch(account, subject, tag);
    }

    /// Sends a message with no payload, whose headers start with `status`.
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
        self.mail.publish(account, Message::new(to, b"").with_headers(headers));
    }

    /// Sends the payload that `parts` make up. If that is true only once the store has committed,
    /// `otherwise` is what to send should it fail.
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
        self.mail.publish(account, Message::new(to, &self.buffer));
        self.fallback.publish(account, Message::new(to, otherwise.unwrap_or(&self.buffer)));
    }

    pub(super) fn log(&mut self, level: Level, line: String) {
        self.events.push_back(Event::Log { level, line });
    }
}
