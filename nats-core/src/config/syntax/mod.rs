//! The syntax of a configuration file, independent of the meaning of its keys.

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

use super::error::Position;
use super::value::{Value, ValueKind};
use super::{ConfigError, Source};
use cursor::{Cursor, TextOrigin};
use parser::Parser;
use scalar::Scalar;

/// Parses the file at `path` to a block, with includes and variables resolved.
pub(super) fn parse_file(path: &str, source: &dyn Source) -> Result<Value, ConfigError> {
    let bytes = source
        .read(path)
        .map_err(|reason| ConfigError::new(format!("cannot read {path}: {reason}")))?;
    Parser::new(source).file(path, &bytes)
}

/// Parses text without includes or environment variables.
pub(super) fn parse_text(text: &str) -> Result<Value, ConfigError> {
    Parser::new(&EmptySource).file("<config>", text.as_bytes())
}

/// Parses the contents of a quoted string as a number or a boolean, if possible.
pub(super) fn unquote(text: &str, position: &Position) -> Option<ValueKind> {
    let mut cursor = Cursor::new(text, position.clone(), TextOrigin::Environment);
    match scalar::scalar(&mut cursor).ok().filter(|_| cursor.peek().is_none())? {
        Scalar::Literal(
            kind @ (ValueKind::Integer(_) | ValueKind::Float(_) | ValueKind::Bool(_)),
        ) => Some(kind),
        // A number with an exponent and no dot is a bare string.
        Scalar::Literal(ValueKind::String(_)) => {
            text.parse().ok().filter(|number: &f64| number.is_finite()).map(ValueKind::Float)
        }
        Scalar::Literal(_) | Scalar::Variable(_) => None,
    }
}

/// A [`Source`] with no files and no environment variables.
pub(super) struct EmptySource;

impl Source for EmptySource {
    fn read(&self, _: &str) -> Result<Vec<u8>, String> {
        Err("only a configuration in a file can include another".into())
    }

    fn env(&self, _: &str) -> Option<String> {
        None
    }
}
