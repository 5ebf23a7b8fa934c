//! The queues that are backed up, from which the core picks those to evict for `max_pending_total`.

use std::mem;
use std::sync::{Arc, Weak};

use nats_core::Time;
use nats_core::config::Options;
use nats_core::parts::PendingTotal;
use parking_lot::Mutex;

use crate::connection_handle::ConnectionHandle;

/// A server's [`PendingTotal`], and the queues that may count toward it.
pub(crate) struct Backlogs {
    pub(crate) total: Arc<PendingTotal>,
    /// Every backed-up queue, also of a connection that has left the router. A queue stays listed
    /// until an eviction finds that it has caught up, so one that often blocks takes this lock
    /// once.
    listed: Mutex<Vec<Weak<ConnectionHandle>>>,
    /// Held during an eviction. Other threads that exceed the limit wait here, and add no more.
    evicting: Mutex<()>,
}

impl Backlogs {
    pub(crate) fn new(options: &Options, memory_limit: Option<u64>) -> Self {
        let total = Arc::new(PendingTotal::new(options, memory_limit));
        Self { total, listed: Mutex::default(), evicting: Mutex::default() }
    }

    pub(crate) fn list(&self, handle: &Arc<ConnectionHandle>) {
        let mut listed = self.listed.lock();
        if listed.len() == listed.capacity() {
            listed.retain(|handle| handle.strong_count() > 0);
            // Room for as many again, so that this pass costs a constant time per listing.
            let open = listed.len();
            listed.reserve(open);
        }
        listed.push(Arc::downgrade(handle));
    }

    /// Evicts queues if the total exceeds its limit. Neither the state lock nor a queue's lock may
    /// be held.
    #[cold]
    pub(crate) fn enforce(&self, now: Time) {
        let _evicting = self.evicting.lock();
        if !self.total.is_exceeded() {
            return;
        }
        let listed = mem::take(&mut *self.listed.lock());
        let handles = listed.iter().filter_map(Weak::upgrade);
        let backlogs: Vec<_> = handles
            .filter_map(|handle| handle.backlog_or_unlist(now).map(|backlog| (handle, backlog)))
            .collect();
        self.listed.lock().extend(backlogs.iter().map(|(handle, _)| Arc::downgrade(handle)));
        self.total.enforce(backlogs, |handle| handle.evict());
    }
}
