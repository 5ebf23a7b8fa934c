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
//! The dialling server is the leaf, unless its remote is configured with `hub`.

mod accepting;
mod dialling;
mod opening;
mod wire;

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use self::dialling::Hub;
use super::{Call, Dial, DialId, Dismissal, Protocol, Terms, Verdict};
use crate::cluster::ClusterState;
use crate::config::Options;
use crate::router::{Peer, Router};
use crate::types::{AccountId, CloseReason, ConnectionId, Level, SubscriptionKey};

/// A server's leaf connections, and the hubs that it dials.
#[derive(Debug, Default)]
pub(crate) struct Leaves {
    links: BTreeMap<ConnectionId, Link>,
    hubs: BTreeMap<DialId, Hub>,
    /// The `$LDS.` subject and subscription of each account that has an open link. Receiving
    /// interest in that subject proves a loop.
    beacons: BTreeMap<AccountId, (Vec<u8>, SubscriptionKey)>,
}

#[derive(Debug)]
struct Link {
    side: Side,
    /// Whether the first INFO has been sent, or received.
    is_greeted: bool,
    /// The name of this server's cluster, as sent to the remote server.
    own_cluster: String,
    other: Counterpart,
}

#[derive(Debug)]
enum Side {
    Dialled(DialId),
    Accepted,
}

/// The remote server's details, from its CONNECT or INFO.
#[derive(Debug, Clone, Default)]
struct Counterpart {
    id: String,
    name: String,
    cluster: String,
    account: String,
    is_hub: bool,
    wants_isolation: bool,
    /// The subjects that the remote server must not be sent (`deny_pub` in its CONNECT).
    refuses: Vec<String>,
}

impl Call<'_> {
    fn leaf(&mut self) -> &mut Link {
        self.cluster.leaves.links.get_mut(&self.id).expect("it is listed from its creation")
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
    let alone = server_name.as_deref().filter(|_| !leafnodes.remotes.is_empty());
    router.cluster_name().or(alone).unwrap_or_default()
}

pub(super) struct LeafProtocol;

impl Protocol for LeafProtocol {
    fn terms(&self, options: &Options) -> Terms {
        Terms {
            handshake_timeout: options.leafnodes.effective_auth_timeout(),
            ping_interval: options.ping_interval,
            ping_max: options.ping_max,
            write_deadline: options.leafnodes.write_deadline.unwrap_or(options.write_deadline),
        }
    }

    fn handle_created(&self, call: &mut Call<'_>, dial: Option<&Dial>) -> Verdict {
        let link = Link {
            side: dial.map_or(Side::Accepted, |dial| Side::Dialled(dial.id)),
            is_greeted: false,
            own_cluster: cluster_for_leaves(call.router).into(),
            other: Counterpart::default(),
        };
        call.cluster.leaves.links.insert(call.id, link);
        match dial {
            Some(dial) => dialling::handle_created(call, dial),
            None => {
                call.auth.issue_nonce(call.router.peer(call.id));
                call.log(Level::Info, format_args!("Leafnode connection created"));
                Ok(())
            }
        }
    }

    fn begin(&self, call: &mut Call<'_>) -> Verdict {
        if let Side::Accepted = call.leaf().side {
            call.cluster.greet_leaf(call.id, call.auth, call.router, call.out);
        }
        Ok(())
    }

    fn handle_connect(&self, call: &mut Call<'_>, json: &[u8]) -> Verdict {
        accepting::handle_connect(call, json)
    }

    fn handle_admitted(&self, call: &mut Call<'_>) -> Verdict {
        accepting::handle_admitted(call)
    }

    fn handle_info(&self, call: &mut Call<'_>, json: &[u8]) -> Verdict {
        let info = wire::LeafInfo::from_json(json)?;
        match call.leaf().side {
            Side::Dialled(hub) => dialling::handle_info(call, hub, info),
            // A Go server that accepts leaves also sends INFO with its addresses to its hubs.
            Side::Accepted => Ok(()),
        }
    }

    fn handle_error(&self, call: &mut Call<'_>, text: &str) -> Verdict {
        let delay = dialling::delay_after(call, text);
        let cause = format!("Leafnode Error {text:?}{delay}");
        Err(Dismissal::logged(CloseReason::ProtocolViolation, Level::Error, cause))
    }

    fn check_interest(&self, call: &mut Call<'_>, pattern: &[u8], weight: u32) -> Verdict {
        if weight > 0 { opening::check_interest(call, pattern) } else { Ok(()) }
    }

    fn handle_change(&self, call: &mut Call<'_>) -> Verdict {
        let cluster = String::from(cluster_for_leaves(call.router));
        let is_open = call.peer().remote.is_some();
        let link = call.leaf();
        if link.own_cluster != cluster {
            let cause = format_args!("Reconnecting, as the cluster is now {cluster:?}");
            return Err(Dismissal::logged(CloseReason::ClusterNameConflict, Level::Info, cause));
        }
        if is_open && matches!(link.side, Side::Accepted) {
            call.send_info(&call.cluster.leaf_info(call.id, call.auth, call.router).to_json());
        }
        Ok(())
    }

    fn handle_close(&self, call: &mut Call<'_>, reason: CloseReason) {
        call.log(Level::Info, format_args!("Leafnode connection closed: {reason}"));
        if let Side::Dialled(hub) = call.leaf().side {
            dialling::handle_close(call, hub);
        }
        call.cluster.leaves.links.remove(&call.id);
        opening::retire_beacon(call);
    }
}
