//! Settings for OCSP: the status that the server staples to its own certificates, and the checks
//! of its peers' certificates.

use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use super::validate::{CheckResult, is_between_clustered_servers, require};
use super::{ConfigError, Options, Tls};

/// The `ocsp` block: stapling on the client, WebSocket, HTTPS and route listeners.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Ocsp {
    /// Which certificates get a staple.
    pub mode: OcspMode,
    /// The responders to ask, in order. If empty, those that the certificate names.
    pub urls: Vec<String>,
}

/// Which of the server's certificates get a staple, and whether their revocation stops the server.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OcspMode {
    /// Must-staple certificates get one. The server keeps running whatever their status.
    #[default]
    Auto,
    /// Must-staple certificates get one. The server stops unless their status is good.
    Must,
    /// All certificates get one. The server stops unless their status is good.
    Always,
    /// No certificate gets one.
    Never,
}

/// The `ocsp_peer` block: how a peer's certificate chain is checked with the responders that it
/// names.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct OcspPeer {
    /// How long each responder may take.
    pub ca_timeout: Duration,
    /// How far a response may be outside its period of validity.
    pub allowed_clockskew: Duration,
    /// How long a response with no `nextUpdate` is valid.
    pub cache_ttl_when_next_update_unset: Duration,
    /// Whether a failed check is only logged.
    pub warn_only: bool,
    /// Whether a certificate that the responder does not know is accepted.
    pub unknown_is_good: bool,
    /// Whether a certificate is accepted if no responder answers, and no revocation is cached.
    pub allow_when_ca_unreachable: bool,
}

impl Default for OcspPeer {
    fn default() -> Self {
        Self {
            ca_timeout: Duration::from_secs(2),
            allowed_clockskew: Duration::from_secs(30),
            cache_ttl_when_next_update_unset: Duration::from_secs(3600),
            warn_only: false,
            unknown_is_good: false,
            allow_when_ca_unreachable: false,
        }
    }
}

/// The `ocsp_cache` block: the cache of responses about peers' certificates.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct OcspCache {
    /// The folder in which the cache is saved.
    pub local_store: String,
    /// Whether a revocation stays in the cache after its response has expired.
    pub preserve_revoked: bool,
    /// How often a changed cache is saved. At least a second.
    pub save_interval: Duration,
}

impl OcspCache {
    pub(super) const MIN_SAVE_INTERVAL: Duration = Duration::from_secs(1);
}

impl Default for OcspCache {
    fn default() -> Self {
        Self {
            local_store: "_rc_".into(),
            preserve_revoked: false,
            save_interval: Duration::from_secs(300),
        }
    }
}

pub(super) fn check_responder_url(url: &str) -> CheckResult {
    let scheme = url.split_once("://").map_or("", |(scheme, _)| scheme);
    let is_http = scheme.eq_ignore_ascii_case("http") || scheme.eq_ignore_ascii_case("https");
    require(is_http, "expected an http or https URL")
}

impl Options {
    /// The `tls` blocks of the listeners, the leaf remotes and the remote gateways, each with its key.
    pub(super) fn tls_blocks(&self) -> impl Iterator<Item = (&'static str, &Tls)> {
        let listeners = [
            ("tls", self.tls.as_ref()),
            ("websocket.tls", self.websocket.as_ref().and_then(|it| it.tls.as_ref())),
            ("cluster.tls", self.cluster.tls.as_ref()),
            ("gateway.tls", self.gateway.tls.as_ref()),
            ("leafnodes.tls", self.leafnodes.tls.as_ref()),
        ];
        let remotes = self.leafnodes.remotes.iter();
        let remotes = remotes.map(|remote| ("leafnodes.remotes.tls", remote.tls.as_ref()));
        let gateways = self.gateway.remotes.iter();
        let gateways = gateways.map(|remote| ("gateway.gateways.tls", remote.tls.as_ref()));
        listeners
            .into_iter()
            .chain(remotes)
            .chain(gateways)
            .filter_map(|(key, tls)| Some((key, tls?)))
    }

    pub(super) fn validate_ocsp(&self) -> Result<(), ConfigError> {
        let check =
            |key, rule: CheckResult| rule.map_err(|reason| ConfigError::new(reason).within(key));
        check("ocsp.urls", self.ocsp.urls.iter().try_for_each(|url| check_responder_url(url)))?;
        let is_valid = |cache: &OcspCache| cache.save_interval >= OcspCache::MIN_SAVE_INTERVAL;
        let is_valid = self.ocsp_cache.as_ref().is_none_or(is_valid);
        check("ocsp_cache.save_interval", require(is_valid, "must be at least a second"))?;
        for (key, tls) in self.tls_blocks().filter(|(_, tls)| tls.ocsp_peer.is_some()) {
            let verifies = tls.verifies()
                || is_between_clustered_servers(key)
                || key == "leafnodes.remotes.tls";
            let needs_verify = "OCSP peer verification for client connections requires TLS verify \
                                (mTLS) to be enabled";
            check(key, require(verifies, needs_verify))?;
        }
        Ok(())
    }
}

/// Whether any `tls` block has `ocsp_peer`.
pub fn checks_ocsp_peers(options: &Options) -> bool {
    options.tls_blocks().any(|(_, tls)| tls.ocsp_peer.is_some())
}
