//! Lame duck mode: closes clients one by one, so that they do not all reconnect elsewhere at once.

use alloc::vec::Vec;
use core::time::Duration;

use super::Router;
use crate::output::Outbox;
use crate::types::{CloseReason, ConnectionId, Level, Time};

/// The longest gap between two closes, so that a few clients do not take the whole duration.
const MAX_CLOSE_INTERVAL: Duration = Duration::from_secs(1);

/// How often to check whether all clients have disconnected by themselves.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// The schedule by which a server in lame duck mode closes its clients.
///
/// After `ServerState::enter_lame_duck`, stop listening for clients. Then call
/// [`handle_timeout`](Self::handle_timeout) at each [`poll_timeout`](Self::poll_timeout), and shut
/// down once that returns `None`.
#[derive(Debug)]
pub struct LameDuck {
    clients: Vec<ConnectionId>,
    in_grace_period: bool,
    next_close: Time,
    close_interval: Duration,
    last_poll: Time,
}

impl LameDuck {
    /// Makes `router` refuse new clients, and set `ldm` in INFO.
    pub(crate) fn begin(router: &mut Router, out: &mut Outbox, now: Time) -> Self {
        router.lame_duck = true;

        out.log(Level::Info, "Entering lame duck mode, stop accepting new clients".into());

        let clients: Vec<_> = router.clients().map(|peer| peer.id).collect();
        let grace = router.options.lame_duck_grace_period;
        let window = router.options.lame_duck_duration.saturating_sub(grace);
        let close_interval = (window / clients.len().max(1) as u32).min(MAX_CLOSE_INTERVAL);
        Self {
            clients,
            in_grace_period: true,
            next_close: now + grace,
            close_interval,
            last_poll: now,
        }
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due, unless no client is left.
    pub fn poll_timeout(&self) -> Option<Time> {
        (!self.clients.is_empty()).then(|| self.next_close.min(self.last_poll + POLL_INTERVAL))
    }

    /// Closes the clients that are due.
    pub fn handle_timeout(&mut self, router: &Router, out: &mut Outbox, now: Time) {
        self.last_poll = now;
        while let Some(&id) = self.clients.last() {
            if router.peer_if_open(id).is_some() {
                if now < self.next_close {
                    return;
                }
                if core::mem::take(&mut self.in_grace_period) {
                    out.log(Level::Info, "Closing existing clients".into());
                }
                out.close(id, CloseReason::ServerShutdown);
                self.next_close = self.next_close + self.close_interval;
            }
            self.clients.pop();
        }
    }
}
