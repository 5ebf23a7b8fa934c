use core::fmt;
use core::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Date;
use crate::protocol::Nanos;

/// A date in RFC 3339. The default is Go's zero time, which stands for "never".
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Timestamp(jiff::Timestamp);

impl Timestamp {
    const NEVER: Self = Self(jiff::Timestamp::constant(-62_135_596_800, 0));

    /// The nearest date that the server's clock can show.
    pub(crate) fn date(self) -> Date {
        Date::from_unix_nanos(self.0.as_nanosecond().clamp(0, u64::MAX.into()) as u64)
    }
}

impl Default for Timestamp {
    fn default() -> Self {
        Self::NEVER
    }
}

impl From<jiff::Timestamp> for Timestamp {
    fn from(date: jiff::Timestamp) -> Self {
        Self(date)
    }
}

impl From<Date> for Timestamp {
    fn from(time: Date) -> Self {
        let date = jiff::Timestamp::from_nanosecond(time.unix_nanos().into());
        Self(date.expect("64 bits of nanoseconds end before the year 9999"))
    }
}

impl From<Option<Date>> for Timestamp {
    fn from(time: Option<Date>) -> Self {
        time.map_or(Self::NEVER, Self::from)
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Nanos {
    pub(crate) const ZERO: Self = Self(0);
    pub(crate) const SECOND: Self = Self::millis(1000);

    pub(crate) const fn millis(millis: i64) -> Self {
        Self(millis * 1_000_000)
    }

    /// The duration, if it is set.
    pub(crate) fn positive(self) -> Option<Duration> {
        (self.0 > 0).then(|| self.duration())
    }

    /// Whether it is set, but to less than `least`.
    pub(crate) fn is_under(self, least: Self) -> bool {
        self != Self::ZERO && self < least
    }
}
