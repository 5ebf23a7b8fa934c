//! The two clocks: a monotonic [`Time`] for deadlines, and the system's [`Date`], which can be set.

use core::fmt;
use core::ops::{Add, Sub};
use core::time::Duration;

/// A monotonic time, counted from the Unix epoch. The times passed to successive calls must never
/// decrease: add the elapsed time of a monotonic clock to the date at startup.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(u64);

impl Time {
    /// The start of 1970, which can also serve as the start of a virtual clock.
    pub const UNIX_EPOCH: Self = Self(0);

    /// The time `nanos` nanoseconds after the epoch.
    pub const fn from_unix_nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    /// Nanoseconds since the epoch.
    pub const fn unix_nanos(self) -> u64 {
        self.0
    }
}

/// RFC 3339 in UTC, with no zeros at the end of the fraction, as Go writes it.
impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        jiff::Timestamp::from_nanosecond(self.0.into()).map_err(|_| fmt::Error)?.fmt(f)
    }
}

impl serde::Serialize for Time {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// Saturates, so that a huge timeout means never.
impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        let nanos = u64::try_from(span.as_nanos()).unwrap_or(u64::MAX);
        Self(self.0.saturating_add(nanos))
    }
}

/// Saturates at zero: two threads may read the clock in one order and report in the other.
impl Sub for Time {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// A reading of the system's clock, for timestamps that are stored, shown, or sent to other
/// machines.
///
/// Unlike a [`Time`], the date jumps when the clock is set, so deadlines are not dates.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize)]
pub(crate) struct Date(Time);

impl Date {
    pub(crate) const UNIX_EPOCH: Self = Self(Time::UNIX_EPOCH);

    pub(crate) const fn from_unix_nanos(nanos: u64) -> Self {
        Self(Time(nanos))
    }

    pub(crate) const fn unix_nanos(self) -> u64 {
        self.0.0
    }
}

/// The public API has one type for both clocks.
impl From<Date> for Time {
    fn from(date: Date) -> Self {
        date.0
    }
}

impl fmt::Display for Date {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Add<Duration> for Date {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0 + span)
    }
}

/// Saturates at the epoch.
impl Sub<Duration> for Date {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        Self::UNIX_EPOCH + (self - (Self::UNIX_EPOCH + span))
    }
}

/// Saturates at zero.
impl Sub for Date {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        self.0 - earlier.0
    }
}

/// Converts between [`Time`] and [`Date`]. The two are equal until the system's clock is set.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct WallClock {
    /// The date minus the time, in nanoseconds.
    offset: i64,
}

impl WallClock {
    /// The clock that shows `date` at `now`.
    pub(crate) fn from_date(date: Date, now: Time) -> Self {
        let offset = i128::from(date.unix_nanos()) - i128::from(now.0);
        Self { offset: offset.clamp((-i64::MAX).into(), i64::MAX.into()) as i64 }
    }

    /// The date that the clock shows at `time`.
    #[inline]
    pub(crate) fn date(self, time: Time) -> Date {
        Date::from_unix_nanos(time.0.saturating_add_signed(self.offset))
    }

    /// When the clock shows `date`, unless it is set before then.
    #[inline]
    pub(crate) fn time(self, date: Date) -> Time {
        Time(date.unix_nanos().saturating_add_signed(-self.offset))
    }
}
