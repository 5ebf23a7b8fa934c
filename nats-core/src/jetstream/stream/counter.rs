//! Counter streams: each message adds an increment to the total in the last message of its subject.

use alloc::collections::BTreeMap;
use alloc::string::{String, ToString};

use num_bigint::BigInt;
use serde::{Deserialize, Serialize};

use super::Stream;
use super::sourcing::SourceHeader;
use super::staging::{PublishHeaders, StagedBatch, StagedMessage};
use crate::jetstream::api::{ApiError, ApiResult, require};
use crate::jetstream::context::Context;
use crate::jetstream::header;
use crate::protocol::json;

/// The maximum length of a number, because parsing takes quadratic time. No header can hold a
/// longer one.
const MAX_DIGITS: usize = 1 << 16;

/// Headers that an increment must not have. An expectation or a rollup would make the total depend
/// on the order of the increments.
const FORBIDDEN: [&str; 6] = [
    header::ROLLUP,
    header::EXPECTED_STREAM,
    header::EXPECTED_LAST_ID,
    header::EXPECTED_LAST_SEQ,
    header::EXPECTED_SUBJECT,
    header::EXPECTED_SUBJECT_SEQ,
];

#[derive(Debug, Clone, Default)]
pub(super) struct Counter {
    pub(super) total: BigInt,
    /// The last total of each sourced counter, by origin stream and subject.
    sources: BTreeMap<String, BTreeMap<String, String>>,
}

/// The payload of a counter's message.
#[derive(Debug, Serialize, Deserialize)]
struct Total {
    val: String,
}

fn parse_number(text: &[u8]) -> Option<BigInt> {
    let digits = text.strip_prefix(b"+").or(text.strip_prefix(b"-")).unwrap_or(text);
    let is_plain = digits.len() <= MAX_DIGITS && digits.iter().all(u8::is_ascii_digit);
    is_plain.then(|| BigInt::parse_bytes(text, 10))?
}

fn parse_total(payload: &[u8]) -> Option<BigInt> {
    parse_number(serde_json::from_slice::<Total>(payload).ok()?.val.as_bytes())
}

impl Counter {
    fn parse(headers: &[u8], payload: &[u8]) -> Option<Self> {
        let sources = header::get(headers, header::COUNTER_SOURCES).map(serde_json::from_slice);
        Some(Self {
            total: parse_total(payload)?,
            sources: sources.transpose().ok()?.unwrap_or_default(),
        })
    }

    /// Writes the total and the sources into `staged`.
    fn write(self, staged: &mut StagedMessage<'_>) {
        staged.payload = json::to_vec(&Total { val: self.total.to_string() }).into();
        if self.sources.is_empty() {
            // The next increment would trust a sources header that the publisher supplied.
            staged.remove_header(header::COUNTER_SOURCES);
        } else {
            let sources = json::to_vec(&self.sources);
            staged.set_header(header::COUNTER_SOURCES, String::from_utf8_lossy(&sources));
        }
        staged.counter = Some(self);
    }
}

impl Stream {
    /// Parses and validates the `Nats-Incr` header, if there is one.
    pub(super) fn read_increment(
        &self,
        payload: &[u8],
        nats_headers: &PublishHeaders<'_>,
    ) -> ApiResult<Option<BigInt>> {
        let Some(text) = nats_headers.get(header::INCREMENT) else {
            return Ok(None);
        };
        let increment = parse_number(text).ok_or(ApiError::INCREMENT_INVALID)?;
        require(self.config().allow_msg_counter, ApiError::COUNTERS_DISABLED)?;
        require(payload.is_empty(), ApiError::COUNTER_HAS_PAYLOAD)?;
        let is_plain = FORBIDDEN.iter().all(|name| nats_headers.get(name).is_none());
        require(is_plain, ApiError::INCREMENT_INVALID).map(|()| Some(increment))
    }

    /// Adds a publisher's increment to the subject's counter, and writes the new total into
    /// `staged`.
    pub(super) fn apply_increment(
        &self,
        staged: &mut StagedMessage<'_>,
        increment: Option<BigInt>,
        staged_batch: &StagedBatch<'_>,
        cx: &mut Context,
    ) -> ApiResult {
        let increment = increment.ok_or(ApiError::INCREMENT_MISSING)?;
        let mut counter =
            match staged_batch.last_on(staged.subject).and_then(|it| it.counter.clone()) {
                Some(counter) => counter,
                None => self.load_counter(staged.subject, cx)?,
            };
        counter.total += increment;
        self.write_counter(counter, staged, cx)
    }

    /// Applies a sourced counter message. The increment is the change in the origin's total since
    /// its last message, so the sum is right even if the origin has removed the messages in
    /// between.
    pub(super) fn apply_sourced_total(
        &self,
        staged: &mut StagedMessage<'_>,
        from: &SourceHeader<'_>,
        cx: &mut Context,
    ) -> ApiResult {
        header::get(&staged.headers, header::INCREMENT).ok_or(ApiError::INCREMENT_MISSING)?;
        let total = parse_total(&staged.payload).ok_or(ApiError::COUNTER_BROKEN)?;
        let mut counter = self.load_counter(staged.subject, cx)?;
        let subjects = counter.sources.entry(from.origin.into()).or_default();
        let before = subjects.insert(from.subject.into(), total.to_string());
        let change =
            total - before.and_then(|text| parse_number(text.as_bytes())).unwrap_or_default();
        staged.set_header(header::INCREMENT, &change);
        counter.total += change;
        self.write_counter(counter, staged, cx)
    }

    fn write_counter(
        &self,
        counter: Counter,
        staged: &mut StagedMessage<'_>,
        cx: &Context,
    ) -> ApiResult {
        counter.write(staged);
        // A larger message could not be delivered, and the next increment could not parse a longer
        // total.
        let max = cx.router.read(|router| router.options().max_payload);
        let fits = staged.inbound().message.size() <= max && staged.payload.len() <= MAX_DIGITS;
        require(fits, ApiError::MESSAGE_TOO_LARGE)
    }

    fn load_counter(&self, subject: &[u8], cx: &mut Context) -> ApiResult<Counter> {
        self.load_last(subject, cx)?.map_or(Ok(Counter::default()), |last| {
            Counter::parse(last.headers, last.payload).ok_or(ApiError::COUNTER_BROKEN)
        })
    }
}
