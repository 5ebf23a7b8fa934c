//! The transport details of a connection, which the driver collects before the first protocol byte.

use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::net::IpAddr;

use crate::config::{Options, Secret, Tls, TlsStart, TlsVersion};

/// How a connection reaches the server. The default is plain TCP.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Transport {
    /// The kind of transport.
    pub kind: TransportKind,
    /// The TLS session, if the connection uses TLS.
    pub tls: Option<TlsSession>,
    /// The credentials that a WebSocket client sent as cookies.
    pub cookies: Cookies,
    /// The address in a WebSocket client's `X-Forwarded-For` header. It is not verified.
    pub forwarded_for: Option<IpAddr>,
    /// Whether a WebSocket connection uses `permessage-deflate`.
    pub is_compressed: bool,
}

impl From<TransportKind> for Transport {
    fn from(kind: TransportKind) -> Self {
        Self { kind, ..Self::default() }
    }
}

/// The kind of transport that a connection uses.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum TransportKind {
    /// A TCP port.
    #[default]
    Tcp,
    /// The WebSocket port.
    WebSocket,
    /// The Unix socket.
    Unix,
    /// No socket: the client is in the server's process.
    Memory,
}

impl TransportKind {
    /// Whether a client on this transport must use TLS.
    pub fn requires_tls(self, options: &Options) -> bool {
        let tls = options.tls.as_ref().filter(|_| !options.allow_non_tls);
        match self {
            Self::Tcp => tls.is_some(),
            Self::WebSocket => options.websocket.as_ref().is_some_and(|ws| ws.tls.is_some()),
            // A Unix socket needs no encryption, but a client certificate may be the only
            // authentication of local users.
            Self::Unix => tls.is_some_and(Tls::verifies),
            Self::Memory => false,
        }
    }

    /// When the TLS handshake of a client on this transport takes place, if it has one.
    pub fn tls_start(self, options: &Options) -> TlsStart {
        match options.tls.as_ref().map(|tls| tls.start).unwrap_or_default() {
            // A local client that needs no TLS sends nothing until it receives INFO.
            TlsStart::First if self != Self::Tcp && !self.requires_tls(options) => TlsStart::AUTO,
            start => start,
        }
    }

    /// Whether a client on this transport may start with a PROXY protocol header.
    pub fn expects_proxy_header(self, options: &Options) -> bool {
        options.proxy_protocol && matches!(self, Self::Tcp | Self::Unix)
    }
}

/// The values of the cookies that the `websocket` block names.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Cookies {
    /// From `jwt_cookie`.
    pub jwt: Option<Secret>,
    /// From `user_cookie`.
    pub user: Option<String>,
    /// From `pass_cookie`.
    pub password: Option<Secret>,
    /// From `token_cookie`.
    pub token: Option<Secret>,
}

/// The outcome of a TLS handshake.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TlsSession {
    /// The protocol version.
    pub version: TlsVersion,
    /// The IANA name of the cipher suite.
    pub cipher_suite: &'static str,
    /// Whether the handshake came before INFO.
    pub handshake_first: bool,
    /// The certificates that the peer sent, its own first. The others are unverified, and may be
    /// unrelated to the first.
    pub peer_certificates: Vec<Certificate>,
    /// Each verified certificate chain, in DER, from the peer's own certificate to a root.
    pub verified_chains: Vec<Vec<Arc<[u8]>>>,
    /// Which `pinned_certs` list applies to the peer.
    pub pinned_by: PinList,
}

/// The `tls` block whose `pinned_certs` a peer must satisfy.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PinList {
    /// The block of the listener for the peer's kind of connection.
    Listener,
    /// The block of `leafnodes`, for a hub whose entry in `remotes` lists no pins.
    Leafnodes,
    /// The block of the entry in `remotes` that was used to dial the hub.
    Remote,
}

impl TlsSession {
    /// Whether the peer's public key is in `pins`. An empty list allows every peer.
    pub fn satisfies_pins(&self, pins: &[[u8; 32]]) -> bool {
        let own = self.peer_certificates.first();
        pins.is_empty() || own.is_some_and(|own| pins.contains(&own.public_key_sha256))
    }
}

/// The names in an X.509 certificate.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Certificate {
    /// The subject's relative distinguished names, in the certificate's order. The text form of
    /// RFC 4514 lists them in reverse.
    pub subject: Vec<Vec<NameAttribute>>,
    /// The subject in the text form of RFC 4514, for display. Use [`subject`](Self::subject) for
    /// comparisons.
    pub subject_text: String,
    /// The email addresses in the subject alternative names.
    pub emails: Vec<String>,
    /// The DNS names in the subject alternative names.
    pub dns_names: Vec<String>,
    /// The URIs in the subject alternative names.
    pub uris: Vec<String>,
    /// The SHA-256 of the whole certificate.
    pub sha256: [u8; 32],
    /// The SHA-256 of the SubjectPublicKeyInfo, which is the value that `pinned_certs` lists.
    pub public_key_sha256: [u8; 32],
}

/// One `type=value` of a distinguished name.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NameAttribute {
    /// The type as a dotted OID: `2.5.4.3` is CN.
    pub oid: String,
    /// The value, with no escapes.
    pub value: String,
}
