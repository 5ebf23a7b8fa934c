//! Message get and direct get: reading messages without a consumer.

use alloc::string::String;
use alloc::vec::Vec;

use data_encoding::BASE64;

use super::Stream;
use crate::jetstream::api::{
    self, ApiError, ApiResult, Body, GetMessage, StoredMessageJson, Timestamp, require,
};
use crate::jetstream::context::{Context, PERMISSION_DENIED};
use crate::jetstream::header::{self, Builder};
use crate::protocol::Message;
use crate::store::{Filter, StoreError, StoredMessage};
use crate::subject;

/// The maximum number of subjects that a `multi_last` request may match.
const MAX_MULTI: usize = 1024;

const STREAM: &str = "Nats-Stream";
const SUBJECT: &str = "Nats-Subject";
const SEQUENCE: &str = "Nats-Sequence";
const TIME_STAMP: &str = "Nats-Time-Stamp";
const NUM_PENDING: &str = "Nats-Num-Pending";

/// The status that a failed direct get responds with.
type Status = &'static str;

const BAD_REQUEST: Status = "408 Bad Request";
const NOT_FOUND: Status = "404 Message Not Found";

/// Starts the headers of a direct get response or a republished message: the message's own headers,
/// plus its stream, subject, sequence and timestamp.
///
/// Existing headers of those names describe another stream, and are dropped. With `headers_only`,
/// `Nats-Msg-Size` is dropped too, because the caller adds a new one.
pub(super) fn origin_headers<'a>(
    buffer: &'a mut Vec<u8>,
    stream: &str,
    message: &StoredMessage<'_>,
    headers_only: bool,
) -> Builder<'a> {
    let origin = [STREAM, SUBJECT, SEQUENCE, TIME_STAMP, header::LAST_SEQUENCE, NUM_PENDING];
    let is_kept = |key: &[u8]| {
        let mut replaced = origin.into_iter().chain(headers_only.then_some(header::MSG_SIZE));
        !replaced.any(|name| header::equals_loosely(key, name))
    };
    Builder::keeping(buffer, message.headers, is_kept)
        .add_bytes(STREAM, stream.as_bytes())
        .add_bytes(SUBJECT, message.subject)
        .add(SEQUENCE, message.seq)
        .add(TIME_STAMP, Timestamp::from(message.time))
}

impl Stream {
    /// The sequence of the last message whose subject matches `pattern`.
    #[inline]
    pub(super) fn last_on(&self, pattern: &[u8], cx: &Context) -> Option<u64> {
        let index = cx.store.index(self.id);
        match pattern.is_empty() || subject::has_wildcard(pattern) {
            true => index.last(&Filter::new([pattern]), index.last_seq()),
            false => index.subject(pattern).map(|state| state.last),
        }
    }

    /// The last message on a literal subject.
    pub(super) fn load_last<'a>(
        &self,
        subject: &[u8],
        cx: &'a mut Context,
    ) -> ApiResult<Option<StoredMessage<'a>>> {
        let last = cx.store.index(self.id).subject(subject).map_or(0, |state| state.last);
        cx.store.load(self.id, last).map_err(ApiError::store_failed)
    }

    /// Calls `visit` for each message with headers, starting at the sequence `from`.
    pub(super) fn scan_headers(
        &self,
        mut from: u64,
        cx: &mut Context,
        mut visit: impl FnMut(StoredMessage<'_>),
    ) -> Result<(), StoreError> {
        while let Some(seq) = cx.store.index(self.id).next_with_headers(from) {
            match cx.store.load(self.id, seq) {
                Ok(Some(message)) => visit(message),
                Ok(None) | Err(StoreError::Lost(_)) => {}
                Err(error) => return Err(error),
            }
            from = seq + 1;
        }
        Ok(())
    }

    pub(in crate::jetstream) fn get_message(
        &self,
        request: &GetMessage,
        cx: &mut Context,
    ) -> ApiResult<StoredMessageJson> {
        let seq = self.find(request, cx).ok_or(ApiError::NO_MESSAGE)?;
        require(cx.may_read(self.id, seq), ApiError::MESSAGE_DENIED)?;
        let message = cx
            .store
            .load(self.id, seq)
            .map_err(ApiError::stream_failed)?
            .ok_or(ApiError::NO_MESSAGE)?;
        Ok(StoredMessageJson {
            subject: String::from_utf8_lossy(message.subject).into(),
            seq,
            hdrs: BASE64.encode(if request.no_hdr { b"" } else { message.headers }),
            data: BASE64.encode(message.payload),
            time: message.time.into(),
        })
    }

    /// Handles a request on `$JS.API.DIRECT.GET`. `last_on` is the part of the subject after the
    /// stream name.
    pub(in crate::jetstream) fn handle_direct_get(
        &self,
        message: Message<'_>,
        last_on: Option<&[u8]>,
        cx: &mut Context,
    ) {
        if let Some(reply) = message.reply
            && let Err(status) = self.direct_get(message, last_on, reply, cx)
        {
            cx.output.status(self.account, reply, status);
        }
    }

    fn direct_get(
        &self,
        message: Message<'_>,
        last_on: Option<&[u8]>,
        reply: &[u8],
        cx: &mut Context,
    ) -> Result<(), Status> {
        if header::needs_newer_api(message.headers) {
            return Err("412 Required Api Level");
        }
        let body = Body { bytes: message.payload, strict: false };
        let request: GetMessage = body.parse().map_err(|_| "408 Malformed Request")?;
        let plain = GetMessage {
            no_hdr: request.no_hdr,
            max_bytes: request.max_bytes,
            ..GetMessage::default()
        };
        let seq = match last_on {
            Some(pattern) if request == plain => self.last_on(pattern, cx),
            Some(_) => return Err(BAD_REQUEST),
            None if request.is_empty() && request.multi_last.is_empty() => {
                return Err("408 Empty Request");
            }
            None if request.is_contradictory() => return Err(BAD_REQUEST),
            None if request.multi_last.len() > api::MAX_LIST => {
                return Err("413 Too Many Subjects");
            }
            None if !request.multi_last.is_empty() => {
                return self.send_last_of_each(&request, reply, cx);
            }
            None if request.batch > 0 => return self.send_range(&request, reply, cx),
            None => self.find(&request, cx),
        };
        match seq.ok_or(NOT_FOUND)? {
            seq if cx.may_read(self.id, seq) => {
                self.send_copy(seq, None, &request, reply, cx).map(drop)
            }
            _ => Err(PERMISSION_DENIED),
        }
    }

    fn start_of(&self, request: &GetMessage, cx: &Context) -> u64 {
        request.start_time.map_or(request.seq, |time| cx.store.index(self.id).seq_at(time.date()))
    }

    fn find(&self, request: &GetMessage, cx: &Context) -> Option<u64> {
        let start = self.start_of(request, cx);
        match request.next_by_subj.as_str() {
            "" if start > 0 => Some(start),
            "" => self.last_on(request.last_by_subj.as_bytes(), cx),
            pattern => cx.store.index(self.id).next(&Filter::new([pattern]), start),
        }
    }

    fn send_range(
        &self,
        request: &GetMessage,
        reply: &[u8],
        cx: &mut Context,
    ) -> Result<(), Status> {
        let (filter, start) = (Filter::new([&request.next_by_subj]), self.start_of(request, cx));
        let total = cx.store.index(self.id).count(&filter, start);
        let next =
            |last: u64, cx: &Context| cx.store.index(self.id).next(&filter, start.max(last + 1));
        match total {
            0 => Err(NOT_FOUND),
            _ => self.send_batch(total, next, None, request, reply, cx),
        }
    }

    fn send_last_of_each(
        &self,
        request: &GetMessage,
        reply: &[u8],
        cx: &mut Context,
    ) -> Result<(), Status> {
        let index = cx.store.index(self.id);
        let up_to = match (request.up_to_time, request.up_to_seq) {
            (Some(time), _) => index.seq_at(time.date()) - 1,
            (None, 0) => index.last_seq(),
            (None, seq) => seq,
        };
        let mut seqs = index.last_per_subject(&Filter::new(&request.multi_last), up_to);
        match seqs.len() {
            0 => return Err("404 No Results"),
            1..=MAX_MULTI => seqs.retain(|&seq| seq >= request.seq),
            _ => return Err("413 Too Many Results"),
        }
        let next = |last, _: &Context| seqs.get(seqs.partition_point(|&seq| seq <= last)).copied();
        self.send_batch(seqs.len() as u64, next, Some(up_to), request, reply, cx)
    }

    /// Sends as many of `total` messages as the request allows, then the end-of-batch status.
    /// Messages that the caller may not read are skipped but count against the limits, as in a
    /// pull.
    fn send_batch(
        &self,
        total: u64,
        next: impl Fn(u64, &Context) -> Option<u64>,
        up_to: Option<u64>,
        request: &GetMessage,
        reply: &[u8],
        cx: &mut Context,
    ) -> Result<(), Status> {
        // Sending more than this would make the client a slow consumer.
        let max = cx.router.read(|router| router.options().max_pending as u64 / 2);
        let end = cx.output.queue.size() as u64 + max;
        let (mut remaining_bytes, mut left, mut last) =
            (api::limit(request.max_bytes).unwrap_or(max), total, 0);
        for _ in 0..api::limit(request.batch).unwrap_or(total) {
            let has_room = remaining_bytes > 0 && (cx.output.queue.size() as u64) < end;
            let Some(seq) = next(last, cx).filter(|_| has_room) else {
                break;
            };
            left = left.saturating_sub(1);
            let size = match cx.may_read(self.id, seq) {
                true => self.send_copy(seq, Some((left, last)), request, reply, cx)?,
                false => cx.store.index(self.id).entry(seq).map_or(0, |entry| entry.bytes),
            };
            (remaining_bytes, last) = (remaining_bytes.saturating_sub(size), seq);
        }
        cx.output.status_with(self.account, reply, "204 EOB", |fields| {
            let fields = fields.add(NUM_PENDING, left).add(header::LAST_SEQUENCE, last);
            up_to.into_iter().fold(fields, |fields, seq| fields.add("Nats-UpTo-Sequence", seq))
        });
        Ok(())
    }

    /// Sends one message and returns its size. In a batch, `batch_state` is the number of remaining
    /// messages and the previous sequence.
    fn send_copy(
        &self,
        seq: u64,
        batch_state: Option<(u64, u64)>,
        request: &GetMessage,
        reply: &[u8],
        cx: &mut Context,
    ) -> Result<u64, Status> {
        let message = cx
            .store
            .load(self.id, seq)
            .map_err(|_| "500 Message Could Not Be Read")?
            .ok_or(NOT_FOUND)?;
        let mut headers =
            origin_headers(&mut cx.header_buffer, &self.config().name, &message, false);
        if let Some((left, last)) = batch_state {
            headers = headers.add(NUM_PENDING, left).add(header::LAST_SEQUENCE, last);
        }
        let headers = if request.no_hdr { b"" } else { headers.finish() };
        cx.output
            .queue
            .publish(self.account, Message::new(reply, message.payload).with_headers(headers));
        Ok((message.subject.len() + message.headers.len() + message.payload.len()) as u64)
    }
}
