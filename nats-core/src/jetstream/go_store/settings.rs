//! The settings of streams and consumers, and the small files beside a stream's blocks.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;

use data_encoding::HEXLOWER;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::block::Checksum;
use super::cursor::Cursor;
use super::encryption::open_with;
use super::{FileStore, ReadError, ReadResult};
use crate::config::{self, AccountJetStream};
use crate::jetstream::api::{
    self, ApiResult, Body, ConsumerConfig, Discard, Nanos, ParentLimits, PriorityPolicy,
    StreamConfig, Timestamp,
};
use crate::protocol::hash::short_hash;
use crate::protocol::json;

#[derive(Debug)]
pub(in crate::jetstream) struct GoStream<'a> {
    pub(in crate::jetstream) files: FileStore<'a>,
    pub(in crate::jetstream) created: Timestamp,
    pub(in crate::jetstream) config: StreamConfig,
}

/// The last message that a stream has copied from one of its sources.
#[derive(Debug)]
pub(in crate::jetstream) struct SourceEntry {
    pub(in crate::jetstream) seq: u64,
    pub(in crate::jetstream) identity: String,
}

/// The fields of a config, as JSON.
pub(super) type Fields = Map<String, Value>;

impl<'a> FileStore<'a> {
    /// The stream in this folder. `None` if its settings are missing or damaged. Damage is added to
    /// `damage`.
    pub(in crate::jetstream) fn stream(
        self,
        damage: &mut Vec<String>,
    ) -> ReadResult<Option<GoStream<'a>>> {
        let Some((created, fields, is_whole)) = self.settings("", &self.name, &self.name)? else {
            // A stream that was deleted may leave empty folders behind.
            let has_data = self.blocks()?.iter().any(|&(_, size)| size > 0);
            if has_data || self.read("meta.inf")?.is_some() {
                let what = "its settings in meta.inf cannot be read, so none of it is imported";
                damage.push(format!("{}: {what}", self.title()));
            }
            return Ok(None);
        };
        if !is_whole {
            damage.push(format!("{}: its settings do not match their checksum", self.title()));
        }
        let mut config = stream_config(fields, &self.title())?;
        config.name.clone_from(&self.name);
        Ok(Some(GoStream { files: self, created, config }))
    }

    /// The creation time and the other fields of `meta.inf` in the subfolder `prefix`, and whether
    /// they match their checksum. A kill between the writes of the two files also breaks that.
    pub(super) fn settings(
        &self,
        prefix: &str,
        key_context: &str,
        checksum_name: &str,
    ) -> ReadResult<Option<(Timestamp, Fields, bool)>> {
        let Some(file) = self.read(&format!("{prefix}meta.inf"))? else { return Ok(None) };
        let sum = HEXLOWER.encode(&Checksum::named(checksum_name).of(&[&file]));
        let is_whole =
            self.read(&format!("{prefix}meta.sum"))?.is_some_and(|it| it == sum.as_bytes());
        let key = self.key(&format!("{prefix}meta.key"), key_context)?;
        Ok(open_with(key.as_ref(), file).and_then(|text| {
            let mut fields: Fields = serde_json::from_slice(&text).ok()?;
            fields.remove("Name");
            let created = serde_json::from_value(fields.remove("Created")?).ok()?;
            Some((created, fields, is_whole))
        }))
    }

    /// The positions in `sources.db` by source identifier, and the first sequence of the stream
    /// that they do not cover. nats-server has kept that file since 2.15.
    pub(in crate::jetstream) fn sources(&self) -> ReadResult<(BTreeMap<String, SourceEntry>, u64)> {
        let parse = |file: Vec<u8>| {
            let bytes = &mut Cursor(file.strip_prefix(&[1])?);
            let (count, next_seq) = (bytes.u64()?, bytes.u64()?);
            let text = |it: &mut Cursor<'_>| {
                String::from_utf8(it.prefixed(Cursor::uvarint)?.to_vec()).ok()
            };
            let entries = (0..count).map(|_| {
                Some((text(bytes)?, SourceEntry { seq: bytes.uvarint()?, identity: text(bytes)? }))
            });
            Some((entries.collect::<Option<_>>()?, next_seq))
        };
        Ok(self.read("msgs/sources.db")?.and_then(parse).unwrap_or_default())
    }

    /// Whether nats-server was still staging or storing the atomic batch with this id.
    pub(in crate::jetstream) fn has_staged_batch(&self, id: &[u8]) -> ReadResult<bool> {
        let name = short_hash(&String::from_utf8_lossy(id));
        Ok(self.store.subfolders(&format!("{}/batches", self.path))?.any(|it| it == name))
    }
}

/// A stream's config, as if a client had just created it on a server without limits.
pub(super) fn stream_config(mut fields: Fields, title: &str) -> ReadResult<StreamConfig> {
    // Stream templates are gone from nats-server too, and their streams stay.
    fields.remove("template_owner");
    let settings = config::JetStream { clustered: Some(true), ..config::JetStream::default() };
    parse(&fields, title, |config: &mut StreamConfig| {
        // Early releases have stored these for mirrors, and nats-server drops them at its start.
        if config.mirror.is_some() {
            config.subjects.clear();
        }
        // nats-server accepts a republish with no destination, which does nothing.
        config.republish.take_if(|it| it.dest.is_empty());
        // 2.9 accepts one source twice, and reads it once.
        let mut sources = BTreeSet::new();
        config.sources.retain(|source| sources.insert(source.identifier()));
        // Sealing sets `discard` after the checks, which counters and schedules would not pass.
        if config.sealed && !config.discard_new_per_subject {
            config.discard = Discard::Old;
        }
        config.normalize(&settings)?;
        config.apply_seal();
        Ok(())
    })
}

/// Like [`stream_config`], for the consumer `name` of a stream with the config `stream`.
pub(super) fn consumer_config(
    fields: &Fields,
    name: &str,
    (stream, stream_title): (&StreamConfig, &str),
) -> ReadResult<ConsumerConfig> {
    let (server, account) = (&config::JetStream::default(), &AccountJetStream::default());
    parse(fields, &consumer_title(name, stream_title), |config: &mut ConsumerConfig| {
        config.name = name.into();
        // A stream that has been scaled down leaves its consumers' configs as they were.
        if config.num_replicas != stream.num_replicas && config.num_replicas > 1 {
            config.num_replicas = config.num_replicas.min(stream.num_replicas);
        }
        // Releases before 2.12 accept these values, which have no meaning.
        for wait in config.backoff.iter_mut().chain([&mut config.ack_wait]) {
            *wait = Nanos::ZERO.max(*wait);
        }
        if config.priority_policy == PriorityPolicy::None {
            (config.priority_groups, config.priority_timeout) = (Vec::new(), Nanos::ZERO);
        }
        // Limits that the stream was given later do not apply to an existing consumer.
        let stream = &StreamConfig { consumer_limits: Default::default(), ..stream.clone() };
        api::require(api::is_valid_name(name), api::ApiError::invalid_config("invalid name"))?;
        config.normalize(ParentLimits { server, account, stream }, false)
    })
}

pub(in crate::jetstream) fn consumer_title(name: &str, stream_title: &str) -> String {
    format!("consumer {name:?} of {stream_title}")
}

/// Refuses a field that natsd does not know, since a later nats-server may rely on it.
fn parse<T: DeserializeOwned + Default>(
    fields: &Fields,
    title: &str,
    normalize: impl FnOnce(&mut T) -> ApiResult,
) -> ReadResult<T> {
    let parsed = Body { bytes: &json::to_vec(fields), strict: true }.parse();
    let normalized = parsed.and_then(|mut config| normalize(&mut config).map(|()| config));
    normalized.map_err(|error| ReadError::Settings(title.to_string(), error.description.into()))
}
