//! Reads the files that the Go nats-server, from 2.9 to 2.15, keeps in a store directory.
//!
//! ```text
//! ACCOUNT/streams/STREAM/meta.inf            the stream's settings
//!                        msgs/N.blk          its messages
//!                        obs/CONSUMER/       a consumer's settings and progress
//! SYSTEM/_js_/GROUP/                         a cluster member's Raft log, kept like a stream
//! ```
//!
//! Nothing here trusts a length or a count in those files.

mod block;
mod consumer;
mod cursor;
mod encryption;
mod fingerprint;
mod index;
mod inventory;
mod messages;
mod meta_group;
mod raft;
mod seq_set;
mod settings;
mod stream_log;

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

pub(super) use self::fingerprint::{Fingerprint, Survey};
pub(super) use self::inventory::{
    ConsumerCopy, GoAssignment, GoGroup, Inventory, MetaState, SavedGoConsumer, StreamCopy,
};
pub(super) use self::messages::{Damage, Found, Sample};
pub(super) use self::raft::LogEnd;
pub(super) use self::settings::{GoStream, SourceEntry, consumer_title};
pub(super) use self::stream_log::{LoggedMessage, StreamChange};
use crate::config::{self, Secret};
use crate::store::{FolderEntry, Subfolders};

/// The most bytes in one file, also once it is decompressed. A block has at most 8 MiB and one
/// more message.
const MAX_FILE: usize = 256 << 20;

/// Why the files cannot be imported at all. Damage is no such reason.
#[derive(Debug, thiserror::Error)]
pub(super) enum ReadError {
    #[error("{0:?} cannot be read: {1}")]
    Io(String, String),
    #[error("{0:?} is encrypted, and the config has no `key`")]
    NoKey(String),
    #[error(
        "neither `key` nor `prev_key` decrypts {0:?}. If the key is right, that file is damaged: \
         move its folder out of the store directory to import the rest"
    )]
    WrongKey(String),
    #[error(
        "natsd does not accept the settings of {0}: {1}. Change or delete it with nats-server first. \
         If nats-server does not load it either, move its folder out of the store directory"
    )]
    Settings(String, String),
}

pub(super) type ReadResult<T> = Result<T, ReadError>;

/// A store directory of nats-server.
#[derive(Debug, Clone, Copy)]
pub(super) struct GoStore<'a> {
    folders: &'a dyn Subfolders,
    keys: [Option<&'a Secret>; 2],
}

/// A folder with the messages of a stream, or the entries of a Raft log.
#[derive(Debug, Clone)]
pub(super) struct FileStore<'a> {
    store: GoStore<'a>,
    pub(super) path: String,
    /// The name of the stream or group, from which the keys of checksums are derived.
    pub(super) name: String,
    /// The account of a stream, or the name of a group. Encryption keys are derived from it.
    pub(super) owner: String,
    blocks_folder: &'static str,
}

impl<'a> GoStore<'a> {
    pub(super) fn new(folders: &'a dyn Subfolders, settings: &'a config::JetStream) -> Self {
        Self { folders, keys: [settings.key.as_ref(), settings.prev_key.as_ref()] }
    }

    /// The folders of an account's streams.
    pub(super) fn streams(self, account: &str) -> ReadResult<Vec<FileStore<'a>>> {
        let parent = format!("{account}/streams");
        self.subfolders(&parent)?.map(|name| self.file_store(&parent, &name, account)).collect()
    }

    /// The folder of a Raft group's log.
    pub(super) fn group(self, system_account: &str, name: &str) -> ReadResult<FileStore<'a>> {
        self.file_store(&format!("{system_account}/_js_"), name, name)
    }

    fn file_store(self, parent: &str, name: &str, owner: &str) -> ReadResult<FileStore<'a>> {
        let (path, name, owner) = (format!("{parent}/{name}"), name.into(), owner.into());
        // A purge takes effect once its one block is in the folder that is to replace `msgs`.
        let mut files = FileStore { store: self, path, name, owner, blocks_folder: "__new_msgs__" };
        if files.blocks()?.is_empty() {
            files.blocks_folder = "msgs";
        }
        Ok(files)
    }

    /// The entries of a folder by name. A missing folder has none.
    fn list(self, path: &str) -> ReadResult<Vec<FolderEntry>> {
        let mut entries = self.folders.list(path).map_err(|it| ReadError::Io(path.into(), it))?;
        entries.sort_unstable_by(|one, other| one.name.cmp(&other.name));
        Ok(entries)
    }

    /// nats-server puts a dot before the name of a folder that it is deleting.
    fn subfolders(self, path: &str) -> ReadResult<impl Iterator<Item = String> + use<>> {
        let folders = self.list(path)?.into_iter().filter(|entry| entry.is_folder);
        Ok(folders.map(|entry| entry.name).filter(|name| !name.starts_with('.')))
    }

    fn read(self, path: &str) -> ReadResult<Option<Vec<u8>>> {
        self.folders.read(path, MAX_FILE).map_err(|error| ReadError::Io(path.into(), error))
    }
}

impl FileStore<'_> {
    fn read(&self, file: &str) -> ReadResult<Option<Vec<u8>>> {
        self.store.read(&format!("{}/{file}", self.path))
    }

    /// How logs name the stream.
    pub(super) fn title(&self) -> String {
        format!("stream {:?} > {:?}", self.owner, self.name)
    }
}
