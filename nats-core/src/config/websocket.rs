//! The settings of the WebSocket listener.

use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use super::origin::check_allowed_origin;
use super::validate::{CheckResult, require};
use super::{Secret, Tls};

/// A `websocket` block.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct WebSocket {
    /// The address or host name to bind.
    pub host: String,
    /// The port. Zero picks a free one.
    pub port: u16,
    /// The `host:port` to advertise instead of the listen address.
    pub advertise: Option<String>,
    /// The listener's own TLS settings.
    pub tls: Option<Tls>,
    /// Whether the listener may run without TLS.
    pub no_tls: bool,
    /// Whether a request's `Origin` must match the address that it connects to.
    pub same_origin: bool,
    /// If not empty, the allowed values of `Origin`, such as `https://example.com`.
    pub allowed_origins: Vec<String>,
    /// How long a client has from connecting to the end of its upgrade request.
    pub handshake_timeout: Duration,
    /// Whether `permessage-deflate` is offered.
    pub compression: bool,
    /// Names and values of headers to add to the upgrade response.
    pub headers: Vec<(String, String)>,
    /// Replaces the server's `ping_interval` for WebSocket clients.
    pub ping_interval: Option<Duration>,
    /// Replaces the server's credentials for WebSocket clients.
    pub authorization: WebSocketAuthorization,
    /// Replaces the server's `no_auth_user` for WebSocket clients.
    pub no_auth_user: Option<String>,
    /// The cookie that holds a user JWT.
    pub jwt_cookie: Option<String>,
    /// The cookie that holds a user name.
    pub user_cookie: Option<String>,
    /// The cookie that holds a password.
    pub pass_cookie: Option<String>,
    /// The cookie that holds a token.
    pub token_cookie: Option<String>,
}

impl Default for WebSocket {
    fn default() -> Self {
        Self {
            host: "0.0.0.0".into(),
            port: 0,
            advertise: None,
            tls: None,
            no_tls: false,
            same_origin: false,
            allowed_origins: Vec::new(),
            handshake_timeout: Duration::from_secs(5),
            compression: false,
            headers: Vec::new(),
            ping_interval: None,
            authorization: WebSocketAuthorization::default(),
            no_auth_user: None,
            jwt_cookie: None,
            user_cookie: None,
            pass_cookie: None,
            token_cookie: None,
        }
    }
}

impl WebSocket {
    /// The parts of the listener's URL: the host, the port, and whether the scheme is `wss`.
    pub(super) fn endpoint(&self) -> (&str, u16, bool) {
        (&self.host, self.port, self.tls.is_some())
    }

    pub(super) fn check(&self) -> CheckResult {
        require(self.tls.is_some() || self.no_tls, "websocket requires TLS configuration")?;
        self.tls.iter().try_for_each(Tls::check_for_listener)?;
        self.allowed_origins.iter().try_for_each(|origin| check_allowed_origin(origin))?;
        self.headers.iter().try_for_each(|(name, value)| check_response_header(name, value))?;
        require(!self.handshake_timeout.is_zero(), "handshake_timeout cannot be zero")?;
        require(self.ping_interval != Some(Duration::ZERO), "ping_interval cannot be zero")
    }
}

/// The `authorization` block inside a `websocket` block.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct WebSocketAuthorization {
    /// A token shared by all WebSocket clients.
    pub token: Option<Secret>,
    /// A user name shared by all WebSocket clients.
    pub user: Option<String>,
    /// The password of `user`.
    pub password: Option<Secret>,
    /// Replaces the server's authentication timeout.
    pub timeout: Option<Duration>,
}

pub(super) fn check_response_header(name: &str, value: &str) -> CheckResult {
    let name = name.to_ascii_lowercase();
    let is_token = |byte: u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte);
    require(!name.is_empty() && name.bytes().all(is_token), "invalid header name")?;
    require(!value.contains(|c: char| c.is_control() && c != '\t'), "invalid header value")?;
    let reserved = ["host", "content-length", "connection", "upgrade", "nats-no-masking"];
    require(
        !reserved.contains(&&*name) && !name.starts_with("sec-websocket-"),
        "invalid header, not allowed since the handshake sets it",
    )
}
