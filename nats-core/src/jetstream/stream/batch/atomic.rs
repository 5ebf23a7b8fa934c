//! Atomic batches. Messages are staged in memory. On the commit message, all are checked and
//! appended within one step, and the store commits a step atomically.

use alloc::borrow::Cow;
use alloc::boxed::Box;
use alloc::string::String;
use alloc::vec::Vec;

use serde::Serialize;

use super::{MAX_ID_LENGTH, batch_ack_suffix, has_room};
use crate::jetstream::api::{AdvisoryType, ApiError, ApiResult, require};
use crate::jetstream::context::Context;
use crate::jetstream::stream::Stream;
use crate::jetstream::stream::header_checks::PublishCheck;
use crate::jetstream::stream::publish::{Accepted, InboundMessage};
use crate::jetstream::stream::staging::{NO_BATCH, PublishHeaders, StagedBatch, StagedMessage};
use crate::jetstream::{budget, header};
use crate::protocol::Message;
use crate::store::StoredMessage;
use crate::types::{AccountId, Time};

/// The default limits.
const MAX_MESSAGES: u64 = 1000;
const MAX_PER_STREAM: u64 = 50;
const MAX_PER_SERVER: u64 = 1000;

/// The maximum size of all staged batches. Also capped at a quarter of the memory capacity.
const MAX_BYTES: u64 = 1 << 30;

const ABANDONED: AdvisoryType =
    AdvisoryType("ADVISORY.STREAM.BATCH_ABANDONED", "advisory.v1.stream_batch_abandoned");

#[derive(Debug)]
pub(super) struct AtomicBatch {
    /// The subject, headers and payload of each message.
    messages: Vec<[Box<[u8]>; 3]>,
    bytes: u64,
    pub(super) deadline: Time,
}

impl AtomicBatch {
    /// Subtracts the batch from the server's totals.
    pub(super) fn release(&self, cx: &mut Context) {
        cx.batches.atomic -= 1;
        cx.batches.atomic_bytes -= self.bytes;
    }
}

/// Why a batch was abandoned.
#[derive(Debug, Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum AbandonReason {
    Timeout,
    Large,
    Incomplete,
    Unsupported,
}

#[derive(Debug, Serialize)]
struct Abandoned<'a> {
    batch: Cow<'a, str>,
    reason: AbandonReason,
}

impl AbandonReason {
    pub(super) fn send_advisory(
        self,
        account: AccountId,
        stream: &str,
        id: &[u8],
        cx: &mut Context,
    ) {
        let event = Abandoned { batch: String::from_utf8_lossy(id), reason: self };
        cx.send_advisory(account, ABANDONED, (stream, ""), event);
    }
}

/// A message's role in its batch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum BatchRole {
    Member,
    Last,
    /// Commits the batch, and is not stored itself.
    End,
}

impl BatchRole {
    fn read(nats_headers: &PublishHeaders<'_>) -> Option<Self> {
        match nats_headers.find(header::BATCH_COMMIT) {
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
        nats_headers: &PublishHeaders<'_>,
        cx: &mut Context,
    ) {
        let staged = self
            .resume()
            .map_or_else(|| self.stage(id, message, nats_headers, cx), |it| Ok(Some(it)));
        match staged {
            Ok(None) => self.send_reply(message.reply, &[], cx),
            Ok(Some(batch)) => {
                let (result, end) =
                    (self.commit(&batch, cx), batch_ack_suffix(id, batch.messages.len() as u64));
                self.send_pub_ack(message.reply, result, end.as_bytes(), cx);
                if cx.retry.is_some() {
                    self.suspend(batch);
                }
            }
            Err(error) => self.send_error(message.reply, error, cx),
        }
    }

    /// Adds a message to its batch. Returns the batch if the message commits it.
    fn stage(
        &mut self,
        id: &[u8],
        message: Message<'_>,
        nats_headers: &PublishHeaders<'_>,
        cx: &mut Context,
    ) -> ApiResult<Option<AtomicBatch>> {
        require(!self.config().sealed, ApiError::SEALED)?;
        let size = self.check_size(&InboundMessage::new(message), &NO_BATCH, cx)?;
        require(self.config().allow_atomic, ApiError::ATOMIC_DISABLED)?;
        require(id.len() <= MAX_ID_LENGTH, ApiError::ATOMIC_ID_INVALID)?;
        let seq: u64 = (nats_headers.get(header::BATCH_SEQUENCE).and_then(header::parse))
            .ok_or(ApiError::ATOMIC_SEQUENCE_MISSING)?;
        let role = BatchRole::read(nats_headers);
        let max = cx.settings.max_batch_messages.unwrap_or(MAX_MESSAGES);
        let is_too_long = seq.saturating_sub((role == Some(BatchRole::End)).into()) > max;

        // The batch is removed from the map here, so any error below abandons it.
        let (id, mut batch) = match self.batches.atomic.remove_entry(id) {
            Some(entry) => entry,
            None if seq == 1 => (id.into(), self.begin_atomic_batch(cx)?),
            None if is_too_long => return Err(ApiError::atomic_too_large(max)),
            None => return Err(ApiError::ATOMIC_INCOMPLETE),
        };
        batch.release(cx);
        let role = role.ok_or(ApiError::ATOMIC_COMMIT_INVALID)?;
        let staged_bytes = cx.batches.atomic_bytes + batch.bytes + size;
        let failure = if header::needs_newer_api(message.headers) {
            Some((AbandonReason::Unsupported, ApiError::API_LEVEL_TOO_LOW))
        } else if seq != batch.messages.len() as u64 + 1 || (seq, role) == (1, BatchRole::End) {
            Some((AbandonReason::Incomplete, ApiError::ATOMIC_INCOMPLETE))
        } else if is_too_long {
            Some((AbandonReason::Large, ApiError::atomic_too_large(max)))
        } else if staged_bytes > MAX_BYTES.min(cx.capacity.memory / 4) {
            Some((AbandonReason::Large, ApiError::INSUFFICIENT_RESOURCES))
        } else {
            None
        };
        if let Some((reason, error)) = failure {
            reason.send_advisory(self.account, &self.config().name, &id, cx);
            return Err(error);
        }

        batch.add(message, size, role, nats_headers);
        if role != BatchRole::Member {
            return Ok(Some(batch));
        }
        batch.deadline = self.batches.new_deadline(cx);
        cx.batches.atomic += 1;
        cx.batches.atomic_bytes += batch.bytes;
        self.batches.atomic.insert(id, batch);
        self.timer.wake(&mut cx.run_queue);
        Ok(None)
    }

    fn begin_atomic_batch(&mut self, cx: &mut Context) -> ApiResult<AtomicBatch> {
        let (in_stream, in_server) = (self.batches.atomic.len(), cx.batches.atomic);
        let has_room = has_room((in_stream, MAX_PER_STREAM), (in_server, MAX_PER_SERVER), cx);
        require(has_room, ApiError::TOO_MANY_ATOMIC_BATCHES)?;
        cx.batches.atomic += 1;
        Ok(AtomicBatch { messages: Vec::new(), bytes: 0, deadline: self.batches.new_deadline(cx) })
    }

    /// Stores all messages of the batch, or none. Returns the result for the last message.
    fn commit(&mut self, batch: &AtomicBatch, cx: &mut Context) -> ApiResult<Accepted> {
        let mut staged_batch = StagedBatch::default();
        for [subject, headers, payload] in &batch.messages {
            cx.spend(budget::message(headers.len() + payload.len()));
            let nats_headers = PublishHeaders::read(headers);
            if nats_headers.get(header::EXPECTED_LAST_ID).is_some() {
                return Err(ApiError::atomic_unsupported_header(header::EXPECTED_LAST_ID));
            }
            let message = Message::new(subject, payload).with_headers(headers);
            let staged = match self.check_headers(message, &nats_headers, &staged_batch, cx)? {
                PublishCheck::New(staged)
                    if !staged.id.is_some_and(|id| staged_batch.has_id(id)) =>
                {
                    staged
                }
                _ => return Err(ApiError::ATOMIC_DUPLICATE),
            };
            let size = self.check_limits(&staged.inbound(), &staged_batch, cx)?;
            let seq = cx.store.index(self.id).last_seq() + staged_batch.count() + 1;
            let (headers, payload) = (&staged.headers, &staged.payload);
            let stored = StoredMessage { seq, time: cx.date(), subject, headers, payload };
            cx.store.check_append(self.id, &stored)?;
            staged_batch.push(staged, size);
        }
        let mut last = Err(ApiError::ATOMIC_INCOMPLETE);
        for staged in staged_batch.messages {
            last = Ok(self.store_staged(staged, cx)?);
        }
        last
    }
}

impl AtomicBatch {
    fn add(
        &mut self,
        message: Message<'_>,
        size: u64,
        role: BatchRole,
        nats_headers: &PublishHeaders<'_>,
    ) {
        let mut staged = StagedMessage::new(message);
        if nats_headers.find(header::REQUIRED_LEVEL).is_some() {
            staged.remove_header(header::REQUIRED_LEVEL);
        }
        match (role, self.messages.last_mut()) {
            // Consumers find the end of a batch by this header.
            (BatchRole::End, Some([_, headers, _])) => {
                staged.headers = headers.to_vec().into();
                staged.set_header(header::BATCH_COMMIT, 1);
                *headers = staged.headers.into();
            }
            _ => {
                self.messages.push([
                    staged.subject.into(),
                    staged.headers.into(),
                    staged.payload.into(),
                ]);
                self.bytes += size;
            }
        }
    }
}
