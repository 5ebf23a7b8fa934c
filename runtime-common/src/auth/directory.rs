//! The directory of a full or cache resolver, with one `KEY.jwt` file per account as in
//! `nats-server`.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};

use nats_core::config::Resolver;
use nats_core::{Outcome, Task};

use crate::StartError;
use crate::runtime::Directory;
use crate::shared::Shared;

/// The file with the format version, which keeps natsd from misreading a later format. A directory
/// without this file comes from `nats-server`, whose layout equals version 1.
const FORMAT_FILE: &str = "natsd-format";
const FORMAT: &[u8] = b"1";

pub(super) struct JwtDirectory {
    files: Box<dyn Directory>,
    path: String,
    /// Whether a deleted account's file is removed, rather than renamed.
    hard_delete: bool,
}

impl JwtDirectory {
    /// Returns `None` if `resolver` has no directory.
    pub(super) fn open(shared: &Shared, resolver: Resolver) -> Result<Option<Self>, StartError> {
        let (path, hard_delete, share) = match resolver {
            Resolver::Full(full) => (full.dir, full.hard_delete, "all"),
            Resolver::Cache(cache) => (cache.dir, true, "some"),
            _ => return Ok(None),
        };
        let files = Self::open_files(shared, &path)
            .map_err(|source| StartError::Resolver { dir: path.clone(), source })?;
        log::info!(target: &shared.log_target, "Managing {share} jwt in exclusive directory {path}");
        Ok(Some(Self { files, path, hard_delete }))
    }

    fn open_files(shared: &Shared, path: &str) -> io::Result<Box<dyn Directory>> {
        let files = shared.runtime.open_directory(path.as_ref())?;
        match files.read(FORMAT_FILE) {
            Ok(format) if format.trim_ascii() == FORMAT => {}
            Ok(_) => {
                return Err(io::Error::other("it has a format that this version does not know"));
            }
            Err(error) if error.kind() == ErrorKind::NotFound => {
                files.write(FORMAT_FILE, FORMAT)?
            }
            Err(error) => return Err(error),
        }
        Ok(files)
    }

    pub(super) fn name(&self) -> String {
        self.path.clone()
    }

    pub(super) fn perform(&self, task: Task) -> io::Result<Outcome> {
        match task {
            Task::ReadAccounts => return self.read().map(Outcome::Accounts),
            Task::ReadAccount { key, .. } => return self.read_one(key).map(Outcome::Accounts),
            Task::SaveAccount { key, jwt, .. } => {
                self.files.write(&format!("{key}.jwt"), jwt.as_bytes())?
            }
            Task::DeleteAccount { key, .. } => self.delete(&format!("{key}.jwt"))?,
            _ => return Err(ErrorKind::Unsupported.into()),
        }
        Ok(Outcome::Done)
    }

    fn read(&self) -> io::Result<BTreeMap<String, String>> {
        let mut accounts = BTreeMap::new();
        for key in self.files.list()?.iter().filter_map(|name| name.strip_suffix(".jwt")) {
            accounts.extend(self.read_one(key.into())?);
        }
        Ok(accounts)
    }

    /// A map with the JWT of the account `key`, or an empty map if the account has no file.
    fn read_one(&self, key: String) -> io::Result<BTreeMap<String, String>> {
        match self.files.read(&format!("{key}.jwt")) {
            // A corrupt file fails the signature check later, which affects only that account.
            Ok(bytes) => Ok([(key, String::from_utf8_lossy(&bytes).into())].into()),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(BTreeMap::new()),
            Err(error) => Err(error),
        }
    }

    fn delete(&self, name: &str) -> io::Result<()> {
        let result = match self.hard_delete {
            true => self.files.remove(name),
            false => self.files.rename(name, &format!("{name}.deleted")),
        };
        match result {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }
}
