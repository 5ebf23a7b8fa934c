//! Fills a stream from the chunks of an archive. Clients cannot see the stream until the last
//! chunk.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::mem;

use super::api::{CONSUMER_ENTRY, RestoredState, STATE_ENTRY};
use super::archive::{END, Reader};
use super::transfer::TransferResult;
use super::{CLIENT_TIMEOUT, RESTORING_META, cost_of};
use crate::jetstream::api::{
    ApiError, ApiResult, ConsumerBackup, Response, StreamConfig, StreamInfo, require,
};
use crate::jetstream::context::Context;
use crate::jetstream::stream::{SourcePosition, store_kind};
use crate::protocol::{Message, json};
use crate::store::{Flush, StoredMessage, StreamId};
use crate::types::{AccountId, Date, Time};

/// How far a message may exceed `max_payload`, because of headers that a server has added.
const ADDED_HEADERS: usize = 64 << 10;

/// How far the state entry may exceed the maximum message size: enough for the positions of 4096
/// sources.
const STATE_ALLOWANCE: usize = 2 << 20;

#[derive(Debug)]
pub(in crate::jetstream) struct Restore {
    account: AccountId,
    archive: Reader,
    pub(in crate::jetstream) contents: RestoreContents,
    /// The reply subjects of the chunks that are not yet stored.
    waiting: Vec<Vec<u8>>,
    /// The memory that `waiting` uses.
    waiting_bytes: usize,
    /// Whether the empty chunk that ends the transfer has arrived.
    has_last_chunk: bool,
    /// Why the restore was aborted.
    abort_reason: Option<&'static str>,
    received: u64,
    last_activity: Time,
}

/// The data read from the archive so far.
#[derive(Debug)]
pub(in crate::jetstream) struct RestoreContents {
    pub(in crate::jetstream) id: StreamId,
    /// The id that a cluster has reserved for the stream.
    pub(in crate::jetstream) group: Option<u64>,
    pub(in crate::jetstream) config: StreamConfig,
    pub(in crate::jetstream) state: RestoredState,
    pub(in crate::jetstream) consumers: Vec<ConsumerBackup>,
    /// The size of the messages that have been stored.
    pub(super) stored_bytes: u64,
    /// The approximate memory that `state` and `consumers` use.
    parsed_bytes: usize,
    max_message: usize,
    stage: Stage,
}

#[derive(Debug)]
enum Stage {
    Start,
    /// The stream's state has been read.
    Entries,
    Ended,
}

impl Restore {
    /// `config` must be normalized.
    pub(in crate::jetstream) fn new(
        account: AccountId,
        (config, group): (StreamConfig, Option<u64>),
        cx: &mut Context,
    ) -> Self {
        let contents = RestoreContents {
            id: cx.store.create_stream(store_kind(&config), RESTORING_META, None),
            group,
            config,
            state: RestoredState::default(),
            consumers: Vec::new(),
            stored_bytes: 0,
            parsed_bytes: 0,
            max_message: cx.router.read(|router| router.options().max_payload) + ADDED_HEADERS,
            stage: Stage::Start,
        };
        let (archive, waiting) = (Reader::default(), Vec::new());
        Self {
            account,
            archive,
            contents,
            waiting,
            waiting_bytes: 0,
            has_last_chunk: false,
            abort_reason: None,
            received: 0,
            last_activity: cx.now,
        }
    }

    pub(in crate::jetstream) fn handle_chunk(&mut self, chunk: Message<'_>, now: Time) {
        match chunk.reply {
            Some(reply) => {
                self.waiting_bytes += size_of::<Vec<u8>>() + reply.len();
                self.waiting.push(reply.into());
            }
            None => self.abort("each chunk needs a reply subject"),
        }
        if self.abort_reason.is_none() && !matches!(self.contents.stage, Stage::Ended) {
            self.archive.feed(chunk.payload);
        }
        self.has_last_chunk |= chunk.payload.is_empty();
        (self.received, self.last_activity) = (self.received + chunk.payload.len() as u64, now);
    }

    /// The memory used for data that is not yet stored.
    pub(super) fn memory_used(&self) -> usize {
        self.archive.memory_used() + self.waiting_bytes + self.contents.parsed_bytes
    }

    /// Frees the restore's memory at once. The restore ends as soon as there is a chunk whose reply
    /// can carry the error.
    pub(super) fn abort(&mut self, reason: &'static str) {
        self.abort_reason = Some(reason);
        self.waiting = self.waiting.pop().into_iter().collect();
        (self.archive, self.contents.state, self.contents.consumers) = Default::default();
        (self.waiting_bytes, self.contents.parsed_bytes) = (0, 0);
    }

    /// Stores the received entries. Returns when to run again, or `None` when the stream is
    /// complete. The stream may grow to `max_bytes` bytes.
    pub(in crate::jetstream) fn run(
        &mut self,
        max_bytes: u64,
        cx: &mut Context,
    ) -> ApiResult<Option<Time>> {
        if let Some(reason) = self.abort_reason {
            let due = self.last_activity + CLIENT_TIMEOUT;
            let awaits_chunk = self.waiting.is_empty() && cx.now < due;
            return awaits_chunk.then_some(Some(due)).ok_or(ApiError::restore_failed(reason));
        }

        while !matches!(self.contents.stage, Stage::Ended)
            && let Some(entry) = self.archive.next().map_err(ApiError::restore_failed)?
        {
            self.contents.add(&entry, max_bytes, cx)?;
            cx.spend(cost_of(entry.subject.len() + entry.headers.len() + entry.payload.len()));
            if !cx.has_budget() {
                return Ok(Some(cx.now));
            }
        }
        if self.has_last_chunk {
            let is_complete = matches!(self.contents.stage, Stage::Ended);
            return is_complete
                .then_some(None)
                .ok_or(ApiError::restore_failed("backup was truncated"));
        }
        // The client sends more once a chunk is confirmed, so the disk sets the pace.
        cx.store.hold(self.contents.id, Flush::Write);
        for reply in mem::take(&mut self.waiting) {
            cx.output.reply(
                self.account,
                &reply,
                &[],
                Some(&response(Err(ApiError::NOT_SAVED)).into()),
            );
            self.last_activity = cx.now;
        }
        self.waiting_bytes = 0;
        let due = self.last_activity + CLIENT_TIMEOUT;
        (cx.now < due).then_some(Some(due)).ok_or(ApiError::restore_failed("no chunk has come"))
    }

    /// Replies to the waiting chunks. The reply to the last one carries `result`.
    pub(in crate::jetstream) fn end(
        &self,
        result: ApiResult<StreamInfo>,
        cx: &mut Context,
    ) -> TransferResult {
        let error = result.as_ref().err().map(|error| error.description.clone().into_owned());
        let (last, not_saved) = (response(result), response(Err(ApiError::NOT_SAVED)).into());
        for (reply, count) in self.waiting.iter().zip(1..) {
            let payload: &[u8] = if count == self.waiting.len() { &last } else { b"" };
            cx.output.reply(self.account, reply, &[payload], Some(&not_saved));
        }
        TransferResult::Restore { bytes: self.received, error }
    }
}

impl RestoreContents {
    fn add(&mut self, entry: &StoredMessage<'_>, max_bytes: u64, cx: &mut Context) -> ApiResult {
        match self.stage {
            Stage::Entries if *entry == END => {
                let state = &self.state;
                let time = Some(state.last_ts.date()).filter(|&date| date > Date::UNIX_EPOCH);
                cx.store.skip_to(
                    self.id,
                    state.last_seq.max(state.first_seq.saturating_sub(1)),
                    time,
                );
                self.stage = Stage::Ended;
            }
            Stage::Entries if entry.seq == 0 => self.add_consumer(entry)?,
            Stage::Entries => self.add_message(entry, max_bytes, cx)?,
            Stage::Start | Stage::Ended => {
                let is_state = entry.subject == STATE_ENTRY.as_bytes();
                require(is_state, ApiError::restore_failed("expected state.json first"))?;
                let fits = entry.payload.len() <= self.max_message + STATE_ALLOWANCE;
                require(fits, ApiError::restore_failed("state.json is too large"))?;
                (self.state, self.stage) = (parse(entry)?, Stage::Entries);
                let positions =
                    self.state.natsd_sources.len() * size_of::<(String, SourcePosition)>();
                self.parsed_bytes += entry.payload.len() + positions;
            }
        }
        Ok(())
    }

    fn add_consumer(&mut self, entry: &StoredMessage<'_>) -> ApiResult {
        let name =
            str::from_utf8(entry.subject).ok().and_then(|name| name.strip_prefix(CONSUMER_ENTRY));
        let name = name.ok_or(ApiError::restore_failed("expected a consumer or a message"))?;
        let mut consumer: ConsumerBackup = parse(entry)?;
        consumer.config.name = name.into();
        self.parsed_bytes += size_of_val(&consumer) + entry.subject.len() + entry.payload.len();
        self.consumers.push(consumer);
        Ok(())
    }

    fn add_message(
        &mut self,
        message: &StoredMessage<'_>,
        max_bytes: u64,
        cx: &mut Context,
    ) -> ApiResult {
        let StoredMessage { seq, headers, payload, .. } = *message;
        let fail =
            |reason| Err(ApiError::restore_failed(format!("message sequence {seq} {reason}")));
        if !message.has_valid_subject() {
            return fail("has an invalid subject");
        }
        if headers.len() + payload.len() > self.max_message {
            return fail("exceeds maximum payload size");
        }
        cx.store.append(self.id, message).map_err(ApiError::restore_failed)?;
        self.stored_bytes = cx.store.index(self.id).bytes();
        require(self.stored_bytes <= max_bytes, ApiError::storage_exceeded(self.config.storage))
    }
}

fn response(result: ApiResult<StreamInfo>) -> Vec<u8> {
    let schema = "io.nats.jetstream.api.v1.stream_create_response".into();
    json::to_vec(&Response { schema, error: result.as_ref().err().cloned(), body: result.ok() })
}

fn parse<T: serde::de::DeserializeOwned>(entry: &StoredMessage<'_>) -> ApiResult<T> {
    serde_json::from_slice(entry.payload).map_err(|error| {
        ApiError::restore_failed(format!("error in {}: {error}", entry.subject.escape_ascii()))
    })
}
