//! Advertised addresses, which a server announces in place of its listen address.

use alloc::format;
use alloc::string::String;
use core::net::Ipv6Addr;

use super::Options;
use super::validate::CheckResult;

impl Options {
    /// The host and port that INFO announces to clients.
    pub(crate) fn advertised(&self) -> (&str, u16) {
        apply(self.client_advertise.as_deref(), &self.host, self.port)
    }
}

/// A listener's `host` and `port`, overridden by the parts that `advertised` gives.
pub(crate) fn apply<'a>(advertised: Option<&'a str>, host: &'a str, port: u16) -> (&'a str, u16) {
    let given = advertised.and_then(split);
    given.map_or((host, port), |(host, given)| (host, given.unwrap_or(port)))
}

pub(crate) fn join(host: &str, port: u16) -> String {
    match host.parse::<Ipv6Addr>() {
        Ok(_) => format!("[{host}]:{port}"),
        Err(_) => format!("{host}:{port}"),
    }
}

pub(super) fn check(address: &str) -> CheckResult {
    split(address).map(drop).ok_or("expected host or host:port")
}

/// Splits `host` or `host:port`. The port is `None` if it is missing, `0` or `-1`.
pub(crate) fn split(address: &str) -> Option<(&str, Option<u16>)> {
    let address = address.trim();
    let (host, port) = match address.rsplit_once(':') {
        Some(parts) if !address.ends_with(']') && address.parse::<Ipv6Addr>().is_err() => parts,
        _ => (address, "0"),
    };
    let port = match port {
        "0" | "-1" => None,
        _ => Some(port.parse().ok()?),
    };
    let host = host.trim_start_matches('[').trim_end_matches(']');
    let is_name = !host.is_empty() && !host.contains([':', '/', ' ']);
    (is_name || host.parse::<Ipv6Addr>().is_ok()).then_some((host, port))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn port_is_optional_after_names_and_both_kinds_of_address() {
        assert_eq!(split("nats.example:1"), Some(("nats.example", Some(1))));
        assert_eq!(split("10.0.0.1:-1"), Some(("10.0.0.1", None)));
        assert_eq!(split("[::1]:2"), Some(("::1", Some(2))));
        assert_eq!([split("[::1]"), split("::1")], [Some(("::1", None)); 2]);
        for bad in [":1", "h:http", "h:65536", "nats://h:1", "a b"] {
            assert_eq!(split(bad), None, "{bad}");
        }
    }
}
