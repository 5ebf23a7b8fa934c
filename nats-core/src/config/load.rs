//! Loads [`Options`] from a configuration file or from text.

use alloc::string::String;
use alloc::vec::Vec;
use core::str::FromStr;

use super::digest::ConfigDigest;
use super::value::Value;
use super::{ConfigError, Options, Warning, keys, syntax};

/// Access to files and environment variables, for [`Options::load`].
///
/// This crate does no IO, so the caller supplies the configuration file, its includes, operator JWT
/// files and the values of `$NAME` variables through this trait. It is unrelated to a JetStream
/// stream's sources.
pub trait Source {
    /// Reads the file at `path`. The error is the reason to show to the user.
    fn read(&self, path: &str) -> Result<Vec<u8>, String>;

    /// The value of the environment variable `name`, if it is set.
    fn env(&self, name: &str) -> Option<String>;
}

/// The result of [`Options::load`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Loaded {
    /// The defaults, overridden by the file's settings.
    pub options: Options,
    /// The warnings to log.
    pub warnings: Vec<Warning>,
}

impl Options {
    /// Reads the configuration file at `path`, with its includes and variables.
    ///
    /// Flags may still change the result, so [`validate`](Self::validate) is a separate step.
    pub fn load(path: &str, source: &dyn Source) -> Result<Loaded, ConfigError> {
        let document = syntax::parse_file(path, source)?;
        let mut loaded = interpret(&document, source)?;
        loaded.options.digest = ConfigDigest::of(&document);
        Ok(loaded)
    }

    /// The digest of the file that these options were [loaded](Self::load) from, such as
    /// `sha256:1f…`. It covers the includes and the values of variables, but no later change.
    pub fn config_digest(&self) -> Option<&str> {
        self.digest.0.as_deref()
    }
}

/// Parses configuration text without includes or environment variables. Warnings are dropped.
///
/// ```
/// use nats_core::config::{ConfigError, Options};
///
/// let options: Options = "port: 4333, max_payload: 2KB".parse()?;
/// assert_eq!((options.port, options.max_payload), (4333, 2048));
/// # Ok::<(), ConfigError>(())
/// ```
impl FromStr for Options {
    type Err = ConfigError;

    fn from_str(text: &str) -> Result<Self, ConfigError> {
        Ok(interpret(&syntax::parse_text(text)?, &syntax::EmptySource)?.options)
    }
}

fn interpret(document: &Value, source: &dyn Source) -> Result<Loaded, ConfigError> {
    let mut options = Options::default();
    let mut warnings = Vec::new();
    if document.entries()?.is_empty() {
        warnings.push(document.position.warning("config has no values or is empty"));
    }
    keys::TOP_LEVEL.apply(&mut options, document, &mut warnings)?;
    keys::read_operators(&mut options, source)?;
    Ok(Loaded { options, warnings })
}
