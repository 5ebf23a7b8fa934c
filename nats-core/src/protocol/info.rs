use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use super::json::{self, is_default};
use super::{ParseError, Verb};

/// The fields that a server sends in `INFO`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Info {
    /// The server's public key, new at each start.
    pub server_id: String,
    /// The configured name, or else the id.
    pub server_name: String,
    /// The `nats-server` release that the server is compatible with.
    pub version: String,
    /// The version of natsd. Other servers leave it out.
    #[serde(skip_serializing_if = "is_default")]
    pub natsd_version: String,
    /// The protocol level.
    pub proto: u32,
    /// The compiler that built the server.
    pub go: String,
    /// The address that the server listens on.
    pub host: String,
    /// The port that the server listens on.
    pub port: u16,
    /// Whether messages may carry headers.
    pub headers: bool,
    /// Whether the client must present credentials.
    #[serde(skip_serializing_if = "is_default")]
    pub auth_required: bool,
    /// Whether the client must use TLS.
    #[serde(skip_serializing_if = "is_default")]
    pub tls_required: bool,
    /// Whether a client that uses TLS must present a certificate.
    #[serde(skip_serializing_if = "is_default")]
    pub tls_verify: bool,
    /// Whether the client may choose to use TLS.
    #[serde(skip_serializing_if = "is_default")]
    pub tls_available: bool,
    /// The largest message that the server accepts, in bytes.
    pub max_payload: i64,
    /// Whether JetStream is enabled.
    #[serde(skip_serializing_if = "is_default")]
    pub jetstream: bool,
    /// The server's JetStream domain.
    #[serde(skip_serializing_if = "is_default")]
    pub domain: String,
    /// The server's JetStream API level.
    #[serde(skip_serializing_if = "is_default")]
    pub api_lvl: u32,
    /// The id that the server assigned to this connection.
    #[serde(skip_serializing_if = "is_default")]
    pub client_id: u64,
    /// The client's address as the server sees it.
    #[serde(skip_serializing_if = "is_default")]
    pub client_ip: String,
    /// The nonce that the client must sign to authenticate with an NKey or a JWT.
    #[serde(skip_serializing_if = "is_default")]
    pub nonce: String,
    /// The name of the server's cluster.
    #[serde(skip_serializing_if = "is_default")]
    pub cluster: String,
    /// The client `host:port` of each server in the cluster.
    #[serde(skip_serializing_if = "is_default")]
    pub connect_urls: Vec<String>,
    /// Whether this INFO is the response to the client's CONNECT.
    #[serde(skip_serializing_if = "is_default")]
    pub connect_info: bool,
    /// The account that the client was bound to.
    #[serde(skip_serializing_if = "is_default")]
    pub remote_account: String,
    /// Whether `remote_account` is the system account.
    #[serde(rename = "acc_is_sys", skip_serializing_if = "is_default")]
    pub is_system_account: bool,
    /// Whether the server is in lame duck mode, so that clients should reconnect to another server.
    #[serde(rename = "ldm", skip_serializing_if = "is_default")]
    pub lame_duck: bool,
}

impl Info {
    /// Parses the JSON argument of `INFO`. Unknown fields are ignored.
    pub fn from_json(json: &[u8]) -> Result<Self, ParseError> {
        json::from_object(json).ok_or(ParseError::BadJson(Verb::Info))
    }

    /// Encodes the JSON argument of `INFO`.
    pub fn to_json(&self) -> Vec<u8> {
        json::to_vec(self)
    }
}
