//! Configuration errors and warnings, with their positions.

use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;
use core::fmt;

/// A position in a file. Lines and columns count from 1, and columns count characters.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Position {
    pub(super) file: Arc<str>,
    pub(super) line: u32,
    pub(super) column: u32,
}

impl Position {
    pub(super) fn start_of(file: &str) -> Self {
        Self { file: file.into(), line: 1, column: 1 }
    }

    /// An error at this position. The message must not quote a value, since any value may be a
    /// secret.
    pub(super) fn error(&self, message: impl Into<String>) -> ConfigError {
        ConfigError { position: Some(self.clone()), ..ConfigError::new(message) }
    }

    pub(super) fn syntax_error(&self, message: &str) -> ConfigError {
        self.error(format!("Parse error: {message}"))
    }

    pub(super) fn warning(&self, message: impl Into<String>) -> Warning {
        Warning(self.error(message))
    }
}

/// An invalid configuration, displayed as `file:line:column: key: reason`.
///
/// The error never contains a password or a token, so it is safe to log.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub struct ConfigError {
    position: Option<Position>,
    key: Option<String>,
    message: String,
}

impl ConfigError {
    pub(crate) fn new(message: impl Into<String>) -> Self {
        Self { position: None, key: None, message: message.into() }
    }

    /// Prepends a key to the error's key path. Each enclosing block adds its own: `outer.inner`.
    pub(crate) fn within(mut self, outer: &str) -> Self {
        self.key = Some(match self.key {
            Some(inner) => format!("{outer}.{inner}"),
            None => outer.into(),
        });
        self
    }

    /// The file that has the error, if the error has a single position.
    pub fn file(&self) -> Option<&str> {
        self.position.as_ref().map(|at| &*at.file)
    }

    /// The line in [`file`](Self::file), from 1.
    pub fn line(&self) -> Option<u32> {
        self.position.as_ref().map(|at| at.line)
    }

    /// The column on [`line`](Self::line), in characters, from 1.
    pub fn column(&self) -> Option<u32> {
        self.position.as_ref().map(|at| at.column)
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(Position { file, line, column }) = &self.position {
            write!(f, "{file}:{line}:{column}: ")?;
        }
        if let Some(key) = &self.key {
            write!(f, "{key}: ")?;
        }
        f.write_str(&self.message)
    }
}

/// A warning about an accepted setting, displayed as `file:line:column: key: reason`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Warning(ConfigError);

impl Warning {
    pub(super) fn within(self, outer: &str) -> Self {
        Self(self.0.within(outer))
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Whether a key's name suggests that its value is a secret.
///
/// An unquoted password can be misread as a variable or as another key, so errors do not quote a
/// variable or an unknown key that follows such a key.
pub(super) fn is_secret_key(key: &str) -> bool {
    let key = key.to_ascii_lowercase();
    ["pass", "pw", "token", "secret", "seed", "key", "cred", "url"]
        .iter()
        .any(|word| key.contains(word))
        || ["ek", "prev_ek"].contains(&&*key)
}
