use alloc::string::String;
use alloc::vec::Vec;
use core::num::NonZeroU32;

use super::Permissions;
use crate::config::Secret;

/// A user that clients can authenticate as.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct User {
    /// A user name, a name in a client certificate, or a public NKey.
    pub name: String,
    /// How a client authenticates as this user.
    pub credential: Credential,
    /// The user's permissions. With `None`, the account's default permissions apply.
    pub permissions: Option<Permissions>,
    /// The connection types that the user may use. An empty list allows all.
    pub connection_types: Vec<ConnectionType>,
    /// The maximum number of concurrent connections of this user.
    pub max_connections: Option<usize>,
    /// The maximum number of messages that the user may publish per second. A faster publisher is
    /// throttled.
    pub max_publish_rate: Option<NonZeroU32>,
    /// Whether the user must connect through a
    /// [trusted proxy](crate::config::Options::trusted_proxies).
    pub proxy_required: bool,
}

/// How a client authenticates as a [`User`].
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Credential {
    /// The client sends a password. The value is the password or its bcrypt hash.
    Password(Secret),
    /// The client signs the server's nonce with the NKey whose public key is the user's name.
    NKey,
}

impl User {
    /// A user with a password, which may be a bcrypt hash.
    pub fn with_password(name: impl Into<String>, password: impl Into<Secret>) -> Self {
        Self::new(name.into(), Credential::Password(password.into()))
    }

    /// A user that authenticates with the NKey that has this public key.
    pub fn with_nkey(public_key: impl Into<String>) -> Self {
        Self::new(public_key.into(), Credential::NKey)
    }

    fn new(name: String, credential: Credential) -> Self {
        Self {
            name,
            credential,
            permissions: None,
            connection_types: Vec::new(),
            max_connections: None,
            max_publish_rate: None,
            proxy_required: false,
        }
    }
}

/// A type of connection, as listed in `allowed_connection_types`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ConnectionType {
    /// A client on a socket.
    Standard,
    /// A client on a WebSocket.
    WebSocket,
    /// A leaf node on a socket.
    Leafnode,
    /// A leaf node on a WebSocket.
    LeafnodeWebSocket,
    /// An MQTT client on a socket.
    Mqtt,
    /// An MQTT client on a WebSocket.
    MqttWebSocket,
    /// A client inside the server's process.
    InProcess,
}

impl ConnectionType {
    /// Parses the name used in configuration files and JWTs, in any letter case.
    pub(crate) fn from_name(name: &str) -> Option<Self> {
        Some(match name.to_ascii_uppercase().as_str() {
            "STANDARD" => Self::Standard,
            "WEBSOCKET" => Self::WebSocket,
            "LEAFNODE" => Self::Leafnode,
            "LEAFNODE_WS" => Self::LeafnodeWebSocket,
            "MQTT" => Self::Mqtt,
            "MQTT_WS" => Self::MqttWebSocket,
            "IN_PROCESS" => Self::InProcess,
            _ => return None,
        })
    }
}
