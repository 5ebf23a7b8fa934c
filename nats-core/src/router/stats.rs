use alloc::collections::BTreeMap;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use core::{mem, ptr};

use super::{Peer, Router};
use crate::output::Outbox;
use crate::types::Traffic;
use crate::types::{CloseReason, ConnectionId, Time, TrafficCounter};

/// [`Traffic`] that many threads add to, each once per read.
#[derive(Debug, Default)]
pub(crate) struct SharedTraffic {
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

    pub(crate) fn get(&self) -> Traffic {
        Traffic { messages: self.messages.load(Relaxed), bytes: self.bytes.load(Relaxed) }
    }
}

/// An account's counters, aligned so that they share no cache line with data that publishers only
/// read.
#[derive(Debug, Default)]
#[repr(align(64))]
pub(crate) struct MessageCounters {
    pub(crate) received: SharedTraffic,
    pub(crate) sent: SharedTraffic,
    /// The number of removed subscriptions of clients and links.
    pub(crate) unsubscribed: u64,
    pub(crate) slow_consumers: u64,
}

impl MessageCounters {
    pub(super) fn add(&mut self, other: &Self) {
        self.received.add(other.received.get());
        self.sent.add(other.sent.get());
        self.unsubscribed += other.unsubscribed;
        self.slow_consumers += other.slow_consumers;
    }
}

/// The counters that belong to no account.
#[derive(Debug, Default)]
pub(super) struct Totals {
    /// The traffic on routes and gateways.
    links: MessageCounters,
    pub(super) connections: u64,
    /// The number of `connections` that were links.
    pub(super) link_connections: u64,
    pub(super) route_closes: LinkCloseCounts,
    pub(super) gateway_closes: LinkCloseCounts,
    pub(super) leaf_closes: LinkCloseCounts,
    /// The number of closed connections, by the name of the close reason.
    pub(super) closes: BTreeMap<&'static str, u64>,
}

/// The number of links of one kind that were closed as slow consumers, or as stale.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct LinkCloseCounts {
    pub(crate) slow: u64,
    pub(crate) stale: u64,
}

impl LinkCloseCounts {
    pub(super) fn count(&mut self, reason: CloseReason) {
        self.stale += u64::from(reason == CloseReason::StaleConnection);
    }
}

/// A snapshot of a server's counters.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// When the server started.
    pub started: Time,
    /// The number of open client connections.
    pub connections: usize,
    /// The number of client connections accepted since startup.
    pub total_connections: u64,
    /// The number of client subscriptions.
    pub subscriptions: usize,
    /// The messages that clients have published.
    pub received: Traffic,
    /// The messages queued for clients.
    pub sent: Traffic,
    /// The number of connections that were closed as slow consumers, or given another deadline.
    pub slow_consumers: u64,
    /// The number of connections closed for not answering PINGs.
    pub stale_connections: u64,
}

impl Router {
    /// The server's counters.
    pub fn stats(&self) -> Stats {
        let stale = self.totals.closes.get(CloseReason::StaleConnection.name());
        let mut stats = Stats {
            started: self.date(self.started).into(),
            connections: self.client_count(),
            total_connections: self.totals.connections - self.totals.link_connections,
            subscriptions: 0,
            received: Traffic::default(),
            sent: Traffic::default(),
            slow_consumers: 0,
            stale_connections: stale.copied().unwrap_or(0),
        };
        for account in self.accounts.iter_with_freed() {
            stats.subscriptions += account.subscriptions;
            stats.received += account.counters.received.get();
            stats.sent += account.counters.sent.get();
            stats.slow_consumers += account.counters.slow_consumers;
        }
        stats
    }

    /// The number of subscriptions of clients, routes and leaves.
    pub(crate) fn all_subscriptions(&self) -> usize {
        self.accounts.iter_with_freed().map(|account| account.all_subscriptions()).sum()
    }

    /// The total received and sent traffic, including all links.
    pub(crate) fn traffic_with_links(&self, stats: &Stats) -> (Traffic, Traffic) {
        let (mut received, mut sent) = (stats.received, stats.sent);
        for counters in
            self.accounts.iter_with_freed().map(|it| &*it.leaf_counters).chain([&self.totals.links])
        {
            received += counters.received.get();
            sent += counters.sent.get();
        }
        (received, sent)
    }

    pub(crate) fn route_closes(&self) -> LinkCloseCounts {
        self.totals.route_closes
    }

    pub(crate) fn gateway_closes(&self) -> LinkCloseCounts {
        self.totals.gateway_closes
    }

    /// Closed leaf connections also count in [`Stats`], since they are listed with the closed
    /// clients.
    pub(crate) fn leaf_closes(&self) -> LinkCloseCounts {
        self.totals.leaf_closes
    }

    /// The number of closed connections for each reason that has occurred.
    pub(crate) fn close_counts(&self) -> impl Iterator<Item = (&'static str, u64)> {
        self.totals.closes.iter().map(|(&reason, &count)| (reason, count))
    }

    /// Adds the messages that `from` published in one read to the shared counters.
    pub(crate) fn count_received(&self, from: ConnectionId, traffic: Traffic) {
        let peer = self.peer(from);
        peer.received.add(traffic);
        if let Some(counters) = self.counters_of(peer) {
            counters.received.add(traffic);
        }
    }

    /// Adds the messages in `out` to the shared counters. Consecutive batches for one account
    /// update its counters only once.
    pub(crate) fn count_sent(&self, out: &mut Outbox, now: Time) {
        let (mut counters, mut run) = (&self.totals.links, Traffic::default());
        for batch in out.batches_mut() {
            let traffic = mem::take(&mut batch.traffic);
            if traffic.messages > 0 {
                let peer = self.peer(batch.to);
                peer.sent.add(traffic);
                peer.touch(now);
                let Some(next) = self.counters_of(peer) else { continue };
                let before = mem::replace(&mut counters, next);
                if !ptr::eq(before, counters) {
                    before.sent.add(mem::take(&mut run));
                }
                run += traffic;
            }
        }
        counters.sent.add(run);
    }

    fn counters_of(&self, peer: &Peer) -> Option<&MessageCounters> {
        Some(match peer.kind.rules().traffic? {
            TrafficCounter::Account => &self.accounts[peer.account].counters,
            TrafficCounter::AccountLeaves => &self.accounts[peer.account].leaf_counters,
            TrafficCounter::Server => &self.totals.links,
        })
    }
}
