//! Fast batches. The reply subject of each message says where in its batch it is:
//! `<prefix>.<id>.<messages per ack>.<ok or fail on a gap>.<sequence>.<operation>.$FI`.

use alloc::string::String;

use serde::{Deserialize, Serialize};

use super::{MAX_ID, deadline, has_room, receipt};
use crate::jetstream::api::{ApiError, ApiResult, require};
use crate::jetstream::context::Context;
use crate::jetstream::header;
use crate::jetstream::stream::Stream;
use crate::jetstream::stream::draft::Directives;
use crate::jetstream::stream::publish::Accepted;
use crate::protocol::{FAST_BATCH_SUFFIX, Message, json};
use crate::subject::tokens;
use crate::types::Time;

/// The limits that hold unless the server's settings say otherwise.
const MAX_PER_STREAM: u64 = 1000;
const MAX_PER_SERVER: u64 = 50_000;

/// How many messages there may be to an acknowledgement, shared among a stream's batches.
const WINDOW: u64 = 500;
const DEFAULT_PACE: u64 = 10;

#[derive(Debug, Clone, Copy)]
pub(super) struct FastBatch {
    allows_gaps: bool,
    /// How many messages there are to an acknowledgement, and the most that the client allows.
    pace: u64,
    max_pace: u64,
    /// The batch's own sequences of the last message that was handled, and acknowledged.
    handled: u64,
    acknowledged: u64,
    /// The stream's sequence of the last message that was stored.
    stored: u64,
    pub(super) deadline: Time,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Operation {
    Add,
    AddLast,
    /// It ends the batch, and is not stored.
    End,
    /// Asks for the last acknowledgement again. Its sequence is that of the last message sent.
    Ping,
}

#[derive(Debug, Clone, Copy)]
struct Control<'a> {
    id: &'a [u8],
    max_pace: u64,
    allows_gaps: bool,
    seq: u64,
    operation: Operation,
}

impl<'a> Control<'a> {
    fn parse(reply: &'a [u8]) -> Option<Self> {
        let mut tokens = tokens(reply).rev().skip(1);
        let [operation, seq, gaps, pace, id, prefix] = [(); 6].map(|()| tokens.next());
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
        let max_pace = header::parse(pace?).filter(|&pace| pace > 0).unwrap_or(DEFAULT_PACE);
        prefix.and(Some(Self { id: id?, max_pace, allows_gaps, seq, operation }))
    }
}

/// Across an import the reply subject is one that the server made up, and this has the client's.
#[derive(Debug, Deserialize)]
struct RequestInfo {
    reply: String,
}

/// The reply subject that the publisher gave, if it came through an import and names a batch.
pub(in crate::jetstream::stream) fn imported_control(
    directives: &Directives<'_>,
) -> Option<String> {
    let info: RequestInfo = serde_json::from_slice(directives.get(header::REQUEST_INFO)?).ok()?;
    info.reply.as_bytes().ends_with(FAST_BATCH_SUFFIX).then_some(info.reply)
}

/// What a publisher is told before its batch ends.
#[derive(Debug, Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Flow {
    Ack { seq: u64, msgs: u64 },
    Gap { last_seq: u64, seq: u64 },
    Err { seq: u64, error: ApiError },
}

impl FastBatch {
    fn ack(&self) -> Flow {
        Flow::Ack { seq: self.acknowledged, msgs: self.pace }
    }

    /// Whether an acknowledgement is due. With each, the pace moves towards its fair share.
    fn advance(&mut self, batches: usize) -> bool {
        let rounds = (self.handled - self.acknowledged) / self.pace;
        if rounds > 0 {
            self.acknowledged += rounds * self.pace;
            let share = (WINDOW / batches as u64).clamp(1, self.max_pace);
            self.pace = share.clamp(self.pace / 2, self.pace * 2);
        }
        rounds > 0
    }

    /// The outcome of a batch that ends with no new message.
    fn outcome(&self) -> Option<ApiResult<Accepted>> {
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
            Err(error) => return self.refuse(reply, error, cx),
        };
        let outcome = match control.operation {
            _ if header::needs_newer_api(message.headers) => Some(Err(ApiError::API_LEVEL_TOO_LOW)),
            Operation::Ping => self.ping(&mut batch, control, reply, cx),
            _ => self.add_to_fast_batch(&mut batch, control, message, cx),
        };
        if let Some(outcome) = outcome {
            self.batches.fast.remove(control.id);
            cx.batches.fast -= 1;
            self.acknowledge(reply, outcome, receipt(control.id, batch.handled).as_bytes(), cx);
        } else if let Some(place) = self.batches.fast.get_mut(control.id) {
            *place = FastBatch { deadline: deadline(cx), ..batch };
        }
    }

    /// The batch that `reply` names, which its first message begins.
    fn find_fast_batch<'a>(
        &mut self,
        reply: &'a [u8],
        cx: &mut Context,
    ) -> ApiResult<(Control<'a>, FastBatch)> {
        require(!self.config().sealed, ApiError::SEALED)?;
        require(self.config().allow_batched, ApiError::BATCHES_DISABLED)?;
        let control = Control::parse(reply).ok_or(ApiError::BATCH_PATTERN_INVALID)?;
        require(control.id.len() <= MAX_ID, ApiError::BATCH_ID_INVALID)?;
        if let Some(&batch) = self.batches.fast.get(control.id) {
            return Ok((control, batch));
        }
        require(control.seq == 1, ApiError::BATCH_UNKNOWN)?;
        let (in_stream, in_server) = (self.batches.fast.len(), cx.batches.fast);
        let has_room = has_room((in_stream, MAX_PER_STREAM), (in_server, MAX_PER_SERVER), cx);
        require(has_room, ApiError::TOO_MANY_BATCHES)?;
        let batch = FastBatch {
            allows_gaps: control.allows_gaps,
            pace: if in_stream == 0 { control.max_pace.min(WINDOW) } else { 1 },
            max_pace: control.max_pace,
            handled: 0,
            acknowledged: 0,
            stored: 0,
            deadline: deadline(cx),
        };
        self.batches.fast.insert(control.id.into(), batch);
        cx.batches.fast += 1;
        self.alarm.wake(&mut cx.agenda);
        Ok((control, batch))
    }

    /// Gives the batch's outcome if this ends it.
    fn ping(
        &self,
        batch: &mut FastBatch,
        Control { seq, .. }: Control<'_>,
        reply: Option<&[u8]>,
        cx: &mut Context,
    ) -> Option<ApiResult<Accepted>> {
        if seq > batch.handled {
            self.tell(reply, &Flow::Gap { last_seq: batch.handled + 1, seq: seq + 1 }, cx);
            if !batch.allows_gaps {
                return batch.outcome();
            }
            batch.handled = seq;
            batch.advance(self.batches.fast.len());
        }
        self.tell(reply, &batch.ack(), cx);
        None
    }

    /// Gives the batch's outcome if this ends it.
    fn add_to_fast_batch(
        &mut self,
        batch: &mut FastBatch,
        Control { seq, operation, .. }: Control<'_>,
        message: Message<'_>,
        cx: &mut Context,
    ) -> Option<ApiResult<Accepted>> {
        let (expected, is_last) = (batch.handled + 1, operation == Operation::AddLast);
        if seq > expected {
            self.tell(message.reply, &Flow::Gap { last_seq: expected, seq }, cx);
        }
        if seq < expected || (seq > expected && !batch.allows_gaps) {
            return batch.outcome();
        }
        batch.handled = seq - 1;
        if operation == Operation::End {
            return batch.outcome();
        }
        if seq == 1 && !is_last {
            self.tell(message.reply, &batch.ack(), cx);
        }
        let is_strict_start = seq == 1 && !batch.allows_gaps;
        match self.publish(message, &Directives::read(message.headers), cx) {
            Err(error) if is_strict_start => return Some(Err(error)),
            Err(error) => {
                self.tell(message.reply, &Flow::Err { seq, error }, cx);
                if is_last || !batch.allows_gaps {
                    return batch.outcome();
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
            return batch.outcome();
        }
        if batch.advance(self.batches.fast.len()) {
            self.tell(message.reply, &batch.ack(), cx);
        }
        None
    }

    fn tell(&self, reply: Option<&[u8]>, flow: &Flow, cx: &mut Context) {
        self.answer(reply, &[&json::to_vec(flow)], cx);
    }
}
