//! Mirrors and sources: copying the messages of other streams, local or remote.
//!
//! A stream has one `reader` per origin. A reader is an ordinary client of the origin's API, so the
//! origin can be in another account or on another server, natsd or nats-server. A mirror resumes
//! from its own last sequence, and a source from its `saved_position`.

mod import;
mod names;
mod origin;
mod position;
mod reader;
mod readers;
mod saved_position;
mod wire;

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;
use core::mem;

pub(in crate::jetstream) use self::import::ImportedPositions;
pub(super) use self::names::SourceHeader;
pub(in crate::jetstream) use self::position::SourcePosition;
use self::reader::{Owner, SourceEvent, SourceReader};
use self::readers::Readers;
use self::saved_position::SavedPosition;
pub(super) use self::saved_position::{LastCopies, is_saved_position};
use self::wire::DeliveryMetadata;
use super::Stream;
use super::expiry::Ttl;
use super::staging::{NO_BATCH, PublishHeaders, StagedMessage};
use crate::jetstream::api::{ApiError, ApiResult, Retry, SourceInfo, require};
use crate::jetstream::budget;
use crate::jetstream::context::Context;
use crate::jetstream::header::{self, Builder};
use crate::jetstream::held_output::Scope;
use crate::jetstream::keys::SubscriptionTag;
use crate::protocol::Message;
use crate::types::Time;

/// A mirror serves its origin's direct gets once its lag has been below this.
const CAUGHT_UP_LAG: u64 = 10;

#[derive(Debug, Default)]
pub(super) struct Sourcing {
    readers: Readers,
    has_caught_up: bool,
    /// Whether the mirror is subscribed to its origin's direct gets.
    serves_direct_gets: bool,
}

/// The direct gets that a stream shares with streams in other clusters, in a queue group.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(in crate::jetstream) struct SharedGets {
    /// Those for the stream itself, which has a mirror elsewhere.
    pub(in crate::jetstream) own: bool,
    /// Those for the origin of this mirror.
    pub(in crate::jetstream) origin: bool,
}

impl Stream {
    pub(in crate::jetstream) fn set_shared_gets(&mut self, shared: SharedGets, cx: &mut Context) {
        let before = mem::replace(&mut self.shared_gets, shared);
        if before != shared {
            cx.output.begin(Scope::Stream(self.id));
        }
        if before.own != shared.own {
            self.subscribe_to_gets(cx);
        }
        if before.origin != shared.origin {
            self.set_serves_direct_gets(false, cx);
            self.timer.wake(&mut cx.run_queue);
        }
    }

    /// Creates and deletes readers to match the config. Unchanged readers keep running.
    pub(super) fn update_readers(&mut self, cx: &mut Context) {
        self.save_positions(cx);
        self.replace_readers(BTreeMap::new(), cx);
    }

    /// `stored` has the saved positions that no reader has, by source identifier.
    fn replace_readers(&mut self, mut stored: BTreeMap<String, SavedPosition>, cx: &mut Context) {
        let config = &self.definition.config;
        let old = mem::take(&mut self.sourcing.readers).into_vec().into_iter();
        let mut old: BTreeMap<_, _> =
            old.map(|it| ((it.source.identifier(), it.saved_position.is_none()), it)).collect();
        let mut namesakes = BTreeMap::<&str, usize>::new();
        config.sources.iter().for_each(|source| *namesakes.entry(&source.name).or_default() += 1);

        let owner = Owner { account: self.account, key: self.key, name: config.name.clone() };
        let mut readers = Vec::new();
        for source in config.mirror.iter().chain(&config.sources) {
            cx.spend(budget::REQUEST / 4);
            let identifier = source.identifier();
            if let Some(reader) = old.remove(&(identifier.clone(), config.mirror.is_some())) {
                readers.push(reader.with_source(source, cx));
                continue;
            }
            let namesakes = namesakes.get(source.name.as_str()).copied().unwrap_or(0);
            let (account, domain) = (&self.definition.account, cx.settings.domain.as_deref());
            let consumer = names::consumer_name(config, (source, namesakes), account, domain);
            let saved_position = config.mirror.is_none().then(|| {
                stored.remove(&identifier).unwrap_or_else(|| {
                    SavedPosition::create(self.id, (identifier, consumer.clone()), cx)
                })
            });
            readers.push(SourceReader::new(owner.clone(), source, consumer, saved_position));
        }
        self.sourcing.readers = Readers::new(readers);
        for mut reader in old.into_values() {
            reader.saved_position.take().into_iter().for_each(|position| position.delete(cx));
            reader.delete(cx);
        }
        stored.into_values().for_each(|position| position.delete(cx));
        self.find_missing_positions(cx);
    }

    /// Creates the readers of a stream that is being opened.
    pub(super) fn open_readers(&mut self, cx: &mut Context) {
        // A mirror with messages serves direct gets at once: if the origin is unreachable, stale
        // data is better than no response.
        self.sourcing.has_caught_up = cx.store.index(self.id).messages() > 0;
        self.replace_readers(SavedPosition::load_all(self.id, cx), cx);
    }

    /// Removes all sourcing subscriptions. The stream's next run reconnects.
    pub(super) fn disconnect_readers(&mut self, cx: &mut Context) {
        for index in 0..self.sourcing.readers.len() {
            self.sourcing.readers.change(index, |reader| reader.disconnect(cx));
        }
        self.set_serves_direct_gets(false, cx);
    }

    pub(super) fn delete_readers(&mut self, cx: &mut Context) {
        let readers = mem::take(&mut self.sourcing.readers).into_vec();
        cx.spend(budget::RUN * readers.len() as u64);
        readers.into_iter().for_each(|reader| reader.delete(cx));
    }

    /// Reconnects the readers that are due, and returns when to call again.
    pub(super) fn maintain_readers(&mut self, cx: &mut Context) -> Result<Option<Time>, Retry> {
        if self.sourcing.readers.is_empty() && !self.sourcing.serves_direct_gets {
            return Ok(None);
        }
        let last_seq = cx.store.index(self.id).last_seq();
        let Sourcing { readers, has_caught_up, .. } = &mut self.sourcing;
        let due = readers.maintain(last_seq, cx);
        // Only a mirror has to catch up, and it has one reader.
        *has_caught_up |= readers.first().is_some_and(|it| it.has_lag_below(CAUGHT_UP_LAG));
        // A reader that has reconnected is among those to save.
        self.timer.mark_unsaved(&mut cx.run_queue);
        // In a cluster, an origin that is in it answers alone, so that no read is stale.
        let has_external_origin = self.config().mirror.as_ref().map(|it| it.external.is_some());
        let is_mirror_direct = self.config().mirror_direct
            && has_external_origin
                .is_some_and(|it| it || !cx.output.is_member || self.shared_gets.origin);
        self.set_serves_direct_gets(is_mirror_direct && self.sourcing.has_caught_up, cx);
        due
    }

    fn set_serves_direct_gets(&mut self, serves_direct_gets: bool, cx: &mut Context) {
        if mem::replace(&mut self.sourcing.serves_direct_gets, serves_direct_gets)
            == serves_direct_gets
        {
            return;
        }
        let origin = self.config().mirror.as_ref().map_or("", |mirror| &mirror.name);
        for (pattern, number) in super::direct_subjects(origin).into_iter().zip(0..) {
            let tag = SubscriptionTag::MirrorGet(self.key, number);
            match serves_direct_gets {
                true if self.shared_gets.origin => {
                    cx.output.subscribe_shared(self.account, &pattern, tag)
                }
                true => cx.output.subscribe(self.account, &pattern, tag),
                false => cx.output.unsubscribe(tag),
            }
        }
    }

    /// The `mirror` and `sources` fields of the stream info.
    pub(super) fn source_infos(&self, now: Time) -> (Option<SourceInfo>, Vec<SourceInfo>) {
        let mut all = self.sourcing.readers.iter().map(|reader| reader.info(now));
        (self.config().mirror.as_ref().and_then(|_| all.next()), all.collect())
    }

    /// Handles a message from an origin. Returns `None` if no reader has the subscription `number`
    /// any more.
    pub(in crate::jetstream) fn handle_source_message(
        &mut self,
        number: u32,
        message: Message<'_>,
        cx: &mut Context,
    ) -> Option<()> {
        let index = self.sourcing.readers.find(number)?;
        let last_seq = cx.store.index(self.id).last_seq();
        let resumed = self.resume().map(SourceEvent::Message);
        let handle = |reader: &mut SourceReader| reader.handle(message, last_seq, cx);
        match resumed.unwrap_or_else(|| self.sourcing.readers.change(index, handle)) {
            SourceEvent::Nothing => {}
            SourceEvent::StartsAfter(seq) => cx.store.skip_to(self.id, seq, None),
            SourceEvent::Message(delivery) => {
                let result = self.copy(index, message, delivery, cx);
                cx.retry = result.as_ref().err().and_then(ApiError::as_retry);
                match cx.retry {
                    Some(_) => self.suspend(delivery),
                    None => self
                        .sourcing
                        .readers
                        .change(index, |reader| reader.handle_store_result(delivery, result, cx)),
                }
            }
        }
        self.timer.wake(&mut cx.run_queue);
        Some(())
    }

    /// Stores a message from the reader at `index`, after applying the subject transforms.
    fn copy(
        &mut self,
        index: usize,
        message: Message<'_>,
        delivery: DeliveryMetadata,
        cx: &mut Context,
    ) -> ApiResult {
        require(!self.config().sealed, ApiError::SEALED)?;
        let reader = &self.sourcing.readers[index];
        let (by_source, by_stream) = (&mut Vec::new(), &mut Vec::new());
        let mut subject = message.subject;
        if reader.transforms.iter().any(|it| it.apply(subject, &mut cx.rng, by_source)) {
            subject = by_source;
        }
        if self.transform.as_ref().is_some_and(|it| it.apply(subject, &mut cx.rng, by_stream)) {
            subject = by_stream;
        }

        let original = String::from_utf8_lossy(message.subject);
        let source_header =
            reader.saved_position.as_ref().map(|it| it.source_header(delivery.seq, &original));
        let is_kept = |name: &[u8]| {
            // These headers were meant for the origin, which has already applied them.
            let is_for_origin = name.starts_with(header::EXPECTED_PREFIX)
                || name.starts_with(header::BATCH_PREFIX)
                || name == header::REQUEST_INFO.as_bytes();
            !is_for_origin
                && (source_header.is_none() || !header::equals_loosely(name, header::STREAM_SOURCE))
        };
        let buffer = &mut Vec::new();
        let headers = Builder::keeping(buffer, message.headers, is_kept);
        let headers =
            source_header.iter().fold(headers, |all, it| all.add(header::STREAM_SOURCE, it));
        let message = Message::new(subject, message.payload).with_headers(headers.finish());
        let mut staged = self.stage_copy(message);

        let Some(source_header) = source_header else {
            // Lookups by time need ordered timestamps.
            let time = delivery.time.max(self.last_time);
            self.check_limits(&staged.inbound(), &NO_BATCH, cx)?;
            return self.append_as(delivery.seq, time, staged.inbound(), cx);
        };
        if self.config().allow_msg_counter {
            self.apply_sourced_total(&mut staged, &source_header, cx)?;
        }
        match self.find_duplicate(staged.id, cx)? {
            Some(_) => Ok(()),
            None => self.check_and_store(staged, cx).map(drop),
        }
    }

    /// Stages a copied message. Its id, TTL and rollup headers apply where the config allows them,
    /// and never cause an error.
    fn stage_copy<'a>(&self, message: Message<'a>) -> StagedMessage<'a> {
        let nats_headers = PublishHeaders::read(message.headers);
        let ttl = nats_headers.get(header::TTL).filter(|_| self.config().allow_msg_ttl);
        StagedMessage {
            id: nats_headers.get(header::MSG_ID),
            ttl: ttl.and_then(|text| Ttl::parse(text).ok()?),
            rollup: nats_headers.get(header::ROLLUP).and_then(|it| self.read_rollup(it).ok()),
            ..StagedMessage::new(message)
        }
    }
}
