//! Atomic batches. Their messages wait in memory, and the last has them all checked and appended
//! within one step. The store keeps a step's changes all together or not at all.

use alloc::borrow::Cow;
use alloc::boxed::Box;
use alloc::string::String;
use alloc::vec::Vec;

use serde::Serialize;

use super::{MAX_ID, deadline, has_room, receipt};
use crate::jetstream::api::{ApiError, ApiResult, Topic, require};
use crate::jetstream::context::Context;
use crate::jetstream::header;
use crate::jetstream::stream::Stream;
use crate::jetstream::stream::draft::{ALONE, Ahead, Directives, Draft};
use crate::jetstream::stream::publish::{Accepted, Arrival};
use crate::jetstream::stream::vetting::Verdict;
use crate::protocol::Message;
use crate::store::Stored;
use crate::types::{AccountId, Time};

/// The limits that hold unless the server's settings say otherwise.
const MAX_MESSAGES: u64 = 1000;
const MAX_PER_STREAM: u64 = 50;
const MAX_PER_SERVER: u64 = 1000;

/// The most that all batches may hold, on a machine with memory to spare.
const MAX_BYTES: u64 = 1 << 30;

const ABANDONED: Topic =
    Topic("ADVISORY.STREAM.BATCH_ABANDONED", "advisory.v1.stream_batch_abandoned");

#[derive(Debug)]
pub(super) struct AtomicBatch {
    /// The subject, headers and payload of each message.
    messages: Vec<[Box<[u8]>; 3]>,
    bytes: u64,
    pub(super) deadline: Time,
}

impl AtomicBatch {
    /// Takes it out of the server's totals.
    pub(super) fn release(&self, cx: &mut Context) {
        cx.batches.atomic -= 1;
        cx.batches.atomic_bytes -= self.bytes;
    }
}

/// Why a batch was dropped.
#[derive(Debug, Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Reason {
    Timeout,
    Large,
    Incomplete,
    Unsupported,
}

#[derive(Debug, Serialize)]
struct Abandoned<'a> {
    batch: Cow<'a, str>,
    reason: Reason,
}

impl Reason {
    pub(super) fn advise(self, account: AccountId, stream: &str, id: &[u8], cx: &mut Context) {
        let event = Abandoned { batch: String::from_utf8_lossy(id), reason: self };
        cx.advise(account, ABANDONED, (stream, ""), event);
    }
}

/// What a message is to its batch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Role {
    Member,
    Last,
    /// It ends the batch, and is not stored.
    End,
}

impl Role {
    fn read(directives: &Directives<'_>) -> Option<Self> {
        match directives.find(header::BATCH_COMMIT) {
            None => Some(Self::Member),
            Some(b"1") => Some(Self::Last),
            Some(b"eob") => Some(Self::End),
            Some(_) => None,
        }
    }
}

impl Stream {
    pub(in crate::jetstream::stream) fn handle_atomic_batch(
        &mut self,
        id: &[u8],
        message: Message<'_>,
        directives: &Directives<'_>,
        cx: &mut Context,
    ) {
        match self.stage(id, message, directives, cx) {
            Ok(None) => self.answer(message.reply, &[], cx),
            Ok(Some(batch)) => {
                let (outcome, end) =
                    (self.commit(&batch, cx), receipt(id, batch.messages.len() as u64));
                self.acknowledge(message.reply, outcome, end.as_bytes(), cx);
            }
            Err(error) => self.refuse(message.reply, error, cx),
        }
    }

    /// Adds a message to its batch, and gives that up if it is now whole.
    fn stage(
        &mut self,
        id: &[u8],
        message: Message<'_>,
        directives: &Directives<'_>,
        cx: &mut Context,
    ) -> ApiResult<Option<AtomicBatch>> {
        require(!self.config().sealed, ApiError::SEALED)?;
        let size = self.check_size(&Arrival::new(message), &ALONE, cx)?;
        require(self.config().allow_atomic, ApiError::ATOMIC_DISABLED)?;
        require(id.len() <= MAX_ID, ApiError::ATOMIC_ID_INVALID)?;
        let seq: u64 = (directives.get(header::BATCH_SEQUENCE).and_then(header::parse))
            .ok_or(ApiError::ATOMIC_SEQUENCE_MISSING)?;
        let role = Role::read(directives);
        let most = cx.settings.max_batch_messages.unwrap_or(MAX_MESSAGES);
        let is_too_long = seq.saturating_sub((role == Some(Role::End)).into()) > most;

        // The batch is out of the stream from here on, so any error drops it.
        let (id, mut batch) = match self.batches.atomic.remove_entry(id) {
            Some(entry) => entry,
            None if seq == 1 => (id.into(), self.begin_atomic_batch(cx)?),
            None if is_too_long => return Err(ApiError::atomic_too_large(most)),
            None => return Err(ApiError::ATOMIC_INCOMPLETE),
        };
        batch.release(cx);
        let role = role.ok_or(ApiError::ATOMIC_COMMIT_INVALID)?;
        let held = cx.batches.atomic_bytes + batch.bytes + size;
        let fault = if header::needs_newer_api(message.headers) {
            Some((Reason::Unsupported, ApiError::API_LEVEL_TOO_LOW))
        } else if seq != batch.messages.len() as u64 + 1 || (seq, role) == (1, Role::End) {
            Some((Reason::Incomplete, ApiError::ATOMIC_INCOMPLETE))
        } else if is_too_long {
            Some((Reason::Large, ApiError::atomic_too_large(most)))
        } else if held > MAX_BYTES.min(cx.capacity.memory / 4) {
            Some((Reason::Large, ApiError::INSUFFICIENT_RESOURCES))
        } else {
            None
        };
        if let Some((reason, error)) = fault {
            reason.advise(self.account, &self.config().name, &id, cx);
            return Err(error);
        }

        batch.add(message, size, role, directives);
        if role != Role::Member {
            return Ok(Some(batch));
        }
        batch.deadline = deadline(cx);
        cx.batches.atomic += 1;
        cx.batches.atomic_bytes += batch.bytes;
        self.batches.atomic.insert(id, batch);
        self.alarm.wake(&mut cx.agenda);
        Ok(None)
    }

    fn begin_atomic_batch(&self, cx: &mut Context) -> ApiResult<AtomicBatch> {
        let (in_stream, in_server) = (self.batches.atomic.len(), cx.batches.atomic);
        let has_room = has_room((in_stream, MAX_PER_STREAM), (in_server, MAX_PER_SERVER), cx);
        require(has_room, ApiError::TOO_MANY_ATOMIC_BATCHES)?;
        cx.batches.atomic += 1;
        Ok(AtomicBatch { messages: Vec::new(), bytes: 0, deadline: deadline(cx) })
    }

    /// Stores every message, or none. The outcome is that of the last.
    fn commit(&mut self, batch: &AtomicBatch, cx: &mut Context) -> ApiResult<Accepted> {
        let mut ahead = Ahead::default();
        for [subject, headers, payload] in &batch.messages {
            let directives = Directives::read(headers);
            if directives.get(header::EXPECTED_LAST_ID).is_some() {
                return Err(ApiError::atomic_unsupported_header(header::EXPECTED_LAST_ID));
            }
            let message = Message::new(subject, payload).with_headers(headers);
            let draft = match self.vet(message, &directives, &ahead, cx)? {
                Verdict::New(draft) if !draft.id.is_some_and(|id| ahead.has_id(id)) => draft,
                _ => return Err(ApiError::ATOMIC_DUPLICATE),
            };
            let size = self.check_limits(&draft.arrival(), &ahead, cx)?;
            let seq = cx.store.index(self.id).last_seq() + ahead.count() + 1;
            let (headers, payload) = (&draft.headers, &draft.payload);
            let stored = Stored { seq, time: cx.date(), subject, headers, payload };
            cx.store.admits(self.id, &stored).map_err(ApiError::store_failed)?;
            ahead.push(draft, size);
        }
        let mut last = Err(ApiError::ATOMIC_INCOMPLETE);
        for draft in ahead.drafts {
            last = Ok(self.enter(draft, cx)?);
        }
        last
    }
}

impl AtomicBatch {
    fn add(&mut self, message: Message<'_>, size: u64, role: Role, directives: &Directives<'_>) {
        let mut draft = Draft::new(message);
        if directives.find(header::REQUIRED_LEVEL).is_some() {
            draft.remove_header(header::REQUIRED_LEVEL);
        }
        match (role, self.messages.last_mut()) {
            // Readers find the end of a batch by this header.
            (Role::End, Some([_, headers, _])) => {
                draft.headers = headers.to_vec().into();
                draft.set_header(header::BATCH_COMMIT, 1);
                *headers = draft.headers.into();
            }
            _ => {
                self.messages.push([
                    draft.subject.into(),
                    draft.headers.into(),
                    draft.payload.into(),
                ]);
                self.bytes += size;
            }
        }
    }
}
