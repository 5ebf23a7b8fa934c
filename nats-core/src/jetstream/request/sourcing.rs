//! The parts of mirrors and sources that involve more than one stream of this server.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;
use alloc::{format, vec};
use core::cell::Cell;

use crate::jetstream::api::{
    ApiError, ApiResult, StreamConfig, StreamSource, overlap, require, require_config,
};
use crate::jetstream::budget;
use crate::jetstream::header::{self, Builder};
use crate::jetstream::keys::StreamKey;
use crate::jetstream::machine::JetStream;
use crate::protocol::Message;
use crate::types::AccountId;

impl JetStream {
    /// Normalizes a stream's config, and validates it against its local origins.
    pub(super) fn normalize_stream(
        &mut self,
        account: AccountId,
        config: &mut StreamConfig,
    ) -> ApiResult {
        let is_pedantic = config.pedantic;
        config.normalize(&self.cx.settings)?;
        let lookups = Cell::new(0);
        let find = |name: &str| {
            lookups.set(lookups.get() + 1);
            match self.cluster.as_ref().filter(|_| self.cx.settings.is_clustered()) {
                Some(cluster) => {
                    let account = &self.cx.accounts.enabled.get(&account)?.name;
                    Some(&cluster.meta.find(account, name)?.1.config)
                }
                None => Some(self.streams[&self.find_stream(account, name).ok()?].config()),
            }
        };
        let prefixes = deliver_prefixes(config);
        let too_large = match config.mirror {
            Some(_) => ApiError::MIRROR_MESSAGES_TOO_LARGE,
            None => ApiError::SOURCE_MESSAGES_TOO_LARGE,
        };
        let mut mirror_direct = config.mirror_direct;
        for origin in config.local_sources().filter_map(|source| find(&source.name)) {
            let fits = config.max_msg_size <= 0 || origin.max_msg_size <= config.max_msg_size;
            require(fits, too_large.clone())?;
            check_deliver_prefixes(origin, &prefixes)?;
            if config.mirror.is_some() {
                mirror_direct = origin.allow_direct;
            }
        }
        require(
            !is_pedantic || mirror_direct == config.mirror_direct,
            ApiError::pedantic("origin stream has direct get set, mirror has it disabled"),
        )?;
        config.mirror_direct = mirror_direct;
        let has_cycle = forms_cycle(config, find);
        self.cx.spend(budget::SEARCH_STEP * lookups.get());
        require_config(!has_cycle, "detected cycle")
    }

    /// The headers of the response to a `request` about a consumer of `stream`: the stream's
    /// identity, if the request has that header, as a source's does.
    pub(super) fn identity_headers(
        &self,
        account: AccountId,
        stream: &str,
        request: Message<'_>,
    ) -> Vec<u8> {
        let mut headers = Vec::new();
        if header::fields(request.headers)
            .any(|(name, _)| name == header::STREAM_IDENTITY.as_bytes())
            && let Ok(key) = self.find_stream(account, stream)
        {
            let identity = self.streams[&key].identity();
            Builder::extending(&mut headers, b"").add(header::STREAM_IDENTITY, identity).finish();
        }
        headers
    }

    /// The stream that serves a direct get which `mirror` has received for its origin. An origin on
    /// this server is preferred: it costs no more, and never lags.
    pub(in crate::jetstream) fn direct_get_target(&self, mirror: StreamKey) -> Option<StreamKey> {
        let stream = self.streams.get(&mirror)?;
        let source = stream.config().mirror.as_ref().filter(|source| source.external.is_none());
        let origin =
            source.and_then(|source| self.find_stream(stream.account(), &source.name).ok());
        Some(origin.filter(|key| self.streams[key].config().allow_direct).unwrap_or(mirror))
    }
}

/// The deliver prefixes of the external sources in `config`, without duplicates.
fn deliver_prefixes(config: &StreamConfig) -> Vec<&str> {
    let mut seen = BTreeSet::new();
    let externals = config.sources.iter().filter_map(|source| source.external.as_ref());
    let prefixes = externals.map(|external| external.deliver.as_str());
    prefixes.filter(|&prefix| !prefix.is_empty() && seen.insert(prefix)).collect()
}

/// Checks that the subjects of `origin` do not capture deliveries under any of `prefixes`.
fn check_deliver_prefixes(origin: &StreamConfig, prefixes: &[&str]) -> ApiResult {
    for prefix in prefixes {
        // Only a pattern that ends with `>` can overlap a longer one.
        let mut patterns = origin.subjects.iter().filter(|own| own.ends_with('>'));
        if let Some(own) = patterns.find(|own| overlap(own, &format!("{prefix}.{own}"))) {
            let detail = format_args!("{prefix} overlaps with stream subject {own}");
            return Err(ApiError::deliver_prefix_overlaps(detail));
        }
    }
    Ok(())
}

/// Whether a stream would source its own messages. Two streams may source each other if each
/// filters on subjects that do not overlap its own.
fn forms_cycle<'a>(
    start: &'a StreamConfig,
    find: impl Fn(&str) -> Option<&'a StreamConfig>,
) -> bool {
    let (mut stack, mut seen) = (vec![start], BTreeSet::new());
    while let Some(config) = stack.pop() {
        for StreamSource { name, filter_subject: filter, .. } in config.local_sources() {
            if *name != start.name {
                stack.extend(find(name).filter(|_| seen.insert(name)));
            } else if filter.is_empty() || config.mirror.is_some() || config.overlaps(filter) {
                return true;
            }
        }
    }
    false
}
