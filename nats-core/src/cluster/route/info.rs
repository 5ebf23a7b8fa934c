//! The JSON of INFO and CONNECT on a route.

use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use crate::cluster::ClusterState;
use crate::config::{Cluster, Rules, Secret, advertise};
use crate::protocol::json::{self, is_default};
use crate::protocol::{Info, ParseError, Verb};
use crate::router::Router;

/// The level of the route protocol that has accounts, and no message tracing.
const PROTOCOL_LEVEL: u32 = 2;

/// What a server says of itself or, with another's id, of one that it has a route to.
///
/// As it names no pool size and no compression, the Go server uses one plain connection.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct RouteInfo {
    /// With the host and port of the route listener.
    #[serde(flatten)]
    pub(crate) server: Info,
    /// Whether the name of its cluster was made up.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) cluster_dynamic: bool,
    /// The URL of that listener, where the address of the connection will not do.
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
    /// Whether it reads the cluster of a leaf in messages and interest, and in the end of interest.
    pub(super) lnoc: bool,
    pub(super) lnocu: bool,
    /// Whether it reads `_` as the origin of a leaf's interest that has none.
    pub(super) ln: bool,
    /// `jetstream` would make the Go server count on this one for replication.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) natsd_jetstream: bool,
    /// The one account that the connection is meant for.
    #[serde(skip_serializing)]
    pub(super) route_account: String,
    #[serde(skip_serializing)]
    pub(super) gateway: String,
}

/// [`Rules`] as INFO and monitoring have them.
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
    /// What `cluster` imports, and what it exports.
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
            import,
            export,
            cluster_dynamic: state.has_dynamic_name(),
            lnoc: true,
            lnocu: true,
            ln: true,
            natsd_jetstream: router.options().jetstream.enabled,
            server: Info {
                proto: PROTOCOL_LEVEL,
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

    /// All that another member needs to dial it.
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

/// What the server that dials says first.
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
    /// Its id.
    pub(super) name: String,
    pub(super) cluster: String,
    pub(super) cluster_dynamic: bool,
    pub(super) lnoc: bool,
    pub(super) lnocu: bool,
    /// Only a client has one.
    #[serde(skip_serializing)]
    pub(super) lang: String,
    #[serde(skip_serializing)]
    pub(super) gateway: String,
}
