//! Routes: the full mesh of a cluster, with one connection between each two members.

mod discovery;
mod handshake;
mod info;
mod name;
mod urls;

use alloc::collections::BTreeMap;

pub(super) use self::handshake::RouteProtocol;
pub(crate) use self::info::{RouteInfo, SubjectRules};
use self::name::ClusterName;
use self::urls::Urls;
pub(super) use self::urls::add_new;
use super::DialId;
use crate::config::{Cluster, ServerUrl};
use crate::types::{ConnectionId, Time};

/// The cluster as this server sees it.
#[derive(Debug)]
pub(crate) struct Mesh {
    name: Option<ClusterName>,
    /// Those that are still in their handshake too.
    routes: BTreeMap<ConnectionId, Route>,
    /// What clients are told. They are told nothing until a first member has joined.
    urls: Option<Urls>,
    /// When the next member is reminded of all others, and which one was last.
    next_reminder: Option<Time>,
    last_reminded: Option<ConnectionId>,
}

#[derive(Debug, Default)]
pub(crate) struct Route {
    /// If this side dialled: for which target, and where.
    pub(crate) dial: Option<(DialId, ServerUrl)>,
    /// What its CONNECT said, until its login is judged.
    claimed_name: Option<ClusterName>,
    /// The last INFO that it was sent.
    told: Option<RouteInfo>,
    /// The last that it has sent, if it is the one route to that server.
    member: Option<RouteInfo>,
}

impl Mesh {
    pub(super) fn new(cluster: &Cluster, rng: &mut fastrand::Rng) -> Self {
        Self {
            name: ClusterName::at_start(cluster, rng),
            routes: BTreeMap::new(),
            urls: None,
            next_reminder: None,
            last_reminded: None,
        }
    }

    /// The other servers, each with its route.
    pub(crate) fn members(&self) -> impl Iterator<Item = (ConnectionId, &RouteInfo)> {
        self.routes.iter().filter_map(|(&id, route)| Some((id, route.member.as_ref()?)))
    }

    /// Whether `id` is the route to a Go server.
    pub(crate) fn leads_to_go(&self, id: ConnectionId) -> bool {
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

    fn route_to(&self, server: &str) -> Option<ConnectionId> {
        self.members().find(|(_, member)| member.id() == server).map(|(id, _)| id)
    }
}
