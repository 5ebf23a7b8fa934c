//! Fills a stream from the chunks of an archive. Until the last has come, no client can see it.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::mem;

use super::api::{CONSUMER_ENTRY, RestoredState, STATE_ENTRY};
use super::archive::{END, Reader};
use super::transfer::Ended;
use super::{PATIENCE, STEP_BUDGET, UNFINISHED};
use crate::jetstream::api::{
    ApiError, ApiResult, ConsumerBackup, Response, Storage, StreamConfig, StreamInfo, require,
};
use crate::jetstream::context::Context;
use crate::jetstream::stream::{Place, store_kind};
use crate::protocol::{Message, json};
use crate::store::{Stored, StreamId};
use crate::types::{AccountId, Date, Time};

/// The server may have added this much to the headers of a message of the largest size.
const ADDED_HEADERS: usize = 64 << 10;

/// How much the stream's state may exceed a message: room for the places of 4096 sources.
const STATE_ALLOWANCE: usize = 2 << 20;

#[derive(Debug)]
pub(in crate::jetstream) struct Restore {
    account: AccountId,
    archive: Reader,
    pub(in crate::jetstream) contents: Contents,
    /// The reply subjects of the chunks that are not yet stored.
    waiting: Vec<Vec<u8>>,
    /// The memory that those take.
    waiting_bytes: usize,
    /// Whether the empty chunk has come.
    has_all: bool,
    /// Why it cannot go on.
    refusal: Option<&'static str>,
    received: u64,
    last_heard: Time,
}

/// What has been read of the archive.
#[derive(Debug)]
pub(in crate::jetstream) struct Contents {
    pub(in crate::jetstream) id: StreamId,
    pub(in crate::jetstream) config: StreamConfig,
    pub(in crate::jetstream) state: RestoredState,
    pub(in crate::jetstream) consumers: Vec<ConsumerBackup>,
    /// About how much memory `state` and `consumers` take.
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
    /// `config` is normalized.
    pub(in crate::jetstream) fn new(
        account: AccountId,
        config: StreamConfig,
        cx: &mut Context,
    ) -> Self {
        let contents = Contents {
            id: cx.store.create_stream(store_kind(&config), UNFINISHED),
            config,
            state: RestoredState::default(),
            consumers: Vec::new(),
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
            has_all: false,
            refusal: None,
            received: 0,
            last_heard: cx.now,
        }
    }

    pub(in crate::jetstream) fn handle_chunk(&mut self, chunk: Message<'_>, now: Time) {
        match chunk.reply {
            Some(reply) => {
                self.waiting_bytes += size_of::<Vec<u8>>() + reply.len();
                self.waiting.push(reply.into());
            }
            None => self.refuse("each chunk needs a reply subject"),
        }
        if self.refusal.is_none() && !matches!(self.contents.stage, Stage::Ended) {
            self.archive.feed(chunk.payload);
        }
        self.has_all |= chunk.payload.is_empty();
        (self.received, self.last_heard) = (self.received + chunk.payload.len() as u64, now);
    }

    /// The memory that it takes for what is not yet stored.
    pub(in crate::jetstream) fn held(&self) -> usize {
        self.archive.held() + self.waiting_bytes + self.contents.parsed_bytes
    }

    /// Gives up its memory at once. It ends when there is a chunk to answer with the reason.
    pub(in crate::jetstream) fn refuse(&mut self, why: &'static str) {
        self.refusal = Some(why);
        self.waiting = self.waiting.pop().into_iter().collect();
        (self.archive, self.contents.state, self.contents.consumers) = Default::default();
        (self.waiting_bytes, self.contents.parsed_bytes) = (0, 0);
    }

    /// Stores what has come, and returns when to run again, or `None` when the stream is whole.
    /// It may hold up to `room` bytes.
    pub(in crate::jetstream) fn run(
        &mut self,
        room: u64,
        cx: &mut Context,
    ) -> ApiResult<Option<Time>> {
        if let Some(why) = self.refusal {
            let due = self.last_heard + PATIENCE;
            let may_be_told = self.waiting.is_empty() && cx.now < due;
            return may_be_told.then_some(Some(due)).ok_or(ApiError::restore_failed(why));
        }
        let mut budget = STEP_BUDGET;
        while !matches!(self.contents.stage, Stage::Ended)
            && let Some(entry) = self.archive.next().map_err(ApiError::restore_failed)?
        {
            self.contents.add(&entry, room, cx)?;
            let size = store_kind(&self.contents.config).size_of(
                entry.subject,
                entry.headers,
                entry.payload,
            );
            match budget.checked_sub(size as usize) {
                Some(left) => budget = left,
                None => return Ok(Some(cx.now)),
            }
        }
        if self.has_all {
            let is_whole = matches!(self.contents.stage, Stage::Ended);
            return is_whole
                .then_some(None)
                .ok_or(ApiError::restore_failed("backup was truncated"));
        }
        for reply in mem::take(&mut self.waiting) {
            cx.post.reply(self.account, &reply, &[], Some(&response(Err(ApiError::NOT_SAVED))));
            self.last_heard = cx.now;
        }
        self.waiting_bytes = 0;
        let due = self.last_heard + PATIENCE;
        (cx.now < due).then_some(Some(due)).ok_or(ApiError::restore_failed("no chunk has come"))
    }

    /// Answers the chunks that wait, the last of them with `outcome`.
    pub(in crate::jetstream) fn end(
        &self,
        outcome: ApiResult<StreamInfo>,
        cx: &mut Context,
    ) -> Ended {
        let error = outcome.as_ref().err().map(|error| error.description.clone().into_owned());
        let (last, not_saved) = (response(outcome), response(Err(ApiError::NOT_SAVED)));
        for (reply, count) in self.waiting.iter().zip(1..) {
            let answer: &[u8] = if count == self.waiting.len() { &last } else { b"" };
            cx.post.reply(self.account, reply, &[answer], Some(&not_saved));
        }
        Ended::Restore { bytes: self.received, error }
    }
}

impl Contents {
    fn add(&mut self, entry: &Stored<'_>, room: u64, cx: &mut Context) -> ApiResult {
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
            Stage::Entries => self.add_message(entry, room, cx)?,
            Stage::Start | Stage::Ended => {
                let is_state = entry.subject == STATE_ENTRY.as_bytes();
                require(is_state, ApiError::restore_failed("expected state.json first"))?;
                let fits = entry.payload.len() <= self.max_message + STATE_ALLOWANCE;
                require(fits, ApiError::restore_failed("state.json is too large"))?;
                (self.state, self.stage) = (parse(entry)?, Stage::Entries);
                let places = self.state.natsd_sources.len() * size_of::<(String, Place)>();
                self.parsed_bytes += entry.payload.len() + places;
            }
        }
        Ok(())
    }

    fn add_consumer(&mut self, entry: &Stored<'_>) -> ApiResult {
        let name =
            str::from_utf8(entry.subject).ok().and_then(|name| name.strip_prefix(CONSUMER_ENTRY));
        let name = name.ok_or(ApiError::restore_failed("expected a consumer or a message"))?;
        let mut consumer: ConsumerBackup = parse(entry)?;
        consumer.config.name = name.into();
        self.parsed_bytes += size_of_val(&consumer) + entry.subject.len() + entry.payload.len();
        self.consumers.push(consumer);
        Ok(())
    }

    fn add_message(&self, message: &Stored<'_>, room: u64, cx: &mut Context) -> ApiResult {
        let Stored { seq, subject, headers, payload, .. } = *message;
        let refuse = |why| Err(ApiError::restore_failed(format!("message sequence {seq} {why}")));
        // It goes into the frames that readers are sent.
        if subject.is_empty() || subject.iter().any(|byte| b" \t\r\n".contains(byte)) {
            return refuse("has an invalid subject");
        }
        if headers.len() + payload.len() > self.max_message {
            return refuse("exceeds maximum payload size");
        }
        cx.store.append(self.id, message).map_err(ApiError::restore_failed)?;
        require(cx.store.index(self.id).bytes() <= room, exceeded(self.config.storage))
    }
}

pub(in crate::jetstream) fn exceeded(storage: Storage) -> ApiError {
    match storage {
        Storage::Memory => ApiError::MEMORY_EXCEEDED,
        Storage::File => ApiError::STORAGE_EXCEEDED,
    }
}

fn response(outcome: ApiResult<StreamInfo>) -> Vec<u8> {
    let schema = "io.nats.jetstream.api.v1.stream_create_response".into();
    json::to_vec(&Response { schema, error: outcome.as_ref().err().cloned(), body: outcome.ok() })
}

fn parse<T: serde::de::DeserializeOwned>(entry: &Stored<'_>) -> ApiResult<T> {
    serde_json::from_slice(entry.payload).map_err(|error| {
        ApiError::restore_failed(format!("error in {}: {error}", entry.subject.escape_ascii()))
    })
}
