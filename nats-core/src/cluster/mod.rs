//! Links to other servers: dialling, the handshakes, and cluster membership.
//!
//! A link is a `Connection` to another server. The connection parses input, runs the timers and
//! delivers messages. A [`LinkProtocol`] has the logic that differs between the kinds, and
//! keeps its state in [`ClusterState`]. Once the protocol has opened the link, the router forwards
//! messages and interest without the protocol.
//!
//! The files, by job:
//!
//! - All kinds of link: `link` (the `LinkProtocol` trait), `dial` (targets and retries),
//!   `readiness` (whether the links are open), `membership` (whether two JetStreams are one).
//! - Routes, in `route`: `handshake`, `info` (JSON), `discovery` (gossip), `name` (of the cluster),
//!   `urls` (advertised to clients), `membership` (in a JetStream cluster).
//! - Gateways, in `gateway`: `handshake`, `info` (JSON), `discovery` (the clusters to dial),
//!   `gossip` (what other servers are told), `permissions`.
//! - Leaves, in `leaf`: `accepting` and `dialling` (the two sides of the handshake), `opening`
//!   (account binding and loop detection), `wire` (JSON).

mod dial;
pub(crate) mod gateway;
mod leaf;
mod link;
mod membership;
mod readiness;
pub(crate) mod route;

use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::net::{IpAddr, SocketAddr};

pub use self::dial::Dial;
pub(crate) use self::dial::{DialId, DialState, DialTarget, Dials, RetryPolicy};
pub(crate) use self::link::{LinkContext, LinkError, LinkProtocol, LinkTimeouts, protocol_of};
pub use self::readiness::ReadinessCheck;
use crate::config::{Options, advertise};
use crate::output::{Outbox, Signals};
use crate::router::Router;
use crate::types::{ConnectionId, Time};

/// The driver's work after one step of the cluster.
#[derive(Debug)]
#[non_exhaustive]
pub struct ClusterActions {
    /// The connections to make. For each, call `Connection::register_link` or
    /// `ServerState::handle_dial_failure`.
    pub dials: Vec<Dial>,
    /// When the next step is due, unless the cluster's internal client is signalled first.
    pub due: Option<Time>,
}

/// The routes, the gateways, the leaf connections and the schedule for dialling other servers.
#[derive(Debug)]
pub(crate) struct ClusterState {
    pub(crate) dials: Dials,
    pub(crate) mesh: route::Mesh,
    pub(crate) gateways: gateway::Gateways,
    leaves: leaf::Leaves,
    /// The IP addresses of this machine, which a listener that is bound to all of them advertises.
    local_addresses: Vec<IpAddr>,
    /// Whether the next step must signal every connection that INFO has changed.
    info_changed: bool,
    /// The internal client that is signalled when a step is due.
    internal_client: Option<ConnectionId>,
}

impl ClusterState {
    pub(crate) fn new(options: &Options, mut rng: fastrand::Rng) -> Self {
        Self {
            mesh: route::Mesh::new(options, &mut rng),
            gateways: gateway::Gateways::default(),
            leaves: leaf::Leaves::default(),
            dials: Dials::new(rng),
            local_addresses: Vec::new(),
            info_changed: false,
            internal_client: None,
        }
    }

    /// Schedules the dials to the configured routes, gateways and leaf remotes.
    pub(crate) fn start(
        &mut self,
        internal_client: ConnectionId,
        local_addresses: Vec<IpAddr>,
        router: &Router,
        out: &mut Outbox,
        now: Time,
    ) {
        (self.internal_client, self.local_addresses) = (Some(internal_client), local_addresses);
        self.configure(router, out, now);
    }

    /// Sends the gossip and INFO updates that are due, and returns the dials that are due.
    pub(crate) fn step(
        &mut self,
        router: &mut Router,
        out: &mut Outbox,
        now: Time,
    ) -> ClusterActions {
        self.update_routes_answered(router);
        self.update_gateways(router, out, now);
        let next_gossip =
            [self.gossip_if_due(out, now), self.gossip_clusters_if_due(router, out, now)];
        if core::mem::take(&mut self.info_changed) {
            router.signal_connections(Signals::INFO_CHANGED, out);
        }
        ClusterActions {
            dials: self.dials.take_due(now),
            due: self.dials.next_due().into_iter().chain(next_gossip.into_iter().flatten()).min(),
        }
    }

    /// Applies the options to routes, gateways and leaf remotes, at the start and after a reload.
    pub(crate) fn configure(&mut self, router: &Router, out: &mut Outbox, now: Time) {
        self.configure_routes(router, out, now);
        self.configure_gateways(&router.options().gateway, now);
        self.configure_hubs(&router.options().leafnodes, out, now);
        self.request_step(out);
    }

    /// Signals the driver to take a step, since a dial may have become due.
    pub(crate) fn request_step(&self, out: &mut Outbox) {
        self.internal_client.into_iter().for_each(|id| out.signal(id, Signals::LINKS_CHANGED));
    }

    /// Makes the next step send every connection a new INFO. Changes until then share that INFO.
    fn request_info_update(&mut self, out: &mut Outbox) {
        self.info_changed = true;
        self.request_step(out);
    }

    /// The `host:port` addresses of a listener: one per local IP address if `host` is a wildcard
    /// address.
    pub(crate) fn addresses_of(&self, host: &str, port: u16) -> Vec<String> {
        let bare = host.trim_matches(['[', ']']);
        match bare.parse::<IpAddr>() {
            Ok(ip) if ip.is_unspecified() => {
                let local = self.local_addresses.iter();
                let reachable = local.filter(|local| local.is_ipv4() || ip.is_ipv6());
                reachable.map(|&local| SocketAddr::new(local, port).to_string()).collect()
            }
            _ => alloc::vec![advertise::join(bare, port)],
        }
    }
}
