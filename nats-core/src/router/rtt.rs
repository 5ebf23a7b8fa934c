//! Measures a connection's round-trip time.

use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use core::time::Duration;

use super::Peer;
use crate::output::Outbox;
use crate::protocol::ServerOp;
use crate::types::Time;

/// Some clients fail if a PING arrives before their first PONG. After this delay, a PING is sent
/// even if the client has sent none.
const FIRST_PING_DELAY: Duration = Duration::from_secs(2);

const UNKNOWN: u64 = u64::MAX;
const NEVER_SENT: u64 = u64::MAX;
const ANSWERED: u64 = u64::MAX - 1;

/// The round-trip time: first from INFO to CONNECT, later from the last PING to its PONG.
#[derive(Debug)]
pub(super) struct RoundTrip {
    /// In nanoseconds, or [`UNKNOWN`].
    latest: AtomicU64,
    /// When the outstanding PING was sent, or [`NEVER_SENT`] or [`ANSWERED`].
    ping_sent: AtomicU64,
    /// The numbers of PINGs sent and PONGs received, which wrap around.
    pings: AtomicU32,
    pongs: AtomicU32,
}

impl RoundTrip {
    pub(super) fn new() -> Self {
        Self {
            latest: AtomicU64::new(UNKNOWN),
            ping_sent: AtomicU64::new(NEVER_SENT),
            pings: AtomicU32::new(0),
            pongs: AtomicU32::new(0),
        }
    }
}

impl Peer {
    pub(crate) fn rtt(&self) -> Option<Duration> {
        let nanos = self.round_trip.latest.load(Relaxed);
        (nanos != UNKNOWN).then(|| Duration::from_nanos(nanos))
    }

    pub(crate) fn set_rtt(&self, rtt: Duration) {
        self.round_trip.latest.store(rtt.as_nanos() as u64, Relaxed);
    }

    /// Sends a PING, and records the time.
    pub(crate) fn ping(&self, out: &mut Outbox, now: Time) {
        self.round_trip.ping_sent.store(now.unix_nanos(), Relaxed);
        self.round_trip.pings.fetch_add(1, Relaxed);
        out.send(self.id, ServerOp::Ping);
    }

    /// The number of the latest PING, for [`has_answered`](Self::has_answered).
    pub(crate) fn last_ping(&self) -> u32 {
        self.round_trip.pings.load(Relaxed)
    }

    /// Whether the PING with this number has been answered.
    pub(crate) fn has_answered(&self, ping: u32) -> bool {
        self.round_trip.pongs.load(Relaxed).wrapping_sub(ping).cast_signed() >= 0
    }

    /// Sends a client its first PING, once its handshake allows that.
    pub(crate) fn ping_if_unmeasured(&self, out: &mut Outbox, now: Time) {
        let is_ready = self.first_pong_sent.load(Relaxed) || now - self.started > FIRST_PING_DELAY;
        let has_connected = self.admitted && self.identity.is_some();
        if has_connected && is_ready && self.round_trip.ping_sent.load(Relaxed) == NEVER_SENT {
            self.ping(out, now);
        }
    }

    pub(crate) fn handle_pong(&self, now: Time) {
        // A PONG that answers no PING must not count for a later one.
        if !self.has_answered(self.last_ping()) {
            self.round_trip.pongs.fetch_add(1, Relaxed);
        }
        let sent = self.round_trip.ping_sent.load(Relaxed);
        if sent < ANSWERED {
            self.round_trip.ping_sent.store(ANSWERED, Relaxed);
            self.set_rtt(now - Time::from_unix_nanos(sent));
        }
    }
}
