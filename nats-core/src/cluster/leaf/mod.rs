//! Leaf connections, each of which joins one account of a server to one account of another.
//!
//! ```text
//! the server that dials (dialling.rs)          the server that accepts (accepting.rs)
//!                         ◀── INFO             nonce, addresses, whether TLS follows
//! credentials, cluster    CONNECT ──▶
//!                         ◀── INFO             account, permissions
//! both open the link (opening.rs)  ◀── LS+ ──▶
//! ```
//!
//! The dialling server is the leaf, unless its remote is configured with `hub`. With
//! compression, two more INFOs precede CONNECT (compression.rs).

mod accepting;
mod compression;
mod dialling;
mod opening;
mod wire;

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use self::compression::LinkCompression;
use self::dialling::Hub;
use super::{Dial, DialId, LinkContext, LinkError, LinkProtocol, LinkTimeouts};
use crate::cluster::ClusterState;
use crate::config::{Compression, Options};
use crate::router::{Peer, Router};
use crate::types::{AccountId, CloseReason, ConnectionId, Level, SubscriptionKey};

/// A server's leaf connections, and the hubs that it dials.
#[derive(Debug, Default)]
pub(crate) struct Leaves {
    links: BTreeMap<ConnectionId, LeafConnection>,
    hubs: BTreeMap<DialId, Hub>,
    /// The `$LDS.` subject and subscription of each account that has an open link. Receiving
    /// interest in that subject proves a loop.
    loop_subjects: BTreeMap<AccountId, (Vec<u8>, SubscriptionKey)>,
}

#[derive(Debug)]
struct LeafConnection {
    side: Side,
    /// Whether the first INFO has been sent, or received.
    is_first_info_done: bool,
    /// The name of this server's cluster, as sent to the remote server.
    own_cluster: String,
    remote_info: RemoteInfo,
    compression: LinkCompression,
}

#[derive(Debug, Clone, Copy)]
enum Side {
    Dialled(DialId),
    Accepted,
}

/// The remote server's details, from its CONNECT or INFO.
#[derive(Debug, Clone, Default)]
struct RemoteInfo {
    id: String,
    name: String,
    cluster: String,
    account: String,
    is_hub: bool,
    requests_isolation: bool,
    /// The version of the protocol between servers.
    protocol: u32,
    /// The subjects that the remote server must not be sent (`deny_pub` in its CONNECT).
    denied_subjects: Vec<String>,
}

impl LinkContext<'_> {
    fn leaf(&mut self) -> &mut LeafConnection {
        self.cluster
            .leaves
            .links
            .get_mut(&self.id)
            .expect("`handle_created` has added the leaf connection")
    }

    /// The compression mode that the options have for a link. `None` if its remote was removed.
    fn configured_compression(&self, side: Side) -> Option<Compression> {
        match side {
            Side::Dialled(hub) => self.cluster.hub_compression(hub).cloned(),
            Side::Accepted => Some(self.router.options().leafnodes.compression.clone()),
        }
    }
}

impl ClusterState {
    /// The open leaf connections, in either direction, oldest first.
    pub(crate) fn leaf_links<'a>(&'a self, router: &'a Router) -> impl Iterator<Item = &'a Peer> {
        let peers = self.leaves.links.keys().map(|&id| router.peer(id));
        peers.filter(|peer| peer.remote.is_some())
    }
}

/// The cluster name that is sent to leaves and hubs, or an empty string.
///
/// A standalone server with leaf remotes uses its server name, so that a hub never sends the
/// server's own messages back to it.
fn cluster_for_leaves(router: &Router) -> &str {
    let Options { server_name, leafnodes, .. } = router.options();
    let standalone_name = server_name.as_deref().filter(|_| !leafnodes.remotes.is_empty());
    router.cluster_name().or(standalone_name).unwrap_or_default()
}

pub(super) struct LeafProtocol;

impl LinkProtocol for LeafProtocol {
    fn timeouts(&self, options: &Options) -> LinkTimeouts {
        LinkTimeouts {
            handshake_timeout: options.leafnodes.effective_auth_timeout(),
            ping_interval: options.ping_interval,
            ping_max: options.ping_max,
            write_deadline: options.leafnodes.write_deadline.unwrap_or(options.write_deadline),
            write_timeout: options.leafnodes.write_timeout,
        }
    }

    fn handle_created(
        &self,
        cx: &mut LinkContext<'_>,
        dial: Option<&Dial>,
    ) -> Result<(), LinkError> {
        let side = dial.map_or(Side::Accepted, |dial| Side::Dialled(dial.id));
        let link = LeafConnection {
            side,
            compression: LinkCompression::new(cx.configured_compression(side).unwrap_or_default()),
            is_first_info_done: false,
            own_cluster: cluster_for_leaves(cx.router).into(),
            remote_info: RemoteInfo::default(),
        };
        cx.cluster.leaves.links.insert(cx.id, link);
        match dial {
            Some(dial) => dialling::handle_created(cx, dial),
            None => {
                cx.auth.issue_nonce(cx.router.options(), cx.router.peer(cx.id));
                cx.log(Level::Info, format_args!("Leafnode connection created"));
                Ok(())
            }
        }
    }

    fn begin(&self, cx: &mut LinkContext<'_>) -> Result<(), LinkError> {
        if let Side::Accepted = cx.leaf().side {
            cx.cluster.send_first_leaf_info(cx.id, cx.auth, cx.router, cx.out);
        }
        Ok(())
    }

    fn expects_info(&self, cluster: &ClusterState, id: ConnectionId) -> bool {
        cluster.leaves.links[&id].compression.is_negotiable()
    }

    fn handle_connect(&self, cx: &mut LinkContext<'_>, json: &[u8]) -> Result<(), LinkError> {
        accepting::handle_connect(cx, json)
    }

    fn handle_admitted(&self, cx: &mut LinkContext<'_>) -> Result<(), LinkError> {
        accepting::handle_admitted(cx)
    }

    fn handle_info(&self, cx: &mut LinkContext<'_>, json: &[u8]) -> Result<(), LinkError> {
        let info = wire::LeafInfo::from_json(json)?;
        let side = cx.leaf().side;
        match side {
            Side::Dialled(hub) => dialling::handle_info(cx, hub, info),
            Side::Accepted if cx.leaf().compression.is_undecided() => {
                accepting::handle_info(cx, &info)
            }
            // A Go server that accepts leaves also sends INFO with its addresses to its hubs.
            Side::Accepted => Ok(()),
        }
    }

    fn handle_rtt(&self, cx: &mut LinkContext<'_>) {
        compression::handle_rtt(cx);
    }

    fn handle_error(&self, cx: &mut LinkContext<'_>, text: &str) -> Result<(), LinkError> {
        let delay = dialling::delay_reconnect(cx, text);
        let cause = format!("Leafnode Error {text:?}{delay}");
        Err(LinkError::log_only(CloseReason::ProtocolViolation, Level::Error, cause))
    }

    fn check_interest(
        &self,
        cx: &mut LinkContext<'_>,
        (_, pattern): (Option<&[u8]>, &[u8]),
        weight: u32,
    ) -> Result<(), LinkError> {
        if weight > 0 { opening::check_interest(cx, pattern) } else { Ok(()) }
    }

    fn handle_change(&self, cx: &mut LinkContext<'_>) -> Result<(), LinkError> {
        let cluster = String::from(cluster_for_leaves(cx.router));
        let is_open = cx.peer().remote.is_some();
        let link = cx.leaf();
        if link.own_cluster != cluster {
            let cause = format_args!("Reconnecting, as the cluster is now {cluster:?}");
            return Err(LinkError::log_only(CloseReason::ClusterNameConflict, Level::Info, cause));
        }
        let side = link.side;
        if let Some(configured) = cx.configured_compression(side) {
            compression::reconfigure(cx, configured)?;
        }
        if is_open && matches!(side, Side::Accepted) {
            cx.send_info(&cx.cluster.leaf_info(cx.id, cx.auth, cx.router).to_json());
        }
        Ok(())
    }

    fn handle_close(&self, cx: &mut LinkContext<'_>, reason: CloseReason) {
        cx.log(Level::Info, format_args!("Leafnode connection closed: {reason}"));
        if let Side::Dialled(hub) = cx.leaf().side {
            dialling::handle_close(cx, hub);
        }
        cx.cluster.leaves.links.remove(&cx.id);
        opening::remove_unused_loop_subject(cx);
    }
}
