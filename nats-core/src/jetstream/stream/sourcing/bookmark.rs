//! How far a stream has copied one of its sources.
//!
//! It is saved in the same commit as the copies, so none is lost or doubled, even if all have left
//! the stream by the next start. The store keeps it in the place of a consumer.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use super::names::{self, Provenance};
use super::place::{Place, is_identity};
use super::wire::Delivery;
use crate::jetstream::context::Context;
use crate::jetstream::header;
use crate::jetstream::stream::Stream;
use crate::protocol::json;
use crate::store::{ConsumerId, SavedConsumer, StreamId};
use crate::types::Level;

#[derive(Debug)]
pub(super) struct Bookmark {
    stream: StreamId,
    id: ConsumerId,
    label: Label,
    place: Place,
    is_saved: bool,
}

/// The part that never changes.
#[derive(Debug, Serialize, Deserialize)]
struct Label {
    source: String,
    /// The origin may keep messages for this consumer, so its name must outlast other sources.
    consumer: String,
}

pub(in crate::jetstream::stream) fn is_bookmark(saved: &SavedConsumer) -> bool {
    serde_json::from_slice::<Label>(saved.meta()).is_ok()
}

impl Bookmark {
    /// Saves the first bookmark of the source with the identifier `source`.
    pub(super) fn create(
        stream: StreamId,
        (source, consumer): (String, String),
        place: Place,
        cx: &mut Context,
    ) -> Self {
        let label = Label { source, consumer };
        let id = cx.store.create_consumer(stream, &json::to_vec(&label));
        let mut bookmark = Self { stream, id, label, place, is_saved: false };
        bookmark.save(cx);
        bookmark
    }

    /// The bookmarks of a stream, by the identifiers of their sources.
    pub(super) fn load_all(stream: StreamId, cx: &Context) -> BTreeMap<String, Self> {
        let read = |(id, saved): (_, &SavedConsumer)| {
            let label: Label = serde_json::from_slice(saved.meta()).ok()?;
            let place = serde_json::from_slice(saved.snapshot()).unwrap_or_default();
            Some((label.source.clone(), Self { stream, id, label, place, is_saved: true }))
        };
        cx.store.consumers(stream).filter_map(read).collect()
    }

    pub(super) fn seq(&self) -> u64 {
        self.place.seq()
    }

    pub(super) fn identity(&self) -> &str {
        self.place.identity()
    }

    pub(super) fn consumer(&self) -> &str {
        &self.label.consumer
    }

    pub(super) fn has_copied(&self, delivery: Delivery) -> bool {
        self.place.has_copied(delivery)
    }

    pub(super) fn advance_to(&mut self, delivery: Delivery) {
        self.place.advance_to(delivery);
        self.is_saved = false;
    }

    pub(super) fn identify(&mut self, identity: &str) {
        self.is_saved &= identity == self.place.identity();
        self.place.identify(identity);
    }

    pub(super) fn provenance<'a>(&'a self, seq: u64, subject: &'a str) -> Provenance<'a> {
        let mut words = self.label.source.split(' ');
        let [origin, filters, destinations] = [(); 3].map(|()| words.next().unwrap_or_default());
        Provenance { origin, seq, filters, destinations, subject, identity: self.identity() }
    }

    pub(super) fn save(&mut self, cx: &mut Context) {
        if !core::mem::replace(&mut self.is_saved, true) {
            cx.store.save_snapshot(self.stream, self.id, &json::to_vec(&self.place));
        }
    }

    pub(super) fn delete(self, cx: &mut Context) {
        cx.store.delete_consumer(self.stream, self.id);
    }
}

/// The last copy that a stream holds of each origin, by its [`Provenance::source_key`].
#[derive(Debug, Default)]
pub(super) struct LastCopies(BTreeMap<String, Place>);

impl LastCopies {
    /// Where the source with `identifier` goes on.
    pub(super) fn place_of(&self, identifier: &str) -> Place {
        let found = names::source_keys(identifier).into_iter().find_map(|key| self.0.get(key));
        found.cloned().unwrap_or_default()
    }
}

impl Stream {
    /// Looks for copies, in one pass for all sources. A source with no bookmark may have some, if
    /// the stream was restored from a backup or had that source before.
    pub(super) fn find_last_copies(&self, cx: &mut Context) -> LastCopies {
        let identifiers: Vec<_> = self.config().sources.iter().map(|it| it.identifier()).collect();
        let wanted: BTreeSet<_> =
            identifiers.iter().flat_map(|it| names::source_keys(it)).collect();
        let mut copies = LastCopies::default();
        let scanned = self.scan_headers(0, cx, |message| {
            let from =
                header::get(message.headers, header::STREAM_SOURCE).and_then(Provenance::parse);
            if let Some(from) = from.filter(|from| is_identity(from.identity.as_bytes()))
                && let key = from.source_key()
                && wanted.contains(key.as_str())
            {
                copies.0.insert(key, Place::after_copy(from.seq, from.identity, message.time));
            }
        });
        if let Err(error) = scanned {
            let name = &self.config().name;
            cx.post
                .log(Level::Error, format!("Stream {name:?} could not read its copies: {error}"));
        }
        copies
    }

    /// How far each source is, by its identifier.
    pub(in crate::jetstream) fn back_up_sources(&self) -> BTreeMap<String, Place> {
        let bookmarks = self.sourcing.feeds.iter().filter_map(|feed| feed.bookmark.as_ref());
        bookmarks.map(|it| (it.label.source.clone(), it.place.clone())).collect()
    }

    /// Takes what [`back_up_sources`](Self::back_up_sources) gave. That is exact, while the copies
    /// in a backup may be all gone, and have the times of their copying.
    pub(in crate::jetstream) fn restore_sources(
        &mut self,
        places: &BTreeMap<String, Place>,
        cx: &mut Context,
    ) {
        for bookmark in self.sourcing.feeds.iter_mut().filter_map(|feed| feed.bookmark.as_mut()) {
            if let Some(saved) = places.get(&bookmark.label.source) {
                bookmark.place.restore(saved);
                bookmark.is_saved = false;
                bookmark.save(cx);
            }
        }
    }
}
