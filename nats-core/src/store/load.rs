//! Builds a stream in memory from its entry in a catalog, its index snapshot and its segments.

use alloc::boxed::Box;
use alloc::vec::Vec;

use super::block::StoredMessage;
use super::catalog::{Catalog, SavedStream};
use super::folder::{Folder, none_if_missing};
use super::index::{Index, Next, Search};
use super::replica::Replica;
use super::runs::Runs;
use super::segment::Segment;
use super::stream::{LiveSegment, Stream, add_to_index};
use super::{DiskError, Filter, StreamId};
use crate::types::Date;

/// The live messages that could not be read from a damaged segment. There may be none.
#[derive(Debug)]
pub(super) struct Damage {
    /// The number of the segment's file.
    pub(super) number: u64,
    pub(super) seqs: Vec<u64>,
    /// The size of those messages. Only an estimate if removed messages are unreadable too.
    pub(super) bytes: u64,
}

#[derive(Debug)]
pub(super) struct LoadedStream {
    pub(super) stream: Box<Stream>,
    pub(super) damage: Vec<Damage>,
}

/// Takes the replica `id` out of `catalog`, if there is one, with the ids of the streams that it
/// owns. Only a leader may finish its purges, so they are taken out of its stream.
pub(super) fn take_replica(
    catalog: &mut Catalog<'_>,
    id: StreamId,
) -> Option<(Replica, Vec<StreamId>)> {
    let (mut state, log) = catalog.member.replicas.remove(&id)?.into_parts();
    let purges = core::mem::take(&mut catalog.streams.get_mut(&id)?.purges).into_iter();
    let purges = purges.map(|(patterns, end)| (patterns.into_iter().map(Vec::from).collect(), end));
    state.parts.retain(|_, part| catalog.streams.contains_key(part));
    let parts = state.parts.values().copied().collect();
    Some((Replica::new(state, Some(log), purges.collect()), parts))
}

/// Loads a stream, and finishes the purges that were interrupted.
pub(super) fn load_stream(
    saved: SavedStream<'_>,
    folder: &mut Folder<'_>,
) -> Result<LoadedStream, DiskError> {
    let (mut index, damage) = read_index(&saved, folder)?;
    let mut stream = Box::new(Stream::new(saved.storage(), index.seed()));
    for message in live_tail(&saved) {
        // An index snapshot of format 1 may cover messages that are in no segment.
        if message.seq > index.last_seq() {
            add_to_index(&mut index, saved.storage(), &message);
        }
        stream.tail.push(&message);
    }
    index.skip_to(saved.last_seq, saved.last_time.map(Date::from_unix_nanos));
    stream.segments = saved.segments.into_iter().map(|it| LiveSegment::new(it, &index)).collect();
    (*stream.index, stream.index_snapshot) = (index, saved.index_snapshot);
    (stream.meta, stream.consumers) = (saved.meta.into(), saved.consumers);
    for (patterns, before) in saved.purges {
        let (filter, mut from) = (Filter::new(patterns), 0);
        while let Next::Found(seq) = Search::new(&stream.index, &filter, u64::MAX).next(from)
            && seq < before
        {
            stream.remove(seq);
            from = seq + 1;
        }
        stream.unlogged.ends_purges = true;
    }
    Ok(LoadedStream { stream, damage })
}

/// Builds the index of a stream whose messages are all in segments. If segments are damaged,
/// returns the numbers of their files instead.
pub(super) fn rebuild_index(
    saved: &SavedStream<'_>,
    folder: &mut Folder<'_>,
) -> Result<Result<Index, Vec<u64>>, DiskError> {
    let (mut index, damage) = read_index(saved, folder)?;
    index.skip_to(saved.last_seq, saved.last_time.map(Date::from_unix_nanos));
    Ok(if damage.is_empty() { Ok(index) } else { Err(damage.iter().map(|it| it.number).collect()) })
}

/// The live messages that are in no segment.
pub(super) fn live_tail<'a>(saved: &SavedStream<'a>) -> impl Iterator<Item = StoredMessage<'a>> {
    let after_segments = saved.segments.last().map_or(0, |segment| segment.seqs.end);
    let mut runs = saved.live.within(after_segments..u64::MAX).peekable();
    saved.tail.iter().filter_map(|record| StoredMessage::decode(record)).filter(move |message| {
        while runs.next_if(|run| run.end <= message.seq).is_some() {}
        runs.peek().is_some_and(|run| run.contains(&message.seq))
    })
}

/// Calls `found` with each message of `segment` that is in `live` and after the sequence `after`.
pub(super) fn read_live(
    segment: &Segment,
    live: &Runs,
    after: u64,
    folder: &Folder<'_>,
    mut found: impl FnMut(StoredMessage<'_>),
) -> Result<Option<Damage>, DiskError> {
    let unread = segment.seqs.start.max(after + 1)..segment.seqs.end;
    let mut expected = live.within(unread).flatten().peekable();
    let (mut seqs, mut unreadable, mut bytes) = (Vec::new(), segment.messages, segment.bytes);
    let is_intact = segment.read_all(folder, |message| {
        let StoredMessage { seq, subject, headers, payload, .. } = message;
        unreadable = unreadable.saturating_sub(1);
        bytes = bytes.saturating_sub(super::Storage::File.size_of(subject, headers, payload));
        seqs.extend(core::iter::from_fn(|| expected.next_if(|&missing| missing < seq)));
        if expected.next_if_eq(&seq).is_some() {
            found(message);
        }
    })?;
    seqs.extend(expected);
    let bytes = bytes.saturating_mul(seqs.len() as u64) / unreadable.max(1);
    Ok((!is_intact || !seqs.is_empty()).then_some(Damage { number: segment.number, seqs, bytes }))
}

/// Builds the index of the live messages that are in segments.
fn read_index(
    saved: &SavedStream<'_>,
    folder: &mut Folder<'_>,
) -> Result<(Index, Vec<Damage>), DiskError> {
    let mut index =
        read_index_snapshot(saved, folder)?.unwrap_or_else(|| Index::new(folder.salt.0));
    let (covered, mut damage) = (index.last_seq(), Vec::new());
    for segment in &saved.segments {
        let has_live_after = |seq: u64| {
            saved.live.within(segment.seqs.start.max(seq + 1)..segment.seqs.end).next().is_some()
        };
        let is_missing =
            || none_if_missing(folder.disk.size(segment.file())).map(|it| it.is_none());
        if has_live_after(covered) {
            let add =
                |message: StoredMessage<'_>| add_to_index(&mut index, saved.storage(), &message);
            damage.extend(read_live(segment, &saved.live, covered, folder, add)?);
        } else if has_live_after(0) && is_missing()? {
            damage.push(Damage { number: segment.number, seqs: Vec::new(), bytes: 0 });
        }
    }
    Ok((index, damage))
}

/// Reads the index snapshot, without the messages that have been removed since it was written.
fn read_index_snapshot(
    saved: &SavedStream<'_>,
    folder: &mut Folder<'_>,
) -> Result<Option<Index>, DiskError> {
    let Some(snapshot) = saved.index_snapshot else { return Ok(None) };
    if none_if_missing(folder.disk.size(snapshot.file()))?.is_none() {
        return Ok(None);
    }
    let Some(mut index) = snapshot.read(folder, folder.salt.0)? else {
        folder.back_up_damaged(snapshot.file(), "it is rebuilt, and nothing is lost")?;
        return folder.remove(snapshot.file()).map(|()| None);
    };
    let mut from = 0;
    for run in saved.live.ranges().iter().chain([&(u64::MAX..u64::MAX)]) {
        while let Some(seq) = index.next(from).filter(|&seq| seq < run.start) {
            index.remove(seq);
            from = seq;
        }
        from = run.end;
    }
    Ok(Some(index))
}
