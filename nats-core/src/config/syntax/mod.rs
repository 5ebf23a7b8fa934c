//! The syntax of a configuration file, with no knowledge of what its keys mean.

mod cursor;
mod encoding;
mod parser;
mod path;
mod scalar;
mod scope;
#[cfg(test)]
mod tests;

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::value::Value;
use super::{ConfigError, Source};
use parser::Parser;

/// Parses the file at `path` to a block, with includes and variables resolved.
pub(super) fn parse_file(path: &str, source: &dyn Source) -> Result<Value, ConfigError> {
    let bytes =
        source.read(path).map_err(|why| ConfigError::new(format!("cannot read {path}: {why}")))?;
    Parser::new(source).file(path, &bytes)
}

/// Parses text that stands alone.
pub(super) fn parse_text(text: &str) -> Result<Value, ConfigError> {
    Parser::new(&Isolated).file("<config>", text.as_bytes())
}

pub(super) struct Isolated;

impl Source for Isolated {
    fn read(&self, _: &str) -> Result<Vec<u8>, String> {
        Err("only a configuration in a file can include another".into())
    }

    fn env(&self, _: &str) -> Option<String> {
        None
    }
}
