//! `/leafz`, and the `leaf` section of `/varz`.

use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use super::format::format_rtt;
use super::proxy::ProxyInfo;
use super::traffic::ConnectionTraffic;
use super::{Parameters, QueryError, ReportHeader};
use crate::config::{LeafRemote, Leafnodes, ServerUrl, Tls, WriteTimeout};
use crate::protocol::Nanos;
use crate::protocol::json::is_default;
use crate::router::{ListCursor, Peer, Relation, Router};
use crate::state::ServerState;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub(crate) struct LeafzOptions {
    subscriptions: bool,
    /// The account whose leaf connections are listed. Empty means all accounts.
    pub(crate) account: String,
}

impl LeafzOptions {
    pub(super) fn from_url(url: Parameters<'_>) -> Result<Self, QueryError> {
        Ok(Self { subscriptions: url.flag("subs")?, account: url.text("acc").into() })
    }
}

#[derive(Debug, Serialize)]
pub(crate) struct Leafz {
    #[serde(flatten)]
    header: ReportHeader,
    leafnodes: usize,
    /// Sorted by connection id.
    leafs: Vec<LeafEntry>,
    /// The position in the subscription listing. `None` once the listing is complete.
    #[serde(skip)]
    cursor: Option<ListCursor>,
}

impl Leafz {
    pub(super) fn new(options: &LeafzOptions, header: ReportHeader, state: &ServerState) -> Self {
        let router = &state.router;
        let is_selected = |peer: &&Peer| {
            options.account.is_empty() || options.account == router.account_name(peer.account)
        };
        let selected = state.cluster.leaf_links(router).filter(is_selected);
        let leafs: Vec<_> = selected.map(|peer| LeafEntry::new(peer, state)).collect();
        Self {
            header,
            leafnodes: leafs.len(),
            leafs,
            cursor: options.subscriptions.then(ListCursor::default),
        }
    }

    pub(super) fn is_complete(&self) -> bool {
        self.cursor.is_none()
    }

    pub(super) fn advance(&mut self, router: &Router) {
        for interest in router.next_remote_interest(&mut self.cursor) {
            if let Ok(at) = self.leafs.binary_search_by_key(&interest.owner.cid(), |it| it.id) {
                let pattern = String::from_utf8_lossy(interest.pattern);
                self.leafs[at].subscriptions_list.push(pattern.into());
            }
        }
    }
}

#[derive(Debug, Serialize)]
struct LeafEntry {
    id: u64,
    name: String,
    /// Whether this server is the leaf.
    is_spoke: bool,
    #[serde(skip_serializing_if = "is_default")]
    is_isolated: bool,
    account: String,
    ip: String,
    port: u16,
    #[serde(skip_serializing_if = "Option::is_none")]
    rtt: Option<String>,
    #[serde(flatten)]
    traffic: ConnectionTraffic,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    subscriptions_list: Vec<String>,
    compression: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    proxy: Option<ProxyInfo>,
}

impl LeafEntry {
    fn new(peer: &Peer, state: &ServerState) -> Self {
        let (report, remote) = (state.router.report(peer), peer.remote.as_deref());
        Self {
            id: peer.id.cid(),
            name: report.name().into(),
            is_spoke: remote.is_some_and(|remote| match remote.relation {
                Relation::Hub => true,
                Relation::Leaf
                | Relation::Route
                | Relation::OutboundGateway
                | Relation::InboundGateway => false,
            }),
            is_isolated: remote.is_some_and(|remote| remote.isolated),
            account: report.account().into(),
            ip: report.host(),
            port: peer.address.map_or(0, |address| address.port()),
            rtt: report.rtt.map(format_rtt),
            traffic: ConnectionTraffic::from(&report),
            subscriptions_list: Vec::new(),
            compression: state.cluster.leaf_compression(peer.id),
            proxy: ProxyInfo::of(&report),
        }
    }
}

#[derive(Debug, Serialize)]
pub(super) struct LeafVarz {
    #[serde(flatten)]
    listener: Option<ListenerVarz>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    remotes: Vec<RemoteVarz>,
    #[serde(skip_serializing_if = "Option::is_none")]
    write_deadline: Option<Nanos>,
    #[serde(skip_serializing_if = "Option::is_none")]
    write_timeout: Option<&'static str>,
}

#[derive(Debug, Serialize)]
struct ListenerVarz {
    host: String,
    port: u16,
    auth_timeout: f64,
    tls_timeout: f64,
    #[serde(skip_serializing_if = "is_default")]
    tls_required: bool,
    #[serde(skip_serializing_if = "is_default")]
    tls_verify: bool,
    #[serde(skip_serializing_if = "is_default")]
    tls_ocsp_peer_verify: bool,
}

impl LeafVarz {
    pub(super) fn new(leafnodes: &Leafnodes) -> Self {
        let tls = leafnodes.tls.as_ref();
        Self {
            listener: leafnodes.port.map(|port| ListenerVarz {
                host: leafnodes.host.clone(),
                port,
                auth_timeout: leafnodes.effective_auth_timeout().as_secs_f64(),
                tls_timeout: tls.unwrap_or(&Tls::default()).timeout.as_secs_f64(),
                tls_required: tls.is_some(),
                tls_verify: tls.is_some_and(Tls::verifies),
                tls_ocsp_peer_verify: tls.is_some_and(|tls| tls.ocsp_peer.is_some()),
            }),
            remotes: leafnodes.remotes.iter().map(RemoteVarz::new).collect(),
            write_deadline: leafnodes.write_deadline.map(Into::into),
            write_timeout: leafnodes.write_timeout.map(WriteTimeout::name),
        }
    }
}

#[derive(Debug, Serialize)]
struct RemoteVarz {
    local_account: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    tls_timeout: Option<f64>,
    urls: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    deny: Denied,
    #[serde(skip_serializing_if = "is_default")]
    tls_ocsp_peer_verify: bool,
}

#[derive(Debug, Default, PartialEq, Serialize)]
struct Denied {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    exports: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    imports: Vec<String>,
}

impl RemoteVarz {
    fn new(remote: &LeafRemote) -> Self {
        Self {
            local_account: remote.account.clone(),
            tls_timeout: remote.tls.as_ref().map(|tls| tls.timeout.as_secs_f64()),
            tls_ocsp_peer_verify: remote.tls.iter().any(|tls| tls.ocsp_peer.is_some()),
            urls: remote.urls_with_ports().iter().map(ServerUrl::address).collect(),
            deny: Denied {
                exports: remote.deny_exports.clone(),
                imports: remote.deny_imports.clone(),
            },
        }
    }
}
