//! The full resolver's directory: a `KEY.jwt` for each account, as `nats-server` keeps them.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;

use nats_core::config::FullResolver;
use nats_core::{Outcome, Task};

use crate::file_system::{FolderSync, sync_folder};

/// Names the layout, so that no version of natsd misreads a later one's. A directory without it
/// comes from `nats-server`, and has the same layout as the first.
const FORMAT_FILE: &str = "natsd-format";
const FORMAT: &str = "1";

/// Where a file is written before it gets its name. Only one is written at a time.
const DRAFT_FILE: &str = "natsd-draft";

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
                // Any folder on the way may be new. One that cannot be read was there before.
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

    /// The account `key`, or nothing if it has no file.
    fn read_one(&self, key: String) -> io::Result<BTreeMap<String, String>> {
        match fs::read(self.path.join(format!("{key}.jwt"))) {
            // Damage shows when the signature is checked, and costs only that account.
            Ok(bytes) => Ok([(key, String::from_utf8_lossy(&bytes).into())].into()),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(BTreeMap::new()),
            Err(error) => Err(error),
        }
    }

    /// A crash at any point leaves either the old content or the new.
    fn write(&self, name: &str, content: &str) -> io::Result<()> {
        let draft = self.path.join(DRAFT_FILE);
        let mut file = File::create(&draft)?;
        file.write_all(content.as_bytes())?;
        file.sync_data()?;
        fs::rename(draft, self.path.join(name))?;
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
