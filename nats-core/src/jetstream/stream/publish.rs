//! Taking a message in: the checks that its headers ask for, storing it, and the answer.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::mem;
use core::time::Duration;

use super::expiry::Ttl;
use super::{Stream, direct, store_kind};
use crate::Time;
use crate::jetstream::api::{
    self, ApiError, ApiResult, Discard, PersistMode, PubAck, Retention, require,
};
use crate::jetstream::context::Context;
use crate::jetstream::header::{self, Builder};
use crate::jetstream::post;
use crate::jetstream::store::{Filter, Stored};
use crate::protocol::{Message, json};
use crate::subject;

/// The parts of a stream's answers to publishers that are always the same.
#[derive(Debug)]
pub(super) struct Replies {
    /// An acknowledgement, up to its sequence.
    start: String,
    not_saved: Vec<u8>,
}

impl Replies {
    pub(super) fn new(stream: &str, domain: Option<&str>) -> Self {
        let quote = |text: &str| serde_json::Value::from(text).to_string();
        let domain = domain.map(|domain| format!(r#""domain":{},"#, quote(domain)));
        Self {
            start: format!(r#"{{"stream":{},{}"seq":"#, quote(stream), domain.unwrap_or_default()),
            not_saved: refusal(stream, ApiError::NOT_SAVED),
        }
    }
}

fn refusal(stream: &str, error: ApiError) -> Vec<u8> {
    json::to_vec(&PubAck { error: Some(error), stream, seq: 0 })
}

/// A message that has passed the checks of its headers, and what they ask for.
#[derive(Debug, Clone, Copy)]
pub(super) struct Arrival<'a> {
    pub(super) message: Message<'a>,
    pub(super) id: Option<&'a [u8]>,
    pub(super) ttl: Option<Ttl>,
    pub(super) rollup: Option<Rollup>,
}

impl<'a> Arrival<'a> {
    pub(super) fn new(message: Message<'a>) -> Self {
        Self { message, id: None, ttl: None, rollup: None }
    }
}

/// Which earlier messages a new one replaces.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Rollup {
    Subject,
    All,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Accepted {
    New(u64),
    /// It has the id of this recent message.
    Duplicate(u64),
}

/// The headers of a message that are addressed to the stream.
#[derive(Debug, Default)]
struct Directives<'a>(smallvec::SmallVec<[(&'a [u8], &'a [u8]); 8]>);

impl<'a> Directives<'a> {
    fn read(headers: &'a [u8]) -> Self {
        Self(header::fields(headers).filter(|(name, _)| name.starts_with(b"Nats-")).collect())
    }

    #[inline]
    fn get(&self, wanted: &str) -> Option<&'a [u8]> {
        let (_, value) = self.0.iter().find(|(name, _)| *name == wanted.as_bytes())?;
        (!value.is_empty()).then_some(value)
    }
}

impl Stream {
    #[inline]
    pub(in crate::jetstream) fn handle_publish(&mut self, message: Message<'_>, cx: &mut Context) {
        let mut renamed = mem::take(&mut cx.subject_buffer);
        let is_renamed = (self.transform.as_ref())
            .is_some_and(|it| it.apply(message.subject, &mut cx.rng, &mut renamed));
        let subject = if is_renamed { &renamed } else { message.subject };
        let outcome =
            self.publish(Message::new(subject, message.payload).with_headers(message.headers), cx);
        cx.subject_buffer = renamed;

        let Some(reply) = message.reply.filter(|_| !self.config().no_ack) else {
            return;
        };
        let (seq, end): (_, &[u8]) = match outcome {
            Ok(Accepted::New(seq)) => (seq, b"}"),
            Ok(Accepted::Duplicate(seq)) => (seq, br#","duplicate": true}"#),
            Err(error) => {
                return cx.post.reply(
                    self.account,
                    reply,
                    &[&refusal(&self.config().name, error)],
                    None,
                );
            }
        };
        let digits = &mut itoa::Buffer::new();
        let parts = [self.replies.start.as_bytes(), digits.format(seq).as_bytes(), end];
        cx.post.reply(
            self.account,
            reply,
            &parts,
            self.is_on_disk().then_some(&self.replies.not_saved),
        );
    }

    #[inline]
    fn publish(&mut self, message: Message<'_>, cx: &mut Context) -> ApiResult<Accepted> {
        require(!self.config().sealed, ApiError::SEALED)?;
        if message.headers.is_empty() {
            return self.admit(Arrival::new(message), cx);
        }
        let directives = Directives::read(message.headers);
        self.check_features(&directives)?;
        self.check_sequences(message.subject, &directives, cx)?;
        if let Some(seq) = self.check_ids(&directives, cx)? {
            return Ok(Accepted::Duplicate(seq));
        }
        let mut arrival = Arrival {
            message,
            id: directives.get(header::MSG_ID),
            rollup: directives
                .get(header::ROLLUP)
                .map(|value| self.read_rollup(value))
                .transpose()?,
            ttl: directives.get(header::TTL).map(Ttl::parse).transpose()?.flatten(),
        };
        // An import adds the sender's identity, which is not for the readers of the stream.
        let (without_sender, with_ttl) = (&mut Vec::new(), &mut Vec::new());
        if directives.get(header::REQUEST_INFO).is_some() {
            arrival.message.headers =
                Builder::without(without_sender, message.headers, &[header::REQUEST_INFO]).finish();
        }
        if let Some(raised) = self.raise_ttl(arrival.ttl) {
            let headers = Builder::without(with_ttl, arrival.message.headers, &[header::TTL]);
            arrival.message.headers = headers.add(header::TTL, raised.as_secs()).finish();
            arrival.ttl = Some(Ttl::For(raised));
        }
        self.admit(arrival, cx)
    }

    fn check_features(&self, directives: &Directives<'_>) -> ApiResult {
        let config = self.config();
        for (name, refusal) in [
            (header::BATCH_ID, ApiError::ATOMIC_DISABLED),
            (header::INCREMENT, ApiError::COUNTERS_DISABLED),
            (header::SCHEDULE, ApiError::SCHEDULES_DISABLED),
            (header::STREAM_SOURCE, ApiError::SOURCE_HEADER_FORBIDDEN),
        ] {
            require(directives.get(name).is_none(), refusal)?;
        }
        let expected = directives.get(header::EXPECTED_STREAM);
        require(
            expected.is_none_or(|name| name == config.name.as_bytes()),
            ApiError::WRONG_STREAM,
        )?;
        let has_ttl = matches!(directives.get(header::TTL).map(Ttl::parse), Some(Ok(Some(_))));
        require(config.allow_msg_ttl || !has_ttl, ApiError::TTL_DISABLED)
    }

    fn check_sequences(
        &self,
        subject: &[u8],
        directives: &Directives<'_>,
        cx: &Context,
    ) -> ApiResult {
        let index = cx.store.index(self.id);
        let expect = |text, actual: u64| match header::parse(text) == Some(actual) {
            true => Ok(()),
            false => Err(ApiError::wrong_last_sequence(actual)),
        };
        match (
            directives.get(header::EXPECTED_SUBJECT_SEQ),
            directives.get(header::EXPECTED_SUBJECT),
        ) {
            (Some(seq), other) => {
                expect(seq, self.last_on(other.unwrap_or(subject), cx).unwrap_or(0))?
            }
            (None, Some(_)) => return Err(ApiError::EXPECTED_SEQUENCE_MISSING),
            (None, None) => {}
        }
        directives
            .get(header::EXPECTED_LAST_SEQ)
            .map_or(Ok(()), |seq| expect(seq, index.last_seq()))
    }

    /// The message that this one is a copy of, if it is one.
    fn check_ids(
        &mut self,
        directives: &Directives<'_>,
        cx: &mut Context,
    ) -> ApiResult<Option<u64>> {
        let (id, expected) =
            (directives.get(header::MSG_ID), directives.get(header::EXPECTED_LAST_ID));
        if id.is_none() && expected.is_none() {
            return Ok(None);
        }
        let recent = self.recent_ids(cx).map_err(ApiError::store_failed)?;
        match id.and_then(|id| recent.get(id)) {
            None if expected.is_some_and(|id| id != recent.last_id()) => {
                Err(ApiError::wrong_last_id(String::from_utf8_lossy(recent.last_id())))
            }
            original => Ok(original),
        }
    }

    fn read_rollup(&self, value: &[u8]) -> ApiResult<Rollup> {
        match String::from_utf8_lossy(value).to_lowercase().as_str() {
            _ if !self.config().allow_rollup_hdrs => {
                Err(ApiError::rollup_failed("rollup not permitted"))
            }
            "sub" => Ok(Rollup::Subject),
            "all" => Ok(Rollup::All),
            other => Err(ApiError::rollup_failed(format!("rollup value invalid: {other:?}"))),
        }
    }

    /// A longer TTL for a message that would end too soon for watchers to see it, and bring an
    /// older one of its subject back.
    fn raise_ttl(&self, ttl: Option<Ttl>) -> Option<Duration> {
        let least =
            Duration::from_secs(self.config().subject_delete_marker_ttl.duration().as_secs());
        let is_short = matches!(ttl, Some(Ttl::For(span)) if span < least);
        (is_short && self.config().max_msgs_per_subject != 1).then_some(least)
    }

    /// Stores a message, unless a limit forbids it.
    #[inline]
    fn admit(&mut self, arrival: Arrival<'_>, cx: &mut Context) -> ApiResult<Accepted> {
        let (config, message) = (self.config(), arrival.message);
        let max_size = api::limit(config.max_msg_size);
        require(
            max_size.is_none_or(|most| message.size() as u64 <= most),
            ApiError::MESSAGE_TOO_LARGE,
        )?;
        require(message.headers.len() <= u16::MAX.into(), ApiError::HEADERS_TOO_LARGE)?;

        let size = store_kind(config).size_of(message.subject, message.headers, message.payload);
        let (storage, account) = (config.storage, &cx.accounts[self.account]);
        require(
            cx.accounts.total[storage].used <= cx.max_bytes(storage),
            ApiError::INSUFFICIENT_RESOURCES,
        )?;
        require(
            account
                .max_bytes(storage)
                .is_none_or(|most| account.share[storage].used + size <= most),
            ApiError::ACCOUNT_RESOURCES_EXCEEDED,
        )?;
        // Making room for it would empty the stream, and then drop it too.
        if api::limit(config.max_bytes).is_some_and(|most| size > most) {
            return Err(ApiError::store_failed("maximum bytes exceeded"));
        }
        if config.discard == Discard::New {
            self.check_room(&arrival, size, cx).map_err(ApiError::store_failed)?;
        }
        self.append(arrival, cx).map(Accepted::New)
    }

    /// Whether a message fits without pushing out any but the oldest of its own full subject.
    fn check_room(
        &self,
        arrival: &Arrival<'_>,
        size: u64,
        cx: &Context,
    ) -> Result<(), &'static str> {
        let (config, index) = (self.config(), cx.store.index(self.id));
        let replaced = api::limit(config.max_msgs_per_subject)
            .and_then(|most| {
                index.subject(arrival.message.subject).filter(|state| state.count >= most)
            })
            .and_then(|state| index.entry(state.first));
        let (fewer, freed) = replaced.map_or((0, 0), |entry| (1, entry.bytes));
        let exceeds = |limit, amount| api::limit(limit).is_some_and(|most| amount > most);
        if replaced.is_some() && config.discard_new_per_subject && arrival.rollup.is_none() {
            Err("maximum messages per subject exceeded")
        } else if exceeds(config.max_msgs, index.messages() + 1 - fewer) {
            Err("maximum messages exceeded")
        } else if exceeds(config.max_bytes, index.bytes() + size - freed) {
            Err("maximum bytes exceeded")
        } else {
            Ok(())
        }
    }

    /// Gives a message the next sequence, and does all that follows from its being there.
    #[inline]
    pub(super) fn append(&mut self, arrival: Arrival<'_>, cx: &mut Context) -> ApiResult<u64> {
        let Message { subject, headers, payload, .. } = arrival.message;
        let seq = cx.store.index(self.id).last_seq() + 1;
        let time = cx.now.max(self.last_time + Duration::from_nanos(1));
        let stored = Stored { seq, time, subject, headers, payload };
        let audience = self.audience.of(subject);
        if self.config().retention == Retention::Interest && audience.is_empty() {
            cx.store.admits(self.id, &stored).map_err(ApiError::store_failed)?;
            cx.store.skip_to(self.id, seq, Some(time));
        } else {
            let previous =
                self.republish.as_ref().and_then(|_| cx.store.index(self.id).subject(subject));
            cx.store.append(self.id, &stored).map_err(ApiError::store_failed)?;
            self.republish(&stored, previous.map_or(0, |state| state.last), cx);
        }
        cx.post.awaits_sync |=
            self.is_on_disk() && self.config().persist_mode != PersistMode::Async;
        self.note_arrival(&arrival, seq, time);
        for key in audience {
            self.consumer_mut(key).handle_added(seq, cx);
        }
        match arrival.rollup {
            Some(Rollup::Subject) => {
                self.trim_subject(subject, u64::from(cx.store.index(self.id).contains(seq)), cx)
            }
            Some(Rollup::All) => self.remove_before(&Filter::ALL, seq, cx),
            None => {}
        }
        if let Some(most) = api::limit(self.config().max_msgs_per_subject) {
            self.trim_subject(subject, most, cx);
        }
        self.trim(cx);
        self.settle_share(cx);
        self.alarm.wake(&mut cx.agenda);
        Ok(seq)
    }

    #[inline]
    fn note_arrival(&mut self, arrival: &Arrival<'_>, seq: u64, time: Time) {
        self.last_time = time;
        self.dedupe.note(arrival.id, seq, time);
        if let Some(ttl) = arrival.ttl {
            self.expiry.note(seq, time, ttl);
        }
    }

    /// Publishes a copy, if the settings ask for one. `previous` was the last on its subject.
    #[inline]
    fn republish(&self, stored: &Stored<'_>, previous: u64, cx: &mut Context) {
        let (Some(transform), Some(settings)) = (&self.republish, &self.config().republish) else {
            return;
        };
        let subject = &mut Vec::new();
        if !transform.apply(stored.subject, &mut cx.rng, subject)
            || !subject::is_literal(subject)
            || post::is_order(subject)
        {
            return;
        }
        let headers = direct::describe(&mut cx.header_buffer, &self.config().name, stored);
        let headers = headers.add(header::LAST_SEQUENCE, previous);
        let (headers, payload) = match settings.headers_only {
            true => (headers.add(header::MSG_SIZE, stored.payload.len()), &[][..]),
            false => (headers, stored.payload),
        };
        cx.post
            .mail
            .publish(self.account, Message::new(subject, payload).with_headers(headers.finish()));
    }
}
