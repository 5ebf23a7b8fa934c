//! The check of a peer's certificate in a handshake, for either side.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, PeerMisbehaved,
    SignatureScheme,
};

use super::authorities::Authorities;
use super::x509::{
    Algorithm, Cause, Certificate, Curve, Hash, Path, Pool, PublicKey, Rejection, Role,
    verified_paths,
};
use crate::transport::Secured;

/// What a peer may sign the handshake with, best first, and the curve that TLS 1.3 ties to each.
static SCHEMES: [(SignatureScheme, Algorithm, Option<Curve>); 10] = [
    (SignatureScheme::ECDSA_NISTP256_SHA256, Algorithm::Ecdsa(Hash::Sha256), Some(Curve::P256)),
    (SignatureScheme::ECDSA_NISTP384_SHA384, Algorithm::Ecdsa(Hash::Sha384), Some(Curve::P384)),
    (SignatureScheme::ECDSA_NISTP521_SHA512, Algorithm::Ecdsa(Hash::Sha512), Some(Curve::P521)),
    (SignatureScheme::ED25519, Algorithm::Ed25519, None),
    (SignatureScheme::RSA_PSS_SHA512, Algorithm::RsaPss(Hash::Sha512), None),
    (SignatureScheme::RSA_PSS_SHA384, Algorithm::RsaPss(Hash::Sha384), None),
    (SignatureScheme::RSA_PSS_SHA256, Algorithm::RsaPss(Hash::Sha256), None),
    (SignatureScheme::RSA_PKCS1_SHA512, Algorithm::RsaPkcs1(Hash::Sha512), None),
    (SignatureScheme::RSA_PKCS1_SHA384, Algorithm::RsaPkcs1(Hash::Sha384), None),
    (SignatureScheme::RSA_PKCS1_SHA256, Algorithm::RsaPkcs1(Hash::Sha256), None),
];

/// Serves one handshake, since rustls passes on neither the verified paths nor a cause in words.
#[derive(Debug)]
pub(super) struct Verifier {
    /// With none, any certificate will do.
    authorities: Option<Arc<Authorities>>,
    /// A server's certificate must be for one of these.
    hosts: Vec<String>,
    outcome: Mutex<Result<Vec<Path>, Rejection>>,
}

impl Verifier {
    pub(super) fn of_client(authorities: Arc<Authorities>) -> Arc<Self> {
        Self::of_server(Some(authorities), Vec::new())
    }

    pub(super) fn of_server(
        authorities: Option<Arc<Authorities>>,
        hosts: Vec<String>,
    ) -> Arc<Self> {
        Arc::new(Self { authorities, hosts, outcome: Mutex::new(Ok(Vec::new())) })
    }

    /// Adds what was found to the result of the `handshake`.
    pub(super) fn conclude(&self, handshake: io::Result<Secured>) -> io::Result<Secured> {
        let outcome = std::mem::replace(&mut *self.outcome.lock(), Ok(Vec::new()));
        let paths = outcome.map_err(io::Error::other)?;
        let (socket, mut session) = handshake?;
        session.verified_chains = paths;
        Ok((socket, session))
    }

    fn verify_chain(
        &self,
        own: &[u8],
        others: &[CertificateDer<'_>],
        role: Role,
        now: UnixTime,
    ) -> Result<(), Rejection> {
        let Some(authorities) = &self.authorities else { return Ok(()) };
        let (own, intermediates) = (Certificate::parse(own)?, Pool::new(others));
        if let Some(error) = intermediates.unreadable {
            return Err(error.into());
        }
        let now = i64::try_from(now.as_secs()).unwrap_or(i64::MAX);
        let paths = verified_paths(&own, &intermediates, &authorities.roots, role, now)?;
        if matches!(role, Role::Server) && !self.hosts.iter().any(|host| own.is_for_host(host)) {
            let host = self.hosts.first().cloned().unwrap_or_default();
            let listed = own.hosts().collect::<Vec<_>>().join(", ");
            let cause = if listed.is_empty() {
                Cause::NoHost(host)
            } else {
                Cause::OtherHost { host, listed }
            };
            return Err(cause.of(&own));
        }
        *self.outcome.lock() = Ok(paths);
        Ok(())
    }

    fn verify_signature(
        &self,
        message: &[u8],
        own: &[u8],
        signed: &DigitallySignedStruct,
        is_tls13: bool,
    ) -> Result<HandshakeSignatureValid, Error> {
        let own = Certificate::parse(own).map_err(|error| self.reject(error.into()))?;
        let fits_tls13 = |algorithm: &Algorithm, curve: Option<Curve>| match own.key {
            PublicKey::Ecdsa(own, _) => curve == Some(own),
            _ => !matches!(algorithm, Algorithm::RsaPkcs1(_)),
        };
        let (_, algorithm, _) = (SCHEMES.iter().find(|(scheme, ..)| *scheme == signed.scheme))
            .filter(|(_, algorithm, curve)| !is_tls13 || fits_tls13(algorithm, *curve))
            .ok_or(PeerMisbehaved::SignedHandshakeWithUnadvertisedSigScheme)?;
        match own.key.verify(algorithm, message, signed.signature()) {
            Ok(()) => Ok(HandshakeSignatureValid::assertion()),
            Err(cause) => Err(self.reject(cause.of(&own))),
        }
    }

    /// Notes `rejection`, and gives the error for which rustls sends the alert that Go would.
    fn reject(&self, rejection: Rejection) -> Error {
        let error = match rejection.cause {
            Cause::UnknownAuthority { .. } | Cause::NotSignedBy(_) => {
                CertificateError::UnknownIssuer
            }
            Cause::Expired(_) | Cause::NotYetValid(_) => CertificateError::Expired,
            Cause::BadSignature => CertificateError::BadSignature,
            _ => CertificateError::BadEncoding,
        };
        *self.outcome.lock() = Err(rejection);
        error.into()
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        _asked: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.verify_chain(own, others, Role::Server, now).map_err(|why| self.reject(why))?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.verify_signature(message, own, signed, false)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.verify_signature(message, own, signed, true)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        SCHEMES.iter().map(|(scheme, ..)| *scheme).collect()
    }
}

impl ClientCertVerifier for Verifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.authorities.as_ref().map_or(&[], |authorities| &authorities.hints)
    }

    fn verify_client_cert(
        &self,
        own: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.verify_chain(own, others, Role::Client, now).map_err(|why| self.reject(why))?;
        Ok(ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.verify_signature(message, own, signed, false)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.verify_signature(message, own, signed, true)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        ServerCertVerifier::supported_verify_schemes(self)
    }
}
