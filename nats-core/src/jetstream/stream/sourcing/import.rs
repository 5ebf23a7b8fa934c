//! Finds where a stream of nats-server had got to in each of its sources.

use alloc::collections::BTreeMap;
use alloc::string::String;

use super::names::{self, SourceHeader};
use super::position::{SourcePosition, is_valid_identity};
use super::saved_position::SavedPosition;
use crate::jetstream::api::StreamConfig;
use crate::jetstream::go_store::SourceEntry;
use crate::jetstream::header;
use crate::store::{Store, StoredMessage, StreamId};

/// For each [`SourceHeader::source_key`], the last message from that source: its sequence in the
/// stream, and the position after it.
#[derive(Debug)]
pub(in crate::jetstream) struct ImportedPositions(BTreeMap<String, Option<(u64, SourcePosition)>>);

impl ImportedPositions {
    pub(in crate::jetstream) fn new(config: &StreamConfig) -> Self {
        let keys = |identifier: String| names::source_keys(&identifier).map(|it| (it.into(), None));
        Self(config.sources.iter().flat_map(|source| keys(source.identifier())).collect())
    }

    #[inline]
    pub(in crate::jetstream) fn record(&mut self, message: &StoredMessage<'_>) {
        if !self.0.is_empty()
            && let Some(from) =
                header::get(message.headers, header::STREAM_SOURCE).and_then(SourceHeader::parse)
            && is_valid_identity(from.identity.as_bytes())
            && let Some(last) = self.0.get_mut(&from.source_key())
        {
            let position = SourcePosition::after_copy(from.seq, from.identity, message.time);
            *last = Some((message.seq, position));
        }
    }

    /// Stores each source's position. `noted` has those that nats-server has saved, and the first
    /// sequence of the stream that they do not cover.
    pub(in crate::jetstream) fn save(
        self,
        (noted, first_uncovered): (BTreeMap<String, SourceEntry>, u64),
        (id, config): (StreamId, &StreamConfig),
        (account, domain): (&str, Option<&str>),
        store: &mut Store,
    ) {
        let state = store.index(id).state();
        for source in &config.sources {
            let identifier = source.identifier();
            let keys = names::source_keys(&identifier).into_iter();
            let copied = keys.filter_map(|key| self.0.get(key)?.as_ref()).next();
            let noted =
                noted.get(&identifier).filter(|it| is_valid_identity(it.identity.as_bytes()));
            let position = match (copied, noted.zip(state.last_time), state.last_time) {
                (Some((seq, position)), noted, _) if noted.is_none() || *seq >= first_uncovered => {
                    position.clone()
                }
                (_, Some((noted, time)), _) => {
                    SourcePosition::after_copy(noted.seq, &noted.identity, time)
                }
                // The source's messages may all have been removed. nats-server too goes on from the
                // time of the stream's last message then.
                (_, _, Some(time)) if state.first_seq > config.first_seq.max(1) => {
                    SourcePosition::after_time(time)
                }
                _ => SourcePosition::default(),
            };
            let namesakes = config.sources.iter().filter(|it| it.name == source.name).count();
            let consumer = names::consumer_name(config, (source, namesakes), account, domain);
            SavedPosition::store(id, (identifier, consumer), &position, store);
        }
    }
}
