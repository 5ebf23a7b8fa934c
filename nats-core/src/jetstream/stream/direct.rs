//! Message get and direct get: reading messages without a consumer.

use alloc::string::String;
use alloc::vec::Vec;

use data_encoding::BASE64;

use super::Stream;
use crate::jetstream::api::{
    self, ApiError, ApiResult, Body, GetMessage, Retry, StoredMessageJson, Timestamp, require,
};
use crate::jetstream::budget;
use crate::jetstream::context::{Context, PERMISSION_DENIED};
use crate::jetstream::header::{self, Builder};
use crate::protocol::Message;
use crate::store::{Access, Filter, StoreError, StoredMessage};
use crate::subject;

const STREAM: &str = "Nats-Stream";
const SUBJECT: &str = "Nats-Subject";
const SEQUENCE: &str = "Nats-Sequence";
const TIME_STAMP: &str = "Nats-Time-Stamp";
pub(super) const NUM_PENDING: &str = "Nats-Num-Pending";

/// Why a direct get has not been served.
#[derive(Debug, Clone, Copy)]
pub(super) enum Failure {
    /// The status to respond with.
    Status(&'static str),
    Retry(Retry),
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Pending(_) => Self::Retry(Retry::WhenReady),
            _ => Self::Status("500 Message Could Not Be Read"),
        }
    }
}

const BAD_REQUEST: Failure = Failure::Status("408 Bad Request");
pub(super) const NOT_FOUND: Failure = Failure::Status("404 Message Not Found");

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
    pub(super) fn last_on(
        &self,
        pattern: &[u8],
        cx: &mut Context,
    ) -> Result<Option<u64>, StoreError> {
        match pattern.is_empty() || subject::has_wildcard(pattern) {
            true => cx.store.last(self.id, &Filter::new([pattern])),
            false => Ok(cx.store.index(self.id).subject(pattern).map(|state| state.last)),
        }
    }

    /// The last message on a literal subject.
    pub(super) fn load_last<'a>(
        &self,
        subject: &[u8],
        cx: &'a mut Context,
    ) -> ApiResult<Option<StoredMessage<'a>>> {
        let last = cx.store.index(self.id).subject(subject).map_or(0, |state| state.last);
        Ok(cx.store.load(self.id, last, Access::Random)?)
    }

    pub(in crate::jetstream) fn get_message(
        &self,
        request: &GetMessage,
        cx: &mut Context,
    ) -> ApiResult<StoredMessageJson> {
        let seq = self.find(request, cx)?.ok_or(ApiError::NO_MESSAGE)?;
        require(cx.may_read(self.id, seq), ApiError::MESSAGE_DENIED)?;
        let message = cx
            .store
            .load(self.id, seq, Access::Random)
            .map_err(|error| match error {
                StoreError::Pending(_) => Retry::OutOfOrder.into(),
                error => ApiError::stream_failed(error),
            })?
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
        &mut self,
        message: Message<'_>,
        last_on: Option<&[u8]>,
        cx: &mut Context,
    ) {
        let Some(reply) = message.reply else { return };
        match self.direct_get(message, last_on, reply, cx) {
            Ok(()) => {}
            Err(Failure::Status(status)) => cx.output.status(self.account, reply, status),
            Err(Failure::Retry(retry)) => return cx.retry = Some(retry),
        }
        cx.output.set_status_fallback();
    }

    fn direct_get(
        &mut self,
        message: Message<'_>,
        last_on: Option<&[u8]>,
        reply: &[u8],
        cx: &mut Context,
    ) -> Result<(), Failure> {
        if header::needs_newer_api(message.headers) {
            return Err(Failure::Status("412 Required Api Level"));
        }
        let body = Body { bytes: message.payload, strict: false };
        let request: GetMessage =
            body.parse().map_err(|_| Failure::Status("408 Malformed Request"))?;
        if let Some(batch) = self.resume() {
            return self.send_batch(batch, &request, reply, cx);
        }
        let plain = GetMessage {
            no_hdr: request.no_hdr,
            max_bytes: request.max_bytes,
            ..GetMessage::default()
        };
        let seq = match last_on {
            Some(pattern) if request == plain => self.last_on(pattern, cx)?,
            Some(_) => return Err(BAD_REQUEST),
            None if request.is_empty() && request.multi_last.is_empty() => {
                return Err(Failure::Status("408 Empty Request"));
            }
            None if request.is_contradictory() => return Err(BAD_REQUEST),
            None if request.multi_last.len() > api::MAX_LIST => {
                return Err(Failure::Status("413 Too Many Subjects"));
            }
            None if !request.multi_last.is_empty() => {
                return self.send_last_of_each(&request, reply, cx);
            }
            None if request.batch > 0 => return self.send_range(&request, reply, cx),
            None => self.find(&request, cx)?,
        };
        match seq.ok_or(NOT_FOUND)? {
            seq if cx.may_read(self.id, seq) => {
                match self.send_copy(seq, None, &request, reply, cx) {
                    Err(StoreError::Pending(_)) => Err(Failure::Retry(Retry::OutOfOrder)),
                    sent => sent?.map(drop).ok_or(NOT_FOUND),
                }
            }
            _ => Err(Failure::Status(PERMISSION_DENIED)),
        }
    }

    pub(super) fn start_of(&self, request: &GetMessage, cx: &Context) -> u64 {
        request.start_time.map_or(request.seq, |time| cx.store.index(self.id).seq_at(time.date()))
    }

    fn find(&self, request: &GetMessage, cx: &mut Context) -> Result<Option<u64>, StoreError> {
        let start = self.start_of(request, cx);
        match request.next_by_subj.as_str() {
            "" if start > 0 => Ok(Some(start)),
            "" => self.last_on(request.last_by_subj.as_bytes(), cx),
            pattern => cx.store.next(self.id, &Filter::new([pattern]), start),
        }
    }

    /// Sends one message and returns its size, unless there is no such message. In a batch,
    /// `batch_state` is the number of remaining messages and the previous sequence.
    pub(super) fn send_copy(
        &self,
        seq: u64,
        batch_state: Option<(u64, u64)>,
        request: &GetMessage,
        reply: &[u8],
        cx: &mut Context,
    ) -> Result<Option<u64>, StoreError> {
        let is_sequential = batch_state.is_some_and(|(left, last)| left > 0 && seq - last <= 2);
        let access = if is_sequential { Access::Sequential } else { Access::Random };
        let Some(message) = cx.store.load(self.id, seq, access)? else { return Ok(None) };
        let mut headers =
            origin_headers(&mut cx.header_buffer, &self.config().name, &message, false);
        if let Some((left, last)) = batch_state {
            headers = headers.add(NUM_PENDING, left).add(header::LAST_SEQUENCE, last);
        }
        let headers = if request.no_hdr { b"" } else { headers.finish() };
        cx.output
            .queue()
            .publish(self.account, Message::new(reply, message.payload).with_headers(headers));
        let size = message.subject.len() + message.headers.len() + message.payload.len();
        cx.spend(2 * budget::message(size));
        Ok(Some(size as u64))
    }
}
