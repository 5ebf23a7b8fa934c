//! Finds out whether a server's links are open, and have exchanged their interest.
//!
//! A PING follows all the interest that was sent on its link before, and the PONG follows all that
//! the remote server has sent. So one round trip shows that each side has the other's interest.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::{ClusterState, DialId, DialTarget};
use crate::output::Outbox;
use crate::router::{Peer, Router};
use crate::types::{ConnectionId, LinkKind, Time};

/// One wait for readiness. Pass it to `ServerState::check_readiness` after each step of the
/// cluster.
#[derive(Debug, Default)]
pub struct ReadinessCheck {
    pings: BTreeMap<ConnectionId, SentPing>,
}

#[derive(Debug)]
struct SentPing {
    number: u32,
    /// Whether a part of this server's interest had yet to be sent. A link's input waits for the
    /// last part, so a second PING can follow the PONG.
    was_early: bool,
}

impl ReadinessCheck {
    /// Sends `link` a PING if it needs one, and returns whether its interest has been exchanged.
    fn poll_link(&mut self, link: &Peer, router: &Router, out: &mut Outbox, now: Time) -> bool {
        match self.pings.get(&link.id) {
            Some(ping) if !link.has_answered(ping.number) => false,
            Some(ping) if !ping.was_early => true,
            Some(_) | None => {
                link.ping(out, now);
                let was_early = router.is_syncing_interest(link.id);
                self.pings.insert(link.id, SentPing { number: link.last_ping(), was_early });
                false
            }
        }
    }
}

impl ClusterState {
    /// Describes each link that is missing or has not answered. The server is ready if there is
    /// none.
    pub(crate) fn check_readiness(
        &self,
        check: &mut ReadinessCheck,
        router: &Router,
        out: &mut Outbox,
        now: Time,
    ) -> Vec<String> {
        let mut missing = Vec::new();
        for (&id, target) in &self.dials.targets {
            if !self.is_linked(id, target, router) {
                let (kind, address) = (target.description(), target.urls[0].address());
                missing.push(format!("the {kind} at {address} is not connected"));
            }
        }
        let routes = self.mesh.members().map(|(id, _)| (LinkKind::Route, router.peer(id)));
        let gateways =
            self.gateways.open_links().map(|(id, _)| (LinkKind::Gateway, router.peer(id)));
        let leaves = self.leaf_links(router).map(|it| (LinkKind::Leaf, it));
        for (kind, link) in routes.chain(gateways).chain(leaves) {
            if !check.poll_link(link, router, out, now) {
                let address = link.address.map(|it| format!(" at {it}")).unwrap_or_default();
                missing.push(format!("the {}{address} has not answered a PING", kind.name()));
            }
        }
        missing
    }

    fn is_linked(&self, id: DialId, target: &DialTarget, router: &Router) -> bool {
        match target.kind {
            LinkKind::Route => target.server_id.as_deref().is_some_and(|server| {
                server == router.id() || self.mesh.route_to(server).is_some()
            }),
            LinkKind::Gateway => {
                target.gateway.as_ref().is_some_and(|name| self.gateways.has_outbound_link(name))
            }
            LinkKind::Leaf => {
                self.hub_link(id).is_some_and(|link| router.peer(link).remote.is_some())
            }
        }
    }
}
