//! This server's certificates, and the selection of one for a handshake.

use std::sync::Arc;
use std::time::Duration;

use nats_core::Time;
use rustls::SignatureScheme;
use rustls::client::ResolvesClientCert;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

use super::authorities::Authorities;
use super::ocsp::{Staple, StaplePolicy};
use super::private_key;
use super::x509::{Certificate, Pool};

/// A certificate chain and its key.
#[derive(Debug)]
pub(super) struct KeyPair {
    end_entity: Certificate,
    /// The DER-encoded issuer name of each certificate in the chain.
    issuers: Vec<Vec<u8>>,
    certified: Arc<CertifiedKey>,
    staple: Option<Arc<Staple>>,
}

impl KeyPair {
    /// Errors of the PEM parser are replaced with fixed texts, because they quote their input.
    pub(super) fn parse(chain: &[u8], key: &[u8]) -> Result<Self, String> {
        let chain: Vec<_> = CertificateDer::pem_slice_iter(chain)
            .collect::<Result<_, _>>()
            .map_err(|_| "the certificate file is not valid PEM")?;
        let end_entity = chain.first().ok_or("the certificate file holds no certificate")?;
        let end_entity = Certificate::parse(end_entity).map_err(|error| error.to_string())?;
        let key = private_key::load(key, &end_entity)?;
        let parsed = chain.iter().filter_map(|der| Certificate::parse(der).ok());
        let issuers = parsed.map(|certificate| certificate.issuer.encoded).collect();
        Ok(Self {
            end_entity,
            issuers,
            certified: Arc::new(CertifiedKey::new(chain, key)),
            staple: None,
        })
    }

    /// Gives the certificate a staple, if `policy` applies to it. Its issuer is looked for in its
    /// chain, and then among the `authorities`.
    pub(super) fn add_staple(
        &mut self,
        policy: &StaplePolicy,
        cert_file: &str,
        authorities: impl FnOnce() -> Result<Arc<Authorities>, String>,
    ) -> Result<(), String> {
        if !policy.applies_to(&self.end_entity) {
            if self.end_entity.extensions.must_staple {
                log::warn!(target: "natsd", "Certificate at '{cert_file}' has MustStaple but OCSP is disabled");
            }
            return Ok(());
        }
        let signer = |pool: &Pool| pool.signer_of(&self.end_entity).map(|it| it.der.clone());
        let issuer = match signer(&Pool::new(&self.certified.cert[1..])) {
            Some(issuer) => Some(issuer),
            None => signer(&authorities()?.roots),
        };
        self.staple = Some(Staple::new(policy, cert_file, &self.end_entity.der, issuer.as_deref()));
        Ok(())
    }

    /// The chain and key with the current staple, or `None` if the staple has expired.
    fn for_handshake(&self) -> Option<Arc<CertifiedKey>> {
        let Some(staple) = &self.staple else { return Some(self.certified.clone()) };
        let mut certified = CertifiedKey::clone(&self.certified);
        certified.ocsp = staple.for_handshake()?;
        Some(Arc::new(certified))
    }
}

#[derive(Debug)]
pub(super) struct KeyPairs(pub(super) Vec<KeyPair>);

impl KeyPairs {
    /// The expiry of the first certificate in the list.
    pub(super) fn expiry(&self) -> Option<Time> {
        let seconds = self.0.first()?.end_entity.not_after.try_into().unwrap_or(0);
        Some(Time::UNIX_EPOCH + Duration::from_secs(seconds))
    }

    pub(super) fn staples(&self) -> impl Iterator<Item = &Arc<Staple>> {
        self.0.iter().filter_map(|pair| pair.staple.as_ref())
    }

    /// The first pair that satisfies `is_suitable` and supports one of `schemes`. Falls back to the
    /// first pair in the list.
    fn choose(
        &self,
        schemes: &[SignatureScheme],
        is_suitable: impl Fn(&KeyPair) -> bool,
    ) -> Option<Arc<CertifiedKey>> {
        let supports_scheme = |pair: &KeyPair| pair.certified.key.choose_scheme(schemes).is_some();
        let chosen = self
            .0
            .iter()
            .find(|pair| is_suitable(pair) && supports_scheme(pair))
            .or(self.0.first());
        chosen?.for_handshake()
    }
}

impl ResolvesServerCert for KeyPairs {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let host = hello.server_name();
        self.choose(hello.signature_schemes(), |pair| {
            host.is_none_or(|it| pair.end_entity.is_for_host(it))
        })
    }
}

impl ResolvesClientCert for KeyPairs {
    fn resolve(&self, trusted: &[&[u8]], schemes: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        self.choose(schemes, |pair| {
            trusted.is_empty() || pair.issuers.iter().any(|issuer| trusted.contains(&&issuer[..]))
        })
    }

    fn has_certs(&self) -> bool {
        !self.0.is_empty()
    }
}
