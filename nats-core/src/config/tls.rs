//! TLS settings, in one form for every listener and outbound connection.

use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;
use core::time::Duration;

use super::OcspPeer;
use super::validate::{CheckResult, require};

/// A `tls` block. Paths are relative to the working directory.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Tls {
    /// The PEM file with the server's certificate chain.
    pub cert_file: Option<String>,
    /// The PEM file with the certificate's private key.
    pub key_file: Option<String>,
    /// Several certificates, instead of `cert_file` and `key_file`. A client gets the first that
    /// matches its SNI.
    pub certificates: Vec<TlsCertificate>,
    /// The PEM file with the CAs that peers' certificates must chain to. The default is the
    /// system's CAs.
    pub ca_file: Option<String>,
    /// Whether clients must present a certificate.
    pub verify: bool,
    /// Whether the client's certificate also identifies its user. Implies `verify`.
    pub verify_and_map: bool,
    /// Whether a certificate must have the DNS name of one of the configured routes or gateways, in
    /// place of a password (`verify_cert_and_check_known_urls`). Only for those two listeners.
    pub check_known_urls: bool,
    /// How the peer's certificate chain is checked for revocation, if it is.
    pub ocsp_peer: Option<OcspPeer>,
    /// Whether to skip verification of a dialled server's certificate.
    pub insecure: bool,
    /// How long a handshake may take.
    pub timeout: Duration,
    /// Whether the handshake comes before or after INFO.
    pub start: TlsStart,
    /// The oldest version that is accepted.
    pub min_version: TlsVersion,
    /// The IANA names of the TLS 1.2 cipher suites to offer, in order of preference. An empty list
    /// means all.
    pub cipher_suites: Vec<String>,
    /// The key exchange groups to offer, such as `X25519`, in order of preference. An empty list
    /// means all.
    pub curve_preferences: Vec<String>,
    /// If not empty, the SHA-256 of each public key that a peer may have.
    pub pinned_certs: Vec<[u8; 32]>,
    /// The maximum number of handshakes that the client listener starts per second.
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
        let listed = self.certificates.iter().map(|it| (&*it.cert_file, &*it.key_file));
        single.into_iter().chain(listed)
    }

    /// Whether clients must present a certificate.
    pub fn verifies(&self) -> bool {
        self.verify || self.verify_and_map
    }

    /// Validates the block for use by a listener.
    pub(super) fn check_for_listener(&self) -> CheckResult {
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
            check_known_urls: false,
            ocsp_peer: None,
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

/// One of several certificates of a listener.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct TlsCertificate {
    /// The PEM file with the chain.
    pub cert_file: String,
    /// The PEM file with the certificate's private key.
    pub key_file: String,
}

impl TlsCertificate {
    /// A certificate chain and its key.
    pub fn new(cert_file: impl Into<String>, key_file: impl Into<String>) -> Self {
        Self { cert_file: cert_file.into(), key_file: key_file.into() }
    }
}

/// A TLS version, displayed as `1.2` or `1.3`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum TlsVersion {
    /// TLS 1.2.
    #[default]
    V1_2,
    /// TLS 1.3.
    V1_3,
}

impl fmt::Display for TlsVersion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::V1_2 => "1.2",
            Self::V1_3 => "1.3",
        })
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
    /// Before INFO if the client starts the handshake within this time, and otherwise after.
    FirstWithin(Duration),
}

impl TlsStart {
    /// The value of `handshake_first: auto`.
    pub(crate) const AUTO: Self = Self::FirstWithin(Duration::from_millis(50));
}

/// A listener's authentication timeout: `configured` if set, or else the TLS timeout plus one
/// second, or else two seconds.
pub(super) fn effective_auth_timeout(configured: Option<Duration>, tls: Option<&Tls>) -> Duration {
    let implied = tls.map(|tls| tls.timeout.saturating_add(Duration::from_secs(1)));
    configured.or(implied).unwrap_or(Duration::from_secs(2))
}
