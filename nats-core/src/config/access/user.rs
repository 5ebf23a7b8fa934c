use alloc::string::String;
use alloc::vec::Vec;
use core::num::NonZeroU32;

use super::Permissions;
use crate::config::Secret;

/// Someone who may connect.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct User {
    /// A user name, a name in a client certificate, or a public NKey.
    pub name: String,
    /// How a client shows that it is this user.
    pub credential: Credential,
    /// What it may publish and subscribe to. Without any, its account's defaults apply.
    pub permissions: Option<Permissions>,
    /// The ways in which it may connect. Empty allows all.
    pub connection_types: Vec<ConnectionType>,
    /// The most connections that it may have at one time.
    pub max_connections: Option<usize>,
    /// The most messages that it may publish in a second. A faster publisher is slowed down.
    pub max_publish_rate: Option<NonZeroU32>,
}

/// How a client shows who it is.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Credential {
    /// It sends this password, or the one with this bcrypt hash.
    Password(Secret),
    /// It signs the server's nonce with the NKey that is the user's name.
    NKey,
}

impl User {
    /// A user with a password, which may be a bcrypt hash.
    pub fn with_password(name: impl Into<String>, password: impl Into<Secret>) -> Self {
        Self::new(name.into(), Credential::Password(password.into()))
    }

    /// The user who holds the seed of this public NKey.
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
        }
    }
}

/// A way of connecting.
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
    /// Reads the name used in configuration files and JWTs, in any letter case.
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
