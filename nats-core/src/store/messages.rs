//! Adds messages to streams, and removes them.

use core::mem;

use super::command::Command;
use super::fault::Fault;
use super::stream::Stream;
use super::{Filter, MAX_DROPPED_MESSAGES, Store, StoreError, StoredMessage, StreamId, stream_mut};
use crate::types::Date;

/// The highest sequence. It fits in an `i64`, and adding to it cannot overflow a `u64`.
pub(super) const MAX_SEQ: u64 = i64::MAX as u64;

/// The largest message, as [`Storage::size_of`](super::Storage::size_of) measures it.
pub(super) const MAX_MESSAGE: u64 = 1 << 30;

impl Store {
    /// Returns the error that [`append`](Self::append) would return. Check every message of an
    /// atomic batch before appending the first: the result stays valid until the next outcome.
    #[inline]
    pub(crate) fn check_append(
        &mut self,
        id: StreamId,
        message: &StoredMessage<'_>,
    ) -> Result<(), StoreError> {
        check_append(&self.streams[&id], message, &mut self.fault)
    }

    /// Appends a message. Its sequence must be above the stream's last, and may leave a gap. On
    /// error, nothing changes.
    #[inline]
    pub(crate) fn append(
        &mut self,
        id: StreamId,
        message: &StoredMessage<'_>,
    ) -> Result<(), StoreError> {
        let stream = stream_mut(&mut self.streams, id);
        check_append(stream, message, &mut self.fault)?;
        if stream.is_replicated {
            let owner = stream.owner.unwrap_or(id);
            self.replicas.propose_append(id, owner, stream.append(message));
            return Ok(());
        }
        if !stream.is_on_disk() {
            stream.append(message);
            return Ok(());
        }
        let owner = stream.owner;
        stream.count_logged(self.logs.number, message.len());
        stream.unlogged.has_appended = true;
        self.gathering.push(id, owner, &Command::Append(stream.append(message)));
        Ok(())
    }

    /// Advances the stream's last sequence to `to`, and with it the last time, if `time` is given.
    pub(crate) fn skip_to(&mut self, id: StreamId, to: u64, time: Option<Date>) {
        let to = to.min(MAX_SEQ);
        stream_mut(&mut self.streams, id).index.skip_to(to, time);
        self.log(id, &Command::Skip { to, time: time.map(Date::unix_nanos) });
    }

    /// Removes a message, and returns whether it existed.
    #[inline]
    pub(crate) fn remove(&mut self, id: StreamId, seq: u64) -> bool {
        let stream = stream_mut(&mut self.streams, id);
        let (before, is_first) = (stream.index.messages(), stream.unlogged.removed.is_empty());
        if let Some((number, bytes)) = stream.remove(seq) {
            self.files.release(number, bytes);
        }
        let existed = stream.index.messages() < before;
        if existed && is_first {
            self.mark_changed(id);
        }
        existed
    }

    /// Removes all of a stream's messages, in a time that does not depend on their number.
    pub(crate) fn clear(&mut self, id: StreamId) {
        let stream = stream_mut(&mut self.streams, id);
        let Some(first) = stream.index.next(0) else { return };
        if stream.is_on_disk() || stream.is_replicated {
            stream.unlogged.removed.push(first..stream.index.last_seq() + 1);
        }
        self.clear_contents(id);
        self.mark_changed(id);
    }

    /// Removes all of a stream's messages from memory.
    pub(super) fn clear_contents(&mut self, id: StreamId) {
        let stream = stream_mut(&mut self.streams, id);
        self.files.release_all(&mut stream.segments);
        let is_large = stream.index.messages() > MAX_DROPPED_MESSAGES;
        let contents = (stream.index.clear(), mem::take(&mut stream.tail));
        if is_large {
            self.discard(contents);
        }
    }

    /// Records that the caller is removing the matching messages before the sequence `before`, over
    /// several commits. If a crash comes before [`end_purges`](Self::end_purges), the store removes
    /// the rest.
    pub(crate) fn begin_purge(&mut self, id: StreamId, filter: &Filter, before: u64) {
        stream_mut(&mut self.streams, id).unlogged.ends_purges = false;
        self.log(id, &Command::Purge { patterns: filter.patterns().collect(), before });
    }

    /// Records that every purge that has begun is done.
    pub(crate) fn end_purges(&mut self, id: StreamId) {
        stream_mut(&mut self.streams, id).unlogged.ends_purges = true;
        self.mark_changed(id);
    }
}

#[inline]
fn check_append(
    stream: &Stream,
    message: &StoredMessage<'_>,
    fault: &mut Option<Fault>,
) -> Result<(), StoreError> {
    let StoredMessage { seq, subject, headers, payload, .. } = *message;
    if subject.len() > u16::MAX.into()
        || stream.storage.size_of(subject, headers, payload) > MAX_MESSAGE
    {
        return Err(StoreError::TooLarge);
    }
    if seq <= stream.index.last_seq() || seq > MAX_SEQ {
        return Err(StoreError::Sequence(seq));
    }
    match fault {
        Some(fault) if stream.is_on_disk() => {
            fault.has_refused = true;
            Err(fault.error.clone().into())
        }
        _ => Ok(()),
    }
}
