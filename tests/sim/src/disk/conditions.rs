use std::time::Duration;

use fastrand::Rng;

use super::Access;

/// The speed and failure rates of a disk. Probabilities range from 0 to 1.
#[derive(Debug, Clone, Copy)]
pub struct DiskConditions {
    /// The maximum time of a call that only changes the page cache.
    pub write_latency: Duration,
    /// The maximum time of a read or a sync that does not stall.
    pub latency: Duration,
    /// The probability that a read or a sync stalls. Other calls go on meanwhile.
    pub stall_probability: f32,
    /// The maximum time of a stalled call.
    pub max_stall: Duration,
    /// The probability that a read fails.
    pub read_failure_probability: f32,
    /// The probability that a change to a file or the folder fails. A part may have been written.
    pub write_failure_probability: f32,
    /// The probability that a sync fails. What it has not saved may stay readable, and be lost.
    pub sync_failure_probability: f32,
}

impl DiskConditions {
    /// No delay and no fault.
    pub const IDEAL: Self = Self {
        write_latency: Duration::ZERO,
        latency: Duration::ZERO,
        stall_probability: 0.0,
        max_stall: Duration::ZERO,
        read_failure_probability: 0.0,
        write_failure_probability: 0.0,
        sync_failure_probability: 0.0,
    };

    /// A disk that works, at a random speed.
    pub fn healthy(rng: &mut Rng) -> Self {
        Self {
            write_latency: Duration::from_micros([0, 20, 200][rng.usize(..3)]),
            latency: Duration::from_micros([100, 2_000, 20_000][rng.usize(..3)]),
            ..Self::IDEAL
        }
    }

    /// A random time for one call, and whether the call stalls.
    pub(super) fn delay(&self, access: Access, rng: &mut Rng) -> (Duration, bool) {
        let (longest, stalls) = match access {
            Access::Write => (self.write_latency, false),
            Access::Read | Access::Sync if rng.f32() < self.stall_probability => {
                (self.max_stall, true)
            }
            Access::Read | Access::Sync => (self.latency, false),
        };
        (longest.mul_f32(rng.f32()), stalls)
    }

    pub(super) fn fails(&self, access: Access, rng: &mut Rng) -> bool {
        rng.f32()
            < match access {
                Access::Read => self.read_failure_probability,
                Access::Write => self.write_failure_probability,
                Access::Sync => self.sync_failure_probability,
            }
    }
}
