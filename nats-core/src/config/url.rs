//! Parses the URL of a route, a gateway or a leaf node remote.
//!
//! The parser is hand-written because each `no_std` crate below refuses or changes URLs that both
//! `nats-server` 2.15 and natsd accept:
//!
//! - `fluent-uri` 0.4 and `iri-string` 0.7 follow RFC 3986 and 3987 strictly. They refuse a raw `@`
//!   in the credentials (`nats://u:p@ss@h:1`, `nats://ann@example.com:p@h:1`), and a space, `|` or
//!   `[]` in a WebSocket path or query.
//! - `url` 2.5 normalizes as a browser does. It drops the port of `ws://h:80` and `wss://h:443`, so
//!   a remote would dial the default port 7422 instead. It also drops the empty password of
//!   `nats://u:@h:1`, which would turn the user name into a token. With its IDNA tables, it adds
//!   about 210 KiB to a stripped release build.
//!
//! All three also refuse an IPv6 zone (`nats://[fe80::1%25eth0]:1`), which `nats-server` accepts
//! and this parser does not.

use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;
use core::net::IpAddr;
use core::str::FromStr;

use data_encoding::HEXLOWER_PERMISSIVE;

use super::{ConfigError, Secret, advertise};

/// The URL of another server, such as `nats://user:password@host:6222`.
///
/// `Display` omits the credentials.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ServerUrl {
    /// The scheme, in lower case.
    pub scheme: String,
    /// The user name, or empty if there is none. Without a password, it may be a token.
    pub user: Secret,
    /// The password of `user`.
    pub password: Option<Secret>,
    /// The host name or IP address, without brackets.
    pub host: String,
    /// The port, or zero if there is none.
    pub port: u16,
    /// The path and query, or empty if there are none.
    pub path: String,
}

impl ServerUrl {
    /// The host, if it is an IP address.
    pub fn ip(&self) -> Option<IpAddr> {
        self.host.parse().ok()
    }

    /// Whether the scheme is `ws` or `wss`.
    pub fn is_websocket(&self) -> bool {
        matches!(&*self.scheme, "ws" | "wss")
    }

    /// Whether the scheme is `tls` or `wss`.
    pub fn is_secure(&self) -> bool {
        matches!(&*self.scheme, "tls" | "wss")
    }

    /// `host:port`
    pub fn address(&self) -> String {
        advertise::join(&self.host, self.port)
    }

    fn parse(text: &str) -> Option<Self> {
        let (scheme, rest) = text.trim().split_once("://")?;
        let (authority, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        let (login, address) = authority.rsplit_once('@').unwrap_or(("", authority));
        let (host, port) = advertise::split(address)?;
        let mut login = login.splitn(2, ':').map(|part| unescape(part).map(Secret::from));
        // With an unescaped slash in a password, the text before the slash would be parsed as the
        // address.
        let is_valid = !path.contains('@') && !rest.contains(char::is_control);
        is_valid.then_some(Self {
            scheme: scheme.to_ascii_lowercase(),
            user: login.next()??,
            password: login.next().map_or(Some(None), |password| password.map(Some))?,
            host: host.into(),
            port: port.unwrap_or(0),
            path: path.into(),
        })
    }
}

fn unescape(text: &str) -> Option<String> {
    let mut parts = text.as_bytes().split(|&byte| byte == b'%');
    let mut bytes: Vec<u8> = parts.next()?.into();
    for part in parts {
        let (digits, rest) = part.split_at_checked(2)?;
        bytes.extend(HEXLOWER_PERMISSIVE.decode(digits).ok()?.iter().chain(rest));
    }
    String::from_utf8(bytes).ok()
}

impl FromStr for ServerUrl {
    type Err = ConfigError;

    fn from_str(text: &str) -> Result<Self, ConfigError> {
        Self::parse(text).ok_or_else(|| ConfigError::new(Self::EXPECTED))
    }
}

impl ServerUrl {
    /// The parse error. It does not quote the URL, which may contain a password.
    pub(super) const EXPECTED: &str = "expected a URL such as nats://user:password@host:port";
}

impl fmt::Display for ServerUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}{}", self.scheme, self.address(), self.path)
    }
}

#[cfg(test)]
mod tests {
    use alloc::string::ToString;

    use super::*;

    #[test]
    fn credentials_are_unescaped_and_never_shown() {
        let url: ServerUrl = "NATS-Route://ann:p%2Fa:s@s@[::1]:6222/".parse().unwrap();
        assert_eq!((&url.user, &url.password), (&"ann".into(), &Some("p/a:s@s".into())));
        assert_eq!(url.to_string(), "nats-route://[::1]:6222/");
        assert!(url.ip().is_some());
    }

    #[test]
    fn malformed_urls_are_refused() {
        for bad in ["", "h:1", "n://", "n://h:x", "n://u:%zz@h:1", "n://u:%2@h", "n://u:1/2@h:1"] {
            assert!(bad.parse::<ServerUrl>().is_err(), "{bad}");
        }
    }
}
