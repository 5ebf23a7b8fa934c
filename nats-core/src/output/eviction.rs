//! The choice of the connections to close when `max_pending_total` is exceeded.

use alloc::vec::Vec;
use core::time::Duration;

use super::PendingTotal;

/// Added to each queue's delay, so that queues that have only just blocked are ranked by size.
const BASE_DELAY: Duration = Duration::from_millis(1);

/// How far one backed-up queue is behind, from [`Outbound::backlog`](super::Outbound::backlog).
#[derive(Debug, Clone, Copy)]
pub struct Backlog {
    pub(super) bytes: usize,
    /// About how long the oldest unwritten byte has waited for the socket.
    pub(super) delay: Duration,
    pub(super) is_link: bool,
    /// Whether the connection is already closed as a slow consumer.
    pub(super) is_slow_consumer: bool,
}

impl Backlog {
    /// The queue with the highest rank is evicted first. By size alone, a healthy subscriber in a
    /// burst would outrank each of many stalled ones. By delay alone, connections that hold next to
    /// nothing would be closed for no gain.
    fn rank(&self) -> (bool, u128) {
        (self.is_slow_consumer, self.bytes as u128 * (self.delay + BASE_DELAY).as_micros())
    }
}

impl PendingTotal {
    /// If the limit is exceeded, calls `evict` for the queues that are furthest behind, until an
    /// eighth of the limit is free. That margin spreads the cost of listing the `backlogs` over
    /// many pushes.
    ///
    /// A link carries the messages of many clients, so clients go first, unless links hold more
    /// than half of the total. `evict` must return the result of
    /// [`Outbound::evict`](super::Outbound::evict). Only one call may run at a time.
    pub fn enforce<Queue>(
        &self,
        backlogs: impl IntoIterator<Item = (Queue, Backlog)>,
        mut evict: impl FnMut(Queue) -> usize,
    ) {
        if !self.is_exceeded() {
            return;
        }
        let (mut links, mut clients): (Vec<_>, Vec<_>) =
            backlogs.into_iter().partition(|(_, backlog)| backlog.is_link);
        links.sort_by_key(|(_, backlog)| backlog.rank());
        clients.sort_by_key(|(_, backlog)| backlog.rank());
        let mut link_bytes: usize = links.iter().map(|(_, backlog)| backlog.bytes).sum();
        let target = self.limit() - self.limit() / 8;
        let mut freed_soon = 0;
        loop {
            let total = self.bytes().saturating_sub(freed_soon);
            if total <= target {
                return;
            }
            let is_link_next = match (links.last(), clients.last()) {
                (Some((_, link)), Some((_, client))) => {
                    link.rank() > client.rank() && (link.is_slow_consumer || link_bytes > total / 2)
                }
                (link, _) => link.is_some(),
            };
            let next = if is_link_next { links.pop() } else { clients.pop() };
            let Some((queue, backlog)) = next else { return };
            if is_link_next {
                link_bytes -= backlog.bytes;
            }
            freed_soon += evict(queue);
        }
    }
}
