//! Links to other servers: whom to dial, what to say first, and who belongs to the cluster.
//!
//! A link is a `Connection` to another server.
//! The connection parses, keeps time and relays. What differs between the kinds is a `Protocol`,
//! whose state is in [`ClusterState`]. Once the protocol has opened the link, the router forwards
//! messages and interest without it.

mod dial;
mod leaf;
mod link;
pub(crate) mod route;

use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::net::{IpAddr, SocketAddr};

pub use self::dial::Dial;
pub(crate) use self::dial::{DialId, Dials, Schedule, State, Target};

pub(crate) use self::link::{Call, Dismissal, Protocol, Terms, Verdict, protocol_of};
use crate::config::{Options, advertise};
use crate::output::{Outbox, Signals};
use crate::router::Router;
use crate::types::{ConnectionId, Time};

/// The driver's work after one step of the cluster.
#[derive(Debug)]
#[non_exhaustive]
pub struct ClusterActions {
    /// Connections to make. Each must end in `Connection::link` or `ServerState::handle_dial_failure`.
    pub dials: Vec<Dial>,
    /// When the next step is due, unless the cluster's internal client is signalled first.
    pub due: Option<Time>,
}

/// The routes, the leaf connections and the schedule for dialling other servers.
#[derive(Debug)]
pub(crate) struct ClusterState {
    pub(crate) dials: Dials,
    pub(crate) mesh: route::Mesh,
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
            mesh: route::Mesh::new(&options.cluster, &mut rng),
            leaves: leaf::Leaves::default(),
            dials: Dials::new(rng),
            local_addresses: Vec::new(),
            info_changed: false,
            internal_client: None,
        }
    }

    /// Schedules the dials that the options ask for.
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

    /// Sends the gossip and INFO updates that are due, and returns the dials that are.
    pub(crate) fn step(&mut self, router: &Router, out: &mut Outbox, now: Time) -> ClusterActions {
        let next_gossip = self.gossip_if_due(out, now);
        if core::mem::take(&mut self.info_changed) {
            router.signal_connections(Signals::INFO_CHANGED, out);
        }
        ClusterActions {
            dials: self.dials.take_due(now),
            due: self.dials.next_due().into_iter().chain(next_gossip).min(),
        }
    }

    /// Applies the options to routes and leaf remotes, at the start and after a reload.
    pub(crate) fn configure(&mut self, router: &Router, out: &mut Outbox, now: Time) {
        self.configure_routes(router, out, now);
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

    /// The `host:port` of a listener, as many as this machine has addresses if it is bound to all.
    pub(crate) fn addresses_of(&self, host: &str, port: u16) -> Vec<String> {
        let bare = host.trim_matches(['[', ']']);
        match bare.parse::<IpAddr>() {
            Ok(ip) if ip.is_unspecified() => {
                let local = self.local_addresses.iter();
                let reached = local.filter(|local| local.is_ipv4() || ip.is_ipv6());
                reached.map(|&local| SocketAddr::new(local, port).to_string()).collect()
            }
            _ => alloc::vec![advertise::join(bare, port)],
        }
    }
}
