//! Trusted proxies. A proxy vouches for a connection that it forwards by adding its own signature of
//! the nonce to CONNECT.

use alloc::boxed::Box;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;

use data_encoding::BASE64URL_NOPAD;

use super::login_attempt::LoginAttempt;
use super::refusal::Refusal;
use super::{Login, LoginState};
use crate::config::Secret;
use crate::jwt::nkey::PublicKey;

/// What a login's proxy signature has shown.
#[derive(Debug, Clone, Default)]
pub(super) enum ProxyTrust {
    /// There is no signature, or the server trusted no proxy when the client logged in.
    #[default]
    Direct,
    /// The proxy with this public key has signed the nonce.
    SignedBy(Arc<str>),
    Untrusted,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct ProxyCheck {
    trusted_keys: Vec<String>,
    nonce: Option<Box<str>>,
    signature: Secret,
}

impl ProxyCheck {
    pub(super) fn run(self) -> ProxyTrust {
        let signature = BASE64URL_NOPAD.decode(self.signature.expose().as_bytes());
        let (Some(nonce), Ok(signature)) = (self.nonce, signature) else {
            return ProxyTrust::Untrusted;
        };
        let has_signed = |key: &String| {
            PublicKey::parse_any(key).is_some_and(|key| key.verifies(nonce.as_bytes(), &signature))
        };
        let signer = self.trusted_keys.into_iter().find(has_signed);
        signer.map_or(ProxyTrust::Untrusted, |key| ProxyTrust::SignedBy(key.into()))
    }
}

impl Login {
    /// The check of the proxy's signature, if a new login has one and any proxy is trusted.
    pub(super) fn proxy_check(&self, trusted_keys: &[String]) -> Option<ProxyCheck> {
        let signature = &self.credentials.proxy_signature;
        let is_new = self.state == LoginState::Pending;
        (is_new && !signature.expose().is_empty() && !trusted_keys.is_empty()).then(|| ProxyCheck {
            trusted_keys: trusted_keys.into(),
            nonce: self.nonce.clone(),
            signature: signature.clone(),
        })
    }

    /// The public key of the proxy that has vouched for the connection.
    pub(super) fn proxy_key(&self) -> Option<&Arc<str>> {
        match &self.proxy {
            ProxyTrust::SignedBy(key) => Some(key),
            ProxyTrust::Direct | ProxyTrust::Untrusted => None,
        }
    }
}

impl LoginAttempt<'_> {
    /// Refuses a login whose proxy is unknown, or no longer trusted.
    pub(super) fn check_proxy_is_trusted(&self) -> Result<(), Refusal> {
        Refusal::UntrustedProxy.unless(match &self.login.proxy {
            ProxyTrust::Direct => true,
            ProxyTrust::SignedBy(key) => {
                self.router.options().trusted_proxies.iter().any(|trusted| **trusted == **key)
            }
            ProxyTrust::Untrusted => false,
        })
    }

    /// Refuses a direct connection if a proxy `is_required`.
    pub(super) fn require_proxy(&self, is_required: bool) -> Result<(), Refusal> {
        Refusal::NeedsProxy.unless(!is_required || self.login.proxy_key().is_some())
    }
}
