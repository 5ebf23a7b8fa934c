//! The JSON of INFO and CONNECT on a route.

use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use crate::cluster::ClusterState;
use crate::config::{Cluster, Rules, Secret, advertise};
use crate::protocol::json::{self, is_default};
use crate::protocol::{Info, MEMBER_VERSIONS, MSG_TRACE_PROTOCOL, ParseError, Verb};
use crate::router::Router;

/// A route's INFO, which describes the sender. With another server's id, it is gossip about a
/// server that the sender has a route to.
///
/// The INFO has no pool size and no compression, so the Go server uses one uncompressed connection.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct RouteInfo {
    /// The common INFO fields, with the host and port of the route listener.
    #[serde(flatten)]
    pub(crate) server: Info,
    /// Whether the cluster name was generated rather than configured.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) cluster_dynamic: bool,
    /// The URL of the route listener, if the connection's IP address cannot be used to reach it.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) ip: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(super) ws_connect_urls: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub(super) leafnode_urls: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) import: SubjectRules,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) export: SubjectRules,
    /// Whether the server accepts a leaf's origin cluster in messages and subscriptions.
    pub(super) lnoc: bool,
    /// Whether the server also accepts the origin cluster in unsubscribes.
    pub(super) lnocu: bool,
    /// Whether the server accepts `_` as the origin of interest from a leaf that has no cluster.
    pub(super) ln: bool,
    /// Replaces `jetstream`, which would make the Go server expect this server to replicate
    /// streams.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) natsd_jetstream: bool,
    /// The lowest and highest version of the protocol between members that the server speaks, if
    /// it is a member of a JetStream cluster.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) natsd_member: Option<(u32, u32)>,
    /// The account of a Go server's dedicated route.
    #[serde(skip_serializing)]
    pub(super) route_account: String,
    /// The `host:port` of the server's gateway listener, if it has one.
    #[serde(skip_serializing_if = "is_default")]
    pub(in crate::cluster) gateway_url: String,
    /// Set in gossip about another cluster, and by a gateway listener.
    #[serde(skip_serializing)]
    pub(super) gateway: String,
}

/// The JSON form of [`Rules`], for INFO and monitoring.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct SubjectRules {
    #[serde(skip_serializing_if = "is_default")]
    allow: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    deny: Vec<String>,
}

impl From<SubjectRules> for Rules {
    fn from(SubjectRules { allow, deny }: SubjectRules) -> Self {
        Self { allow, deny }
    }
}

impl From<&Rules> for SubjectRules {
    fn from(rules: &Rules) -> Self {
        Self { allow: rules.allow.clone(), deny: rules.deny.clone() }
    }
}

impl SubjectRules {
    /// The import rules and the export rules of `cluster`.
    pub(crate) fn of(cluster: &Cluster) -> (Self, Self) {
        let permissions = cluster.permissions.as_ref();
        permissions.map(|it| ((&it.publish).into(), (&it.subscribe).into())).unwrap_or_default()
    }
}

impl RouteInfo {
    pub(super) fn of(state: &ClusterState, router: &Router) -> Self {
        let (cluster, for_clients) = (&router.options().cluster, router.base_info());
        let advertised = cluster.advertise.as_deref();
        let (host, port) = advertise::apply(advertised, &cluster.host, cluster.port.unwrap_or(0));
        let (urls, (import, export)) = (state.own_urls(router), SubjectRules::of(cluster));
        Self {
            ip: advertised.map(|_| route_url(host, port)).unwrap_or_default(),
            ws_connect_urls: urls.websocket,
            leafnode_urls: urls.leaves,
            gateway_url: state.gateways.own_url().unwrap_or_default().into(),
            import,
            export,
            cluster_dynamic: state.has_dynamic_name(),
            lnoc: true,
            lnocu: true,
            ln: true,
            natsd_jetstream: router.options().jetstream.enabled,
            natsd_member: router.is_member().then_some(MEMBER_VERSIONS),
            server: Info {
                proto: MSG_TRACE_PROTOCOL,
                host: host.into(),
                port,
                auth_required: cluster.user.is_some(),
                tls_required: cluster.tls.is_some(),
                tls_verify: cluster.tls.is_some(),
                tls_available: false,
                jetstream: false,
                api_lvl: 0,
                connect_urls: urls.clients,
                ..for_clients
            },
            ..Self::default()
        }
    }

    pub(super) fn from_json(json: &[u8]) -> Result<Self, ParseError> {
        json::from_object(json).ok_or(ParseError::BadJson(Verb::Info))
    }

    /// An INFO with only the fields that another member needs to dial this INFO's server.
    pub(super) fn as_gossip(&self) -> Vec<u8> {
        let Info { server_id, host, port, auth_required, .. } = self.server.clone();
        let server = Info { server_id, host, port, auth_required, ..Info::default() };
        json::to_vec(&Self { server, ip: self.ip.clone(), ..Self::default() })
    }

    pub(crate) fn id(&self) -> &str {
        &self.server.server_id
    }

    pub(crate) fn is_natsd(&self) -> bool {
        !self.server.natsd_version.is_empty()
    }

    pub(super) fn runs_jetstream(&self) -> bool {
        self.natsd_jetstream || self.server.jetstream
    }
}

pub(super) fn route_url(host: &str, port: u16) -> String {
    alloc::format!("nats-route://{}/", advertise::join(host, port))
}

/// The CONNECT that the dialling server sends.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct RouteConnect {
    pub(super) echo: bool,
    pub(super) verbose: bool,
    pub(super) pedantic: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub(super) user: Secret,
    #[serde(skip_serializing_if = "is_default")]
    pub(super) pass: Secret,
    pub(super) tls_required: bool,
    pub(super) headers: bool,
    /// The id of the dialling server.
    pub(super) name: String,
    pub(super) cluster: String,
    pub(super) cluster_dynamic: bool,
    pub(super) lnoc: bool,
    pub(super) lnocu: bool,
    /// Set only by a client, which has connected to the wrong port.
    #[serde(skip_serializing)]
    pub(super) lang: String,
    #[serde(skip_serializing)]
    pub(super) gateway: String,
}
