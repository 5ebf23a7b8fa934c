//! Holding deliveries back: for a rate limit, and to replay messages as they first came.

use core::time::Duration;

use crate::jetstream::api::{ConsumerConfig, ReplayPolicy};
use crate::store::Stored;
use crate::types::{Date, Time};

/// How many bytes a consumer with a rate limit may send at once.
const BURST: u64 = 1 << 20;

#[derive(Debug)]
pub(super) struct Pace {
    /// The last message that is replayed at its original pace.
    replay_through: u64,
    /// When the previous message was stored, and when it was due to be sent.
    previous: Option<(Date, Time)>,
    /// When the bytes sent so far are paid for, at the rate limit.
    paid_at: Time,
}

impl Pace {
    pub(super) fn new(config: &ConsumerConfig, last_seq: u64) -> Self {
        let replay_through =
            if config.replay_policy == ReplayPolicy::Original { last_seq } else { 0 };
        Self { replay_through, previous: None, paid_at: Time::UNIX_EPOCH }
    }

    /// The time that `message` must wait for, if it must.
    #[inline]
    pub(super) fn hold(
        &self,
        message: &Stored<'_>,
        bits_per_second: u64,
        now: Time,
    ) -> Option<Time> {
        let replay = self.previous.filter(|_| message.seq <= self.replay_through);
        let replay = replay.map(|(stored, sent)| sent + (message.time - stored));
        let rate = (bits_per_second > 0).then(|| {
            let debt = self.paid_at - now + cost(size(message).min(BURST), bits_per_second);
            now + debt.saturating_sub(cost(BURST, bits_per_second))
        });
        replay.max(rate).filter(|&time| time > now)
    }

    #[inline]
    pub(super) fn note_sent(&mut self, message: &Stored<'_>, bits_per_second: u64, now: Time) {
        if message.seq <= self.replay_through {
            self.previous = Some((message.time, now));
        }
        if bits_per_second > 0 {
            self.paid_at = self.paid_at.max(now) + cost(size(message), bits_per_second);
        }
    }
}

fn size(message: &Stored<'_>) -> u64 {
    (message.subject.len() + message.headers.len() + message.payload.len()) as u64
}

fn cost(bytes: u64, bits_per_second: u64) -> Duration {
    Duration::from_nanos(bytes.saturating_mul(8_000_000_000) / bits_per_second)
}
