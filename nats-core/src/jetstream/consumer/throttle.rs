//! Delays deliveries, for `rate_limit_bps` and for the replay policy `original`.

use core::time::Duration;

use crate::jetstream::api::{ConsumerConfig, ReplayPolicy};
use crate::store::StoredMessage;
use crate::types::{Date, Time};

/// The burst size in bytes of a consumer with a rate limit.
const BURST: u64 = 1 << 20;

#[derive(Debug)]
pub(super) struct DeliveryThrottle {
    /// The last sequence that is replayed with its original timing.
    replay_through: u64,
    /// When the previous message was stored, and when it was sent.
    previous: Option<(Date, Time)>,
    /// When the bytes sent so far would have finished sending, at the rate limit.
    busy_until: Time,
}

impl DeliveryThrottle {
    pub(super) fn new(config: &ConsumerConfig, last_seq: u64) -> Self {
        let replay_through =
            if config.replay_policy == ReplayPolicy::Original { last_seq } else { 0 };
        Self { replay_through, previous: None, busy_until: Time::UNIX_EPOCH }
    }

    /// The time until which `message` must be delayed, or `None` if it may be sent now.
    #[inline]
    pub(super) fn delay_until(
        &self,
        message: &StoredMessage<'_>,
        bits_per_second: u64,
        now: Time,
    ) -> Option<Time> {
        let replay = self.previous.filter(|_| message.seq <= self.replay_through);
        let replay = replay.map(|(stored, sent)| sent + (message.time - stored));
        let rate = (bits_per_second > 0).then(|| {
            let backlog =
                self.busy_until - now + send_duration(size(message).min(BURST), bits_per_second);
            now + backlog.saturating_sub(send_duration(BURST, bits_per_second))
        });
        replay.max(rate).filter(|&time| time > now)
    }

    #[inline]
    pub(super) fn record_sent(
        &mut self,
        message: &StoredMessage<'_>,
        bits_per_second: u64,
        now: Time,
    ) {
        if message.seq <= self.replay_through {
            self.previous = Some((message.time, now));
        }
        if bits_per_second > 0 {
            self.busy_until =
                self.busy_until.max(now) + send_duration(size(message), bits_per_second);
        }
    }
}

fn size(message: &StoredMessage<'_>) -> u64 {
    (message.subject.len() + message.headers.len() + message.payload.len()) as u64
}

fn send_duration(bytes: u64, bits_per_second: u64) -> Duration {
    Duration::from_nanos(bytes.saturating_mul(8_000_000_000) / bits_per_second)
}
