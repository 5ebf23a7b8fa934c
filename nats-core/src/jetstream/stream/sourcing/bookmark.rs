//! How far a stream has copied one of its sources.
//!
//! It is saved in the same commit as the copies, so none is lost or doubled, even if all have left
//! the stream by the next start. The store keeps it in the place of a consumer.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;

use serde::{Deserialize, Serialize};

use super::names::Provenance;
use crate::Level;
use crate::jetstream::context::Context;
use crate::jetstream::header;
use crate::jetstream::store::{ConsumerId, SavedConsumer, StreamId};
use crate::jetstream::stream::Stream;
use crate::protocol::json;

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

#[derive(Debug, Default, Serialize, Deserialize)]
struct Place {
    /// The origin's sequence of the last message that was copied.
    seq: u64,
    identity: String,
}

pub(in crate::jetstream::stream) fn is_bookmark(saved: &SavedConsumer) -> bool {
    serde_json::from_slice::<Label>(saved.meta()).is_ok()
}

impl Bookmark {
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
        self.place.seq
    }

    pub(super) fn identity(&self) -> &str {
        &self.place.identity
    }

    pub(super) fn consumer(&self) -> &str {
        &self.label.consumer
    }

    pub(super) fn advance_to(&mut self, seq: u64) {
        (self.place.seq, self.is_saved) = (seq, false);
    }

    /// Notes which stream the origin is. If it is another than before, copying starts over.
    pub(super) fn identify(&mut self, identity: &str) {
        if identity != self.place.identity {
            let seq = if self.place.identity.is_empty() { self.place.seq } else { 0 };
            (self.place, self.is_saved) = (Place { seq, identity: identity.into() }, false);
        }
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

impl Stream {
    /// Makes the bookmark of a source that has none. The stream may still hold messages of it, if
    /// it was restored from a backup or had that source before.
    pub(super) fn find_place(
        &self,
        source: String,
        consumer: String,
        cx: &mut Context,
    ) -> Bookmark {
        let mut place = Place::default();
        let scanned = self.scan_headers(0, cx, |message| {
            let from =
                header::get(message.headers, header::STREAM_SOURCE).and_then(Provenance::parse);
            if let Some(from) = from.filter(|from| from.is_from(&source)) {
                place = Place { seq: from.seq, identity: from.identity.into() };
            }
        });
        if let Err(error) = scanned {
            let name = &self.config().name;
            cx.post
                .log(Level::Error, format!("Stream {name:?} could not read its copies: {error}"));
        }
        let label = Label { source, consumer };
        let id = cx.store.create_consumer(self.id, &json::to_vec(&label));
        let mut bookmark = Bookmark { stream: self.id, id, label, place, is_saved: false };
        bookmark.save(cx);
        bookmark
    }
}
