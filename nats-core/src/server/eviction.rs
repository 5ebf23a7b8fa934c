//! Applies `max_pending_total` to the clients of a [`Server`].

use alloc::vec::Vec;

use super::Server;
use crate::types::Time;

impl Server {
    /// Closes the clients that are furthest behind, if their queues together exceed the limit.
    pub(super) fn enforce_pending_total(&mut self, now: Time) {
        if !self.pending_total.is_exceeded() {
            return;
        }
        let backlogs = self.clients.iter();
        let backlogs: Vec<_> = backlogs
            .filter_map(|(&id, client)| Some((id, client.outbound.backlog(now)?)))
            .collect();
        let mut evicted = Vec::new();
        self.pending_total.enforce(backlogs, |id| {
            evicted.push(id);
            self.clients.get_mut(&id).map_or(0, |client| client.outbound.evict())
        });
        for id in evicted {
            self.ready.insert(id);
            self.remove_if_closed(id, now);
        }
        // Each close may have published a disconnect event.
        self.enqueue_output(now);
    }
}
