//! Chooses the routes to dial: the configured ones, and those discovered by gossip.
//!
//! A new member is announced to all other members, which dial it. An announcement or a dial can be
//! lost, so the full member list is also sent periodically, to one member at a time.

use alloc::vec;
use alloc::vec::Vec;
use core::time::Duration;

use super::RouteInfo;
use crate::cluster::{Call, ClusterState, DialId, Schedule, State, Target};
use crate::config::{Cluster, ServerUrl};
use crate::output::Outbox;
use crate::protocol::ServerOp;
use crate::router::Router;
use crate::types::{CloseReason, ConnectionId, Level, LinkKind, Time};

const REMINDER_INTERVAL: Duration = Duration::from_secs(5);

/// Far above the size of any cluster, but low enough that gossip cannot exhaust memory.
const MAX_TARGETS: usize = 1024;

/// The extra retries after a failed handshake, as opposed to a failed connect. The server is
/// reachable: the route may have been a duplicate of one that also failed, or the cluster name may
/// have changed.
const SPARE_HANDSHAKES: u32 = 3;

fn schedule(cluster: &Cluster, is_configured: bool) -> Schedule {
    Schedule {
        timeout: Duration::from_secs(1),
        first_pause: Duration::from_millis(100),
        longest_pause: Duration::from_secs(if cluster.connect_backoff { 30 } else { 1 }),
        retries: (!is_configured).then_some(cluster.connect_retries),
    }
}

impl Target {
    fn is_route(&self) -> bool {
        match self.kind {
            LinkKind::Route => true,
            LinkKind::Leaf => false,
        }
    }

    /// Whether this target is a route from the configuration.
    pub(crate) fn is_configured(&self) -> bool {
        self.is_route() && self.schedule.retries.is_none()
    }

    pub(crate) fn leads_to(&self, server: &str) -> bool {
        self.is_route() && self.server.as_deref() == Some(server)
    }
}

impl ClusterState {
    /// Updates the dial targets to match the configured routes, and closes the routes that were
    /// removed.
    pub(in crate::cluster) fn configure_routes(
        &mut self,
        router: &Router,
        out: &mut Outbox,
        now: Time,
    ) {
        let cluster = &router.options().cluster;
        let (dials, mesh) = (&mut self.dials, &self.mesh);
        dials.targets.retain(|_, it| !it.is_configured() || cluster.routes.contains(&it.urls[0]));
        for (&id, route) in &mesh.routes {
            if route.dial.as_ref().is_some_and(|(dial, _)| !dials.targets.contains_key(dial)) {
                out.close(id, CloseReason::RouteRemoved);
            }
        }
        for target in dials.targets.values_mut().filter(|target| target.is_route()) {
            target.schedule = schedule(cluster, target.is_configured());
        }
        for url in &cluster.routes {
            if !dials.targets.values().any(|it| it.is_configured() && it.urls[0] == *url) {
                dials.add(LinkKind::Route, vec![url.clone()], schedule(cluster, true), now);
            }
        }
        self.announce_urls(router, out);
    }

    /// If periodic gossip is due, sends the next member the INFO of all other members. Returns when
    /// gossip is next due.
    pub(in crate::cluster) fn gossip_if_due(
        &mut self,
        out: &mut Outbox,
        now: Time,
    ) -> Option<Time> {
        let mesh = &mut self.mesh;
        let ids: Vec<_> = mesh.members().map(|(id, _)| id).collect();
        let [first, _, ..] = ids[..] else {
            mesh.next_reminder = None;
            return None;
        };
        if mesh.next_reminder.take_if(|due| *due <= now).is_some() {
            let next = ids.into_iter().find(|&id| Some(id) > mesh.last_reminded).unwrap_or(first);
            mesh.last_reminded = Some(next);
            for (_, member) in mesh.members().filter(|&(id, _)| id != next) {
                out.send(next, ServerOp::Info(&member.as_gossip()));
            }
        }
        Some(*mesh.next_reminder.get_or_insert(now + REMINDER_INTERVAL))
    }

    fn target_of(&mut self, route: ConnectionId) -> Option<&mut Target> {
        let (dial, _) = self.mesh.route(route).dial.as_ref()?;
        self.dials.targets.get_mut(dial)
    }
}

/// Records the id of the server that a dialled route has reached, which may be this server.
pub(super) fn identify(call: &mut Call<'_>, server: &str) {
    let own_address = call.peer().address.filter(|_| server == call.router.id());
    if let Some(target) = call.cluster.target_of(call.id) {
        target.server = Some(server.into());
        target.own_addresses.extend(own_address);
    }
}

/// Stops dialling a new member, and announces it to the other members.
pub(super) fn welcome(call: &mut Call<'_>, member: &RouteInfo) {
    // If this server learned of the member by gossip, the other members received that gossip too.
    let is_news = call.cluster.target_of(call.id).is_none_or(|target| target.is_configured());
    let cluster = &mut *call.cluster;
    for target in cluster.dials.targets.values_mut() {
        if target.leads_to(member.id()) && target.state != State::Busy {
            target.state = State::Resting;
        }
    }
    let gossip = member.as_gossip();
    for (other, _) in cluster.mesh.members().filter(|&(other, _)| is_news && other != call.id) {
        call.out.send(other, ServerOp::Info(&gossip));
    }
    cluster.request_step(call.out);
}

/// Dials the server in a gossip INFO, unless there is a route to it or a dial in progress.
pub(super) fn follow_gossip(call: &mut Call<'_>, told: &RouteInfo) {
    let is_known = told.id() == call.router.id() || call.cluster.mesh.route_to(told.id()).is_some();
    if is_known {
        return;
    }
    let Some(url) = told.ip.parse().ok().filter(|url: &ServerUrl| url.port != 0) else {
        return call.log(Level::Error, format_args!("Error parsing URL from INFO"));
    };
    let schedule = schedule(&call.router.options().cluster, false);
    let dials = &mut call.cluster.dials;
    let has_room = dials.targets.len() < MAX_TARGETS;
    let is_it = |target: &&mut Target| {
        let is_there = target.is_route() && target.urls[0].address() == url.address();
        // An idle target belongs to another server, even if it has the same address.
        (is_there || target.leads_to(told.id())) && target.state != State::Resting
    };
    match dials.targets.values_mut().find(is_it) {
        Some(Target { state: State::Due(due), .. }) => *due = call.now.min(*due),
        None if has_room => {
            let (_, target) = dials.add(LinkKind::Route, vec![url], schedule, call.now);
            target.server = Some(told.id().into());
        }
        _ => return,
    }
    call.cluster.request_step(call.out);
}

/// Reactivates the idle dial targets of a member whose route has closed.
pub(super) fn miss(call: &mut Call<'_>, member: &RouteInfo) {
    let dials = &mut call.cluster.dials;
    let resting = dials.targets.iter().filter(|(_, target)| target.state == State::Resting);
    let ids: Vec<_> =
        resting.filter(|(_, it)| it.leads_to(member.id())).map(|(&id, _)| id).collect();
    ids.into_iter().for_each(|id| dials.start_over(id, Duration::ZERO, call.now));
}

/// Schedules the next dial of a target whose route has closed, unless no dial is needed.
pub(super) fn dial_again(call: &mut Call<'_>, dial: DialId, has_worked: bool) {
    let Some(target) = call.cluster.dials.targets.get(&dial) else { return };
    // Only an IP address is certain to stay this server's. A host name may later resolve to others.
    let is_own = target.leads_to(call.router.id()) && target.urls[0].ip().is_some();
    let cluster = &mut *call.cluster;
    let target = cluster.dials.targets.get_mut(&dial).expect("it was just found");
    if is_own || target.server.as_ref().is_some_and(|id| cluster.mesh.route_to(id).is_some()) {
        target.state = State::Resting;
    } else if has_worked {
        cluster.dials.start_over(dial, Duration::ZERO, call.now);
    } else {
        cluster.dials.back_off(dial, SPARE_HANDSHAKES, call.now);
    }
}
