//! What the store holds of a stream beside its messages and consumers.

use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use super::Stream;
use crate::jetstream::api::{
    Compression, Storage, StreamConfig, StreamInfo, StreamState, Timestamp,
};
use crate::jetstream::context::Context;
use crate::protocol::json;
use crate::store::{self, StreamId};

/// A stream's stored metadata. Its messages and consumers are stored separately.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::jetstream) struct StreamDefinition {
    pub(in crate::jetstream) account: String,
    pub(in crate::jetstream) created: Timestamp,
    pub(in crate::jetstream) config: StreamConfig,
    /// Whether the id journal has the ids of all messages in the duplicate window.
    #[serde(default)]
    pub(super) has_saved_ids: bool,
    /// Set while the messages that no consumer needs are being removed, from this sequence on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) unneeded_from: Option<u64>,
    /// Set if the stream belongs to a cluster.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(in crate::jetstream) assigned: Option<Assigned>,
}

/// A stream's id in its cluster, and the version of the assignment that its config comes from.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(in crate::jetstream) struct Assigned {
    pub(in crate::jetstream) group: u64,
    pub(in crate::jetstream) version: u64,
}

impl StreamDefinition {
    /// The definition of an empty stream of a cluster.
    pub(in crate::jetstream) fn assigned(
        account: &str,
        created: Timestamp,
        config: &StreamConfig,
        assigned: Assigned,
        is_replicated: bool,
    ) -> Self {
        Self {
            account: account.into(),
            created,
            config: config.clone(),
            has_saved_ids: is_replicated || config.storage == Storage::File,
            unneeded_from: None,
            assigned: Some(assigned),
        }
    }

    /// The definition of a stream of nats-server, whose message ids are only in its messages.
    pub(in crate::jetstream) fn imported(
        account: &str,
        created: Timestamp,
        config: &StreamConfig,
        assigned: Option<Assigned>,
    ) -> Self {
        let (account, config) = (account.into(), config.clone());
        Self { account, created, config, has_saved_ids: false, unneeded_from: None, assigned }
    }
}

pub(in crate::jetstream) fn store_kind(config: &StreamConfig) -> store::Storage {
    match (config.storage, config.compression) {
        (Storage::Memory, _) => store::Storage::Memory,
        (Storage::File, Compression::None) => store::Storage::File,
        (Storage::File, Compression::S2) => store::Storage::Compressed,
    }
}

/// The info of a stream as far as the store knows it. The stream need not be running, nor be here.
pub(in crate::jetstream) fn stored_info(
    id: Option<StreamId>,
    (config, created): (&StreamConfig, Timestamp),
    cx: &Context,
) -> StreamInfo {
    let state = id.map(|id| cx.store.index(id).state()).map(|state| StreamState {
        messages: state.messages,
        bytes: state.bytes,
        first_seq: state.first_seq.max((config.first_seq == 1).into()),
        first_ts: state.first_time.into(),
        last_seq: state.last_seq,
        last_ts: state.last_time.into(),
        num_subjects: state.subjects,
        num_deleted: state.deleted,
        ..StreamState::default()
    });
    StreamInfo {
        config: config.clone(),
        created,
        state: state.unwrap_or_default(),
        domain: cx.settings.domain.clone(),
        cluster: None,
        mirror: None,
        sources: Vec::new(),
        alternates: Vec::new(),
        ts: cx.date().into(),
    }
}

/// The names of a stream's saved consumers that the API lists. The stream need not be running.
pub(in crate::jetstream) fn stored_consumers(
    id: StreamId,
    cx: &Context,
) -> impl Iterator<Item = String> {
    #[derive(Deserialize)]
    struct Definition {
        name: String,
        config: Config,
    }
    #[derive(Deserialize)]
    struct Config {
        #[serde(default)]
        direct: bool,
    }
    let saved = cx.store.consumers(id);
    let definitions =
        saved.filter_map(|(_, it)| serde_json::from_slice::<Definition>(it.meta()).ok());
    definitions.filter(|it| !it.config.direct).map(|it| it.name)
}

impl Stream {
    /// Whether an assignment has a later config than the stream's.
    pub(in crate::jetstream) fn is_older_than(&self, version: u64, config: &StreamConfig) -> bool {
        self.definition.assigned.is_some_and(|own| own.version < version) && self.config() != config
    }

    /// Applies the config of an assignment.
    pub(in crate::jetstream) fn update_assigned(
        &mut self,
        version: u64,
        config: StreamConfig,
        cx: &mut Context,
    ) {
        self.definition.assigned.iter_mut().for_each(|assigned| assigned.version = version);
        self.update(config, cx);
        self.run(cx);
    }

    /// Makes the stream one of a cluster.
    pub(in crate::jetstream) fn set_assigned(&mut self, assigned: Assigned, cx: &mut Context) {
        self.definition.assigned = Some(assigned);
        self.save_definition(cx);
    }

    /// Puts all that is kept only in memory into the store, from which other replicas get it.
    pub(in crate::jetstream) fn save_everything(&mut self, cx: &mut Context) {
        self.consumers.values_mut().for_each(|consumer| consumer.start_saving(cx));
        if !core::mem::replace(&mut self.saves_ids, true) {
            self.collect_ids(cx);
        }
    }

    pub(super) fn save_definition(&self, cx: &mut Context) {
        cx.store.update_stream(self.id, store_kind(self.config()), &json::to_vec(&self.definition));
    }
}
