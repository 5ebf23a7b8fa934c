//! Reads and rewrites the headers that ask for a trace.

use alloc::vec::Vec;

use super::report::Encoding;
use crate::protocol::header::{self, Builder, is_sampled_traceparent};

const DESTINATION: &str = "Nats-Trace-Dest";
const HOP: &str = "Nats-Trace-Hop";
const TRACEPARENT: &[u8] = b"traceparent";

/// The destination that turns tracing off for the rest of a message's way. No subject has a space.
pub(super) const DISABLED: &[u8] = b"trace disabled";

/// Whether `headers` may have a field that starts a trace.
#[inline]
pub(super) fn has_trace_header(headers: &[u8], counts_traceparent: bool) -> bool {
    // Few header blocks have a `D`, so searching for it is faster than visiting each line.
    let mut rest = headers;
    while let Some(at) = memchr::memchr(b'D', rest) {
        if rest[..at].ends_with(b"\nNats-Trace-") {
            return true;
        }
        rest = &rest[at + 1..];
    }
    counts_traceparent && has_traceparent(headers)
}

#[inline(never)]
fn has_traceparent(headers: &[u8]) -> bool {
    memchr::memchr_iter(b'\n', headers).any(|end| {
        let name = headers[end + 1..].get(..TRACEPARENT.len());
        name.is_some_and(|name| name.eq_ignore_ascii_case(TRACEPARENT))
    })
}

/// The header fields that have a name and a value, with no white space around the value.
pub(super) fn fields(headers: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    let trimmed = header::fields(headers).map(|(name, value)| (name, value.trim_ascii_end()));
    trimmed.filter(|(name, value)| !name.is_empty() && !value.is_empty())
}

fn values<'a>(headers: &'a [u8], name: &str) -> impl Iterator<Item = &'a [u8]> {
    fields(headers).filter(move |(key, _)| *key == name.as_bytes()).map(|(_, value)| value)
}

/// Where the reports on a message are to go.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Destination<'a> {
    None,
    /// The value of `Nats-Trace-Dest`, which may not be a valid subject.
    Named(&'a [u8]),
    /// The account's `msg_trace`, since the message has a sampled `traceparent`.
    OfAccount,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct TraceHeaders<'a> {
    pub(super) destination: Destination<'a>,
    pub(super) is_only: bool,
    pub(super) hop: &'a [u8],
    /// Early versions of `nats-server` sent this header to have a report published in another
    /// account. Such a message is not traced.
    pub(super) has_origin_account: bool,
    pub(super) encoding: Encoding,
}

impl<'a> TraceHeaders<'a> {
    pub(super) fn read(headers: &'a [u8]) -> Self {
        let first = |name| values(headers, name).next();
        let is_on = |value: &[u8]| {
            ["1", "true", "on"].iter().any(|word| value.eq_ignore_ascii_case(word.as_bytes()))
        };
        let is_sampled = |(name, value): (&[u8], &[u8])| {
            name.eq_ignore_ascii_case(TRACEPARENT) && is_sampled_traceparent(value)
        };
        Self {
            destination: match first(DESTINATION) {
                Some(DISABLED) => Destination::None,
                Some(destination) => Destination::Named(destination),
                None if fields(headers).any(is_sampled) => Destination::OfAccount,
                None => Destination::None,
            },
            is_only: first("Nats-Trace-Only").is_some_and(is_on),
            hop: first(HOP).unwrap_or_default(),
            has_origin_account: first("Nats-Trace-Origin-Account").is_some(),
            encoding: first("Accept-Encoding").map_or(Encoding::None, Encoding::accepted_by),
        }
    }
}

/// `headers` with only their first destination, if they have several. Permissions are checked for
/// the first alone, and another server may split a malformed block into other lines.
pub(super) fn with_one_destination(headers: &[u8]) -> Option<Vec<u8>> {
    let mut all = values(headers, DESTINATION);
    let first = all.next()?;
    all.next().map(|_| with_destination(headers, first))
}

pub(super) fn with_destination(headers: &[u8], destination: &[u8]) -> Vec<u8> {
    with_last_field(headers, DESTINATION, destination)
}

pub(super) fn with_hop(headers: &[u8], hop: &str) -> Vec<u8> {
    with_last_field(headers, HOP, hop.as_bytes())
}

fn with_last_field(headers: &[u8], name: &str, value: &[u8]) -> Vec<u8> {
    let mut block = Vec::new();
    Builder::keeping(&mut block, headers, |key| key != name.as_bytes())
        .add_bytes(name, value)
        .finish();
    block
}

/// The headers that a stream stores, with which no delivery of the message is traced. As with
/// `nats-server`, the destination keeps its place among them.
pub(super) fn for_storing(headers: &[u8]) -> Vec<u8> {
    let Some(destination) = values(headers, DESTINATION).next() else {
        return with_destination(headers, DISABLED);
    };
    let start = destination.as_ptr().addr() - headers.as_ptr().addr();
    [&headers[..start], DISABLED, &headers[start + destination.len()..]].concat()
}
