//! The tree that a file parses to, and its conversions to the types of settings.

use alloc::borrow::Cow;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::ops::RangeInclusive;
use core::time::Duration;

use super::error::Position;
use super::{ConfigError, Warning, duration, syntax};

/// A value and its position in the file.
#[derive(Debug, Clone)]
pub(super) struct Value {
    pub(super) kind: ValueKind,
    pub(super) position: Position,
}

#[derive(Debug, Clone)]
pub(super) enum ValueKind {
    String(String),
    Bool(bool),
    /// An integer, already multiplied by its unit, such as `KB`.
    Integer(i64),
    Float(f64),
    /// The syntax has timestamps, but no key takes one.
    Timestamp(String),
    Array(Vec<Value>),
    /// The entries in file order. If a key is repeated, only its last entry is kept.
    Block(Vec<Entry>),
}

/// One `key: value` of a block.
#[derive(Debug, Clone)]
pub(super) struct Entry {
    pub(super) key: String,
    pub(super) position: Position,
    pub(super) value: Value,
    /// Whether a `$key` refers to this entry, in which case an unknown key is not an error.
    pub(super) is_variable: bool,
}

/// The port of a listener.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Port {
    /// Written `0`. The meaning depends on the listener.
    Unset,
    /// Written `-1`.
    Free,
    Fixed(u16),
}

impl Port {
    fn new(number: i64) -> Option<Self> {
        match number {
            0 => Some(Self::Unset),
            -1 => Some(Self::Free),
            _ => number.try_into().ok().map(Self::Fixed),
        }
    }

    /// The port to bind, where zero asks the system for a free port.
    pub(super) fn number(self) -> Option<u16> {
        match self {
            Self::Unset => None,
            Self::Free => Some(0),
            Self::Fixed(number) => Some(number),
        }
    }
}

impl Value {
    /// An error at this value's position. The message must not quote the value.
    pub(super) fn error(&self, message: impl Into<String>) -> ConfigError {
        self.position.error(message)
    }

    /// An error for a value of the wrong type.
    pub(super) fn expected(&self, expected: &str) -> ConfigError {
        let found = match self.kind {
            ValueKind::String(_) => "a string",
            ValueKind::Bool(_) => "a boolean",
            ValueKind::Integer(_) => "an integer",
            ValueKind::Float(_) => "a fraction",
            ValueKind::Timestamp(_) => "a timestamp",
            ValueKind::Array(_) => "an array",
            ValueKind::Block(_) => "a block",
        };
        self.error(format!("expected {expected}, found {found}"))
    }

    pub(super) fn string(&self) -> Result<&str, ConfigError> {
        match &self.kind {
            ValueKind::String(text) => Ok(text),
            _ => Err(self.expected("a string (put it in quotes)")),
        }
    }

    /// A string, or `None` if it is empty.
    pub(super) fn non_empty<T: for<'a> From<&'a str>>(&self) -> Result<Option<T>, ConfigError> {
        let text = self.string()?;
        Ok((!text.is_empty()).then(|| text.into()))
    }

    /// The value, with a quoted number or boolean converted to that type. Templates often quote
    /// them.
    fn unquoted(&self) -> Cow<'_, ValueKind> {
        let inner = match &self.kind {
            ValueKind::String(text) => syntax::unquote(text, &self.position),
            _ => None,
        };
        inner.map_or(Cow::Borrowed(&self.kind), Cow::Owned)
    }

    pub(super) fn bool(&self) -> Result<bool, ConfigError> {
        match *self.unquoted() {
            ValueKind::Bool(flag) => Ok(flag),
            _ => Err(self.expected("true or false")),
        }
    }

    /// JSON encoders may write a whole number as `4222.0` or `1.048576e+06`.
    pub(super) fn integer(&self) -> Result<i64, ConfigError> {
        const EXACT: f64 = (1_u64 << f64::MANTISSA_DIGITS) as f64;
        match *self.unquoted() {
            ValueKind::Integer(number) => Ok(number),
            ValueKind::Float(number) if number % 1.0 == 0.0 && number.abs() < EXACT => {
                Ok(number as i64)
            }
            _ => Err(self.expected("an integer")),
        }
    }

    pub(super) fn integer_in<T>(&self, range: RangeInclusive<T>) -> Result<T, ConfigError>
    where
        T: TryFrom<i64> + PartialOrd + core::fmt::Display,
    {
        let number = T::try_from(self.integer()?).ok();
        number
            .filter(|number| range.contains(number))
            .ok_or_else(|| self.error(format!("must be from {} to {}", range.start(), range.end())))
    }

    /// A non-negative size or count.
    pub(super) fn size(&self) -> Result<usize, ConfigError> {
        match self.integer()? {
            ..0 => Err(self.error("cannot be negative")),
            _ => self.integer_in(0..=usize::MAX),
        }
    }

    /// A size, where `0` and `-1` mean that there is no limit.
    pub(super) fn limit(&self) -> Result<Option<usize>, ConfigError> {
        match self.integer()? {
            0 | -1 => Ok(None),
            _ => self.size().map(Some),
        }
    }

    /// A size, where zero or less turns the limit off.
    pub(super) fn positive(&self) -> Result<Option<usize>, ConfigError> {
        if self.integer()? <= 0 { Ok(None) } else { self.size().map(Some) }
    }

    /// A timeout: a duration such as `"2s"`, or a number of seconds.
    pub(super) fn seconds(&self) -> Result<Duration, ConfigError> {
        let parsed = match &self.kind {
            ValueKind::String(text) => duration::parse(text)
                .or_else(|| Duration::try_from_secs_f64(text.parse().ok()?).ok()),
            ValueKind::Integer(seconds) => u64::try_from(*seconds).ok().map(Duration::from_secs),
            ValueKind::Float(seconds) => Duration::try_from_secs_f64(*seconds).ok(),
            _ => return Err(self.expected("a duration")),
        };
        parsed.filter(|time| *time <= duration::MAX).ok_or_else(|| {
            self.error("expected a duration from zero to 292 years, such as \"500ms\" or \"1m30s\"")
        })
    }

    /// Like [`seconds`](Self::seconds), but a number gets a warning: a bare `2m` is two million.
    pub(super) fn duration(&self, warnings: &mut Vec<Warning>) -> Result<Duration, ConfigError> {
        let time = self.seconds()?;
        if !matches!(self.kind, ValueKind::String(_)) {
            let advice = format!(
                "read as {time:?}; should be converted to a duration in quotes, such as \"2m\""
            );
            warnings.push(self.position.warning(advice));
        }
        Ok(time)
    }

    pub(super) fn port(&self) -> Result<Port, ConfigError> {
        Port::new(self.integer()?)
            .ok_or_else(|| self.error("must be a port up to 65535, or -1 for a free one"))
    }

    /// `host:port`, `[v6]:port`, `:port` or a port alone.
    pub(super) fn host_port(&self) -> Result<(Option<&str>, Port), ConfigError> {
        match (&self.kind, self.integer()) {
            (_, Ok(_)) => Ok((None, self.port()?)),
            (ValueKind::String(text), _) => split_address(text)
                .ok_or_else(|| self.error("expected host:port, with a port up to 65535")),
            _ => Err(self.expected("a port or host:port")),
        }
    }

    pub(super) fn entries(&self) -> Result<&[Entry], ConfigError> {
        match &self.kind {
            ValueKind::Block(entries) => Ok(entries),
            _ => Err(self.expected("a block in braces")),
        }
    }

    /// A string, or an array of them.
    pub(super) fn strings(&self) -> Result<Vec<String>, ConfigError> {
        self.one_or_many(|item| item.string().map(String::from))
    }

    /// An array, with each item converted.
    pub(super) fn list_of<'a, T>(
        &'a self,
        convert: impl FnMut(&'a Self) -> Result<T, ConfigError>,
    ) -> Result<Vec<T>, ConfigError> {
        match &self.kind {
            ValueKind::Array(items) => items.iter().map(convert).collect(),
            _ => Err(self.expected("an array")),
        }
    }

    /// Like [`list_of`](Self::list_of), but a single item needs no brackets.
    pub(super) fn one_or_many<'a, T>(
        &'a self,
        convert: impl FnMut(&'a Self) -> Result<T, ConfigError>,
    ) -> Result<Vec<T>, ConfigError> {
        match self.kind {
            ValueKind::Array(_) => self.list_of(convert),
            _ => core::iter::once(self).map(convert).collect(),
        }
    }
}

fn split_address(text: &str) -> Option<(Option<&str>, Port)> {
    let (host, port) = text.rsplit_once(':')?;
    let host = match host.strip_prefix('[') {
        Some(bracketed) => bracketed.strip_suffix(']')?,
        None if host.contains(':') => return None,
        None => host,
    };
    Some(((!host.is_empty()).then_some(host), Port::new(port.parse().ok()?)?))
}

#[cfg(test)]
mod tests {
    use alloc::string::ToString;

    use super::*;
    use crate::config::syntax::parse_text;

    fn value(text: &str) -> Value {
        parse_text(&format!("k: {text}")).unwrap().entries().unwrap()[0].value.clone()
    }

    #[test]
    fn addresses_split_into_host_and_port() {
        assert_eq!(value("80").host_port(), Ok((None, Port::Fixed(80))));
        assert_eq!(value("':0'").host_port(), Ok((None, Port::Unset)));
        assert_eq!(value("'[::1]:-1'").host_port(), Ok((Some("::1"), Port::Free)));
        for bad in ["host", "'::1:80'", "'[::1:80'", "h:65536", "h:-2", "h:http", "true"] {
            assert!(value(bad).host_port().is_err(), "{bad}");
        }
    }

    #[test]
    fn numbers_and_booleans_may_be_quoted_or_written_as_fractions() {
        for written in ["'2048'", "\"2KB\"", "2048.0", "2.048e+03", "'2.048E3'", "2048e0"] {
            assert_eq!(value(written).integer(), Ok(2048), "{written}");
        }
        for bad in
            ["''", "' 1'", "'1 2'", "'1#'", "'$N'", "'1.5'", "1.5", "1.0e30", "'inf'", "'on'"]
        {
            assert!(value(bad).integer().is_err(), "{bad}");
        }
        assert_eq!([value("'true'").bool(), value("'Off'").bool()], [Ok(true), Ok(false)]);
        assert!(value("'1'").bool().is_err());
        assert_eq!(value("'80'").host_port(), Ok((None, Port::Fixed(80))));
        assert_eq!(value("'0.5'").seconds(), Ok(Duration::from_millis(500)));
        assert_eq!(value("'2m'").seconds(), Ok(Duration::from_secs(120)));
        assert!(value("'2k'").seconds().is_err());
    }

    #[test]
    fn only_one_or_many_takes_an_item_without_brackets() {
        assert_eq!(value("[a, b]").one_or_many(Value::string).unwrap(), ["a", "b"]);
        assert_eq!(value("a").one_or_many(Value::string).unwrap(), ["a"]);
        assert!(value("a").list_of(Value::string).is_err());
    }

    #[test]
    fn bad_item_is_reported_at_its_own_position() {
        let error = value("[1,\n  x]").list_of(Value::size).unwrap_err();
        assert_eq!(error.to_string(), "<config>:2:3: expected an integer, found a string");
    }
}
