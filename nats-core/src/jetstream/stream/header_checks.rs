//! Validates the `Nats-*` headers of a published message.

use alloc::format;
use alloc::string::String;
use core::time::Duration;

use super::Stream;
use super::expiry::Ttl;
use super::publish::Rollup;
use super::staging::{PublishHeaders, StagedBatch, StagedMessage};
use crate::jetstream::api::{ApiError, ApiResult, require};
use crate::jetstream::context::Context;
use crate::jetstream::header;
use crate::protocol::Message;

/// The result of a message's header checks.
#[derive(Debug)]
pub(super) enum PublishCheck<'a> {
    New(StagedMessage<'a>),
    Duplicate(u64),
}

impl Stream {
    /// Runs the checks that the publisher's headers request, and stages the message. Stores
    /// nothing.
    pub(super) fn check_headers<'a>(
        &mut self,
        message: Message<'a>,
        nats_headers: &PublishHeaders<'a>,
        staged_batch: &StagedBatch<'_>,
        cx: &mut Context,
    ) -> ApiResult<PublishCheck<'a>> {
        let mut staged =
            StagedMessage { id: nats_headers.get(header::MSG_ID), ..StagedMessage::new(message) };
        let increment = self.read_increment(message.payload, nats_headers)?;
        self.check_features(nats_headers)?;
        self.check_sequences(message.subject, nats_headers, staged_batch, cx)?;
        self.check_schedule_headers(&mut staged, nats_headers, staged_batch, cx)?;
        require(
            nats_headers.get(header::STREAM_SOURCE).is_none(),
            ApiError::SOURCE_HEADER_FORBIDDEN,
        )?;
        if let Some(seq) = self.find_duplicate(staged.id, cx)? {
            return Ok(PublishCheck::Duplicate(seq));
        }
        if let Some(expected) = nats_headers.get(header::EXPECTED_LAST_ID) {
            self.check_last_id(expected, cx)?;
        }
        if let Some(value) = nats_headers.get(header::ROLLUP) {
            staged.rollup = Some(self.read_rollup(value)?);
        }
        staged.ttl = nats_headers.get(header::TTL).map(Ttl::parse).transpose()?.flatten();
        // A service import adds the sender's identity, which the stream's consumers must not see.
        if nats_headers.get(header::REQUEST_INFO).is_some() {
            staged.remove_header(header::REQUEST_INFO);
        }
        if let Some(raised) = self.raise_ttl(staged.ttl) {
            staged.set_header(header::TTL, raised.as_secs());
            staged.ttl = Some(Ttl::For(raised));
        }
        if self.config().allow_msg_counter {
            self.apply_increment(&mut staged, increment, staged_batch, cx)?;
        }
        Ok(PublishCheck::New(staged))
    }

    fn check_features(&self, nats_headers: &PublishHeaders<'_>) -> ApiResult {
        let config = self.config();
        let expected = nats_headers.get(header::EXPECTED_STREAM);
        require(
            expected.is_none_or(|name| name == config.name.as_bytes()),
            ApiError::WRONG_STREAM,
        )?;
        let has_ttl = matches!(nats_headers.get(header::TTL).map(Ttl::parse), Some(Ok(Some(_))));
        require(config.allow_msg_ttl || !has_ttl, ApiError::TTL_DISABLED)
    }

    /// Checks the expected-sequence headers. A publisher cannot know the sequences that its atomic
    /// batch will get, so an expectation that depends on an earlier message of the batch fails.
    fn check_sequences(
        &self,
        subject: &[u8],
        nats_headers: &PublishHeaders<'_>,
        staged_batch: &StagedBatch<'_>,
        cx: &mut Context,
    ) -> ApiResult {
        let last_seq = cx.store.index(self.id).last_seq();
        let expect = |text, actual: u64| match header::parse(text) == Some(actual) {
            true => Ok(()),
            false => Err(ApiError::wrong_last_sequence(actual)),
        };
        match (
            nats_headers.get(header::EXPECTED_SUBJECT_SEQ),
            nats_headers.get(header::EXPECTED_SUBJECT),
        ) {
            (Some(seq), other) => {
                require(
                    !staged_batch.writes_to(other.unwrap_or(subject)),
                    ApiError::WRONG_LAST_SEQUENCE_IN_BATCH,
                )?;
                expect(seq, self.last_on(other.unwrap_or(subject), cx)?.unwrap_or(0))?
            }
            (None, Some(_)) => return Err(ApiError::EXPECTED_SEQUENCE_MISSING),
            (None, None) => {}
        }
        nats_headers.get(header::EXPECTED_LAST_SEQ).map_or(Ok(()), |seq| {
            expect(seq, last_seq + staged_batch.count())?;
            require(staged_batch.count() == 0, ApiError::WRONG_LAST_SEQUENCE_IN_BATCH)
        })
    }

    /// The sequence of the message with `id` in the duplicate window, if there is one.
    pub(super) fn find_duplicate(
        &mut self,
        id: Option<&[u8]>,
        cx: &mut Context,
    ) -> ApiResult<Option<u64>> {
        match id.filter(|_| self.config().duplicate_window.positive().is_some()) {
            Some(id) => self.find_id(id, cx),
            None => Ok(None),
        }
    }

    fn check_last_id(&mut self, expected: &[u8], cx: &mut Context) -> ApiResult {
        match self.last_id(cx)? {
            last if last == expected => Ok(()),
            last => Err(ApiError::wrong_last_id(String::from_utf8_lossy(last))),
        }
    }

    pub(super) fn read_rollup(&self, value: &[u8]) -> ApiResult<Rollup> {
        match String::from_utf8_lossy(value).to_lowercase().as_str() {
            _ if !self.config().allow_rollup_hdrs => {
                Err(ApiError::rollup_failed("rollup not permitted"))
            }
            "sub" => Ok(Rollup::Subject),
            "all" => Ok(Rollup::All),
            other => Err(ApiError::rollup_failed(format!("rollup value invalid: {other:?}"))),
        }
    }

    /// Raises a TTL that is shorter than the subject delete marker TTL. Otherwise the message could
    /// expire before watchers see it, and expose an older message of its subject.
    fn raise_ttl(&self, ttl: Option<Ttl>) -> Option<Duration> {
        let min = Duration::from_secs(self.config().subject_delete_marker_ttl.duration().as_secs());
        let is_short = matches!(ttl, Some(Ttl::For(span)) if span < min);
        (is_short && self.config().max_msgs_per_subject != 1).then_some(min)
    }
}
