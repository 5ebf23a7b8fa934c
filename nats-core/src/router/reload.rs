//! The router's part of a configuration reload.

use alloc::collections::BTreeSet;
use alloc::format;
use alloc::sync::Arc;
use alloc::vec::Vec;

use super::{Peer, Router};
use crate::config::reload::Reload;
use crate::output::Outbox;
use crate::transport::{PinList, TransportKind};
use crate::types::{AccountId, CloseReason, Date, Kind, Level, LinkKind, Time};

impl Router {
    /// Applies the valid options of `plan` to accounts, and closes connections whose certificate is
    /// no longer pinned. Returns the accounts that were changed or removed.
    pub(crate) fn reload(
        &mut self,
        plan: Reload,
        out: &mut Outbox,
        now: Time,
    ) -> BTreeSet<AccountId> {
        let before = core::mem::replace(&mut self.options, Arc::new(plan.options));
        self.apply_jetstream_change(&before.jetstream, out);
        out.discard(before);
        self.config_loaded = now;
        for change in plan.changes {
            out.log(Level::Info, format!("Reloaded: {change}"));
        }
        self.closed
            .drain(..self.closed.len().saturating_sub(self.options.monitoring.max_closed_clients));
        if !plan.changes_only_accounts {
            self.close_unpinned(out);
        }
        self.change_accounts(plan.accounts, out)
    }

    /// When the current options were loaded: at startup, or by the last reload.
    pub(crate) fn config_loaded(&self) -> Date {
        self.date(self.config_loaded)
    }

    /// Closes the TLS connections whose key is not in the `pinned_certs` that apply to them.
    fn close_unpinned(&self, out: &mut Outbox) {
        let options = &self.options;
        let is_unpinned = |peer: &&Peer| {
            let Some(session) = peer.tls() else { return false };
            let tls = match session.pinned_by {
                // A leaf remote whose configuration has changed is dialled again anyway, and an
                // outbound gateway link checks itself.
                PinList::Remote => None,
                PinList::Leafnodes => options.leafnodes.tls.as_ref(),
                PinList::Listener if peer.transport_kind() == TransportKind::WebSocket => {
                    options.websocket.as_ref().and_then(|websocket| websocket.tls.as_ref())
                }
                PinList::Listener => match peer.kind {
                    Kind::Client => options.tls.as_ref(),
                    Kind::Link(LinkKind::Route) => options.cluster.tls.as_ref(),
                    Kind::Link(LinkKind::Leaf) => options.leafnodes.tls.as_ref(),
                    Kind::Link(LinkKind::Gateway) => options.gateway.tls.as_ref(),
                    Kind::Internal => None,
                },
            };
            tls.is_some_and(|tls| !session.satisfies_pins(&tls.pinned_certs))
        };
        let unpinned: Vec<_> = self.clients().chain(self.links()).filter(is_unpinned).collect();
        unpinned.iter().for_each(|peer| out.close(peer.id, CloseReason::TlsHandshakeFailure));
        if let count @ 1.. = unpinned.len() {
            out.log(Level::Info, format!("Disconnect {count} clients due to pinned certs reload"));
        }
    }

    /// Closes the newest clients, until the rest are within `max_connections`.
    pub(crate) fn close_excess_clients(&self, out: &mut Outbox) {
        if self.client_count() <= self.options.max_connections {
            return;
        }
        let mut clients: Vec<_> = self.clients().map(|peer| peer.id).collect();
        clients.sort_unstable();
        let excess = &clients[self.options.max_connections..];
        excess.iter().for_each(|&id| out.close(id, CloseReason::MaxConnectionsExceeded));
        let count = excess.len();
        out.log(Level::Info, format!("Closed {count} connections to fall within max_connections"));
    }
}
