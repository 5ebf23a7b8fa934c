//! The settings of TLS, WebSocket and the Unix socket.

use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use super::validate::{Rule, require};
use super::{ConfigError, Options, Secret};
use crate::transport::{TlsVersion, TransportKind};

/// A `tls` block. Paths are relative to the working directory.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Tls {
    /// The PEM file with the server's certificate chain.
    pub cert_file: Option<String>,
    /// The PEM file with its private key.
    pub key_file: Option<String>,
    /// In place of those two, several pairs of them. A client gets the first that fits its SNI.
    pub certificates: Vec<(String, String)>,
    /// The PEM file with the authorities that peers must chain to. Without it, the system's.
    pub ca_file: Option<String>,
    /// Whether clients must present a certificate.
    pub verify: bool,
    /// Whether that certificate also names the client's user. It implies `verify`.
    pub verify_and_map: bool,
    /// Whether a server that is dialled may present any certificate.
    pub insecure: bool,
    /// How long a handshake may take.
    pub timeout: Duration,
    /// Whether the handshake comes before or after INFO.
    pub start: TlsStart,
    /// The oldest version that is accepted.
    pub min_version: TlsVersion,
    /// The IANA names of the TLS 1.2 cipher suites to offer, best first. Empty means all.
    pub cipher_suites: Vec<String>,
    /// The key exchange groups to offer, best first, such as `X25519`. Empty means all.
    pub curve_preferences: Vec<String>,
    /// If not empty, the SHA-256 of each public key that a peer may have.
    pub pinned_certs: Vec<[u8; 32]>,
    /// The most handshakes that the client listener starts in one second.
    pub connection_rate_limit: Option<usize>,
}

impl Tls {
    /// The defaults, with a certificate chain and its key.
    pub fn new(cert_file: impl Into<String>, key_file: impl Into<String>) -> Self {
        Self {
            cert_file: Some(cert_file.into()),
            key_file: Some(key_file.into()),
            ..Self::default()
        }
    }

    /// Each certificate file with its key file.
    pub fn key_pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        let single = self.cert_file.as_deref().zip(self.key_file.as_deref());
        single.into_iter().chain(self.certificates.iter().map(|(cert, key)| (&**cert, &**key)))
    }

    /// Whether clients must present a certificate.
    pub fn verifies(&self) -> bool {
        self.verify || self.verify_and_map
    }

    /// The rules for a block that a listener uses.
    pub(super) fn check_for_listener(&self) -> Rule {
        let (cert, key) = (self.cert_file.is_some(), self.key_file.is_some());
        require(key || !cert, "missing 'key_file' in TLS configuration")?;
        require(self.key_pairs().next().is_some(), "missing 'cert_file' in TLS configuration")?;
        require(
            self.certificates.is_empty() || !(cert || key),
            "cannot combine 'cert_file' option with 'certs' option",
        )?;
        require(!self.timeout.is_zero(), "timeout cannot be zero")
    }
}

impl Default for Tls {
    fn default() -> Self {
        Self {
            cert_file: None,
            key_file: None,
            certificates: Vec::new(),
            ca_file: None,
            verify: false,
            verify_and_map: false,
            insecure: false,
            timeout: Duration::from_secs(2),
            start: TlsStart::default(),
            min_version: TlsVersion::default(),
            cipher_suites: Vec::new(),
            curve_preferences: Vec::new(),
            pinned_certs: Vec::new(),
            connection_rate_limit: None,
        }
    }
}

/// When the TLS handshake takes place.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum TlsStart {
    /// After the server has sent INFO in the clear.
    #[default]
    AfterInfo,
    /// Before INFO.
    First,
    /// Before INFO if the client starts it within this time, and otherwise after.
    FirstWithin(Duration),
}

impl TlsStart {
    /// What `handshake_first: auto` means.
    pub(super) const AUTO: Self = Self::FirstWithin(Duration::from_millis(50));
}

/// A `websocket` block.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct WebSocket {
    /// The address or host name to bind.
    pub host: String,
    /// The port. Zero picks a free one.
    pub port: u16,
    /// The `host:port` that others are told to use.
    pub advertise: Option<String>,
    /// The listener's own TLS settings.
    pub tls: Option<Tls>,
    /// Whether it may run without them.
    pub no_tls: bool,
    /// Whether a page must come from the address that it connects to.
    pub same_origin: bool,
    /// If not empty, the origins that a page may have, such as `https://example.com`.
    pub allowed_origins: Vec<String>,
    /// How long a client has from connecting to the end of its upgrade request.
    pub handshake_timeout: Duration,
    /// Whether `permessage-deflate` is offered.
    pub compression: bool,
    /// Names and values of headers to add to the upgrade response.
    pub headers: Vec<(String, String)>,
    /// Replaces the server's `ping_interval` for these clients.
    pub ping_interval: Option<Duration>,
    /// Replaces the server's credentials for these clients.
    pub authorization: WebSocketAuthorization,
    /// Replaces the server's `no_auth_user` for these clients.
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
    /// Whether a page from `origin` may connect with a request for `host`, or why not.
    pub fn check_origin(&self, origin: &str, host: &str) -> Result<(), &'static str> {
        if !self.same_origin && self.allowed_origins.is_empty() {
            return Ok(());
        }
        let origin = Some(Origin::parse(origin).ok_or("not an http or https origin")?);
        let own = Origin::new(self.tls.is_some(), host);
        require(!self.same_origin || origin == own, "not same origin")?;
        let listed = self.allowed_origins.iter().any(|allowed| Origin::parse(allowed) == origin);
        require(listed || self.allowed_origins.is_empty(), "not in the allowed list")
    }

    /// The host, the port and whether it is `wss`: what the listener's URL says.
    pub(super) fn endpoint(&self) -> (&str, u16, bool) {
        (&self.host, self.port, self.tls.is_some())
    }

    pub(super) fn check(&self) -> Rule {
        require(self.tls.is_some() || self.no_tls, "websocket requires TLS configuration")?;
        self.tls.iter().try_for_each(Tls::check_for_listener)?;
        self.allowed_origins.iter().try_for_each(|origin| allowed_origin(origin))?;
        self.headers.iter().try_for_each(|(name, value)| response_header(name, value))?;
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
    /// A user name shared by all of them.
    pub user: Option<String>,
    /// The password of `user`.
    pub password: Option<Secret>,
    /// Replaces the server's time limit for credentials.
    pub timeout: Option<Duration>,
}

/// A web origin in the form in which two are compared.
#[derive(PartialEq)]
struct Origin {
    secure: bool,
    host: String,
    port: u16,
}

impl Origin {
    fn parse(url: &str) -> Option<Self> {
        let (scheme, rest) = url.split_once("://")?;
        let secure = scheme.eq_ignore_ascii_case("https");
        let authority = rest.split(['/', '?', '#']).next()?;
        Self::new(secure, authority).filter(|_| secure || scheme.eq_ignore_ascii_case("http"))
    }

    fn new(secure: bool, authority: &str) -> Option<Self> {
        let (host, port) = match authority.rsplit_once(':') {
            Some((host, port)) if !authority.ends_with(']') => (host, port.parse().ok()?),
            _ => (authority, if secure { 443 } else { 80 }),
        };
        (!host.is_empty()).then(|| Self { secure, host: host.to_ascii_lowercase(), port })
    }
}

pub(super) fn allowed_origin(origin: &str) -> Rule {
    require(
        Origin::parse(origin).is_some(),
        "allowed origins must be absolute URLs with http or https scheme",
    )
}

pub(super) fn response_header(name: &str, value: &str) -> Rule {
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

/// The time for credentials on a listener: what is `set`, or else what its `tls` implies.
pub(super) fn time_to_log_in(set: Option<Duration>, tls: Option<&Tls>) -> Duration {
    let implied = tls.map(|tls| tls.timeout.saturating_add(Duration::from_secs(1)));
    set.or(implied).unwrap_or(Duration::from_secs(2))
}

impl Options {
    /// How long a client has to send its credentials.
    pub(crate) fn time_to_log_in(&self) -> Duration {
        time_to_log_in(self.authorization.timeout, self.tls.as_ref())
    }

    /// Whether a client that comes in by `kind` must use TLS.
    pub fn requires_tls(&self, kind: TransportKind) -> bool {
        let tls = self.tls.as_ref().filter(|_| !self.allow_non_tls);
        match kind {
            TransportKind::Tcp => tls.is_some(),
            TransportKind::WebSocket => self.websocket.as_ref().is_some_and(|ws| ws.tls.is_some()),
            // Nobody can listen in, but a certificate may be all that keeps local users out.
            TransportKind::Unix => tls.is_some_and(Tls::verifies),
            TransportKind::Memory => false,
        }
    }

    /// When such a client's TLS handshake takes place, if it has one.
    pub fn tls_start(&self, kind: TransportKind) -> TlsStart {
        match self.tls.as_ref().map(|tls| tls.start).unwrap_or_default() {
            // A local client that needs no TLS waits for INFO.
            TlsStart::First if kind != TransportKind::Tcp && !self.requires_tls(kind) => {
                TlsStart::AUTO
            }
            start => start,
        }
    }

    /// Whether such a client may start with a PROXY header.
    pub fn expects_proxy_header(&self, kind: TransportKind) -> bool {
        self.proxy_protocol && matches!(kind, TransportKind::Tcp | TransportKind::Unix)
    }

    pub(super) fn validate_transports(&self) -> Result<(), ConfigError> {
        let within = |key| move |why| ConfigError::new(why).within(key);
        self.tls.iter().try_for_each(Tls::check_for_listener).map_err(within("tls"))?;
        self.websocket.iter().try_for_each(WebSocket::check).map_err(within("websocket"))
    }
}
