use core::fmt;
use core::time::Duration;

use serde::{Deserialize, Serialize};

/// A duration in nanoseconds, as Go encodes it in JSON. Clients may send a negative value.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Nanos(pub(crate) i64);

impl Nanos {
    /// The duration, where a negative one counts as zero.
    pub(crate) fn duration(self) -> Duration {
        Duration::from_nanos(self.0.max(0) as u64)
    }
}

#[cfg(feature = "jetstream")]
impl Nanos {
    pub(crate) const ZERO: Self = Self(0);
    pub(crate) const SECOND: Self = Self::millis(1000);

    pub(crate) const fn millis(millis: i64) -> Self {
        Self(millis * 1_000_000)
    }

    /// The duration, if it is greater than zero.
    pub(crate) fn positive(self) -> Option<Duration> {
        (self.0 > 0).then(|| self.duration())
    }

    /// Whether the duration is not zero, and less than `min`.
    pub(crate) fn is_under(self, min: Self) -> bool {
        self != Self::ZERO && self < min
    }
}

impl From<Duration> for Nanos {
    fn from(duration: Duration) -> Self {
        Self(duration.as_nanos().try_into().unwrap_or(i64::MAX))
    }
}

/// Formats the duration as Go does: `250ms`, `1.5s`, `1h0m0s`.
impl fmt::Display for Nanos {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let duration = self.duration();
        let minutes = duration.as_secs() / 60;
        match minutes {
            0 if duration.is_zero() => return f.write_str("0s"),
            0 => return write!(f, "{duration:?}"),
            1..60 => write!(f, "{minutes}m")?,
            _ => write!(f, "{}h{}m", minutes / 60, minutes % 60)?,
        }
        write!(f, "{}s", (duration - Duration::from_secs(minutes * 60)).as_secs_f64())
    }
}
