//! The JetStream API's JSON types, with the field names and order of `nats-server`, and their
//! validation.

mod account;
mod advisory;
mod backup;
mod cluster;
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
pub(crate) use cluster::*;
pub(crate) use consumer::*;
pub(crate) use error::{ApiError, ApiResult, Retry, require};
pub(crate) use json::{Body, Metadata};
pub(crate) use request::*;
pub(crate) use response::*;
pub(crate) use stream::*;
pub(crate) use time::Timestamp;
pub(crate) use validation::{
    ParentLimits, Reconfiguration, is_valid_group, overlap, require_config, transform,
};

pub(crate) use crate::protocol::Nanos;
use crate::subject;

pub(crate) const LEVEL: u32 = crate::JETSTREAM_API_LEVEL;

pub(crate) const MAX_NAME: usize = 255;
pub(crate) const MAX_DESCRIPTION: usize = 4 << 10;
pub(crate) const MAX_METADATA: usize = 128 << 10;

/// The maximum number of subjects, filters, transforms or sources in one list. At worst, validation
/// compares all pairs.
pub(crate) const MAX_LIST: usize = 4096;

pub(crate) fn check_length<T>(what: &str, list: &[T]) -> ApiResult {
    let reason = format_args!("too many {what}, maximum allowed is {MAX_LIST}");
    require(list.len() <= MAX_LIST, ApiError::invalid_config(reason))
}

/// Whether `name` is a valid stream or consumer name. Names are used as subject tokens.
pub(crate) fn is_valid_name(name: &str) -> bool {
    !name.is_empty() && !name.contains([' ', '\t', '\r', '\n', '\x0c', '.', '*', '>', '\\', '/'])
}

/// Whether `text` is a literal subject: no wildcard, no whitespace and no empty token.
pub(crate) fn is_literal_subject(text: &str) -> bool {
    subject::is_well_formed(text) && !subject::has_wildcard(text.as_bytes())
}

/// Converts an API limit, where zero or less means unlimited.
pub(crate) fn limit(value: i64) -> Option<u64> {
    u64::try_from(value).ok().filter(|&limit| limit > 0)
}

/// Whether a message to `subject` would be an API request, ack or other command to JetStream.
///
/// Clients choose the subjects that JetStream sends to. Without this check, a client could make
/// JetStream send a command that the client itself has no permission for.
#[inline]
pub(crate) fn is_control_subject(subject: &[u8]) -> bool {
    subject.strip_prefix(b"$JS.").is_some_and(|rest| {
        let mut tokens = subject::tokens(rest);
        matches!(tokens.next(), Some(b"API" | b"ACK" | b"FC" | b"SNAPSHOT"))
            || tokens.next() == Some(b"API")
    })
}
