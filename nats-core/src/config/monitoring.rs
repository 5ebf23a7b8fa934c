use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;

use super::Secret;
use super::validate::CheckResult;

/// The HTTP monitoring listener, and the server details that it and `$SYS` report.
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
    /// The user name that goes with `password`. With `None`, any name is accepted.
    pub user: Option<String>,
    /// The password required for every page except `/healthz`.
    pub password: Option<Secret>,
    /// How many closed connections are kept for `/connz`.
    pub max_closed_clients: usize,
    /// The server's tags, in lower case. `$SYS` requests can filter servers by tag.
    pub tags: Vec<String>,
    /// Free-form key-value metadata about the server.
    pub metadata: BTreeMap<String, String>,
}

impl Monitoring {
    /// The port of the listener, if there is one.
    pub fn port(&self) -> Option<u16> {
        self.http_port.or(self.https_port)
    }

    pub(super) fn validate(&self) -> CheckResult {
        if self.http_port.is_some() && self.https_port.is_some() {
            Err("can't specify both HTTP and HTTPS ports")
        } else if self.user.is_some() && self.password.is_none() {
            Err("http_user needs an http_password")
        } else if self.user.as_ref().is_some_and(|user| user.contains(':')) {
            Err("http_user cannot contain a colon")
        } else if self.password.as_ref().is_some_and(|password| password.expose().starts_with("$2"))
        {
            // The password is compared as plain text, so a hash would itself be the password.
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
