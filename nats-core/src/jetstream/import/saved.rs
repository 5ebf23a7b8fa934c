//! What the store holds about an import. Each item is the metadata of a stream.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use crate::jetstream::go_store::{Fingerprint, Inventory};
use crate::protocol::hash::short_hash;
use crate::protocol::json;
use crate::store::{Storage, Store, StreamId};
use crate::types::Level;

/// Each prefix is followed by JSON: a [`Record`], an [`Inventory`], or an account and a name.
const RECORD: &[u8] = b"import record ";
const INVENTORY: &[u8] = b"import inventory ";
const COPY: &[u8] = b"import copy ";

/// The most folders that a log line lists.
const MAX_LISTED: usize = 10;

/// Whether a stream with this metadata is one of this module's, and so none of an account.
pub(in crate::jetstream) fn is_import(saved: &[u8]) -> bool {
    saved.starts_with(RECORD) || is_pending(saved)
}

/// Whether a stream with this metadata shows that the cluster has yet to complete the import.
pub(in crate::jetstream) fn is_pending(saved: &[u8]) -> bool {
    saved.starts_with(INVENTORY) || saved.starts_with(COPY)
}

/// The files of nats-server that the store has superseded.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::jetstream) struct Record {
    pub(super) accounts: BTreeMap<String, Fingerprint>,
    /// How many times the import has reported damage.
    pub(super) damage: u64,
}

impl Record {
    pub(in crate::jetstream) fn find(store: &Store) -> Option<(StreamId, Self)> {
        let parse = |saved: &[u8]| serde_json::from_slice(saved.strip_prefix(RECORD)?).ok();
        store.streams().find_map(|(id, saved)| Some((id, parse(saved)?)))
    }

    pub(super) fn save(&self, earlier: Option<StreamId>, store: &mut Store) {
        let saved = [RECORD, &json::to_vec(self)].concat();
        match earlier {
            Some(id) => store.update_stream(id, Storage::File, &saved),
            None => drop(store.create_stream(Storage::File, &saved, None)),
        }
    }

    /// Tells the operator what to do with nats-server's files.
    pub(in crate::jetstream) fn advice(&self) -> (Level, String) {
        let (level, caveat) = match self.damage {
            0 => (Level::Info, ""),
            _ => (Level::Warn, ". They were damaged: read the errors that the import logged first"),
        };
        let line = format!(
            "JetStream no longer needs the files of nats-server for an import. Once you will not go \
             back to nats-server, {} in the store directory may be deleted{caveat}",
            list_folders(&self.accounts)
        );
        (level, line)
    }
}

/// A stream that waits for the cluster's choice, or what this member tells the meta leader.
#[derive(Debug)]
pub(in crate::jetstream) enum SavedImport {
    Copy { account: String, name: String },
    Inventory(Inventory),
}

impl SavedImport {
    pub(super) fn copy(account: &str, name: &str) -> Vec<u8> {
        [COPY, &json::to_vec(&(account, name))].concat()
    }

    pub(super) fn inventory(inventory: &Inventory) -> Vec<u8> {
        [INVENTORY, &json::to_vec(inventory)].concat()
    }

    pub(in crate::jetstream) fn parse(saved: &[u8]) -> Option<Self> {
        match saved.strip_prefix(COPY) {
            Some(text) => serde_json::from_slice(text)
                .ok()
                .map(|(account, name)| Self::Copy { account, name }),
            None => {
                serde_json::from_slice(saved.strip_prefix(INVENTORY)?).ok().map(Self::Inventory)
            }
        }
    }
}

/// Names one state of nats-server's files, so that an operator's choice applies to no later one.
pub(super) fn token(accounts: &BTreeMap<String, Fingerprint>) -> String {
    short_hash(&accounts.values().map(|it| &*it.digest).collect::<String>())
}

pub(super) fn list_folders(accounts: &BTreeMap<String, Fingerprint>) -> String {
    let names: Vec<_> = accounts.keys().take(MAX_LISTED).map(|name| format!("{name:?}")).collect();
    match accounts.len() - names.len() {
        0 => names.join(", "),
        more => format!("{} and {more} more folders", names.join(", ")),
    }
}
