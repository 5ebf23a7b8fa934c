use core::ops::AddAssign;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::Router;
use crate::{CloseReason, Time};

/// A count of messages and of their bytes, headers included.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Traffic {
    /// How many messages.
    pub messages: u64,
    /// Their sizes, added up.
    pub bytes: u64,
}

impl Traffic {
    #[inline(always)]
    pub(crate) fn add_message(&mut self, size: usize) {
        *self += Self { messages: 1, bytes: size as u64 };
    }
}

impl AddAssign for Traffic {
    #[inline(always)]
    fn add_assign(&mut self, more: Self) {
        self.messages += more.messages;
        self.bytes += more.bytes;
    }
}

/// [`Traffic`] that many threads add to, each once per read.
#[derive(Debug, Default)]
pub(super) struct SharedTraffic {
    messages: AtomicU64,
    bytes: AtomicU64,
}

impl SharedTraffic {
    pub(super) fn add(&self, traffic: Traffic) {
        if traffic.messages > 0 {
            self.messages.fetch_add(traffic.messages, Relaxed);
            self.bytes.fetch_add(traffic.bytes, Relaxed);
        }
    }

    pub(super) fn get(&self) -> Traffic {
        Traffic { messages: self.messages.load(Relaxed), bytes: self.bytes.load(Relaxed) }
    }
}

/// The server's counters, on a cache line away from what publishers only read.
#[derive(Debug, Default)]
#[repr(align(64))]
pub(super) struct Totals {
    pub(super) received: SharedTraffic,
    pub(super) sent: SharedTraffic,
    pub(super) connections: u64,
    slow_consumers: u64,
    stale_connections: u64,
}

impl Totals {
    pub(super) fn count_close(&mut self, reason: CloseReason) {
        self.slow_consumers += u64::from(reason.is_slow_consumer());
        self.stale_connections += u64::from(reason == CloseReason::StaleConnection);
    }
}

/// A server's counters at one moment.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// When the server started.
    pub started: Time,
    /// Connections that are open.
    pub connections: usize,
    /// Connections ever accepted.
    pub total_connections: u64,
    /// Subscriptions that exist.
    pub subscriptions: usize,
    /// What clients have published.
    pub received: Traffic,
    /// What was queued for subscribers.
    pub sent: Traffic,
    /// Connections cut off for reading too slowly.
    pub slow_consumers: u64,
    /// Connections closed for not answering PINGs.
    pub stale_connections: u64,
}

impl Router {
    /// The server's counters.
    pub fn stats(&self) -> Stats {
        Stats {
            started: self.started,
            connections: self.client_count(),
            total_connections: self.totals.connections,
            subscriptions: self.accounts.iter().map(|account| account.subscriptions).sum(),
            received: self.totals.received.get(),
            sent: self.totals.sent.get(),
            slow_consumers: self.totals.slow_consumers,
            stale_connections: self.totals.stale_connections,
        }
    }
}
