//! The settings of routes.

use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use super::validate::{Rule, require};
use super::{ConfigError, Permissions, Secret, ServerUrl, Tls, advertise, tls};

/// The `cluster` block. Without a port, the server stands alone.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Cluster {
    /// Without one, the server takes that of the servers that it meets.
    pub name: Option<String>,
    /// The address or host name that the route listener binds.
    pub host: String,
    /// Its port. Zero picks a free one.
    pub port: Option<u16>,
    /// The `host` or `host:port` by which other servers reach that listener.
    pub advertise: Option<String>,
    /// Whether clients are kept from learning the addresses of the servers.
    pub no_advertise: bool,
    /// The servers to dial. One is enough to find the rest.
    pub routes: Vec<ServerUrl>,
    /// The user that other servers must give, and that this one gives to those it learns of.
    pub user: Option<String>,
    /// The password of `user`.
    pub password: Option<Secret>,
    /// How long a handshake may take after TLS. The default is found as for clients.
    pub auth_timeout: Option<Duration>,
    /// TLS for routes. Both ends always present a certificate.
    pub tls: Option<Tls>,
    /// What comes in over routes (`publish`) and what goes out (`subscribe`).
    pub permissions: Option<Permissions>,
    /// How often a server that is not in `routes` is dialled again after a failure.
    pub connect_retries: u32,
    /// Whether the pause between two attempts grows to 30 seconds, rather than to one.
    pub connect_backoff: bool,
    /// Replaces the server's `ping_interval` for routes. Either is cut to 30 seconds.
    pub ping_interval: Option<Duration>,
    /// Replaces the server's `ping_max` for routes.
    pub ping_max: Option<u32>,
    /// Replaces the server's `write_deadline` for routes.
    pub write_deadline: Option<Duration>,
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
        }
    }
}

impl Cluster {
    pub(crate) fn time_to_log_in(&self) -> Duration {
        tls::time_to_log_in(self.auth_timeout, self.tls.as_ref())
    }

    pub(super) fn validate(&self) -> Result<(), ConfigError> {
        let refuse = |why: &str| ConfigError::new(why).within("cluster");
        self.check().map_err(refuse)?;
        self.permissions.iter().try_for_each(Permissions::check).map_err(|why| refuse(&why))
    }

    fn check(&self) -> Rule {
        self.name.iter().try_for_each(|it| name(it))?;
        require(!self.host.is_empty(), "host cannot be empty")?;
        require(
            self.routes.is_empty() || self.port.is_some(),
            "solicited routes require cluster capabilities, e.g. --cluster or a port",
        )?;
        self.routes.iter().try_for_each(route)?;
        self.advertise.iter().try_for_each(|address| advertise::check(address))?;
        self.tls.iter().try_for_each(Tls::check_for_listener)?;
        self.permissions.iter().try_for_each(permissions)?;
        let spans = [self.auth_timeout, self.ping_interval, self.write_deadline];
        require(!spans.contains(&Some(Duration::ZERO)), "a duration cannot be zero")?;
        require(self.ping_max != Some(0), "ping_max cannot be zero")
    }
}

pub(crate) fn name(name: &str) -> Rule {
    require(!name.is_empty(), "cluster name cannot be empty")?;
    let is_word = !name.contains(|c: char| c.is_whitespace() || c.is_control());
    require(is_word, "cluster name cannot contain spaces")
}

pub(super) fn route(url: &ServerUrl) -> Rule {
    require(url.port != 0, "the URL of a route needs a port")
}

pub(super) fn permissions(permissions: &Permissions) -> Rule {
    require(permissions.responses.is_none(), "cluster permissions do not support dynamic responses")
}
