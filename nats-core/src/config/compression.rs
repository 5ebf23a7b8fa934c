//! The setting for S2 compression on leaf connections.

use alloc::vec::Vec;
use core::time::Duration;

use super::validate::{CheckResult, require};

/// How a server compresses its output on a leaf connection. The connection is compressed unless one
/// end is `Off`, or both are `Accept`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Compression {
    /// Never compresses, and lets the other end not compress either.
    Off,
    /// Compresses as the other end does.
    Accept,
    /// Picks a level by the round-trip time. The list has the longest round-trip times for no
    /// compression, `Fast`, `Better` and `Best`. Zero skips a level, and an empty list means 10, 50
    /// and 100 ms.
    Auto(Vec<Duration>),
    /// `s2_fast`
    Fast,
    /// `s2_better`
    Better,
    /// `s2_best`
    Best,
}

impl Default for Compression {
    fn default() -> Self {
        Self::Auto(Vec::new())
    }
}

impl Compression {
    /// The name of the mode in INFO.
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Off => "off",
            Self::Accept => "accept",
            Self::Auto(_) => "s2_auto",
            Self::Fast => "s2_fast",
            Self::Better => "s2_better",
            Self::Best => "s2_best",
        }
    }

    pub(super) fn check(&self) -> CheckResult {
        let Self::Auto(thresholds) = self else { return Ok(()) };
        let is_set = |time: &Duration| !time.is_zero();
        let count = thresholds.iter().rposition(is_set).map_or(0, |last| last + 1);
        require(count > 0 || thresholds.is_empty(), "s2_auto needs an RTT threshold above zero")?;
        require(count <= 4, "s2_auto takes no more than 4 RTT thresholds")?;
        require(
            thresholds.iter().copied().filter(is_set).is_sorted(),
            "the RTT thresholds should be in ascending order",
        )
    }
}
