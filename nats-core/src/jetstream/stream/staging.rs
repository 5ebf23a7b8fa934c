//! Messages whose headers have been checked, and that are not yet stored.

use alloc::borrow::Cow;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::fmt::Display;

use super::counter::Counter;
use super::expiry::Ttl;
use super::publish::{InboundMessage, Rollup};
use super::schedule::ScheduleChange;
use crate::jetstream::header::{self, Builder};
use crate::protocol::Message;
use crate::subject;

/// The `Nats-*` headers of a published message.
#[derive(Debug, Default)]
pub(super) struct PublishHeaders<'a>(smallvec::SmallVec<[(&'a [u8], &'a [u8]); 8]>);

impl<'a> PublishHeaders<'a> {
    pub(super) fn read(headers: &'a [u8]) -> Self {
        Self(header::fields(headers).filter(|(name, _)| name.starts_with(b"Nats-")).collect())
    }

    /// A header's value, or `None` if it is missing or empty.
    #[inline]
    pub(super) fn get(&self, key: &str) -> Option<&'a [u8]> {
        self.find(key).filter(|value| !value.is_empty())
    }

    #[inline]
    pub(super) fn find(&self, key: &str) -> Option<&'a [u8]> {
        self.0.iter().find(|(name, _)| *name == key.as_bytes()).map(|&(_, value)| value)
    }
}

/// A message as it will be stored, with the effects that its headers request.
#[derive(Debug)]
pub(super) struct StagedMessage<'a> {
    pub(super) subject: &'a [u8],
    pub(super) headers: Cow<'a, [u8]>,
    pub(super) payload: Cow<'a, [u8]>,
    pub(super) id: Option<&'a [u8]>,
    pub(super) ttl: Option<Ttl>,
    pub(super) rollup: Option<Rollup>,
    pub(super) counter: Option<Counter>,
    pub(super) schedule_change: Option<ScheduleChange<'a>>,
}

impl<'a> StagedMessage<'a> {
    pub(super) fn new(Message { subject, headers, payload, .. }: Message<'a>) -> Self {
        Self {
            subject,
            headers: headers.into(),
            payload: payload.into(),
            id: None,
            ttl: None,
            rollup: None,
            counter: None,
            schedule_change: None,
        }
    }

    pub(super) fn inbound(&self) -> InboundMessage<'_> {
        let message = Message::new(self.subject, &self.payload).with_headers(&self.headers);
        InboundMessage { message, id: self.id, ttl: self.ttl, rollup: self.rollup }
    }

    pub(super) fn set_header(&mut self, name: &str, value: impl Display) {
        let mut headers = Vec::new();
        Builder::without(&mut headers, &self.headers, &[name]).add(name, value).finish();
        self.headers = headers.into();
    }

    pub(super) fn remove_header(&mut self, name: &str) {
        let mut headers = Vec::new();
        Builder::without(&mut headers, &self.headers, &[name]).finish();
        self.headers = headers.into();
    }
}

/// The messages of an atomic batch that precede the one being checked. None is stored until all
/// have passed their checks.
#[derive(Debug, Default)]
pub(super) struct StagedBatch<'a> {
    pub(super) messages: Vec<StagedMessage<'a>>,
    pub(super) bytes: u64,
    /// Per subject, the number of messages and the index of the last one.
    subjects: BTreeMap<&'a [u8], (u64, usize)>,
    ids: BTreeSet<&'a [u8]>,
}

/// The empty batch, for a message that is not part of an atomic batch.
pub(super) static NO_BATCH: StagedBatch<'static> =
    StagedBatch { messages: Vec::new(), bytes: 0, subjects: BTreeMap::new(), ids: BTreeSet::new() };

impl<'a> StagedBatch<'a> {
    pub(super) fn push(&mut self, staged: StagedMessage<'a>, size: u64) {
        let on_subject = (self.count_on(staged.subject) + 1, self.messages.len());
        self.subjects.insert(staged.subject, on_subject);
        self.ids.extend(staged.id);
        self.bytes += size;
        self.messages.push(staged);
    }

    pub(super) fn count(&self) -> u64 {
        self.messages.len() as u64
    }

    pub(super) fn count_on(&self, subject: &[u8]) -> u64 {
        self.subjects.get(subject).map_or(0, |&(count, _)| count)
    }

    pub(super) fn last_on(&self, subject: &[u8]) -> Option<&StagedMessage<'a>> {
        self.subjects.get(subject).map(|&(_, index)| &self.messages[index])
    }

    pub(super) fn writes_to(&self, pattern: &[u8]) -> bool {
        match subject::has_wildcard(pattern) {
            true => self.subjects.keys().any(|own| subject::matches(pattern, own)),
            false => self.subjects.contains_key(pattern),
        }
    }

    pub(super) fn has_id(&self, id: &[u8]) -> bool {
        self.ids.contains(id)
    }
}
