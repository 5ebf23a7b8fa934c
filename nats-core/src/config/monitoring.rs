use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;

use super::Secret;
use super::validate::Rule;

/// The HTTP monitoring listener, and what the server reports of itself there and on `$SYS`.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Monitoring {
    /// The address or host name to listen on. Without one, the client listener's is used.
    pub host: Option<String>,
    /// The port for plain HTTP. Zero picks a free one.
    pub http_port: Option<u16>,
    /// The port for HTTPS, with the client listener's certificate. Zero picks a free one.
    pub https_port: Option<u16>,
    /// A path under which all pages are served, such as `/nats`.
    pub base_path: String,
    /// The user name that goes with `password`. Without one, any name will do.
    pub user: Option<String>,
    /// The password that every page but `/healthz` asks for.
    pub password: Option<Secret>,
    /// How many closed connections are remembered.
    pub max_closed_clients: usize,
    /// Labels in lower case, by which `$SYS` requests can pick servers.
    pub tags: Vec<String>,
    /// Free-form notes on the server.
    pub metadata: BTreeMap<String, String>,
}

impl Monitoring {
    /// The port of the listener, if there is one.
    pub fn port(&self) -> Option<u16> {
        self.http_port.or(self.https_port)
    }

    pub(super) fn validate(&self) -> Rule {
        if self.http_port.is_some() && self.https_port.is_some() {
            Err("can't specify both HTTP and HTTPS ports")
        } else if self.user.is_some() && self.password.is_none() {
            Err("http_user needs an http_password")
        } else if self.user.as_ref().is_some_and(|user| user.contains(':')) {
            Err("http_user cannot contain a colon")
        } else if self.password.as_ref().is_some_and(|password| password.expose().starts_with("$2"))
        {
            // Compared as plain text, a hash would itself become the password.
            Err("http_password cannot be a bcrypt hash")
        } else {
            Ok(())
        }
    }
}

impl Default for Monitoring {
    fn default() -> Self {
        Self {
            host: None,
            http_port: None,
            https_port: None,
            base_path: String::new(),
            user: None,
            password: None,
            max_closed_clients: 10_000,
            tags: Vec::new(),
            metadata: BTreeMap::new(),
        }
    }
}
