//! Changing the settings of a running server.

use alloc::format;
use alloc::vec::Vec;

use super::{Peer, Router};
use crate::config::ConfigError;
use crate::config::reload::Reload;
use crate::output::Outbox;
use crate::transport::{PinList, TransportKind};
use crate::types::{CloseReason, Date, Level, Time};

impl Router {
    /// Puts new settings in force: all of them or, with an error, none.
    ///
    /// Afterwards, give each connection
    /// [`handle_reload`](crate::parts::Connection::handle_reload), and each queue
    /// [`set_limits`](crate::parts::Outbound::set_limits).
    pub fn reload(&mut self, plan: Reload, out: &mut Outbox, now: Time) -> Result<(), ConfigError> {
        plan.options.validate()?;
        let before = core::mem::replace(&mut self.options, plan.options);
        self.config_loaded = now;
        for change in plan.changes {
            out.log(Level::Info, format!("Reloaded: {change}"));
        }
        self.closed
            .drain(..self.closed.len().saturating_sub(self.options.monitoring.max_closed_clients));
        self.configure_accounts(&before.accounts, out);
        self.close_unpinned(out);
        self.reload_logins(out, now);
        self.configure_links(out, now);
        self.shed_excess_clients(out);
        Ok(())
    }

    /// When the settings in force were given: at start, or by the last reload.
    pub(crate) fn config_loaded(&self) -> Date {
        self.date(self.config_loaded)
    }

    /// Closes the TLS connections whose key their `pinned_certs` do not list.
    fn close_unpinned(&self, out: &mut Outbox) {
        let options = &self.options;
        let is_unpinned = |peer: &&Peer| {
            let Some(session) = peer.tls() else { return false };
            let tls = match session.pinned_by {
                // A remote that has changed is dialled anew.
                PinList::Remote => None,
                PinList::Leafnodes => options.leafnodes.tls.as_ref(),
                PinList::Listener if peer.transport_kind() == TransportKind::WebSocket => {
                    options.websocket.as_ref().and_then(|websocket| websocket.tls.as_ref())
                }
                PinList::Listener if peer.is_route() => options.cluster.tls.as_ref(),
                PinList::Listener if peer.is_leaf() => options.leafnodes.tls.as_ref(),
                PinList::Listener => options.tls.as_ref(),
            };
            tls.is_some_and(|tls| !session.satisfies_pins(&tls.pinned_certs))
        };
        let unpinned: Vec<_> = self.clients().chain(self.links()).filter(is_unpinned).collect();
        unpinned.iter().for_each(|peer| out.close(peer.id, CloseReason::TlsHandshakeFailure));
        if let count @ 1.. = unpinned.len() {
            out.log(Level::Info, format!("Disconnect {count} clients due to pinned certs reload"));
        }
    }

    /// Closes the newest clients, who would have been refused under the new limit.
    fn shed_excess_clients(&self, out: &mut Outbox) {
        let mut clients: Vec<_> = self.clients().map(|peer| peer.id).collect();
        clients.sort_unstable();
        let Some(excess @ [_, ..]) = clients.get(self.options.max_connections..) else {
            return;
        };
        excess.iter().for_each(|&id| out.close(id, CloseReason::MaxConnectionsExceeded));
        let count = excess.len();
        out.log(Level::Info, format!("Closed {count} connections to fall within max_connections"));
    }
}
