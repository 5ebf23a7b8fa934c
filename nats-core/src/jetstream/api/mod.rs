//! The JSON of the JetStream API, with the field names and order of `nats-server`.

mod account;
mod advisory;
mod backup;
mod consumer;
mod error;
mod json;
mod request;
mod response;
mod source;
mod stream;
mod time;
mod validation;

pub(crate) use account::*;
pub(crate) use advisory::*;
pub(crate) use backup::*;
pub(crate) use consumer::*;
pub(crate) use error::{ApiError, ApiResult, require};
pub(crate) use json::{Body, Metadata};
pub(crate) use request::*;
pub(crate) use response::*;
pub(crate) use stream::*;
pub(crate) use time::Timestamp;
pub(crate) use validation::{Bounds, is_valid_group, overlap, rule, transform};

pub(crate) use crate::protocol::Nanos;
use crate::subject;

pub(crate) const LEVEL: u32 = crate::JETSTREAM_API_LEVEL;

pub(crate) const MAX_NAME: usize = 255;
pub(crate) const MAX_DESCRIPTION: usize = 4 << 10;
pub(crate) const MAX_METADATA: usize = 128 << 10;

/// The most subjects, filters, transforms or sources in one list. They are compared in pairs.
pub(crate) const MAX_LIST: usize = 4096;

pub(crate) fn check_length<T>(what: &str, list: &[T]) -> ApiResult {
    let why = format_args!("too many {what}, maximum allowed is {MAX_LIST}");
    require(list.len() <= MAX_LIST, ApiError::invalid_config(why))
}

/// Whether a stream or consumer may be called `name`, which becomes one token of many subjects.
pub(crate) fn is_valid_name(name: &str) -> bool {
    !name.is_empty() && !name.contains([' ', '\t', '\r', '\n', '\x0c', '.', '*', '>', '\\', '/'])
}

/// Whether `text` names one subject: it has no wildcard, no blank and no empty token.
pub(crate) fn is_literal_subject(text: &str) -> bool {
    subject::is_well_formed(text) && !subject::has_wildcard(text.as_bytes())
}

/// A limit of the API, where zero or less means none.
pub(crate) fn limit(value: i64) -> Option<u64> {
    u64::try_from(value).ok().filter(|&limit| limit > 0)
}

/// Whether a message to `subject` would be an order to JetStream.
///
/// Clients name the subjects that JetStream sends to. If those could be orders, a client could have
/// JetStream give one that the client itself has no permission for.
#[inline]
pub(crate) fn is_order(subject: &[u8]) -> bool {
    subject.strip_prefix(b"$JS.").is_some_and(|rest| {
        let mut tokens = subject::tokens(rest);
        matches!(tokens.next(), Some(b"API" | b"ACK" | b"FC" | b"SNAPSHOT"))
            || tokens.next() == Some(b"API")
    })
}
