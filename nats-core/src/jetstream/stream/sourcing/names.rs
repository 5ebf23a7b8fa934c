//! The consumer names and the `Nats-Stream-Source` header of mirrors and sources. Both match
//! `nats-server`, because they appear in stored messages and on other servers, and a stream can
//! move between the two implementations.

use alloc::format;
use alloc::string::String;
use core::fmt;

use crate::jetstream::api::{StreamConfig, StreamSource};
use crate::protocol::hash::short_hash;

/// The name of the consumer that the stream with `config` in `account` creates on the origin of
/// `source`. `namesakes` is the number of its sources whose origin has that name.
pub(super) fn consumer_name(
    config: &StreamConfig,
    (source, namesakes): (&StreamSource, usize),
    account: &str,
    domain: Option<&str>,
) -> String {
    let domain = domain.map(|domain| format!(" {domain}"));
    let own = short_hash(&format!("{} {account}{}", config.name, domain.unwrap_or_default()));
    match namesakes {
        0 => format!("JS_MIRROR_{own}"),
        1 => format!("JS_SRC_{}", short_hash(&own)),
        _ => format!("JS_SRC_{}", short_hash(&format!("{own} {}", source.identifier()))),
    }
}

/// The value of `Nats-Stream-Source`: where a sourced message came from.
#[derive(Debug, Clone, Copy)]
pub(in crate::jetstream::stream) struct SourceHeader<'a> {
    pub(in crate::jetstream::stream) origin: &'a str,
    pub(super) seq: u64,
    pub(super) filters: &'a str,
    pub(super) destinations: &'a str,
    /// The message's subject in the origin.
    pub(in crate::jetstream::stream) subject: &'a str,
    /// Distinguishes the origin from earlier streams with the same name. Empty if the origin's
    /// server is old.
    pub(super) identity: &'a str,
}

impl<'a> SourceHeader<'a> {
    pub(super) fn parse(text: &'a [u8]) -> Option<Self> {
        let mut words = str::from_utf8(text).ok()?.split(' ');
        Some(Self {
            origin: words.next()?,
            seq: words.next()?.parse().ok()?,
            filters: words.next().unwrap_or_default(),
            destinations: words.next().unwrap_or_default(),
            subject: words.next().unwrap_or_default(),
            identity: words.next().unwrap_or_default(),
        })
    }

    /// The key of the message's source: one of that source's [`source_keys`].
    pub(super) fn source_key(&self) -> String {
        format!("{} {} {}", self.origin, self.filters, self.destinations).trim_end().into()
    }
}

/// The keys under which headers may name the source with `identifier`, most specific first.
///
/// A header has three space-separated fields for the key, so a destination such as `{{ wildcard(1)
/// }}` is truncated. Before nats-server 2.10, a header named only the origin.
pub(super) fn source_keys(identifier: &str) -> [&str; 2] {
    [3, 1].map(|words| {
        let end = identifier.match_indices(' ').nth(words - 1).map(|(end, _)| end);
        &identifier[..end.unwrap_or(identifier.len())]
    })
}

impl fmt::Display for SourceHeader<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { origin, seq, filters, destinations, subject, identity } = self;
        let space = if identity.is_empty() { "" } else { " " };
        write!(f, "{origin} {seq} {filters} {destinations} {subject}{space}{identity}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn source_header_of_any_release_matches_a_source_key() {
        let keys = source_keys("S a.* b.{{ wildcard(1) }}");
        let key = |header: &str| SourceHeader::parse(header.as_bytes()).unwrap().source_key();
        assert_eq!([key("S 7 a.* b.{{ a.1 identity"), key("S 7")], keys);
        assert_eq!(key("S 7 a.* b.{{"), keys[0]);
        assert!(!keys.contains(&key("S 7 a.* >").as_str()));
    }
}
