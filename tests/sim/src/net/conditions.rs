use std::time::Duration;

use fastrand::Rng;

/// The latency, buffer size and fault rates of a connection. Probabilities range from 0 to 1.
#[derive(Debug, Clone, Copy)]
pub struct Conditions {
    /// The maximum delay of a write that does not stall.
    pub latency: Duration,
    /// How many bytes one direction buffers before its writer blocks.
    pub capacity: usize,
    /// The probability of a short read or write.
    pub short_io_probability: f32,
    /// The probability that a write stalls, which also delays all later writes.
    pub stall_probability: f32,
    /// The maximum delay of a stalled write.
    pub max_stall: Duration,
}

impl Conditions {
    /// No delay and no fault, for a scenario that measures time.
    pub const IDEAL: Self = Self {
        latency: Duration::ZERO,
        capacity: 64 << 10,
        short_io_probability: 0.0,
        stall_probability: 0.0,
        max_stall: Duration::ZERO,
    };

    /// Each fault is off in some runs and frequent in others, since one fault can mask another.
    pub(super) fn random(rng: &mut Rng) -> Self {
        Self {
            latency: Duration::from_micros([0, 20, 5_000][rng.usize(..3)]),
            capacity: 1 << rng.u32(7..18),
            short_io_probability: [0.0, 0.1, 0.9][rng.usize(..3)],
            stall_probability: [0.0, 0.02][rng.usize(..2)],
            max_stall: Duration::from_millis(200),
        }
    }

    /// A random delay for one write.
    pub(super) fn delay(&self, rng: &mut Rng) -> Duration {
        let longest =
            if rng.f32() < self.stall_probability { self.max_stall } else { self.latency };
        longest.mul_f32(rng.f32())
    }

    /// How many of `possible` bytes one read or write moves.
    pub(super) fn transfer_len(&self, possible: usize, rng: &mut Rng) -> usize {
        if possible == 0 || rng.f32() >= self.short_io_probability {
            return possible;
        }
        // Half of the short transfers end within 16 bytes, and so usually inside the next frame.
        let max = if rng.bool() { possible } else { possible.min(16) };
        rng.usize(1..=max)
    }
}
