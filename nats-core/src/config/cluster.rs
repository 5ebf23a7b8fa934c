//! The settings of routes.

use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use super::validate::{CheckResult, require};
use super::{ConfigError, Permissions, Secret, ServerUrl, Tls, advertise, tls};

/// The `cluster` block. Without a port, clustering is off.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Cluster {
    /// The cluster's name. Without one, the server adopts the name of the servers that it connects
    /// to.
    pub name: Option<String>,
    /// The address or host name that the route listener binds.
    pub host: String,
    /// The port of the route listener. Zero picks a free one.
    pub port: Option<u16>,
    /// The `host` or `host:port` at which other servers reach the route listener.
    pub advertise: Option<String>,
    /// Whether to omit the servers' client addresses from the INFO sent to clients.
    pub no_advertise: bool,
    /// The servers to dial. One is enough, since the others are discovered.
    pub routes: Vec<ServerUrl>,
    /// The user name that other servers must send, and that this server sends to discovered
    /// servers.
    pub user: Option<String>,
    /// The password of `user`.
    pub password: Option<Secret>,
    /// How long the route handshake may take after TLS. The default is computed as for
    /// [`Authorization::timeout`](super::Authorization::timeout).
    pub auth_timeout: Option<Duration>,
    /// TLS for routes. Both ends always present a certificate.
    pub tls: Option<Tls>,
    /// The subjects that routes may import (`publish`) and export (`subscribe`).
    pub permissions: Option<Permissions>,
    /// How many times to retry a discovered server, which is not in `routes`, after a failed dial.
    pub connect_retries: u32,
    /// Whether the delay between attempts grows to 30 seconds, rather than to one second.
    pub connect_backoff: bool,
    /// Replaces the server's `ping_interval` for routes. Either value is capped at 30 seconds.
    pub ping_interval: Option<Duration>,
    /// Replaces the server's `ping_max` for routes.
    pub ping_max: Option<u32>,
    /// Replaces the server's `write_deadline` for routes.
    pub write_deadline: Option<Duration>,
    /// What happens to a route that misses its write deadline. The default is to retry.
    pub write_timeout: Option<super::WriteTimeout>,
}

impl Default for Cluster {
    fn default() -> Self {
        Self {
            name: None,
            host: "0.0.0.0".into(),
            port: None,
            advertise: None,
            no_advertise: false,
            routes: Vec::new(),
            user: None,
            password: None,
            auth_timeout: None,
            tls: None,
            permissions: None,
            connect_retries: 0,
            connect_backoff: false,
            ping_interval: None,
            ping_max: None,
            write_deadline: None,
            write_timeout: None,
        }
    }
}

impl Cluster {
    pub(crate) fn effective_auth_timeout(&self) -> Duration {
        tls::effective_auth_timeout(self.auth_timeout, self.tls.as_ref())
    }

    pub(super) fn validate(&self) -> Result<(), ConfigError> {
        let refuse = |reason: &str| ConfigError::new(reason).within("cluster");
        self.check().map_err(refuse)?;
        self.permissions.iter().try_for_each(Permissions::check).map_err(|reason| refuse(&reason))
    }

    fn check(&self) -> CheckResult {
        self.name.iter().try_for_each(|it| check_name(it))?;
        require(!self.host.is_empty(), "host cannot be empty")?;
        require(
            self.routes.is_empty() || self.port.is_some(),
            "solicited routes require cluster capabilities, e.g. --cluster or a port",
        )?;
        self.routes.iter().try_for_each(check_route_url)?;
        self.advertise.iter().try_for_each(|address| advertise::check(address))?;
        self.tls.iter().filter(|_| self.port.is_some()).try_for_each(Tls::check_for_listener)?;
        self.permissions.iter().try_for_each(check_permissions)?;
        let spans = [self.auth_timeout, self.ping_interval, self.write_deadline];
        require(!spans.contains(&Some(Duration::ZERO)), "a duration cannot be zero")?;
        require(self.ping_max != Some(0), "ping_max cannot be zero")
    }
}

/// Validates a cluster name.
pub(crate) fn check_name(name: &str) -> CheckResult {
    require(!name.is_empty(), "cluster name cannot be empty")?;
    let is_word = !name.contains(|c: char| c.is_whitespace() || c.is_control());
    require(is_word, "cluster name cannot contain spaces")
}

pub(super) fn check_route_url(url: &ServerUrl) -> CheckResult {
    require(url.port != 0, "the URL of a route needs a port")
}

pub(super) fn check_permissions(permissions: &Permissions) -> CheckResult {
    require(permissions.responses.is_none(), "cluster permissions do not support dynamic responses")
}
