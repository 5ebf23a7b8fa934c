//! Links to other servers: whom to dial, what to say first, and who belongs to the cluster.
//!
//! A link is a [`Connection`](crate::parts::Connection) of another [`LinkKind`] than a client's.
//! The connection parses, keeps time and relays. What differs between the kinds is a `Protocol`,
//! whose state is in the router. Once that calls `Router::open_link`, messages and interest flow
//! without it.

mod dial;
mod leaf;
mod link;
pub(crate) mod route;

use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::net::{IpAddr, SocketAddr};

pub use self::dial::Dial;
pub(crate) use self::dial::{DialId, Dials, Schedule, State, Target};
pub use self::link::LinkKind;
pub(crate) use self::link::{Call, Dismissal, Protocol, Terms, Verdict};
use crate::config::{Options, advertise};
use crate::internal;
use crate::output::Outbox;
use crate::router::Router;
use crate::types::{ConnectionId, Time};

/// What the driver is to do for the links. [`Router::step_linking`] yields it.
#[derive(Debug)]
#[non_exhaustive]
pub struct LinkingStep {
    /// Each must end in [`Connection::link`](crate::parts::Connection::link) or
    /// [`Router::handle_dial_failure`].
    pub dials: Vec<Dial>,
    /// Whether each connection is due an [`announce`](crate::parts::Connection::announce).
    pub info_changed: bool,
    /// When the next step is due, unless the service gets a notice first.
    pub due: Option<Time>,
}

/// The part of the router that looks after links.
#[derive(Debug)]
pub(crate) struct Linking {
    pub(crate) dials: Dials,
    pub(crate) mesh: route::Mesh,
    leaves: leaf::Leaves,
    /// Those of this machine, for a listener that is bound to all of them.
    local_addresses: Vec<IpAddr>,
    info_changed: bool,
    /// Whose notices wake the driver for a step.
    service: Option<ConnectionId>,
}

impl Linking {
    pub(crate) fn new(options: &Options, mut rng: fastrand::Rng) -> Self {
        Self {
            mesh: route::Mesh::new(&options.cluster, &mut rng),
            leaves: leaf::Leaves::default(),
            dials: Dials::new(rng),
            local_addresses: Vec::new(),
            info_changed: false,
            service: None,
        }
    }

    /// Has the driver take a step, as a target may have become due.
    pub(crate) fn wake(&self, out: &mut Outbox) {
        self.service.into_iter().for_each(|id| internal::wake(id, out));
    }

    /// Has every connection told what INFO now says.
    pub(crate) fn announce(&mut self, out: &mut Outbox) {
        self.info_changed = true;
        self.wake(out);
    }
}

impl Router {
    /// Starts to dial the servers that the options name. Whenever the [`InternalClient`](crate::parts::InternalClient)
    /// with the id `service` has notices, call [`step_linking`](Self::step_linking).
    pub fn start_linking(
        &mut self,
        service: ConnectionId,
        local_addresses: Vec<IpAddr>,
        out: &mut Outbox,
        now: Time,
    ) {
        (self.linking.service, self.linking.local_addresses) = (Some(service), local_addresses);
        self.configure_links(out, now);
    }

    /// Does what is due, and tells what the driver must do. An early call does no harm.
    pub fn step_linking(&mut self, out: &mut Outbox, now: Time) -> LinkingStep {
        let next_gossip = self.gossip_if_due(out, now);
        let Linking { dials, info_changed, .. } = &mut self.linking;
        LinkingStep {
            dials: dials.take_due(now),
            info_changed: core::mem::take(info_changed),
            due: dials.next_due().into_iter().chain(next_gossip).min(),
        }
    }

    /// Follows the options, at start and after a reload.
    pub(crate) fn configure_links(&mut self, out: &mut Outbox, now: Time) {
        self.configure_routes(out, now);
        self.configure_hubs(out, now);
        self.linking.wake(out);
    }

    /// The `host:port` of a listener, as many as this machine has addresses if it is bound to all.
    pub(crate) fn addresses_of(&self, host: &str, port: u16) -> Vec<String> {
        let bare = host.trim_matches(['[', ']']);
        match bare.parse::<IpAddr>() {
            Ok(ip) if ip.is_unspecified() => {
                let local = self.linking.local_addresses.iter();
                let reached = local.filter(|local| local.is_ipv4() || ip.is_ipv6());
                reached.map(|&local| SocketAddr::new(local, port).to_string()).collect()
            }
            _ => alloc::vec![advertise::join(bare, port)],
        }
    }
}
