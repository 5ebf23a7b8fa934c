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
