//! From a file to [`Options`].

use alloc::string::String;
use alloc::vec::Vec;
use core::str::FromStr;

use super::value::Value;
use super::{ConfigError, Options, Warning, keys, syntax};

/// The files and the environment that a configuration may refer to.
pub trait Source {
    /// The bytes of the file at `path`, or why it cannot be read.
    fn read(&self, path: &str) -> Result<Vec<u8>, String>;

    /// The value of the environment variable `name`, if it is set.
    fn env(&self, name: &str) -> Option<String>;
}

/// A configuration that was read.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Loaded {
    /// The defaults, with the file's settings on top.
    pub options: Options,
    /// What the operator should be told.
    pub warnings: Vec<Warning>,
}

impl Options {
    /// Reads the configuration file at `path`, with its includes and variables.
    ///
    /// Flags may still change the result, so [`validate`](Self::validate) is a separate step.
    pub fn load(path: &str, source: &dyn Source) -> Result<Loaded, ConfigError> {
        interpret(&syntax::parse_file(path, source)?, source)
    }
}

/// Reads configuration text that needs no other file and no environment. Warnings are dropped.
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
        Ok(interpret(&syntax::parse_text(text)?, &syntax::Isolated)?.options)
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
