//! Fast batches. Each message's reply subject gives its position in the batch:
//! `<prefix>.<id>.<messages per ack>.<ok or fail on a gap>.<sequence>.<operation>.$FI`.

use alloc::string::String;

use serde::{Deserialize, Serialize};

use super::{MAX_ID_LENGTH, batch_ack_suffix, has_room};
use crate::jetstream::api::{ApiError, ApiResult, require};
use crate::jetstream::context::Context;
use crate::jetstream::header;
use crate::jetstream::stream::Stream;
use crate::jetstream::stream::publish::Accepted;
use crate::jetstream::stream::staging::PublishHeaders;
use crate::protocol::{FAST_BATCH_SUFFIX, Message, json};
use crate::subject::tokens;
use crate::types::Time;

/// The default limits.
const MAX_PER_STREAM: u64 = 1000;
const MAX_PER_SERVER: u64 = 50_000;

/// The maximum number of messages per ack, divided among a stream's batches.
const WINDOW: u64 = 500;
const DEFAULT_ACK_INTERVAL: u64 = 10;

#[derive(Debug, Clone, Copy)]
pub(super) struct FastBatch {
    allows_gaps: bool,
    /// The current number of messages per ack, and the client's maximum.
    ack_interval: u64,
    max_ack_interval: u64,
    /// The batch sequences of the last handled message and of the last acknowledged one.
    handled: u64,
    acknowledged: u64,
    /// The stream sequence of the last stored message.
    stored: u64,
    pub(super) deadline: Time,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Operation {
    Add,
    AddLast,
    /// Ends the batch, and is not stored itself.
    End,
    /// Requests the last ack again. Its sequence is that of the last message sent.
    Ping,
}

#[derive(Debug, Clone, Copy)]
struct BatchControl<'a> {
    id: &'a [u8],
    max_ack_interval: u64,
    allows_gaps: bool,
    seq: u64,
    operation: Operation,
}

impl<'a> BatchControl<'a> {
    fn parse(reply: &'a [u8]) -> Option<Self> {
        let mut tokens = tokens(reply).rev().skip(1);
        let [operation, seq, gaps, ack_interval, id, prefix] = [(); 6].map(|()| tokens.next());
        let seq = header::parse(seq?).filter(|seq| (1..u64::MAX).contains(seq))?;
        let operation = match (operation?, seq) {
            (b"0", 1) | (b"1", 2..) => Operation::Add,
            (b"2", _) => Operation::AddLast,
            (b"3", 2..) => Operation::End,
            (b"4", _) => Operation::Ping,
            _ => return None,
        };
        let allows_gaps = match gaps? {
            b"ok" => true,
            b"fail" => false,
            _ => return None,
        };
        let max_ack_interval = header::parse(ack_interval?)
            .filter(|&ack_interval| ack_interval > 0)
            .unwrap_or(DEFAULT_ACK_INTERVAL);
        prefix.and(Some(Self { id: id?, max_ack_interval, allows_gaps, seq, operation }))
    }
}

/// The `Nats-Request-Info` header. A service import replaces the reply subject, and this header has
/// the client's original one.
#[derive(Debug, Deserialize)]
struct RequestInfo {
    reply: String,
}

/// The publisher's original reply subject, if the message came through an import and belongs to a
/// fast batch.
pub(in crate::jetstream::stream) fn imported_control(
    nats_headers: &PublishHeaders<'_>,
) -> Option<String> {
    let info: RequestInfo = serde_json::from_slice(nats_headers.get(header::REQUEST_INFO)?).ok()?;
    info.reply.as_bytes().ends_with(FAST_BATCH_SUFFIX).then_some(info.reply)
}

/// Marks a message that is handled again, and whose interim responses have been sent.
struct FlowSent;

/// An interim response to the publisher, before the batch ends.
#[derive(Debug, Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum BatchFlow {
    Ack { seq: u64, msgs: u64 },
    Gap { last_seq: u64, seq: u64 },
    Err { seq: u64, error: ApiError },
}

impl FastBatch {
    fn ack(&self) -> BatchFlow {
        BatchFlow::Ack { seq: self.acknowledged, msgs: self.ack_interval }
    }

    /// Returns whether an ack is due. With each ack, the interval moves towards the batch's share
    /// of [`WINDOW`].
    fn advance(&mut self, batches: usize) -> bool {
        let rounds = (self.handled - self.acknowledged) / self.ack_interval;
        if rounds > 0 {
            self.acknowledged += rounds * self.ack_interval;
            let share = (WINDOW / batches as u64).clamp(1, self.max_ack_interval);
            self.ack_interval = share.clamp(self.ack_interval / 2, self.ack_interval * 2);
        }
        rounds > 0
    }

    /// The result of a batch that ends without storing another message.
    fn result(&self) -> Option<ApiResult<Accepted>> {
        Some(Ok(Accepted::New(self.stored)))
    }
}

impl Stream {
    pub(in crate::jetstream::stream) fn handle_fast_batch(
        &mut self,
        message: Message<'_>,
        control: &[u8],
        cx: &mut Context,
    ) {
        let reply = message.reply;
        let (control, mut batch) = match self.find_fast_batch(control, cx) {
            Ok(found) => found,
            Err(error) => return self.send_error(reply, error, cx),
        };
        let result = match control.operation {
            _ if header::needs_newer_api(message.headers) => Some(Err(ApiError::API_LEVEL_TOO_LOW)),
            Operation::Ping => self.ping(&mut batch, control, reply, cx),
            _ => self.add_to_fast_batch(&mut batch, control, message, cx),
        };
        if let Some(retry) = result.as_ref().and_then(|result| result.as_ref().err()?.as_retry()) {
            cx.retry = Some(retry);
            self.suspend(FlowSent);
        } else if let Some(result) = result {
            self.batches.fast.remove(control.id);
            cx.batches.fast -= 1;
            self.send_pub_ack(
                reply,
                result,
                batch_ack_suffix(control.id, batch.handled).as_bytes(),
                cx,
            );
        } else {
            batch.deadline = self.batches.new_deadline(cx);
            self.batches.fast.get_mut(control.id).into_iter().for_each(|entry| *entry = batch);
        }
    }

    /// Looks up the batch that `reply` names, or starts it if this is its first message.
    fn find_fast_batch<'a>(
        &mut self,
        reply: &'a [u8],
        cx: &mut Context,
    ) -> ApiResult<(BatchControl<'a>, FastBatch)> {
        require(!self.config().sealed, ApiError::SEALED)?;
        require(self.config().allow_batched, ApiError::BATCHES_DISABLED)?;
        let control = BatchControl::parse(reply).ok_or(ApiError::BATCH_PATTERN_INVALID)?;
        require(control.id.len() <= MAX_ID_LENGTH, ApiError::BATCH_ID_INVALID)?;
        if let Some(&batch) = self.batches.fast.get(control.id) {
            return Ok((control, batch));
        }
        require(control.seq == 1, ApiError::BATCH_UNKNOWN)?;
        let (in_stream, in_server) = (self.batches.fast.len(), cx.batches.fast);
        let has_room = has_room((in_stream, MAX_PER_STREAM), (in_server, MAX_PER_SERVER), cx);
        require(has_room, ApiError::TOO_MANY_BATCHES)?;
        let batch = FastBatch {
            allows_gaps: control.allows_gaps,
            ack_interval: if in_stream == 0 { control.max_ack_interval.min(WINDOW) } else { 1 },
            max_ack_interval: control.max_ack_interval,
            handled: 0,
            acknowledged: 0,
            stored: 0,
            deadline: self.batches.new_deadline(cx),
        };
        self.batches.fast.insert(control.id.into(), batch);
        cx.batches.fast += 1;
        self.timer.wake(&mut cx.run_queue);
        Ok((control, batch))
    }

    /// Handles a ping. Returns the batch's result if the batch ends.
    fn ping(
        &self,
        batch: &mut FastBatch,
        BatchControl { seq, .. }: BatchControl<'_>,
        reply: Option<&[u8]>,
        cx: &mut Context,
    ) -> Option<ApiResult<Accepted>> {
        if seq > batch.handled {
            self.send_flow(
                reply,
                &BatchFlow::Gap { last_seq: batch.handled + 1, seq: seq + 1 },
                cx,
            );
            if !batch.allows_gaps {
                return batch.result();
            }
            batch.handled = seq;
            batch.advance(self.batches.fast.len());
        }
        self.send_flow(reply, &batch.ack(), cx);
        None
    }

    /// Handles a message of the batch. Returns the batch's result if the batch ends.
    fn add_to_fast_batch(
        &mut self,
        batch: &mut FastBatch,
        BatchControl { seq, operation, .. }: BatchControl<'_>,
        message: Message<'_>,
        cx: &mut Context,
    ) -> Option<ApiResult<Accepted>> {
        let (expected, is_last) = (batch.handled + 1, operation == Operation::AddLast);
        let is_retry = self.resume::<FlowSent>().is_some();
        if seq > expected && !is_retry {
            self.send_flow(message.reply, &BatchFlow::Gap { last_seq: expected, seq }, cx);
        }
        if seq < expected || (seq > expected && !batch.allows_gaps) {
            return batch.result();
        }
        batch.handled = seq - 1;
        if operation == Operation::End {
            return batch.result();
        }
        if seq == 1 && !is_last && !is_retry {
            self.send_flow(message.reply, &batch.ack(), cx);
        }
        let is_strict_start = seq == 1 && !batch.allows_gaps;
        match self.publish(message, &PublishHeaders::read(message.headers), cx) {
            Err(error) if is_strict_start || error.as_retry().is_some() => return Some(Err(error)),
            Err(error) => {
                self.send_flow(message.reply, &BatchFlow::Err { seq, error }, cx);
                if is_last || !batch.allows_gaps {
                    return batch.result();
                }
            }
            Ok(Accepted::Duplicate(_)) if !(is_last && is_strict_start) => {}
            Ok(accepted) if is_last => {
                batch.handled = seq;
                return Some(Ok(accepted));
            }
            Ok(accepted) => batch.stored = accepted.seq(),
        }
        batch.handled = seq;
        if is_last {
            return batch.result();
        }
        if batch.advance(self.batches.fast.len()) {
            self.send_flow(message.reply, &batch.ack(), cx);
        }
        None
    }

    fn send_flow(&self, reply: Option<&[u8]>, flow: &BatchFlow, cx: &mut Context) {
        self.send_reply(reply, &[&json::to_vec(flow)], cx);
    }
}
