//! Reads the catalog of format 1. The other files of that format are valid in later formats, so the
//! first checkpoint completes the migration.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::Range;

use serde::Deserialize;

use super::block::StoredMessage;
use super::catalog::{Catalog, SavedStream};
use super::frame::Salt;
use super::index_snapshot::IndexSnapshot;
use super::runs::Runs;
use super::segment::Segment;
use super::{ConsumerId, SavedConsumer, StreamId};

#[derive(Deserialize)]
struct OldCatalog<'a> {
    version: u32,
    epoch: u64,
    salt: Salt,
    last_id: u64,
    last_number: u64,
    #[serde(borrow)]
    streams: Vec<(StreamId, OldStream<'a>)>,
}

#[derive(Deserialize)]
struct OldStream<'a> {
    compress: bool,
    meta: &'a [u8],
    consumers: BTreeMap<ConsumerId, SavedConsumer>,
    last_seq: u64,
    last_time: Option<u64>,
    live: Runs,
    segments: Vec<OldSegment>,
    index_snapshot: Option<IndexSnapshot>,
    /// The records of the newest messages, if they were too few for a segment.
    tail: &'a [u8],
}

/// A segment of format 1 has a file to itself.
#[derive(Deserialize)]
struct OldSegment {
    number: u64,
    seqs: Range<u64>,
    table_offset: u64,
    file_len: u64,
    bytes: u64,
    _live_bytes: u64,
}

pub(super) fn decode_catalog(body: &[u8]) -> Option<Catalog<'_>> {
    let OldCatalog { version, epoch, salt, last_id, last_number, streams } =
        postcard::from_bytes(body).ok()?;
    let segments = streams.iter().flat_map(|(_, stream)| &stream.segments);
    let files = segments.map(|segment| (segment.number, segment.bytes)).collect();
    let streams = streams.into_iter().map(|(id, stream)| (id, convert_stream(stream))).collect();
    Some(Catalog { version, epoch, last_id, last_number, files, streams, ..Catalog::empty(salt) })
}

fn convert_stream(old: OldStream<'_>) -> SavedStream<'_> {
    let mut rest = old.tail;
    let records = core::iter::from_fn(|| rest.split_off(..StoredMessage::decode(rest)?.len()));
    SavedStream {
        compress: old.compress,
        meta: old.meta,
        consumers: old.consumers,
        last_seq: old.last_seq,
        last_time: old.last_time,
        live: old.live,
        segments: old.segments.into_iter().map(convert_segment).collect(),
        index_snapshot: old.index_snapshot,
        tail: records.collect(),
        ..SavedStream::default()
    }
}

fn convert_segment(old: OldSegment) -> Segment {
    let OldSegment { number, seqs, table_offset, file_len, bytes, .. } = old;
    let messages = seqs.end - seqs.start;
    Segment { number, seqs, offsets: 0..file_len, table_offset, bytes, messages }
}
