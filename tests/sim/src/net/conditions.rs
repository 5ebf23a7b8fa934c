use std::time::Duration;

use fastrand::Rng;

/// How a connection behaves. A chance is a number from 0 to 1.
#[derive(Debug, Clone, Copy)]
pub struct Conditions {
    /// The longest that bytes travel when nothing stalls.
    pub latency: Duration,
    /// How many bytes one direction holds before its writer must wait.
    pub capacity: usize,
    /// The chance that a read or write moves fewer bytes than it could.
    pub short: f32,
    /// The chance that a write, and all behind it, is held up.
    pub stall: f32,
    /// The longest that it is held up.
    pub longest_stall: Duration,
}

impl Conditions {
    /// No delay and no fault, for a scenario that measures time.
    pub const IDEAL: Self = Self {
        latency: Duration::ZERO,
        capacity: 64 << 10,
        short: 0.0,
        stall: 0.0,
        longest_stall: Duration::ZERO,
    };

    /// Each fault is off in some runs and heavy in others, since one can hide what another causes.
    pub(super) fn random(rng: &mut Rng) -> Self {
        Self {
            latency: Duration::from_micros([0, 20, 5_000][rng.usize(..3)]),
            capacity: 1 << rng.u32(7..18),
            short: [0.0, 0.1, 0.9][rng.usize(..3)],
            stall: [0.0, 0.02][rng.usize(..2)],
            longest_stall: Duration::from_millis(200),
        }
    }

    /// How long one write travels.
    pub(super) fn delay(&self, rng: &mut Rng) -> Duration {
        let longest = if rng.f32() < self.stall { self.longest_stall } else { self.latency };
        longest.mul_f32(rng.f32())
    }

    /// How many of `possible` bytes one read or write moves.
    pub(super) fn portion(&self, possible: usize, rng: &mut Rng) -> usize {
        if possible == 0 || rng.f32() >= self.short {
            return possible;
        }
        // Mostly a cut within the next frame, and sometimes one far off.
        let most = if rng.bool() { possible } else { possible.min(16) };
        rng.usize(1..=most)
    }
}
