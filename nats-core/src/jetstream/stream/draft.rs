//! A message between the checks of its headers and the store.

use alloc::borrow::Cow;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::fmt::Display;

use super::counter::Counter;
use super::expiry::Ttl;
use super::publish::{Arrival, Rollup};
use super::schedule::Plan;
use crate::jetstream::header::{self, Builder};
use crate::protocol::Message;
use crate::subject;

/// The headers of a message that are addressed to the stream.
#[derive(Debug, Default)]
pub(super) struct Directives<'a>(smallvec::SmallVec<[(&'a [u8], &'a [u8]); 8]>);

impl<'a> Directives<'a> {
    pub(super) fn read(headers: &'a [u8]) -> Self {
        Self(header::fields(headers).filter(|(name, _)| name.starts_with(b"Nats-")).collect())
    }

    /// A header's value, unless that is empty.
    #[inline]
    pub(super) fn get(&self, wanted: &str) -> Option<&'a [u8]> {
        self.find(wanted).filter(|value| !value.is_empty())
    }

    #[inline]
    pub(super) fn find(&self, wanted: &str) -> Option<&'a [u8]> {
        self.0.iter().find(|(name, _)| *name == wanted.as_bytes()).map(|&(_, value)| value)
    }
}

/// A message as it will be stored, and what is to follow from that.
#[derive(Debug)]
pub(super) struct Draft<'a> {
    pub(super) subject: &'a [u8],
    pub(super) headers: Cow<'a, [u8]>,
    pub(super) payload: Cow<'a, [u8]>,
    pub(super) id: Option<&'a [u8]>,
    pub(super) ttl: Option<Ttl>,
    pub(super) rollup: Option<Rollup>,
    pub(super) counter: Option<Counter>,
    pub(super) plan: Option<Plan<'a>>,
}

impl<'a> Draft<'a> {
    pub(super) fn new(Message { subject, headers, payload, .. }: Message<'a>) -> Self {
        Self {
            subject,
            headers: headers.into(),
            payload: payload.into(),
            id: None,
            ttl: None,
            rollup: None,
            counter: None,
            plan: None,
        }
    }

    pub(super) fn arrival(&self) -> Arrival<'_> {
        let message = Message::new(self.subject, &self.payload).with_headers(&self.headers);
        Arrival { message, id: self.id, ttl: self.ttl, rollup: self.rollup }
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

/// The messages of an atomic batch that come before the one being checked. They are not stored
/// until all have passed.
#[derive(Debug, Default)]
pub(super) struct Ahead<'a> {
    pub(super) drafts: Vec<Draft<'a>>,
    pub(super) bytes: u64,
    /// How many are on each subject, and the place of the last.
    subjects: BTreeMap<&'a [u8], (u64, usize)>,
    ids: BTreeSet<&'a [u8]>,
}

/// What is ahead of a message that comes alone.
pub(super) static ALONE: Ahead<'static> =
    Ahead { drafts: Vec::new(), bytes: 0, subjects: BTreeMap::new(), ids: BTreeSet::new() };

impl<'a> Ahead<'a> {
    pub(super) fn push(&mut self, draft: Draft<'a>, size: u64) {
        let on_subject = (self.count_on(draft.subject) + 1, self.drafts.len());
        self.subjects.insert(draft.subject, on_subject);
        self.ids.extend(draft.id);
        self.bytes += size;
        self.drafts.push(draft);
    }

    pub(super) fn count(&self) -> u64 {
        self.drafts.len() as u64
    }

    pub(super) fn count_on(&self, subject: &[u8]) -> u64 {
        self.subjects.get(subject).map_or(0, |&(count, _)| count)
    }

    pub(super) fn last_on(&self, subject: &[u8]) -> Option<&Draft<'a>> {
        self.subjects.get(subject).map(|&(_, place)| &self.drafts[place])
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
