//! Counters: each message adds to the total in the last one of its subject.

use alloc::collections::BTreeMap;
use alloc::string::{String, ToString};

use num_bigint::BigInt;
use serde::{Deserialize, Serialize};

use super::Stream;
use super::draft::{Ahead, Directives, Draft};
use super::sourcing::Provenance;
use crate::jetstream::api::{ApiError, ApiResult, require};
use crate::jetstream::context::Context;
use crate::jetstream::header;
use crate::protocol::json;

/// Reading a number takes time by the square of its length. No header holds a longer one.
const MAX_DIGITS: usize = 1 << 16;

/// A condition or a roll-up would make the total depend on the order of the increments.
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
    /// The last total of each counter that is sourced into this one, by stream and subject.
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

    /// Makes `draft` the message that holds this counter.
    fn write(self, draft: &mut Draft<'_>) {
        draft.payload = json::to_vec(&Total { val: self.total.to_string() }).into();
        if self.sources.is_empty() {
            // A publisher's own would be taken for the server's by the next increment.
            draft.remove_header(header::COUNTER_SOURCES);
        } else {
            let sources = json::to_vec(&self.sources);
            draft.set_header(header::COUNTER_SOURCES, String::from_utf8_lossy(&sources));
        }
        draft.counter = Some(self);
    }
}

impl Stream {
    /// What a publisher asks to add, if anything.
    pub(super) fn read_increment(
        &self,
        payload: &[u8],
        directives: &Directives<'_>,
    ) -> ApiResult<Option<BigInt>> {
        let Some(text) = directives.get(header::INCREMENT) else {
            return Ok(None);
        };
        let increment = parse_number(text).ok_or(ApiError::INCREMENT_INVALID)?;
        require(self.config().allow_msg_counter, ApiError::COUNTERS_DISABLED)?;
        require(payload.is_empty(), ApiError::COUNTER_HAS_PAYLOAD)?;
        let is_plain = FORBIDDEN.iter().all(|name| directives.get(name).is_none());
        require(is_plain, ApiError::INCREMENT_INVALID).map(|()| Some(increment))
    }

    /// Gives `draft` the total that follows from a publisher's increment.
    pub(super) fn count(
        &self,
        draft: &mut Draft<'_>,
        increment: Option<BigInt>,
        ahead: &Ahead<'_>,
        cx: &mut Context,
    ) -> ApiResult {
        let increment = increment.ok_or(ApiError::INCREMENT_MISSING)?;
        let mut counter = match ahead.last_on(draft.subject).and_then(|it| it.counter.clone()) {
            Some(counter) => counter,
            None => self.load_counter(draft.subject, cx)?,
        };
        counter.total += increment;
        self.finish_count(counter, draft, cx)
    }

    /// The same for a sourced total. It adds how far that has moved since the last one, so the sum
    /// is right even if the origin has dropped the messages in between.
    pub(super) fn count_sourced(
        &self,
        draft: &mut Draft<'_>,
        from: &Provenance<'_>,
        cx: &mut Context,
    ) -> ApiResult {
        header::get(&draft.headers, header::INCREMENT).ok_or(ApiError::INCREMENT_MISSING)?;
        let total = parse_total(&draft.payload).ok_or(ApiError::COUNTER_BROKEN)?;
        let mut counter = self.load_counter(draft.subject, cx)?;
        let subjects = counter.sources.entry(from.origin.into()).or_default();
        let before = subjects.insert(from.subject.into(), total.to_string());
        let change =
            total - before.and_then(|text| parse_number(text.as_bytes())).unwrap_or_default();
        draft.set_header(header::INCREMENT, &change);
        counter.total += change;
        self.finish_count(counter, draft, cx)
    }

    fn finish_count(&self, counter: Counter, draft: &mut Draft<'_>, cx: &Context) -> ApiResult {
        counter.write(draft);
        // No client could be sent a larger message, nor could the next increment read a longer total.
        let most = cx.router.read(|router| router.options().max_payload);
        let fits = draft.arrival().message.size() <= most && draft.payload.len() <= MAX_DIGITS;
        require(fits, ApiError::MESSAGE_TOO_LARGE)
    }

    fn load_counter(&self, subject: &[u8], cx: &mut Context) -> ApiResult<Counter> {
        self.load_last(subject, cx)?.map_or(Ok(Counter::default()), |last| {
            Counter::parse(last.headers, last.payload).ok_or(ApiError::COUNTER_BROKEN)
        })
    }
}
