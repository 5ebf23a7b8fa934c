//! The JSON of INFO and CONNECT on a gateway link.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use super::Gateways;
use crate::config::{Secret, ServerUrl, advertise};
use crate::protocol::json::{self, is_default};
use crate::protocol::{Info, MEMBER_VERSIONS, MSG_TRACE_PROTOCOL, ParseError, Verb};
use crate::router::Router;

/// The most URLs of one cluster that are sent in an INFO, or kept from one.
pub(super) const MAX_URLS: usize = 128;

/// The longest host name, a colon and a port. [`MAX_URLS`] of these fit in a handshake's INFO.
const MAX_URL_LEN: usize = 253 + 6;

/// The `gateway_cmd` of an INFO about a third cluster. The other commands mark the start and the
/// end of an account's interest, which makes no difference in interest-only mode.
pub(super) const GOSSIP: u8 = 1;

/// A gateway's INFO. It describes the sender, unless it has a `gateway_cmd`.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct GatewayInfo {
    /// The common INFO fields, with the host and port of the gateway listener.
    #[serde(flatten)]
    pub(crate) server: Info,
    /// The name of the cluster.
    pub(crate) gateway: String,
    #[serde(skip_serializing_if = "is_default")]
    gateway_url: String,
    /// The `host:port` of each gateway listener of the cluster.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) gateway_urls: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub(super) gateway_cmd: u8,
    /// Whether the server understands reply subjects that start with `_GR_.`.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) gateway_nrp: bool,
    /// Whether the server sends all its interest from the start (interest-only mode).
    #[serde(skip_serializing_if = "is_default")]
    pub(super) gateway_iom: bool,
    /// Replaces `jetstream`, as on a route.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) natsd_jetstream: bool,
    /// The lowest and highest version of the protocol between members that the server speaks, if
    /// it is a member of a JetStream cluster.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) natsd_member: Option<(u32, u32)>,
}

impl GatewayInfo {
    pub(super) fn of(gateways: &Gateways, router: &Router) -> Self {
        let (options, base) = (router.options(), router.base_info());
        let url = gateways.own_url().unwrap_or_default();
        let (host, port) = advertise::split(url).unwrap_or_default();
        let has_tls = options.gateway.tls.is_some();
        Self {
            server: Info {
                server_id: base.server_id,
                server_name: base.server_name,
                version: base.version,
                natsd_version: base.natsd_version,
                proto: MSG_TRACE_PROTOCOL,
                go: base.go,
                host: host.into(),
                port: port.unwrap_or_default(),
                headers: base.headers,
                auth_required: options.gateway.user.is_some(),
                tls_required: has_tls,
                tls_verify: has_tls,
                max_payload: base.max_payload,
                domain: base.domain,
                ..Info::default()
            },
            gateway: options.gateway.name.clone().unwrap_or_default(),
            gateway_url: url.into(),
            gateway_urls: gateways.own_urls.clone(),
            gateway_cmd: 0,
            gateway_nrp: true,
            gateway_iom: true,
            natsd_jetstream: options.jetstream.enabled,
            natsd_member: router.is_member().then_some(MEMBER_VERSIONS),
        }
    }

    /// The INFO that tells a member or another cluster to dial `cluster`.
    pub(super) fn gossip<'a>(
        cluster: &str,
        urls: impl Iterator<Item = &'a ServerUrl>,
        router: &Router,
    ) -> Vec<u8> {
        json::to_vec(&Self {
            // With the sender's own id, a member would read this as an update of the route's INFO.
            server: Info { server_id: format!("GW{}", router.id()), ..Info::default() },
            gateway: cluster.into(),
            gateway_urls: urls.take(MAX_URLS).map(ServerUrl::address).collect(),
            gateway_cmd: GOSSIP,
            ..Self::default()
        })
    }

    pub(super) fn from_json(json: &[u8]) -> Result<Self, ParseError> {
        json::from_object(json).ok_or(ParseError::BadJson(Verb::Info))
    }

    pub(crate) fn id(&self) -> &str {
        &self.server.server_id
    }

    /// The valid entries of `gateway_urls`.
    pub(super) fn urls(&self) -> Vec<ServerUrl> {
        self.gateway_urls.iter().filter_map(|url| parse_address(url)).take(MAX_URLS).collect()
    }
}

/// Parses a `host:port` from another server.
pub(super) fn parse_address(address: &str) -> Option<ServerUrl> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b".-_:[]".contains(&byte);
    if address.len() > MAX_URL_LEN || !address.bytes().all(is_plain) {
        return None;
    }
    let (host, port) = advertise::split(address)?;
    Some(ServerUrl { scheme: "nats".into(), host: host.into(), port: port?, ..Default::default() })
}

/// The CONNECT that the dialling server sends.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct GatewayConnect {
    pub(super) echo: bool,
    pub(super) verbose: bool,
    pub(super) pedantic: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub(super) user: Secret,
    #[serde(skip_serializing_if = "is_default")]
    pub(super) pass: Secret,
    pub(super) tls_required: bool,
    /// The id of the dialling server.
    pub(super) name: String,
    /// The name of the dialling server's cluster. Any other kind of connection has none.
    pub(super) gateway: String,
}
