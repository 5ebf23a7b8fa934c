use alloc::string::String;
use core::fmt;

use jiff::SignedDuration;
use jiff::civil::{self, DateTime};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::types::Date;

const UNIX_EPOCH: DateTime = civil::datetime(1970, 1, 1, 0, 0, 0, 0);
const YEAR_ZERO: DateTime = civil::datetime(0, 1, 1, 0, 0, 0, 0);

/// An RFC 3339 date that keeps its UTC offset. The default is Go's zero time, which means "never".
/// Two timestamps are equal if they are the same instant.
///
/// `jiff::Timestamp` is not used because its range ends a day before the end of the year 9999.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Timestamp {
    local: DateTime,
    /// Minutes east of UTC.
    offset: i16,
}

impl Timestamp {
    const NEVER: Self = Self { local: civil::datetime(1, 1, 1, 0, 0, 0, 0), offset: 0 };

    /// Parses the formats that Go accepts. Digits beyond nanoseconds are dropped.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (date, rest) = text.split_once('T')?;
        let (clock, zone) = rest.split_at(rest.find(['Z', '+', '-'])?);
        let (clock, fraction) = clock.split_once(['.', ',']).unwrap_or((clock, "0"));
        let [year, month, day] = numbers(date, '-', [4, 2, 2])?;
        let [hour, minute, second] =
            numbers(clock, ':', [2, 2, 2]).or(numbers(clock, ':', [1, 2, 2]))?;
        let digits = Some(fraction).filter(|digits| is_number(digits))?.bytes().chain([b'0'; 9]);
        let nanos = digits.take(9).fold(0, |sum, digit| sum * 10 + i32::from(digit - b'0'));
        let offset = match zone.split_at(1) {
            ("Z", "") => 0,
            (sign, size) => match (sign, numbers(size, ':', [2, 2])?) {
                ("+", [hours @ 0..24, minutes @ 0..60]) => hours * 60 + minutes,
                ("-", [hours @ 0..24, minutes @ 0..60]) => -(hours * 60 + minutes),
                _ => return None,
            },
        };
        let [month, day, hour, minute, second] =
            [month, day, hour, minute, second].map(|n| n as i8);
        let local = DateTime::new(year, month, day, hour, minute, second, nanos).ok()?;
        Some(Self { local, offset })
    }

    /// Converts to a [`Date`], clamped to that type's range.
    pub(crate) fn date(self) -> Date {
        Date::from_unix_nanos(self.since_epoch().as_nanos().clamp(0, u64::MAX.into()) as u64)
    }

    /// Converts to UTC, unless the year would then not have four digits.
    pub(crate) fn in_utc(self) -> Self {
        let utc = UNIX_EPOCH.checked_add(self.since_epoch()).ok().filter(|&utc| utc >= YEAR_ZERO);
        utc.map_or(self, |local| Self { local, offset: 0 })
    }

    fn since_epoch(self) -> SignedDuration {
        self.local.duration_since(UNIX_EPOCH) - SignedDuration::from_mins(self.offset.into())
    }
}

fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Splits `text` into numbers, each of which must have exactly the number of digits in `widths`.
fn numbers<const N: usize>(text: &str, separator: char, widths: [usize; N]) -> Option<[i16; N]> {
    let (mut parts, mut found) = (text.split(separator), [0; N]);
    for (number, width) in found.iter_mut().zip(widths) {
        *number =
            parts.next().filter(|part| part.len() == width && is_number(part))?.parse().ok()?;
    }
    parts.next().is_none().then_some(found)
}

impl PartialEq for Timestamp {
    fn eq(&self, other: &Self) -> bool {
        self.since_epoch() == other.since_epoch()
    }
}

impl Eq for Timestamp {}

impl Default for Timestamp {
    fn default() -> Self {
        Self::NEVER
    }
}

impl From<jiff::Timestamp> for Timestamp {
    fn from(date: jiff::Timestamp) -> Self {
        Self { local: jiff::tz::Offset::UTC.to_datetime(date).max(YEAR_ZERO), offset: 0 }
    }
}

impl From<Date> for Timestamp {
    fn from(time: Date) -> Self {
        let date = jiff::Timestamp::from_nanosecond(time.unix_nanos().into());
        date.expect("64 bits of nanoseconds end before the year 9999").into()
    }
}

impl From<Option<Date>> for Timestamp {
    fn from(time: Option<Date>) -> Self {
        time.map_or(Self::NEVER, Self::from)
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (local, size) = (self.local, self.offset.abs());
        match self.offset {
            0 => write!(f, "{local}Z"),
            1.. => write!(f, "{local}+{:02}:{:02}", size / 60, size % 60),
            _ => write!(f, "{local}-{:02}:{:02}", size / 60, size % 60),
        }
    }
}

impl Serialize for Timestamp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        // A format 1 store may contain a negative year, which no Go client could parse.
        let before_year_zero =
            || text.parse::<jiff::Timestamp>().ok().filter(|_| text.starts_with('-'));
        Self::parse(&text)
            .or_else(|| before_year_zero().map(Self::from))
            .ok_or_else(|| de::Error::custom("expected a time in RFC 3339"))
    }
}

#[cfg(test)]
mod tests {
    use alloc::string::ToString;

    use super::*;

    #[test]
    fn dates_out_of_range_are_clamped() {
        let nanos = |text| Timestamp::parse(text).unwrap().date().unix_nanos();
        assert_eq!(nanos("1970-01-01T01:00:01.5+01:00"), 1_500_000_000);
        assert_eq!(nanos("0000-01-01T00:00:00+23:59"), 0);
        assert_eq!(nanos("9999-12-31T23:59:59.999999999-23:59"), u64::MAX);
    }

    #[test]
    fn in_utc_keeps_the_offset_if_the_utc_year_is_out_of_range() {
        for text in ["9999-12-31T23:59:59-05:00", "0000-01-01T00:00:00+00:01"] {
            assert_eq!(Timestamp::parse(text).unwrap().in_utc().to_string(), text);
        }
    }

    #[test]
    fn stored_negative_year_is_read_as_year_zero() {
        let read: Timestamp = serde_json::from_str(r#""-000001-06-01T00:00:00Z""#).unwrap();
        assert_eq!(read.to_string(), "0000-01-01T00:00:00Z");
    }
}
