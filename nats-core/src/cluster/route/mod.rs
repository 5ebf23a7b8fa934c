//! Routes: the full mesh of a cluster, with one connection between each pair of members.

mod discovery;
mod handshake;
mod info;
mod membership;
mod name;
mod urls;

use alloc::collections::BTreeMap;

pub(super) use self::handshake::RouteProtocol;
pub(crate) use self::info::{RouteInfo, SubjectRules};
use self::name::ClusterName;
use self::urls::Urls;
pub(super) use self::urls::add_new;
use super::DialId;
use crate::config::{Options, ServerUrl};
use crate::types::{ConnectionId, Time};

/// This server's routes, and the cluster's name and URLs.
#[derive(Debug)]
pub(crate) struct Mesh {
    name: Option<ClusterName>,
    /// All routes, including those still in their handshake.
    routes: BTreeMap<ConnectionId, Route>,
    /// The URLs to advertise to clients and leaves. `None` until the first member joins.
    urls: Option<Urls>,
    /// When the next periodic gossip is due.
    next_gossip: Option<Time>,
    /// The route that was sent the last periodic gossip.
    last_gossip_route: Option<ConnectionId>,
}

#[derive(Debug, Default)]
pub(crate) struct Route {
    /// The dial target and URL, if this server dialled the route.
    pub(crate) dial: Option<(DialId, ServerUrl)>,
    /// The cluster name from the route's CONNECT, kept until the route is authenticated.
    claimed_name: Option<ClusterName>,
    /// The last INFO that was sent on the route.
    last_sent_info: Option<RouteInfo>,
    /// The remote server's latest INFO, if this is the active route to that server.
    member: Option<RouteInfo>,
}

impl Mesh {
    pub(super) fn new(options: &Options, rng: &mut fastrand::Rng) -> Self {
        Self {
            name: ClusterName::at_start(options, rng),
            routes: BTreeMap::new(),
            urls: None,
            next_gossip: None,
            last_gossip_route: None,
        }
    }

    /// The route and INFO of each other member of the cluster.
    pub(crate) fn members(&self) -> impl Iterator<Item = (ConnectionId, &RouteInfo)> {
        self.routes.iter().filter_map(|(&id, route)| Some((id, route.member.as_ref()?)))
    }

    /// Whether `id` is the route to a Go server.
    pub(crate) fn is_route_to_go_server(&self, id: ConnectionId) -> bool {
        self.routes
            .get(&id)
            .and_then(|route| route.member.as_ref())
            .is_some_and(|it| !it.is_natsd())
    }

    pub(crate) fn route(&self, id: ConnectionId) -> &Route {
        &self.routes[&id]
    }

    fn route_mut(&mut self, id: ConnectionId) -> &mut Route {
        self.routes.get_mut(&id).expect("a route is listed from its creation to its close")
    }

    pub(super) fn route_to(&self, server: &str) -> Option<ConnectionId> {
        self.members().find(|(_, member)| member.id() == server).map(|(id, _)| id)
    }
}
