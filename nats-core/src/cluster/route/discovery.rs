//! Chooses the routes to dial: the configured ones, and those discovered by gossip.
//!
//! A new member is announced to all other members, which dial it. An announcement or a dial can be
//! lost, so the full member list is also sent periodically, to one member at a time.

use alloc::vec;
use alloc::vec::Vec;
use core::time::Duration;

use super::RouteInfo;
use super::membership::must_reconnect;
use crate::cluster::{ClusterState, DialId, DialState, DialTarget, LinkContext, RetryPolicy};
use crate::config::{Cluster, ServerUrl};
use crate::output::Outbox;
use crate::protocol::ServerOp;
use crate::router::Router;
use crate::types::{CloseReason, ConnectionId, Level, LinkKind, Time};

const GOSSIP_INTERVAL: Duration = Duration::from_secs(5);

/// Far above the size of any cluster, but low enough that gossip cannot exhaust memory.
const MAX_TARGETS: usize = 1024;

/// The extra retries after a failed handshake, as opposed to a failed connect. The server is
/// reachable: the route may have been a duplicate of one that also failed, or the cluster name may
/// have changed.
const EXTRA_HANDSHAKE_RETRIES: u32 = 3;

fn retry_policy(cluster: &Cluster, is_configured: bool) -> RetryPolicy {
    let retries = (!is_configured).then_some(cluster.connect_retries);
    RetryPolicy::between_clustered_servers(cluster.connect_backoff, retries)
}

impl DialTarget {
    fn is_route(&self) -> bool {
        match self.kind {
            LinkKind::Route => true,
            LinkKind::Leaf | LinkKind::Gateway => false,
        }
    }

    /// Whether this target is a route from the configuration.
    pub(crate) fn is_configured(&self) -> bool {
        self.is_route() && self.retry_policy.retries.is_none()
    }

    pub(crate) fn is_route_to(&self, server_id: &str) -> bool {
        self.is_route() && self.server_id.as_deref() == Some(server_id)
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
            target.retry_policy = retry_policy(cluster, target.is_configured());
        }
        for url in &cluster.routes {
            if !dials.targets.values().any(|it| it.is_configured() && it.urls[0] == *url) {
                dials.add(LinkKind::Route, vec![url.clone()], retry_policy(cluster, true), now);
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
            mesh.next_gossip = None;
            return None;
        };
        if mesh.next_gossip.take_if(|due| *due <= now).is_some() {
            let next =
                ids.into_iter().find(|&id| Some(id) > mesh.last_gossip_route).unwrap_or(first);
            mesh.last_gossip_route = Some(next);
            for (_, member) in mesh.members().filter(|&(id, _)| id != next) {
                out.send(next, ServerOp::Info(&member.as_gossip()));
            }
        }
        Some(*mesh.next_gossip.get_or_insert(now + GOSSIP_INTERVAL))
    }

    /// Updates [`Router::have_routes_answered`].
    pub(in crate::cluster) fn update_routes_answered(&mut self, router: &Router) {
        let mut have_answered = true;
        for target in self.dials.targets.values_mut().filter(|target| target.is_route()) {
            let id = target.server_id.as_deref();
            match self.mesh.members().find(|(_, member)| Some(member.id()) == id) {
                // A new member must not found a cluster before it has met those that may have one.
                Some((link, member)) => target.has_answered = !must_reconnect(router, link, member),
                None => target.has_answered |= id == Some(router.id()),
            }
            have_answered &= target.has_answered || !target.is_configured() && target.was_dialled();
        }
        router.set_routes_answered(have_answered);
    }

    fn target_of(&mut self, route: ConnectionId) -> Option<&mut DialTarget> {
        let (dial, _) = self.mesh.route(route).dial.as_ref()?;
        self.dials.targets.get_mut(dial)
    }
}

/// Records the id of the server that a dialled route has reached, which may be this server.
pub(super) fn record_server_id(cx: &mut LinkContext<'_>, server_id: &str) {
    let own_address = cx.peer().address.filter(|_| server_id == cx.router.id());
    if let Some(target) = cx.cluster.target_of(cx.id) {
        target.server_id = Some(server_id.into());
        target.own_addresses.extend(own_address);
    }
}

/// Stops dialling a new member, and announces it to the other members.
pub(super) fn handle_member_joined(cx: &mut LinkContext<'_>, member: &RouteInfo) {
    // If this server learned of the member by gossip, the other members received that gossip too.
    let must_announce = cx.cluster.target_of(cx.id).is_none_or(|target| target.is_configured());
    let cluster = &mut *cx.cluster;
    for target in cluster.dials.targets.values_mut() {
        if target.is_route_to(member.id()) && target.state != DialState::Active {
            target.state = DialState::Idle;
        }
    }
    let gossip = member.as_gossip();
    for (other, _) in cluster.mesh.members().filter(|&(other, _)| must_announce && other != cx.id) {
        cx.out.send(other, ServerOp::Info(&gossip));
    }
    cluster.request_step(cx.out);
}

/// Dials the server in a gossip INFO, unless there is a route to it or a dial in progress.
pub(super) fn handle_gossip(cx: &mut LinkContext<'_>, gossip: &RouteInfo) {
    let is_known = gossip.id() == cx.router.id() || cx.cluster.mesh.route_to(gossip.id()).is_some();
    if is_known {
        return;
    }
    let Some(url) = gossip.ip.parse().ok().filter(|url: &ServerUrl| url.port != 0) else {
        return cx.log(Level::Error, format_args!("Error parsing URL from INFO"));
    };
    let retry_policy = retry_policy(&cx.router.options().cluster, false);
    let dials = &mut cx.cluster.dials;
    let has_room = dials.targets.values().filter(|target| target.is_route()).count() < MAX_TARGETS;
    let is_match = |target: &&mut DialTarget| {
        let has_same_address = target.is_route() && target.urls[0].address() == url.address();
        // An idle target belongs to another server, even if it has the same address.
        (has_same_address || target.is_route_to(gossip.id())) && target.state != DialState::Idle
    };
    match dials.targets.values_mut().find(is_match) {
        Some(DialTarget { state: DialState::Due(due), .. }) => *due = cx.now.min(*due),
        None if has_room => {
            let (_, target) = dials.add(LinkKind::Route, vec![url], retry_policy, cx.now);
            target.server_id = Some(gossip.id().into());
            cx.router.set_routes_answered(false);
        }
        _ => return,
    }
    cx.cluster.request_step(cx.out);
}

/// Reactivates the idle dial targets of a member whose route has closed.
pub(super) fn handle_member_left(cx: &mut LinkContext<'_>, member: &RouteInfo) {
    let dials = &mut cx.cluster.dials;
    let idle = dials.targets.iter().filter(|(_, target)| target.state == DialState::Idle);
    let ids: Vec<_> =
        idle.filter(|(_, it)| it.is_route_to(member.id())).map(|(&id, _)| id).collect();
    ids.into_iter().for_each(|id| dials.reset_backoff(id, Duration::ZERO, cx.now));
}

/// Schedules the next dial of a target whose route has closed, unless no dial is needed.
pub(super) fn schedule_redial(cx: &mut LinkContext<'_>, dial: DialId, was_confirmed: bool) {
    let Some(target) = cx.cluster.dials.targets.get(&dial) else { return };
    // Only an IP address is certain to stay this server's. A host name may later resolve to others.
    let is_self = target.is_route_to(cx.router.id()) && target.urls[0].ip().is_some();
    let cluster = &mut *cx.cluster;
    let target = cluster.dials.targets.get_mut(&dial).expect("the target was found above");
    if is_self || target.server_id.as_ref().is_some_and(|id| cluster.mesh.route_to(id).is_some()) {
        target.state = DialState::Idle;
    } else if was_confirmed {
        cluster.dials.reset_backoff(dial, Duration::ZERO, cx.now);
    } else {
        cluster.dials.back_off(dial, EXTRA_HANDSHAKE_RETRIES, cx.now);
    }
}
