//! The HTTP proxy through which a leaf remote is dialled.

use core::time::Duration;

use super::ServerUrl;
use super::validate::{CheckResult, require};

/// An HTTP proxy that opens tunnels for `CONNECT` requests.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct HttpProxy {
    /// The proxy's address, and the credentials for basic authentication. The scheme is `http` or
    /// `https`, and only sets the default port: the request is sent without TLS.
    pub url: ServerUrl,
    /// How long the TCP connection may take, and how long the response. The default is the remote's
    /// dial timeout.
    pub timeout: Option<Duration>,
}

impl HttpProxy {
    /// The proxy at `url`.
    pub fn new(url: ServerUrl) -> Self {
        Self { url, timeout: None }
    }

    pub(super) fn check(&self) -> CheckResult {
        let is_http = matches!(&*self.url.scheme, "http" | "https");
        require(is_http, "proxy URL scheme must be http or https")?;
        require(self.timeout != Some(Duration::ZERO), "the proxy's timeout cannot be zero")
    }
}
