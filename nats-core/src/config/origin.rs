//! The `WebOrigin` header check for WebSocket connections.

use alloc::string::String;

use super::WebSocket;
use super::validate::{CheckResult, require};

/// Checks a WebSocket upgrade's `origin` and `host` headers against `same_origin` and
/// `allowed_origins`. The error is the reason for refusing the upgrade.
pub fn check_origin(settings: &WebSocket, origin: &str, host: &str) -> Result<(), &'static str> {
    let WebSocket { same_origin, allowed_origins, tls, .. } = settings;
    if !same_origin && allowed_origins.is_empty() {
        return Ok(());
    }
    let origin = Some(WebOrigin::parse(origin).ok_or("not an http or https origin")?);
    require(!same_origin || origin == WebOrigin::new(tls.is_some(), host), "not same origin")?;
    let listed = allowed_origins.iter().any(|allowed| WebOrigin::parse(allowed) == origin);
    require(listed || allowed_origins.is_empty(), "not in the allowed list")
}

/// A web origin, normalized for comparison.
#[derive(PartialEq)]
struct WebOrigin {
    secure: bool,
    host: String,
    port: u16,
}

impl WebOrigin {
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

pub(super) fn check_allowed_origin(origin: &str) -> CheckResult {
    require(
        WebOrigin::parse(origin).is_some(),
        "allowed origins must be absolute URLs with http or https scheme",
    )
}
