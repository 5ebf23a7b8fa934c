//! Parses URL query parameters as the Go server does.

use alloc::string::String;
use core::str::FromStr;

use super::QueryError;

/// Decoded parameter names and values. If a name is repeated, the first value is used. An empty
/// value is treated as absent.
#[derive(Clone, Copy)]
pub(super) struct Parameters<'a>(pub(super) &'a [(String, String)]);

impl<'a> Parameters<'a> {
    pub(super) fn text(self, name: &str) -> &'a str {
        self.0.iter().find(|(key, _)| key == name).map_or("", |(_, value)| value)
    }

    pub(super) fn flag(self, name: &'static str) -> Result<bool, QueryError> {
        match self.text(name) {
            "1" | "t" | "T" | "true" | "True" | "TRUE" => Ok(true),
            "" | "0" | "f" | "F" | "false" | "False" | "FALSE" => Ok(false),
            _ => Err(self.parse_error("boolean", name)),
        }
    }

    pub(super) fn int(self, name: &'static str) -> Result<i64, QueryError> {
        self.number("int", name)
    }

    pub(super) fn unsigned(self, name: &'static str) -> Result<u64, QueryError> {
        self.number("uint64", name)
    }

    /// Parses `subs`. Returns whether to list subjects, and whether to list subscription details.
    pub(super) fn subs(self) -> Result<(bool, bool), QueryError> {
        match self.text("subs").eq_ignore_ascii_case("detail") {
            true => Ok((false, true)),
            false => Ok((self.flag("subs")?, false)),
        }
    }

    fn number<T: FromStr + Default>(
        self,
        kind: &'static str,
        name: &'static str,
    ) -> Result<T, QueryError> {
        match self.text(name) {
            "" => Ok(T::default()),
            text => text.parse().map_err(|_| self.parse_error(kind, name)),
        }
    }

    fn parse_error(self, kind: &'static str, name: &'static str) -> QueryError {
        QueryError::Parameter { kind, name, value: self.text(name).into() }
    }
}
