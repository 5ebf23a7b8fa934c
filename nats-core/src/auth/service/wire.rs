//! The JSON of auth callout requests and responses.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::sync::Arc;
use alloc::vec::Vec;

use data_encoding::BASE64;
use serde::{Deserialize, Serialize};

use crate::COMPATIBLE_VERSION;
use crate::auth::Login;
use crate::jwt::{Body, KeyKind};
use crate::protocol::json::is_default;
use crate::router::{Identity, Peer, Router};
use crate::transport::{TlsSession, TransportKind};

#[derive(Serialize)]
pub(super) struct AuthorizationRequest<'a> {
    server_id: CalloutServerId<'a>,
    user_nkey: &'a str,
    client_info: ClientInformation<'a>,
    connect_opts: ConnectOptions<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    client_tls: Option<ClientTls>,
    #[serde(rename = "type")]
    kind: &'static str,
    version: u8,
}

#[derive(Serialize)]
struct CalloutServerId<'a> {
    name: &'a str,
    host: &'a str,
    id: &'a str,
    version: &'static str,
    #[serde(skip_serializing_if = "is_default")]
    cluster: Option<&'a str>,
    #[serde(skip_serializing_if = "is_default")]
    tags: &'a [String],
    #[serde(skip_serializing_if = "is_default")]
    xkey: Option<&'a str>,
}

#[derive(Serialize)]
struct ClientInformation<'a> {
    #[serde(skip_serializing_if = "is_default")]
    host: Option<String>,
    id: u64,
    #[serde(skip_serializing_if = "is_default")]
    user: &'a str,
    #[serde(skip_serializing_if = "is_default")]
    name: &'a str,
    #[serde(skip_serializing_if = "is_default")]
    tags: &'a [String],
    #[serde(skip_serializing_if = "is_default")]
    name_tag: &'a str,
    kind: &'static str,
    #[serde(rename = "type")]
    transport: &'static str,
    #[serde(skip_serializing_if = "is_default")]
    nonce: Option<&'a str>,
}

#[derive(Serialize)]
struct ConnectOptions<'a> {
    #[serde(skip_serializing_if = "is_default")]
    jwt: &'a str,
    #[serde(skip_serializing_if = "is_default")]
    nkey: &'a str,
    #[serde(skip_serializing_if = "is_default")]
    sig: &'a str,
    #[serde(skip_serializing_if = "is_default")]
    auth_token: &'a str,
    #[serde(skip_serializing_if = "is_default")]
    user: &'a str,
    #[serde(skip_serializing_if = "is_default")]
    pass: &'a str,
    #[serde(skip_serializing_if = "is_default")]
    name: &'a str,
    #[serde(skip_serializing_if = "is_default")]
    lang: &'a str,
    #[serde(skip_serializing_if = "is_default")]
    version: &'a str,
    protocol: u8,
}

#[derive(Serialize)]
struct ClientTls {
    version: String,
    cipher: &'static str,
    /// The certificates of each chain, in PEM format.
    #[serde(skip_serializing_if = "is_default")]
    verified_chains: Vec<Vec<String>>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(super) struct AuthorizationResponse {
    pub(super) jwt: String,
    pub(super) error: String,
}

impl Body for AuthorizationResponse {
    const TYPE: &str = "authorization_response";
    const ISSUERS: &[KeyKind] = &[KeyKind::Account];
}

impl<'a> AuthorizationRequest<'a> {
    pub(super) fn new(
        router: &'a Router,
        peer: &'a Peer,
        login: &'a Login,
        user_nkey: &'a str,
        xkey: Option<&'a str>,
    ) -> Self {
        Self {
            server_id: CalloutServerId {
                name: router.name(),
                host: router.options().advertised().0,
                id: router.id(),
                version: COMPATIBLE_VERSION,
                cluster: router.cluster_name(),
                tags: &router.options().monitoring.tags,
                xkey,
            },
            user_nkey,
            client_info: ClientInformation::new(peer, login),
            connect_opts: ConnectOptions::new(peer.identity.as_deref(), login),
            client_tls: peer.tls().map(ClientTls::new),
            kind: "authorization_request",
            version: 2,
        }
    }
}

impl<'a> ClientInformation<'a> {
    fn new(peer: &'a Peer, login: &'a Login) -> Self {
        let claims = login.claims.as_deref();
        let has_signed = !login.credentials.signature.expose().is_empty();
        Self {
            host: peer.address.map(|address| address.ip().to_canonical().to_string()),
            id: peer.id.cid(),
            user: match (login.credentials.display_name(), claims) {
                (_, Some(claims)) if login.credentials.user.is_empty() => &claims.subject,
                (name, _) => name,
            },
            name: peer.identity.as_ref().map_or("", |identity| &identity.name),
            tags: claims.map_or(&[], |claims| &claims.nats.tags),
            name_tag: claims.map_or("", |claims| &claims.name),
            kind: peer.kind.rules().event_name,
            transport: match peer.transport_kind() {
                TransportKind::WebSocket => "websocket",
                _ => "nats",
            },
            nonce: login.nonce.as_deref().filter(|_| has_signed),
        }
    }
}

impl<'a> ConnectOptions<'a> {
    fn new(identity: Option<&'a Identity>, login: &'a Login) -> Self {
        let given = &login.credentials;
        Self {
            jwt: login.claims.as_ref().map_or("", |_| given.jwt.expose()),
            nkey: &given.nkey,
            sig: given.signature.expose(),
            auth_token: given.token.expose(),
            user: &given.user,
            pass: given.password.expose(),
            name: identity.map_or("", |it| &it.name),
            lang: identity.map_or("", |it| &it.lang),
            version: identity.map_or("", |it| &it.version),
            protocol: identity.map_or(0, |it| it.accepts_info.into()),
        }
    }
}

impl ClientTls {
    fn new(session: &TlsSession) -> Self {
        let in_pem = |chain: &Vec<_>| chain.iter().map(|der: &Arc<[u8]>| pem(der)).collect();
        Self {
            version: session.version.to_string(),
            cipher: session.cipher_suite,
            verified_chains: session.verified_chains.iter().map(in_pem).collect(),
        }
    }
}

fn pem(der: &[u8]) -> String {
    let lines: String = der.chunks(48).map(|chunk| BASE64.encode(chunk) + "\n").collect();
    format!("-----BEGIN CERTIFICATE-----\n{lines}-----END CERTIFICATE-----\n")
}
