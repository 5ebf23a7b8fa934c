//! Sends a stream to a client, in chunks of an archive.

use alloc::format;
use alloc::string::{String, ToString};
use core::ops::Bound;
use core::time::Duration;

use super::api::{CONSUMER_ENTRY, STATE_ENTRY, SnapshotInfo, SnapshotRequest, StateEntry};
use super::archive::{END, Writer};
use super::transfer::TransferResult;
use super::{CLIENT_TIMEOUT, STORE_WAIT, cost_of};
use crate::jetstream::api::{Retry, StreamState};
use crate::jetstream::budget;
use crate::jetstream::context::{Context, PERMISSION_DENIED};
use crate::jetstream::keys::{StreamKey, SubscriptionTag};
use crate::jetstream::stream::Stream;
use crate::protocol::{Message, json};
use crate::store::{Access, StoreError, StoredMessage, StreamId};
use crate::types::{AccountId, Time};

/// How long to wait for a literal subscription to the deliver subject.
const SUBSCRIBE_WAIT: Duration = Duration::from_secs(2);

/// Why a snapshot ends early. The `Display` text is the status sent to the client.
#[derive(Debug, thiserror::Error)]
pub(in crate::jetstream) enum SnapshotError {
    #[error("408 No Interest")]
    NoInterest,
    #[error("408 No Flow Response")]
    NoFlowResponse,
    #[error("{PERMISSION_DENIED}")]
    Denied,
    #[error("500 stream was deleted")]
    StreamDeleted,
    #[error("500 {0}")]
    Store(#[from] StoreError),
}

/// The state of the subscription to the deliver subject.
///
/// The `nats` CLI picks a deliver subject that matches its wildcard inbox subscription, and
/// subscribes to that subject only after the response. Chunks sent before then match only the
/// wildcard, and the CLI drops them.
#[derive(Debug, Clone, Copy)]
enum Subscriber {
    /// Nothing is sent until there is a literal subscription, or until this time.
    Awaited(Time),
    Literal,
    /// No literal subscription appeared in time, so chunks go to a wildcard or queue subscription.
    Other,
}

#[derive(Debug)]
pub(in crate::jetstream) struct Snapshot {
    account: AccountId,
    pub(in crate::jetstream) stream: StreamKey,
    pub(super) stream_id: StreamId,
    deliver_subject: String,
    subscriber: Subscriber,
    /// The prefix of each chunk's reply subject.
    ack_prefix: String,
    archive: Writer,
    /// How much of the archive's output has been sent.
    offset: usize,
    /// The sequences that are still to be read. `None` once the archive is complete.
    unread: Option<core::ops::RangeInclusive<u64>>,
    chunk_size: usize,
    /// The maximum number of unacknowledged chunks.
    window: u64,
    sent: u64,
    acked: u64,
    /// When a chunk was last sent or acknowledged.
    last_activity: Time,
}

/// The start of an archive, with a stream's state and the consumers through this name.
struct ArchiveStart(Writer, Option<String>);

/// Writes a stream's state and, if `has_consumers`, its consumers to a new archive. Once the budget
/// is spent, this fails and the next call goes on. The stream does not change in between.
fn start_archive(
    stream: &mut Stream,
    has_consumers: bool,
    cx: &mut Context,
) -> Result<Writer, Retry> {
    let add = |archive: &mut Writer, name: &str, payload: &[u8], cx: &mut Context| {
        let entry = StoredMessage { time: cx.date(), subject: name.as_bytes(), payload, ..END };
        cx.spend(budget::json(payload.len()) + cost_of(archive.push(&entry)));
    };
    let ArchiveStart(mut archive, last) = stream.resume().unwrap_or_else(|| {
        let (mut archive, state) = (Writer::new(), stream.info(cx).state);
        let consumer_count = if has_consumers { state.consumer_count } else { 0 };
        let entry = StateEntry {
            state: StreamState { consumer_count, ..state },
            natsd_sources: stream.back_up_sources(),
        };
        add(&mut archive, STATE_ENTRY, &json::to_vec(&entry), cx);
        ArchiveStart(archive, None)
    });
    let left = (last.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
    for (name, &key) in stream.directory().listed().range(left).take_while(|_| has_consumers) {
        let backup = json::to_vec(&stream.consumer(key).back_up(cx));
        add(&mut archive, &format!("{CONSUMER_ENTRY}{name}"), &backup, cx);
        if !cx.has_budget() {
            let start = ArchiveStart(archive, Some(name.clone()));
            stream.suspend(start);
            return Err(Retry::NextTurn);
        }
    }
    Ok(archive)
}

impl Snapshot {
    /// Captures the stream's state and consumers, which may take many turns. Messages are read as
    /// they are sent.
    pub(in crate::jetstream) fn new(
        request: SnapshotRequest,
        stream: &mut Stream,
        ack_prefix: String,
        cx: &mut Context,
    ) -> Result<(Self, SnapshotInfo), Retry> {
        let archive = start_archive(stream, !request.no_consumers, cx)?;
        let info = stream.info(cx);
        let size = |requested: i64, default, max| {
            if requested == 0 { default } else { requested.clamp(1024, max) }
        };
        let chunk_size = size(request.chunk_size, 128 << 10, 1 << 20);
        let snapshot = Self {
            account: stream.account(),
            stream: stream.key(),
            stream_id: stream.id(),
            deliver_subject: request.deliver_subject,
            subscriber: Subscriber::Awaited(cx.now + SUBSCRIBE_WAIT),
            ack_prefix,
            archive,
            offset: 0,
            unread: Some(info.state.first_seq..=info.state.last_seq),
            chunk_size: chunk_size as usize,
            window: (size(request.window_size, 8 << 20, 32 << 20) / chunk_size).max(1) as u64,
            sent: 0,
            acked: 0,
            last_activity: cx.now,
        };
        Ok((snapshot, SnapshotInfo { config: info.config, state: info.state }))
    }

    /// Asks the router for an interest event with `tag` when a literal subscription to the deliver
    /// subject is added or removed.
    pub(super) fn watch_subscriber(&self, tag: SubscriptionTag, cx: &mut Context) {
        cx.output.queue().watch_exactly(
            self.account,
            self.deliver_subject.as_bytes(),
            None,
            tag.into(),
        );
    }

    pub(super) fn unwatch_subscriber(&self, tag: SubscriptionTag, cx: &mut Context) {
        cx.output.queue().unwatch(self.account, self.deliver_subject.as_bytes(), tag.into());
    }

    pub(in crate::jetstream) fn handle_ack(&mut self, now: Time) {
        (self.acked, self.last_activity) = (self.sent.min(self.acked + 1), now);
    }

    /// Sends as many chunks as the window allows. Returns when to run again, or `None` when all are
    /// sent.
    pub(in crate::jetstream) fn run(
        &mut self,
        stream: StreamId,
        cx: &mut Context,
    ) -> Result<Option<Time>, SnapshotError> {
        let to = self.deliver_subject.as_bytes();
        let is_literal = cx.router.read(|router| router.has_exact_interest(self.account, to, None));
        self.subscriber = match (self.subscriber, is_literal) {
            (Subscriber::Awaited(due), false) if cx.now < due => return Ok(Some(due)),
            (Subscriber::Awaited(_) | Subscriber::Literal, true) => Subscriber::Literal,
            (Subscriber::Awaited(_) | Subscriber::Other, false)
                if cx.router.has_interest(self.account, to, cx.now) =>
            {
                Subscriber::Other
            }
            // The subscriber has left, never subscribed, or subscribed too late for the first
            // chunks.
            (_, false) | (Subscriber::Other, true) => return Err(SnapshotError::NoInterest),
        };

        while self.sent - self.acked < self.window {
            while self.unsent().len() < self.chunk_size && self.unread.is_some() {
                if !cx.has_budget() {
                    return Ok(Some(cx.now));
                }
                match self.read_next(stream, cx) {
                    Err(SnapshotError::Store(StoreError::Pending(_))) => {
                        return Ok(Some(cx.now + STORE_WAIT));
                    }
                    read => cx.spend(cost_of(read?)),
                }
            }
            if !self.send_chunk(cx) {
                return Ok(None);
            }
            if !cx.has_budget() {
                return Ok(Some(cx.now));
            }
        }
        let due = self.last_activity + CLIENT_TIMEOUT;
        (cx.now < due).then_some(Some(due)).ok_or(SnapshotError::NoFlowResponse)
    }

    /// Sends the empty message that ends a snapshot.
    pub(in crate::jetstream) fn end(
        &self,
        error: Option<SnapshotError>,
        cx: &mut Context,
    ) -> TransferResult {
        let to = self.deliver_subject.as_bytes();
        match &error {
            Some(error) => cx.output.status(self.account, to, error),
            None if self.sent > 0 => cx.output.status(self.account, to, "204"),
            None => cx.output.queue().publish(self.account, Message::new(to, b"")),
        }
        TransferResult::Snapshot { error: error.map(|error| error.to_string()) }
    }

    /// Adds the next message or the end entry to the archive, and returns its size.
    fn read_next(&mut self, stream: StreamId, cx: &mut Context) -> Result<usize, SnapshotError> {
        let next = self.unread.take().and_then(|unread| {
            let seq = cx.store.index(stream).next(*unread.start())?;
            unread.contains(&seq).then(|| seq..=*unread.end())
        });
        let Some((seq, last)) = next.map(|unread| unread.into_inner()) else {
            return Ok(self.archive.push(&END));
        };
        if !cx.may_read(stream, seq) {
            return Err(SnapshotError::Denied);
        }
        self.unread = Some(seq..=last);
        let message = cx.store.load(stream, seq, Access::Sequential)?;
        self.unread = Some(seq + 1..=last);
        Ok(message.map_or(0, |message| self.archive.push(&message)))
    }

    fn unsent(&self) -> &[u8] {
        &self.archive.output[self.offset..]
    }

    /// Sends one chunk. Returns whether it was full, and so not the last.
    fn send_chunk(&mut self, cx: &mut Context) -> bool {
        let len = self.chunk_size.min(self.unsent().len());
        let reply = format!("{}.{len}.{}", self.ack_prefix, self.sent + 1);
        let mut chunk = Message::new(
            self.deliver_subject.as_bytes(),
            &self.archive.output[self.offset..][..len],
        );
        let is_full = len == self.chunk_size;
        if is_full {
            chunk = chunk.with_reply(reply.as_bytes());
            (self.sent, self.last_activity) = (self.sent + 1, cx.now);
        }
        if len > 0 {
            cx.output.queue().publish(self.account, chunk);
        }
        cx.spend(budget::message(len));
        self.offset += len;
        // The consumers may fill many chunks, which must not all move after each.
        if self.offset >= self.unsent().len() {
            self.archive.output.drain(..core::mem::take(&mut self.offset));
        }
        is_full
    }
}
