//! Verifies the peer's certificate during a handshake, on the server side or the client side.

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
use crate::transport::EstablishedTls;

/// The accepted handshake signature schemes in order of preference, each with the curve that TLS
/// 1.3 requires for it.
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

/// The verifier for a single handshake. Stores the verified paths or the rejection, because rustls
/// returns neither.
#[derive(Debug)]
pub(super) struct Verifier {
    /// `None` accepts any certificate.
    authorities: Option<Arc<Authorities>>,
    /// A server's certificate must be valid for one of these hosts.
    hosts: Vec<String>,
    outcome: Mutex<Result<Vec<Path>, Rejection>>,
    /// The OCSP response that a server has sent with its certificate.
    staple: Mutex<Vec<u8>>,
}

impl Verifier {
    pub(super) fn for_client_cert(authorities: Arc<Authorities>) -> Arc<Self> {
        Self::for_server_cert(Some(authorities), Vec::new())
    }

    pub(super) fn for_server_cert(
        authorities: Option<Arc<Authorities>>,
        hosts: Vec<String>,
    ) -> Arc<Self> {
        Arc::new(Self {
            authorities,
            hosts,
            outcome: Mutex::new(Ok(Vec::new())),
            staple: Mutex::default(),
        })
    }

    /// The first path that has been verified so far.
    pub(super) fn first_path(&self) -> Option<Path> {
        self.outcome.lock().as_ref().ok()?.first().cloned()
    }

    /// The server's staple, which is empty if it has sent none.
    pub(super) fn take_staple(&self) -> Vec<u8> {
        std::mem::take(&mut self.staple.lock())
    }

    /// Verifies the certificates in a client's ticket, for which rustls calls no verifier.
    pub(super) fn verify_resumed(&self, chain: &[CertificateDer<'_>]) -> Result<(), Error> {
        let (end_entity, others) = chain.split_first().ok_or(Error::NoCertificatesPresented)?;
        self.verify_client_cert(end_entity, others, UnixTime::now()).map(drop)
    }

    /// Adds the verified paths to a successful `handshake`, or returns the stored rejection.
    pub(super) fn finish(
        &self,
        handshake: io::Result<EstablishedTls>,
    ) -> io::Result<EstablishedTls> {
        let outcome = std::mem::replace(&mut *self.outcome.lock(), Ok(Vec::new()));
        let paths = outcome.map_err(io::Error::other)?;
        let (socket, mut session) = handshake?;
        session.verified_chains = paths;
        Ok((socket, session))
    }

    fn verify_chain(
        &self,
        end_entity: &[u8],
        others: &[CertificateDer<'_>],
        role: Role,
        now: UnixTime,
    ) -> Result<(), Rejection> {
        let Some(authorities) = &self.authorities else { return Ok(()) };
        let (end_entity, intermediates) = (Certificate::parse(end_entity)?, Pool::new(others));
        if let Some(error) = intermediates.parse_error {
            return Err(error.into());
        }
        let now = i64::try_from(now.as_secs()).unwrap_or(i64::MAX);
        let paths = verified_paths(&end_entity, &intermediates, &authorities.roots, role, now)?;
        if matches!(role, Role::Server)
            && !self.hosts.iter().any(|host| end_entity.is_for_host(host))
        {
            let host = self.hosts.first().cloned().unwrap_or_default();
            let listed = end_entity.hosts().collect::<Vec<_>>().join(", ");
            let cause = if listed.is_empty() {
                Cause::NoHost(host)
            } else {
                Cause::OtherHost { host, listed }
            };
            return Err(cause.for_certificate(&end_entity));
        }
        *self.outcome.lock() = Ok(paths);
        Ok(())
    }

    fn verify_signature(
        &self,
        message: &[u8],
        end_entity: &[u8],
        signed: &DigitallySignedStruct,
        is_tls13: bool,
    ) -> Result<HandshakeSignatureValid, Error> {
        let end_entity =
            Certificate::parse(end_entity).map_err(|error| self.reject(error.into()))?;
        let is_valid_in_tls13 = |algorithm: &Algorithm, curve: Option<Curve>| match end_entity.key {
            PublicKey::Ecdsa(key_curve, _) => curve == Some(key_curve),
            _ => !matches!(algorithm, Algorithm::RsaPkcs1(_)),
        };
        let (_, algorithm, _) = (SCHEMES.iter().find(|(scheme, ..)| *scheme == signed.scheme))
            .filter(|(_, algorithm, curve)| !is_tls13 || is_valid_in_tls13(algorithm, *curve))
            .ok_or(PeerMisbehaved::SignedHandshakeWithUnadvertisedSigScheme)?;
        match end_entity.key.verify(algorithm, message, signed.signature()) {
            Ok(()) => Ok(HandshakeSignatureValid::assertion()),
            Err(cause) => Err(self.reject(cause.for_certificate(&end_entity))),
        }
    }

    /// Stores `rejection`, and returns the error that makes rustls send the same alert as Go.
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
        end_entity: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        _server_name: &ServerName<'_>,
        staple: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.verify_chain(end_entity, others, Role::Server, now)
            .map_err(|rejection| self.reject(rejection))?;
        *self.staple.lock() = staple.into();
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        end_entity: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.verify_signature(message, end_entity, signed, false)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        end_entity: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.verify_signature(message, end_entity, signed, true)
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
        end_entity: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.verify_chain(end_entity, others, Role::Client, now)
            .map_err(|rejection| self.reject(rejection))?;
        Ok(ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        end_entity: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.verify_signature(message, end_entity, signed, false)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        end_entity: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.verify_signature(message, end_entity, signed, true)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        ServerCertVerifier::supported_verify_schemes(self)
    }
}
