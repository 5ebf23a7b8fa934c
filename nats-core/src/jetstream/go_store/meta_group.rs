//! The log of a cluster's meta group, which assigns streams and consumers to members.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::inventory::{GoAssignment, GoGroup, MetaState, SavedGoConsumer};
use super::raft::Entry;
use super::settings::{Fields, consumer_config, stream_config};
use super::{GoStore, MAX_FILE, ReadError, ReadResult};
use crate::jetstream::api::Timestamp;
use crate::s2;

pub(super) const META_GROUP: &str = "_meta_";

/// The first byte of an entry in the meta group's log.
const ASSIGN_STREAM: u8 = 0;
const ASSIGN_CONSUMER: u8 = 1;
const REMOVE_STREAM: u8 = 2;
const REMOVE_CONSUMER: u8 = 3;
const ASSIGN_COMPRESSED_CONSUMER: u8 = 9;
const UPDATE_STREAM: u8 = 11;

/// The client that made a request.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct Client {
    acc: String,
    /// Set if the request came through an import: the account that has the stream.
    svc: String,
}

#[derive(Debug, Deserialize)]
struct StreamRecord {
    #[serde(default)]
    client: Client,
    created: Timestamp,
    stream: Fields,
    group: Option<GoGroup>,
    /// Only a snapshot has these.
    #[serde(rename = "Consumers")]
    consumers: Option<Vec<ConsumerRecord>>,
}

#[derive(Debug, Deserialize)]
struct ConsumerRecord {
    #[serde(default)]
    client: Client,
    created: Timestamp,
    name: String,
    #[serde(default)]
    stream: String,
    consumer: Option<Fields>,
    group: Option<GoGroup>,
}

/// The streams by account and name, each with its consumers by name.
#[derive(Debug, Default)]
struct Streams(BTreeMap<(String, String), (StreamRecord, BTreeMap<String, ConsumerRecord>)>);

impl GoStore<'_> {
    /// The meta group's state, with every entry of this member's log applied.
    pub(in crate::jetstream) fn meta_state(self, system_account: &str) -> ReadResult<MetaState> {
        let files = self.group(system_account, META_GROUP)?;
        // Otherwise a wrong key would look like damage.
        files.key("meta.key", META_GROUP)?;
        let (mut streams, mut is_whole) = (Streams::default(), true);
        let mut log = files.read_log(|entry| {
            is_whole &= streams.apply(entry).is_some();
            Ok::<_, ReadError>(())
        })?;
        log.is_damaged |= !is_whole;
        let streams = streams.0.into_iter().map(|((account, name), (stream, consumers))| {
            let title = format!("stream {account:?} > {name:?}");
            let config = stream_config(stream.stream, &title)?;
            let consumers = consumers.into_iter().map(|(name, record)| {
                let ConsumerRecord { created, consumer, group, .. } = record;
                let fields = consumer.unwrap_or_default();
                let config = consumer_config(&fields, &name, (&config, &title))?;
                Ok((
                    SavedGoConsumer { name, created, config, state: None },
                    group.unwrap_or_default(),
                ))
            });
            let consumers = consumers.collect::<ReadResult<_>>()?;
            let (created, group) = (stream.created, stream.group.unwrap_or_default());
            Ok(GoAssignment { account, created, config, group, consumers })
        });
        Ok(MetaState { log, peers: files.peers()?, streams: streams.collect::<ReadResult<_>>()? })
    }
}

impl Client {
    fn account(&self) -> String {
        if self.svc.is_empty() { self.acc.clone() } else { self.svc.clone() }
    }
}

impl StreamRecord {
    fn key(&self) -> Option<(String, String)> {
        Some((self.client.account(), self.stream.get("name")?.as_str()?.into()))
    }
}

impl Streams {
    /// Returns `None` if the entry cannot be read.
    fn apply(&mut self, entry: Entry<'_>) -> Option<()> {
        match entry {
            Entry::Snapshot([]) => self.0.clear(),
            Entry::Snapshot(bytes) => {
                let records: Option<Vec<StreamRecord>> = parse_compressed(bytes)?;
                self.0.clear();
                for mut record in records.into_iter().flatten() {
                    let consumers = record.consumers.take().into_iter().flatten();
                    let consumers = consumers.map(|it| (it.name.clone(), it)).collect();
                    self.0.insert(record.key()?, (record, consumers));
                }
            }
            Entry::Change(op @ (ASSIGN_STREAM | UPDATE_STREAM | REMOVE_STREAM), bytes) => {
                let record: StreamRecord = serde_json::from_slice(bytes).ok()?;
                let key = record.key()?;
                match (op, self.0.get_mut(&key)) {
                    (REMOVE_STREAM, _) => drop(self.0.remove(&key)),
                    (_, Some((old, _))) => *old = StreamRecord { created: old.created, ..record },
                    (ASSIGN_STREAM, None) => drop(self.0.insert(key, (record, BTreeMap::new()))),
                    (_, None) => {}
                }
            }
            Entry::Change(op @ (ASSIGN_CONSUMER | REMOVE_CONSUMER), bytes) => {
                self.change_consumer(serde_json::from_slice(bytes).ok()?, op == REMOVE_CONSUMER);
            }
            Entry::Change(ASSIGN_COMPRESSED_CONSUMER, bytes) => {
                self.change_consumer(parse_compressed(bytes)?, false);
            }
            Entry::Change(..) => return None,
        }
        Some(())
    }

    fn change_consumer(&mut self, mut record: ConsumerRecord, is_removal: bool) {
        let key = (record.client.account(), record.stream.clone());
        let Some((_, consumers)) = self.0.get_mut(&key) else { return };
        let old = consumers.get(&record.name);
        if !is_removal {
            record.created = old.map_or(record.created, |old| old.created);
            consumers.insert(record.name.clone(), record);
            return;
        }
        // A late removal of an inactive consumer must not hit a new one with the same name.
        let groups = old.and_then(|old| old.group.as_ref().zip(record.group.as_ref()));
        if groups.is_none_or(|(own, meant)| own.name == meant.name) {
            consumers.remove(&record.name);
        }
    }
}

/// Parses JSON that is compressed as an S2 stream, or as one bare block.
fn parse_compressed<T: DeserializeOwned>(mut bytes: &[u8]) -> Option<T> {
    let mut text = Vec::new();
    if bytes.starts_with(s2::START) {
        while !bytes.is_empty() && text.len() < MAX_FILE {
            bytes = &bytes[s2::decode(bytes, &mut text).ok()??..];
        }
    } else {
        s2::decode_block(bytes, MAX_FILE, &mut text).ok()?;
    }
    serde_json::from_slice(&text).ok()
}
