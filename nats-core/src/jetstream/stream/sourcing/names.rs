//! How sources and their consumers are named. The names end up in stored messages and on other
//! servers, so they are those of `nats-server`, and a stream can move between the two.

use alloc::format;
use alloc::string::String;
use core::fmt;

use crate::jetstream::api::{StreamConfig, StreamSource};
use crate::jetstream::context::Context;
use crate::jetstream::hash::short_hash;

/// The name of the consumer that this stream of `account` asks the origin of `source` for.
pub(super) fn consumer_name(
    config: &StreamConfig,
    source: &StreamSource,
    account: &str,
    cx: &Context,
) -> String {
    let domain = cx.settings.domain.as_ref().map(|domain| format!(" {domain}"));
    let own = short_hash(&format!("{} {account}{}", config.name, domain.unwrap_or_default()));
    match config.sources.iter().filter(|other| other.name == source.name).count() {
        0 => format!("JS_MIRROR_{own}"),
        1 => format!("JS_SRC_{}", short_hash(&own)),
        _ => format!("JS_SRC_{}", short_hash(&format!("{own} {}", source.identifier()))),
    }
}

/// The value of `Nats-Stream-Source`, which says where a sourced message came from.
#[derive(Debug, Clone, Copy)]
pub(in crate::jetstream::stream) struct Provenance<'a> {
    pub(in crate::jetstream::stream) origin: &'a str,
    pub(super) seq: u64,
    pub(super) filters: &'a str,
    pub(super) destinations: &'a str,
    /// The subject that it had in the origin.
    pub(in crate::jetstream::stream) subject: &'a str,
    /// What tells the origin from earlier streams of its name. An old server gives none.
    pub(super) identity: &'a str,
}

impl<'a> Provenance<'a> {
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

    /// What the header says of its source: one of that source's [`source_keys`].
    pub(super) fn source_key(&self) -> String {
        format!("{} {} {}", self.origin, self.filters, self.destinations).trim_end().into()
    }
}

/// How the copies of the source with `identifier` may name it, the more exact way first.
///
/// A header has room for three words, so a destination such as `{{ wildcard(1) }}` is cut short.
/// Before nats-server 2.10 a header named only the origin.
pub(super) fn source_keys(identifier: &str) -> [&str; 2] {
    [3, 1].map(|words| {
        let end = identifier.match_indices(' ').nth(words - 1).map(|(end, _)| end);
        &identifier[..end.unwrap_or(identifier.len())]
    })
}

impl fmt::Display for Provenance<'_> {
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
    fn a_header_of_any_release_names_its_source() {
        let keys = source_keys("S a.* b.{{ wildcard(1) }}");
        let key = |header: &str| Provenance::parse(header.as_bytes()).unwrap().source_key();
        assert_eq!([key("S 7 a.* b.{{ a.1 identity"), key("S 7")], keys);
        assert_eq!(key("S 7 a.* b.{{"), keys[0]);
        assert!(!keys.contains(&key("S 7 a.* >").as_str()));
    }
}
