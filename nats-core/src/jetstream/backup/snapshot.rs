//! Sends a stream to a client, in chunks of an archive.

use alloc::format;
use alloc::string::{String, ToString};
use core::time::Duration;

use super::api::{CONSUMER_ENTRY, Description, STATE_ENTRY, StateEntry, TakeSnapshot};
use super::archive::{END, Writer};
use super::transfer::Ended;
use super::{PATIENCE, STEP_BUDGET};
use crate::jetstream::address::{StreamKey, Tag};
use crate::jetstream::api::StreamState;
use crate::jetstream::context::{Context, DENIED};
use crate::jetstream::stream::Stream;
use crate::protocol::{Message, json};
use crate::store::{Filter, StoreError, Stored, StreamId};
use crate::types::{AccountId, Time};

/// How long the client has to subscribe to the deliver subject with no wildcard.
const SUBSCRIBE_WAIT: Duration = Duration::from_secs(2);

/// Why a snapshot ends early. It displays as the status that tells the client so.
#[derive(Debug, thiserror::Error)]
pub(in crate::jetstream) enum Abort {
    #[error("408 No Interest")]
    NoInterest,
    #[error("408 No Flow Response")]
    NoFlowResponse,
    #[error("{DENIED}")]
    Denied,
    #[error("500 stream was deleted")]
    StreamGone,
    #[error("500 {0}")]
    Store(#[from] StoreError),
}

/// Whom the chunks are for.
///
/// The `nats` tool picks a deliver subject under the wildcard of its own replies, and subscribes to
/// it only after the answer. Chunks that are sent before then match the wildcard, and are dropped.
#[derive(Debug, Clone, Copy)]
enum Subscriber {
    /// Nothing is sent until there is a literal subscription, or until this time.
    Awaited(Time),
    Literal,
    /// No literal subscription came in time, so a wildcard or a queue group has to do.
    Other,
}

#[derive(Debug)]
pub(in crate::jetstream) struct Snapshot {
    account: AccountId,
    pub(in crate::jetstream) stream: StreamKey,
    deliver_subject: String,
    subscriber: Subscriber,
    /// What the reply subject of each chunk starts with.
    ack_prefix: String,
    archive: Writer,
    /// The sequences that are yet to be read. `None` once the archive is whole.
    unread: Option<core::ops::RangeInclusive<u64>>,
    chunk_size: usize,
    /// How many chunks may wait for an answer.
    window: u64,
    sent: u64,
    answered: u64,
    /// When the client last showed that it is there.
    last_heard: Time,
}

impl Snapshot {
    /// Takes the state and the consumers as they are now. The messages are read as they are sent.
    pub(in crate::jetstream) fn new(
        request: TakeSnapshot,
        (key, stream): (StreamKey, &Stream),
        ack_prefix: String,
        cx: &Context,
    ) -> (Self, Description) {
        let consumers = if request.no_consumers { [].into() } else { stream.back_up_consumers(cx) };
        let info = stream.info(cx);
        let mut archive = Writer::new();
        let mut add = |name: &str, payload: &[u8]| {
            archive.push(&Stored { time: cx.date(), subject: name.as_bytes(), payload, ..END });
        };
        let state = StreamState { consumer_count: consumers.len(), ..info.state.clone() };
        let unread = Some(state.first_seq..=state.last_seq);
        let natsd_sources = stream.back_up_sources();
        add(STATE_ENTRY, &json::to_vec(&StateEntry { state, natsd_sources }));
        for consumer in consumers {
            add(&format!("{CONSUMER_ENTRY}{}", consumer.config.name), &json::to_vec(&consumer));
        }
        let size =
            |asked: i64, default, most| if asked == 0 { default } else { asked.clamp(1024, most) };
        let chunk_size = size(request.chunk_size, 128 << 10, 1 << 20);
        let snapshot = Self {
            account: stream.account(),
            stream: key,
            deliver_subject: request.deliver_subject,
            subscriber: Subscriber::Awaited(cx.now + SUBSCRIBE_WAIT),
            ack_prefix,
            archive,
            unread,
            chunk_size: chunk_size as usize,
            window: (size(request.window_size, 8 << 20, 32 << 20) / chunk_size).max(1) as u64,
            sent: 0,
            answered: 0,
            last_heard: cx.now,
        };
        (snapshot, Description { config: info.config, state: info.state })
    }

    /// Has the router tell `tag` when a literal subscription to the deliver subject comes or goes.
    pub(in crate::jetstream) fn watch_subscriber(&self, tag: Tag, cx: &mut Context) {
        cx.post.mail.watch_exactly(self.account, self.deliver_subject.as_bytes(), None, tag.into());
    }

    pub(in crate::jetstream) fn unwatch_subscriber(&self, tag: Tag, cx: &mut Context) {
        cx.post.unwatch(self.account, self.deliver_subject.as_bytes(), tag.into());
    }

    pub(in crate::jetstream) fn handle_answer(&mut self, now: Time) {
        (self.answered, self.last_heard) = (self.sent.min(self.answered + 1), now);
    }

    /// Sends what it may, and returns when to run again, or `None` when all is sent.
    pub(in crate::jetstream) fn run(
        &mut self,
        stream: StreamId,
        cx: &mut Context,
    ) -> Result<Option<Time>, Abort> {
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
            // The subscriber has gone, never came, or came too late for the first chunks.
            (_, false) | (Subscriber::Other, true) => return Err(Abort::NoInterest),
        };
        let mut budget = STEP_BUDGET;
        while self.sent - self.answered < self.window {
            while self.archive.output.len() < self.chunk_size && self.unread.is_some() {
                if budget == 0 {
                    return Ok(Some(cx.now));
                }
                budget = budget.saturating_sub(self.read_next(stream, cx)?);
            }
            if !self.send_chunk(cx) {
                return Ok(None);
            }
        }
        let due = self.last_heard + PATIENCE;
        (cx.now < due).then_some(Some(due)).ok_or(Abort::NoFlowResponse)
    }

    /// Sends the empty message that ends a snapshot.
    pub(in crate::jetstream) fn end(&self, abort: Option<Abort>, cx: &mut Context) -> Ended {
        let to = self.deliver_subject.as_bytes();
        match &abort {
            Some(abort) => cx.post.status(self.account, to, abort),
            None if self.sent > 0 => cx.post.status(self.account, to, "204"),
            None => cx.post.mail.publish(self.account, Message::new(to, b"")),
        }
        Ended::Snapshot { error: abort.map(|abort| abort.to_string()) }
    }

    /// Adds a message or the end to the archive, and returns its size.
    fn read_next(&mut self, stream: StreamId, cx: &mut Context) -> Result<usize, Abort> {
        let next = self.unread.take().and_then(|unread| {
            let seq = cx.store.index(stream).next(&Filter::ALL, *unread.start())?;
            unread.contains(&seq).then(|| seq..=*unread.end())
        });
        let Some((seq, last)) = next.map(|unread| unread.into_inner()) else {
            return Ok(self.archive.push(&END));
        };
        if !cx.may_read(stream, seq) {
            return Err(Abort::Denied);
        }
        self.unread = Some(seq + 1..=last);
        Ok(cx.store.load(stream, seq)?.map_or(0, |message| self.archive.push(&message)))
    }

    /// Says whether the chunk was a whole one, and so not the last.
    fn send_chunk(&mut self, cx: &mut Context) -> bool {
        let len = self.chunk_size.min(self.archive.output.len());
        let reply = format!("{}.{len}.{}", self.ack_prefix, self.sent + 1);
        let mut chunk = Message::new(self.deliver_subject.as_bytes(), &self.archive.output[..len]);
        let is_whole = len == self.chunk_size;
        if is_whole {
            chunk = chunk.with_reply(reply.as_bytes());
            (self.sent, self.last_heard) = (self.sent + 1, cx.now);
        }
        if len > 0 {
            cx.post.mail.publish(self.account, chunk);
        }
        self.archive.output.drain(..len);
        is_whole
    }
}
