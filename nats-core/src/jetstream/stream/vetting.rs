//! The checks that a publisher's headers ask for.

use alloc::format;
use alloc::string::String;
use core::time::Duration;

use super::Stream;
use super::draft::{Ahead, Directives, Draft};
use super::expiry::Ttl;
use super::publish::Rollup;
use crate::jetstream::api::{ApiError, ApiResult, require};
use crate::jetstream::context::Context;
use crate::jetstream::header;
use crate::protocol::Message;

/// What the checks of its headers make of a message.
#[derive(Debug)]
pub(super) enum Verdict<'a> {
    New(Draft<'a>),
    Duplicate(u64),
}

impl Stream {
    /// Makes the checks that a publisher's headers ask for, and changes nothing in the stream.
    pub(super) fn vet<'a>(
        &mut self,
        message: Message<'a>,
        directives: &Directives<'a>,
        ahead: &Ahead<'_>,
        cx: &mut Context,
    ) -> ApiResult<Verdict<'a>> {
        let mut draft = Draft { id: directives.get(header::MSG_ID), ..Draft::new(message) };
        let increment = self.read_increment(message.payload, directives)?;
        self.check_features(directives)?;
        self.check_sequences(message.subject, directives, ahead, cx)?;
        self.plan(&mut draft, directives, ahead, cx)?;
        require(
            directives.get(header::STREAM_SOURCE).is_none(),
            ApiError::SOURCE_HEADER_FORBIDDEN,
        )?;
        if let Some(seq) = self.find_duplicate(draft.id, cx)? {
            return Ok(Verdict::Duplicate(seq));
        }
        if let Some(expected) = directives.get(header::EXPECTED_LAST_ID) {
            self.check_last_id(expected, cx)?;
        }
        if let Some(value) = directives.get(header::ROLLUP) {
            draft.rollup = Some(self.read_rollup(value)?);
        }
        draft.ttl = directives.get(header::TTL).map(Ttl::parse).transpose()?.flatten();
        // An import adds the sender's identity, which is not for the readers of the stream.
        if directives.get(header::REQUEST_INFO).is_some() {
            draft.remove_header(header::REQUEST_INFO);
        }
        if let Some(raised) = self.raise_ttl(draft.ttl) {
            draft.set_header(header::TTL, raised.as_secs());
            draft.ttl = Some(Ttl::For(raised));
        }
        if self.config().allow_msg_counter {
            self.count(&mut draft, increment, ahead, cx)?;
        }
        Ok(Verdict::New(draft))
    }

    fn check_features(&self, directives: &Directives<'_>) -> ApiResult {
        let config = self.config();
        let expected = directives.get(header::EXPECTED_STREAM);
        require(
            expected.is_none_or(|name| name == config.name.as_bytes()),
            ApiError::WRONG_STREAM,
        )?;
        let has_ttl = matches!(directives.get(header::TTL).map(Ttl::parse), Some(Ok(Some(_))));
        require(config.allow_msg_ttl || !has_ttl, ApiError::TTL_DISABLED)
    }

    /// A publisher cannot know the sequences that its own batch will get, so it may expect none.
    fn check_sequences(
        &self,
        subject: &[u8],
        directives: &Directives<'_>,
        ahead: &Ahead<'_>,
        cx: &Context,
    ) -> ApiResult {
        let index = cx.store.index(self.id);
        let expect = |text, actual: u64| match header::parse(text) == Some(actual) {
            true => Ok(()),
            false => Err(ApiError::wrong_last_sequence(actual)),
        };
        match (
            directives.get(header::EXPECTED_SUBJECT_SEQ),
            directives.get(header::EXPECTED_SUBJECT),
        ) {
            (Some(seq), other) => {
                require(!ahead.writes_to(other.unwrap_or(subject)), ApiError::SEQUENCE_OVERTAKEN)?;
                expect(seq, self.last_on(other.unwrap_or(subject), cx).unwrap_or(0))?
            }
            (None, Some(_)) => return Err(ApiError::EXPECTED_SEQUENCE_MISSING),
            (None, None) => {}
        }
        directives.get(header::EXPECTED_LAST_SEQ).map_or(Ok(()), |seq| {
            expect(seq, index.last_seq() + ahead.count())?;
            require(ahead.count() == 0, ApiError::SEQUENCE_OVERTAKEN)
        })
    }

    /// The recent message that had `id`, if there is one.
    pub(super) fn find_duplicate(
        &mut self,
        id: Option<&[u8]>,
        cx: &mut Context,
    ) -> ApiResult<Option<u64>> {
        match id.filter(|_| self.config().duplicate_window.positive().is_some()) {
            Some(id) => self.find_id(id, cx).map_err(ApiError::store_failed),
            None => Ok(None),
        }
    }

    fn check_last_id(&mut self, expected: &[u8], cx: &mut Context) -> ApiResult {
        match self.last_id(cx).map_err(ApiError::store_failed)? {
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

    /// A longer TTL for a message that would end too soon for watchers to see it, and bring an
    /// older one of its subject back.
    fn raise_ttl(&self, ttl: Option<Ttl>) -> Option<Duration> {
        let least =
            Duration::from_secs(self.config().subject_delete_marker_ttl.duration().as_secs());
        let is_short = matches!(ttl, Some(Ttl::For(span)) if span < least);
        (is_short && self.config().max_msgs_per_subject != 1).then_some(least)
    }
}
