//! Gateways: links to the other clusters of a supercluster.
//!
//! A server dials one member of each other cluster, and sends its messages on that outbound link.
//! Any number of servers may dial it in turn, and send theirs on those inbound links.

mod discovery;
mod gossip;
mod handshake;
mod info;
mod permissions;

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;

pub(super) use self::gossip::{handle_gossip_from_route, send_clusters_to_member};
pub(super) use self::handshake::GatewayProtocol;
pub(crate) use self::info::GatewayInfo;
use super::DialId;
use super::membership::JetStreamRelation;
use crate::config::ServerUrl;
use crate::types::{ConnectionId, Time};

/// This server's gateway links, and the other clusters that it knows.
#[derive(Debug, Default)]
pub(crate) struct Gateways {
    /// The other clusters, by name. Each has one dial target.
    clusters: BTreeMap<String, RemoteCluster>,
    /// All links, including those still in their handshake.
    links: BTreeMap<ConnectionId, GatewayLink>,
    /// The `host:port` of this cluster's gateway listeners, with this server's first.
    own_urls: Vec<String>,
    /// When the next periodic gossip is due.
    next_gossip: Option<Time>,
    /// The link that was sent the last periodic gossip.
    last_gossip_link: Option<ConnectionId>,
}

/// Another cluster that this server should have an outbound link to.
#[derive(Debug)]
pub(crate) struct RemoteCluster {
    /// The URLs in the configuration. Empty if the cluster was discovered.
    configured_urls: Vec<ServerUrl>,
    /// The URLs that the cluster itself or gossip has given.
    discovered_urls: Vec<ServerUrl>,
    dial: DialId,
    /// The open outbound link.
    outbound: Option<ConnectionId>,
    /// Whether `outbound` has answered a PING, which shows that the other end has accepted it.
    is_confirmed: bool,
    /// Whether any outbound link has been confirmed.
    has_answered: bool,
    /// Whether the cluster has been seen to run the JetStream of nats-server.
    has_go_jetstream: bool,
}

#[derive(Debug)]
struct GatewayLink {
    /// The name of the cluster that was dialled, or that an accepted link gave in its CONNECT.
    cluster: String,
    /// The dial target and URL, if this server dialled the link.
    dial: Option<(DialId, ServerUrl)>,
    last_sent_info: Option<GatewayInfo>,
    /// For an outbound link: how the two JetStreams related when that was last logged.
    jetstream: Option<JetStreamRelation>,
    /// The remote server's latest INFO, once the link is open.
    remote: Option<GatewayInfo>,
}

impl RemoteCluster {
    /// Whether the cluster is in the configuration, rather than discovered.
    pub(crate) fn is_configured(&self) -> bool {
        !self.configured_urls.is_empty()
    }

    /// The configured URLs, and then the discovered ones with other addresses.
    pub(crate) fn urls(&self) -> impl Iterator<Item = &ServerUrl> {
        let is_new = |url: &&ServerUrl| {
            !self.configured_urls.iter().any(|it| (&it.host, it.port) == (&url.host, url.port))
        };
        self.configured_urls.iter().chain(self.discovered_urls.iter().filter(is_new))
    }
}

impl Gateways {
    /// The other clusters that this server knows, with their names.
    pub(crate) fn clusters(&self) -> impl Iterator<Item = (&str, &RemoteCluster)> {
        self.clusters.iter().map(|(name, cluster)| (&**name, cluster))
    }

    /// Each open link in either direction, with the remote server's INFO.
    pub(crate) fn open_links(&self) -> impl Iterator<Item = (ConnectionId, &GatewayInfo)> {
        self.links.iter().filter_map(|(&id, link)| Some((id, link.remote.as_ref()?)))
    }

    /// The `host:port` at which other clusters reach this server, if gateways are on.
    pub(crate) fn own_url(&self) -> Option<&str> {
        self.own_urls.first().map(|url| &**url)
    }

    pub(super) fn has_outbound_link(&self, cluster: &str) -> bool {
        self.clusters.get(cluster).is_some_and(|it| it.outbound.is_some())
    }

    fn inbound_links(&self) -> impl Iterator<Item = (ConnectionId, &GatewayInfo)> {
        self.open_links().filter(|(id, _)| self.links[id].dial.is_none())
    }
}
