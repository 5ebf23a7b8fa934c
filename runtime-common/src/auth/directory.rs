//! The full resolver's directory, with one `KEY.jwt` file per account as in `nats-server`.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;

use nats_core::config::FullResolver;
use nats_core::{Outcome, Task};

use crate::host::file_system::{FolderSync, sync_folder};

/// The file with the format version, which keeps natsd from misreading a later format. A directory
/// without this file comes from `nats-server`, whose layout equals version 1.
const FORMAT_FILE: &str = "natsd-format";
const FORMAT: &str = "1";

/// The temporary file that is written and then renamed. Only one file is written at a time.
const TEMP_FILE: &str = "natsd-draft";

pub(super) struct Directory {
    path: PathBuf,
    hard_delete: bool,
    folder_sync: FolderSync,
}

impl Directory {
    pub(super) fn open(settings: &FullResolver) -> io::Result<Self> {
        let path = PathBuf::from(&settings.dir);
        let directory =
            Self { folder_sync: FolderSync::new(&path), path, hard_delete: settings.hard_delete };
        fs::create_dir_all(&directory.path)?;
        match fs::read_to_string(directory.path.join(FORMAT_FILE)) {
            Ok(format) if format.trim() == FORMAT => {}
            Ok(_) => {
                return Err(io::Error::other("it has a format that this version does not know"));
            }
            Err(error) if error.kind() == ErrorKind::NotFound => {
                directory.write(FORMAT_FILE, FORMAT)?;
                // Any ancestor may be new. Errors are ignored: an unreadable ancestor already
                // existed.
                for parent in fs::canonicalize(&directory.path)?.ancestors().skip(1) {
                    let _ = sync_folder(parent);
                }
            }
            Err(error) => return Err(error),
        }
        log::info!(target: "natsd", "Managing all jwt in exclusive directory {}", directory.name());
        Ok(directory)
    }

    pub(super) fn name(&self) -> String {
        self.path.display().to_string()
    }

    pub(super) fn perform(&self, task: Task) -> io::Result<Outcome> {
        match task {
            Task::ReadAccounts => return self.read().map(Outcome::Accounts),
            Task::ReadAccount { key, .. } => return self.read_one(key).map(Outcome::Accounts),
            Task::SaveAccount { key, jwt, .. } => self.write(&format!("{key}.jwt"), &jwt)?,
            Task::DeleteAccount { key, .. } => self.delete(&format!("{key}.jwt"))?,
            _ => return Err(ErrorKind::Unsupported.into()),
        }
        Ok(Outcome::Done)
    }

    fn read(&self) -> io::Result<BTreeMap<String, String>> {
        let mut accounts = BTreeMap::new();
        for entry in fs::read_dir(&self.path)? {
            let entry = entry?;
            if let Some(key) = entry.file_name().to_str().and_then(|name| name.strip_suffix(".jwt"))
            {
                accounts.extend(self.read_one(key.into())?);
            }
        }
        Ok(accounts)
    }

    /// A map with the JWT of the account `key`, or an empty map if the account has no file.
    fn read_one(&self, key: String) -> io::Result<BTreeMap<String, String>> {
        match fs::read(self.path.join(format!("{key}.jwt"))) {
            // A corrupt file fails the signature check later, which affects only that account.
            Ok(bytes) => Ok([(key, String::from_utf8_lossy(&bytes).into())].into()),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(BTreeMap::new()),
            Err(error) => Err(error),
        }
    }

    /// Replaces a file atomically: a crash leaves either the old content or the new.
    fn write(&self, name: &str, content: &str) -> io::Result<()> {
        let temp_path = self.path.join(TEMP_FILE);
        let mut file = File::create(&temp_path)?;
        file.write_all(content.as_bytes())?;
        file.sync_data()?;
        fs::rename(temp_path, self.path.join(name))?;
        self.folder_sync.sync()
    }

    fn delete(&self, name: &str) -> io::Result<()> {
        let path = self.path.join(name);
        let result = match self.hard_delete {
            true => fs::remove_file(path),
            false => fs::rename(path, self.path.join(format!("{name}.deleted"))),
        };
        match result {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => self.folder_sync.sync(),
        }
    }
}
