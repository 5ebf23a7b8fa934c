//! Opens the disk that the options ask for.

use std::io;
use std::path::{Path, PathBuf};

use nats_core::config::{Options, Store};
use nats_core::disk::{Disk, MemoryDisk};

use crate::{Runtime, StartError};

/// The disk of one server. Dropping this unlocks the store, and then removes a temporary folder.
pub(crate) struct OpenDisk {
    pub(super) disk: Box<dyn Disk>,
    /// `None` for a store in memory.
    pub(super) folder: Option<PathBuf>,
    temporary_parent: Option<Box<dyn AsRef<Path> + Send + Sync>>,
}

impl OpenDisk {
    /// Opens and locks the disk, if JetStream is enabled.
    pub(crate) fn open(
        runtime: &dyn Runtime,
        options: &Options,
    ) -> Result<Option<Self>, StartError> {
        let settings = &options.jetstream;
        if !settings.enabled {
            return Ok(None);
        }
        // Invalid options must create no folder.
        options.validate()?;
        let opened = match (settings.store, &settings.store_dir) {
            (Store::Memory { capacity }, _) => {
                let disk = Box::new(MemoryDisk::new(capacity));
                Ok(Self { disk, folder: None, temporary_parent: None })
            }
            (_, Some(parent)) => Self::under(parent.as_ref(), runtime),
            (Store::Temporary, None) => Self::temporary(runtime),
            (_, None) => Self::under(&std::env::temp_dir().join("nats"), runtime),
        };
        opened.map(Some).map_err(|error| StartError::JetStream { cause: error.to_string() })
    }

    fn under(parent: &Path, runtime: &dyn Runtime) -> io::Result<Self> {
        let folder = parent.join("jetstream");
        Ok(Self { disk: runtime.open_disk(&folder)?, folder: Some(folder), temporary_parent: None })
    }

    fn temporary(runtime: &dyn Runtime) -> io::Result<Self> {
        let parent = runtime.temporary_folder().map_err(|error| {
            io::Error::other(format!("could not create a temporary storage directory: {error}"))
        })?;
        let opened = Self::under((*parent).as_ref(), runtime)?;
        Ok(Self { temporary_parent: Some(parent), ..opened })
    }

    /// The store's folder, if that outlives the server.
    pub(super) fn persistent_folder(&self) -> Option<&Path> {
        self.folder.as_deref().filter(|_| self.temporary_parent.is_none())
    }
}
