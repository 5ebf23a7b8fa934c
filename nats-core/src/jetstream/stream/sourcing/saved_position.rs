//! Stores a stream's position in one of its sources.
//!
//! The position is saved in the same commit as the sourced messages, so no message is lost or
//! duplicated, even if all have been removed from the stream before a restart. The store keeps the
//! position as if it were a consumer.

use alloc::collections::BTreeMap;
use alloc::string::String;

use serde::{Deserialize, Serialize};

use super::names::{self, SourceHeader};
use super::position::{SourcePosition, is_valid_identity};
use super::wire::DeliveryMetadata;
use crate::jetstream::context::Context;
use crate::jetstream::header;
use crate::jetstream::stream::Stream;
use crate::jetstream::stream::header_scan::ScanTarget;
use crate::protocol::json;
use crate::store::{ConsumerId, SavedConsumer, Store, StoredMessage, StreamId};

#[derive(Debug)]
pub(super) struct SavedPosition {
    stream: StreamId,
    id: ConsumerId,
    meta: PositionMeta,
    position: SourcePosition,
    is_saved: bool,
    /// Whether the position has yet to be found, by a scan for the source's last copy. Until then
    /// none is stored, so that a restart scans again.
    awaits_scan: bool,
    /// The position from a backup, which the scan's result may complete.
    restored: Option<SourcePosition>,
}

/// The immutable part of a saved position.
#[derive(Debug, Serialize, Deserialize)]
struct PositionMeta {
    source: String,
    /// The name of the consumer on the origin. The origin may retain messages for that consumer, so
    /// the name must not change when other sources are added or removed.
    consumer: String,
}

pub(in crate::jetstream::stream) fn is_saved_position(saved: &SavedConsumer) -> bool {
    serde_json::from_slice::<PositionMeta>(saved.meta()).is_ok()
}

impl SavedPosition {
    /// Stores the source with the identifier `source`, without a position.
    pub(super) fn create(
        stream: StreamId,
        (source, consumer): (String, String),
        cx: &mut Context,
    ) -> Self {
        let meta = PositionMeta { source, consumer };
        let id = cx.store.create_consumer(stream, &json::to_vec(&meta));
        let position = SourcePosition::default();
        Self { stream, id, meta, position, is_saved: true, awaits_scan: true, restored: None }
    }

    /// Stores a source with its position, in a stream that is not running.
    pub(super) fn store(
        stream: StreamId,
        (source, consumer): (String, String),
        position: &SourcePosition,
        store: &mut Store,
    ) {
        let id = store.create_consumer(stream, &json::to_vec(&PositionMeta { source, consumer }));
        store.save_snapshot(stream, id, &json::to_vec(position));
    }

    /// Loads a stream's saved positions, by source identifier.
    pub(super) fn load_all(stream: StreamId, cx: &Context) -> BTreeMap<String, Self> {
        let read = |(id, saved): (_, &SavedConsumer)| {
            let meta: PositionMeta = serde_json::from_slice(saved.meta()).ok()?;
            let position = serde_json::from_slice(saved.snapshot()).unwrap_or_default();
            let awaits_scan = saved.snapshot().is_empty();
            Some((
                meta.source.clone(),
                Self { stream, id, meta, position, is_saved: true, awaits_scan, restored: None },
            ))
        };
        cx.store.consumers(stream).filter_map(read).collect()
    }

    pub(super) fn seq(&self) -> u64 {
        self.position.seq()
    }

    pub(super) fn identity(&self) -> &str {
        self.position.identity()
    }

    pub(super) fn consumer(&self) -> &str {
        &self.meta.consumer
    }

    pub(super) fn has_copied(&self, delivery: DeliveryMetadata) -> bool {
        self.position.has_copied(delivery)
    }

    pub(super) fn advance_to(&mut self, delivery: DeliveryMetadata) {
        self.position.advance_to(delivery);
        self.is_saved = false;
    }

    pub(super) fn set_identity(&mut self, identity: &str) {
        self.is_saved &= identity == self.position.identity();
        self.position.set_identity(identity);
    }

    pub(super) fn source_header<'a>(&'a self, seq: u64, subject: &'a str) -> SourceHeader<'a> {
        let mut words = self.meta.source.split(' ');
        let [origin, filters, destinations] = [(); 3].map(|()| words.next().unwrap_or_default());
        SourceHeader { origin, seq, filters, destinations, subject, identity: self.identity() }
    }

    pub(super) fn save(&mut self, cx: &mut Context) {
        if !core::mem::replace(&mut self.is_saved, true) {
            cx.store.save_snapshot(self.stream, self.id, &json::to_vec(&self.position));
        }
    }

    pub(super) fn delete(self, cx: &mut Context) {
        cx.store.delete_consumer(self.stream, self.id);
    }
}

/// The position of the last stored message from each source, by [`SourceHeader::source_key`].
#[derive(Debug)]
pub(in crate::jetstream::stream) struct LastCopies(BTreeMap<String, Option<SourcePosition>>);

impl LastCopies {
    pub(in crate::jetstream::stream) fn record(&mut self, message: &StoredMessage<'_>) {
        let from =
            header::get(message.headers, header::STREAM_SOURCE).and_then(SourceHeader::parse);
        if let Some(from) = from.filter(|from| is_valid_identity(from.identity.as_bytes()))
            && let Some(last) = self.0.get_mut(&from.source_key())
        {
            *last = Some(SourcePosition::after_copy(from.seq, from.identity, message.time));
        }
    }

    /// The position from which the source with `identifier` resumes.
    fn position_of(&self, identifier: &str) -> SourcePosition {
        let found =
            names::source_keys(identifier).into_iter().find_map(|key| self.0.get(key)?.as_ref());
        found.cloned().unwrap_or_default()
    }
}

impl Stream {
    /// Scans the stream for sourced messages, in one pass for all sources without a position. Those
    /// may have some, if the stream was restored from a backup or had that source before.
    pub(super) fn find_missing_positions(&mut self, cx: &mut Context) {
        let missing = self.saved_positions().filter(|it| it.awaits_scan);
        let keys = missing.flat_map(|it| names::source_keys(&it.meta.source));
        let copies = LastCopies(keys.map(|key| (key.into(), None)).collect());
        if !copies.0.is_empty() {
            self.add_scan(0, ScanTarget::Copies(copies), cx);
        }
    }

    /// Ends [`find_missing_positions`](Self::find_missing_positions).
    pub(in crate::jetstream::stream) fn resume_sources_after(
        &mut self,
        copies: &LastCopies,
        cx: &mut Context,
    ) {
        for saved in self.saved_positions().filter(|it| it.awaits_scan) {
            saved.position = copies.position_of(&saved.meta.source);
            saved
                .restored
                .take()
                .into_iter()
                .for_each(|restored| saved.position.restore(&restored));
            (saved.awaits_scan, saved.is_saved) = (false, false);
            saved.save(cx);
        }
    }

    pub(in crate::jetstream::stream) fn save_positions(&mut self, cx: &mut Context) {
        self.sourcing.readers.save_positions(cx);
    }

    fn saved_positions(&mut self) -> impl Iterator<Item = &mut SavedPosition> {
        self.sourcing.readers.positions_mut()
    }

    /// The position of each source, by its identifier.
    pub(in crate::jetstream) fn back_up_sources(&self) -> BTreeMap<String, SourcePosition> {
        let saved_positions =
            self.sourcing.readers.iter().filter_map(|reader| reader.saved_position.as_ref());
        saved_positions.map(|it| (it.meta.source.clone(), it.position.clone())).collect()
    }

    /// Restores the positions from [`back_up_sources`](Self::back_up_sources). These are exact,
    /// whereas the sourced messages in a backup may all have been removed, and have this stream's
    /// timestamps rather than the origin's.
    pub(in crate::jetstream) fn restore_sources(
        &mut self,
        positions: &BTreeMap<String, SourcePosition>,
        cx: &mut Context,
    ) {
        for saved_position in self.saved_positions() {
            if let Some(saved) = positions.get(&saved_position.meta.source) {
                saved_position.position.restore(saved);
                saved_position.restored = saved_position.awaits_scan.then(|| saved.clone());
                saved_position.is_saved = false;
                saved_position.save(cx);
            }
        }
    }
}
