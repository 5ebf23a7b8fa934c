//! Finds the accounts in a store directory, and tells whether their files have changed.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::meta_group::META_GROUP;
use super::{GoStore, ReadError, ReadResult};
use crate::store::FolderEntry;

/// The deepest files are in `ACCOUNT/streams/STREAM/batches/BATCH/msgs`.
const MAX_DEPTH: usize = 5;
/// Settings and progress may change without a change of length, so files of up to this size are read.
const MAX_HASHED_FILE: u64 = 1 << 20;

/// The state of one account's folder. A copy of the folder has the same `digest`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::jetstream) struct Fingerprint {
    /// A hash of the names and sizes of all files, and of the contents of the small ones.
    pub(in crate::jetstream) digest: String,
    /// The latest modification time of a file or folder, in Unix nanoseconds.
    pub(in crate::jetstream) modified: u64,
    pub(in crate::jetstream) bytes: u64,
}

/// The folders of nats-server in a store directory.
#[derive(Debug, Default)]
pub(in crate::jetstream) struct Survey {
    pub(in crate::jetstream) accounts: BTreeMap<String, Fingerprint>,
    /// The account whose folder has the log of a meta group. Set on a member of a cluster.
    pub(in crate::jetstream) system_account: Option<String>,
    /// Why folders that may be an account's could not be read.
    pub(in crate::jetstream) errors: Vec<ReadError>,
}

impl GoStore<'_> {
    pub(in crate::jetstream) fn survey(self) -> ReadResult<Survey> {
        let (mut survey, mut with_meta) = (Survey::default(), Vec::new());
        for name in self.subfolders("")?.filter(|name| name != "lost+found") {
            match self.survey_account(&name) {
                Ok(Some((fingerprint, has_meta))) => {
                    with_meta.extend(has_meta.then(|| (fingerprint.modified, name.clone())));
                    survey.accounts.insert(name, fingerprint);
                }
                Ok(None) => {}
                Err(error) => survey.errors.push(error),
            }
        }
        // A cluster that was given another system account has left the old one's folder behind.
        survey.system_account = with_meta.into_iter().max().map(|(_, name)| name);
        Ok(survey)
    }

    /// Returns `None` if the folder is no account's, and else also whether it has a meta group.
    fn survey_account(self, name: &str) -> ReadResult<Option<(Fingerprint, bool)>> {
        let has_meta = self.subfolders(&format!("{name}/_js_"))?.any(|it| it == META_GROUP);
        if !has_meta && self.subfolders(&format!("{name}/streams"))?.next().is_none() {
            return Ok(None);
        }
        let (mut fingerprint, mut hash) = (Fingerprint::default(), Sha256::new());
        self.add_folder(name, MAX_DEPTH, &mut fingerprint, &mut hash)?;
        fingerprint.digest = HEXLOWER.encode(&hash.finalize()[..16]);
        Ok(Some((fingerprint, has_meta)))
    }

    fn add_folder(
        self,
        parent: &str,
        depth: usize,
        fingerprint: &mut Fingerprint,
        hash: &mut Sha256,
    ) -> ReadResult<()> {
        for FolderEntry { name, is_folder, size, modified } in self.list(parent)? {
            let path = format!("{parent}/{name}");
            fingerprint.modified = fingerprint.modified.max(modified);
            match is_folder {
                true if depth > 0 => self.add_folder(&path, depth - 1, fingerprint, hash)?,
                true => {}
                false => {
                    fingerprint.bytes += size;
                    hash.update(format!("{path}\0{size}\0"));
                    if size <= MAX_HASHED_FILE && !name.ends_with(".blk") {
                        hash.update(self.read(&path)?.unwrap_or_default());
                    }
                }
            }
        }
        Ok(())
    }
}
