//! Loads configuration from the file system and the environment.

use std::path::Path;

use nats_core::config::{ConfigError, Loaded, Options, Source};

use crate::host::file_system::read_file;

/// Reads a `nats-server` configuration file, with its includes and environment variables.
pub fn load_config(path: impl AsRef<Path>) -> Result<Loaded, ConfigError> {
    Options::load(&path.as_ref().to_string_lossy(), &SystemSource)
}

/// Reads from the real file system and environment.
struct SystemSource;

impl Source for SystemSource {
    fn read(&self, path: &str) -> Result<Vec<u8>, String> {
        read_file(path.as_ref()).map_err(|error| error.to_string())
    }

    fn env(&self, name: &str) -> Option<String> {
        std::env::var(name).ok()
    }
}
