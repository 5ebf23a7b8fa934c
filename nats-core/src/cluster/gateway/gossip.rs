//! Tells other servers of this cluster's gateway listeners, and of the other clusters.
//!
//! A cluster that has accepted this server is announced to the other members and to all inbound
//! links, which dial it. They give up on a discovered cluster that is unreachable for a while, so
//! the connected clusters are also sent periodically, on one link at a time.

use alloc::string::String;
use core::time::Duration;

use super::info::{GOSSIP, MAX_URLS, parse_address};
use super::{GatewayInfo, discovery};
use crate::cluster::{ClusterState, LinkContext, LinkError};
use crate::config::{Gateway, advertise};
use crate::output::{Outbox, Signals};
use crate::protocol::ServerOp;
use crate::router::Router;
use crate::types::{ConnectionId, Level, Time};

const GOSSIP_INTERVAL: Duration = Duration::from_secs(5);

impl ClusterState {
    /// Rebuilds the list of this cluster's gateway listeners. If it has changed, each open link
    /// sends a new INFO.
    pub(in crate::cluster) fn announce_gateway_urls(&mut self, router: &Router, out: &mut Outbox) {
        let Some(own) = self.gateway_address(&router.options().gateway) else { return };
        let mut urls = alloc::vec![own];
        for (_, member) in self.mesh.members() {
            let url = &member.gateway_url;
            // Members behind one load balancer all advertise the same address.
            if urls.len() < MAX_URLS && !urls.contains(url) && parse_address(url).is_some() {
                urls.push(url.clone());
            }
        }
        if urls != self.gateways.own_urls {
            self.gateways.own_urls = urls;
            self.gateways.open_links().for_each(|(id, _)| out.signal(id, Signals::INFO_CHANGED));
        }
    }

    /// The advertised `host:port` of the gateway listener, if there is one.
    fn gateway_address(&self, gateway: &Gateway) -> Option<String> {
        let (host, port) =
            advertise::apply(gateway.advertise.as_deref(), &gateway.host, gateway.port?);
        let first = self.addresses_of(host, port).into_iter().next();
        Some(first.unwrap_or_else(|| advertise::join(host.trim_matches(['[', ']']), port)))
    }

    /// Sends the cluster `name` to all servers that may not know it.
    pub(super) fn announce_cluster(&self, name: &str, router: &Router, out: &mut Outbox) {
        let gossip = GatewayInfo::gossip(name, self.gateways.clusters[name].urls(), router);
        for (link, _) in self.gossip_receivers().filter(|&(_, cluster)| cluster != Some(name)) {
            out.send(link, ServerOp::Info(&gossip));
        }
    }

    /// If periodic gossip is due, sends the connected clusters on the next link. Returns when gossip
    /// is next due.
    pub(in crate::cluster) fn gossip_clusters_if_due(
        &mut self,
        router: &Router,
        out: &mut Outbox,
        now: Time,
    ) -> Option<Time> {
        if !self.gateways.clusters.values().any(|cluster| cluster.is_confirmed) {
            self.gateways.next_gossip = None;
            return None;
        }
        if self.gateways.next_gossip.take_if(|due| *due <= now).is_some() {
            let last = self.gateways.last_gossip_link;
            let next = self.gossip_receivers().min_by_key(|&(link, _)| (Some(link) <= last, link));
            if let Some((link, cluster)) = next {
                self.send_clusters(link, |name, is_up| is_up && Some(name) != cluster, router, out);
                self.gateways.last_gossip_link = Some(link);
            }
        }
        Some(*self.gateways.next_gossip.get_or_insert(now + GOSSIP_INTERVAL))
    }

    /// The routes to members that have gateways, and the inbound links with their cluster's name.
    fn gossip_receivers(&self) -> impl Iterator<Item = (ConnectionId, Option<&str>)> {
        let members = self.mesh.members().filter(|(_, member)| !member.gateway_url.is_empty());
        let inbound = self.gateways.inbound_links();
        members.map(|(id, _)| (id, None)).chain(inbound.map(|(id, it)| (id, Some(&*it.gateway))))
    }

    /// Sends `link` each cluster that `is_wanted`, given its name and whether it is connected.
    fn send_clusters(
        &self,
        link: ConnectionId,
        is_wanted: impl Fn(&str, bool) -> bool,
        router: &Router,
        out: &mut Outbox,
    ) {
        for (name, cluster) in self.gateways.clusters() {
            if is_wanted(name, cluster.is_confirmed) {
                out.send(link, ServerOp::Info(&GatewayInfo::gossip(name, cluster.urls(), router)));
            }
        }
    }
}

/// Sends a new inbound link from `cluster` all the other clusters.
pub(super) fn send_clusters_to_inbound(cx: &mut LinkContext<'_>, cluster: &str) {
    cx.cluster.send_clusters(cx.id, |name, _| name != cluster, cx.router, cx.out);
}

/// Sends the connected clusters on a new route, if its member has gateways. Warns if only one of
/// the two servers has.
pub(in crate::cluster) fn send_clusters_to_member(cx: &mut LinkContext<'_>, has_gateways: bool) {
    let without = match (cx.cluster.gateways.own_url().is_some(), has_gateways) {
        (true, true) => {
            return cx.cluster.send_clusters(cx.id, |_, is_up| is_up, cx.router, cx.out);
        }
        (false, false) => return,
        (true, false) => "That member",
        (false, true) => "This server",
    };
    let text = "has no gateway block, so its clients cannot send to other clusters";
    cx.log(Level::Warn, format_args!("{without} {text}"));
}

/// Handles an INFO about another cluster that a member has sent.
pub(in crate::cluster) fn handle_gossip_from_route(
    cx: &mut LinkContext<'_>,
    json: &[u8],
) -> Result<(), LinkError> {
    let info = GatewayInfo::from_json(json)?;
    if info.gateway_cmd == GOSSIP && cx.cluster.gateways.own_url().is_some() {
        discovery::learn(cx, &info);
    }
    Ok(())
}
