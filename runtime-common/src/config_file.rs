//! Loads configuration from the file system and the environment.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use nats_core::config::{ConfigError, Loaded, Options, Source};

/// Far larger than any real configuration. Stops the read of a path like `/dev/zero`.
const MAX_FILE_SIZE: u64 = 128 << 20;

/// Reads a `nats-server` configuration file, with its includes and environment variables.
pub fn load_config(path: impl AsRef<Path>) -> Result<Loaded, ConfigError> {
    Options::load(&path.as_ref().to_string_lossy(), &SystemSource)
}

/// Reads a configuration file, or a file that the configuration refers to.
pub(crate) fn read_file(path: &str) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    let read =
        File::open(path).and_then(|file| file.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes));
    match read.map_err(|error| error.to_string())? as u64 {
        ..=MAX_FILE_SIZE => Ok(bytes),
        _ => Err(format!("larger than {MAX_FILE_SIZE} bytes")),
    }
}

/// Reads from the real file system and environment.
struct SystemSource;

impl Source for SystemSource {
    fn read(&self, path: &str) -> Result<Vec<u8>, String> {
        read_file(path)
    }

    fn env(&self, name: &str) -> Option<String> {
        std::env::var(name).ok()
    }
}
