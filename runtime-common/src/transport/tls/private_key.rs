//! Loads the private key that signs handshakes.

use std::fmt;
use std::ops::RangeInclusive;
use std::sync::Arc;

use p256::elliptic_curve::sec1::ToEncodedPoint;
use p521::ecdsa::signature::Signer as _;
use rustls::crypto::ring::sign::any_supported_type;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::sign::{Signer, SigningKey};
use rustls::{SignatureAlgorithm, SignatureScheme};

use super::x509::der::{Fields, INTEGER, OCTET_STRING, SEQUENCE};
use super::x509::{Certificate, Curve, PublicKey};

/// The sizes of the RSA keys that `ring` signs with.
const RSA_BITS: RangeInclusive<usize> = 2048..=4096;

const MISMATCH: &str = "private key does not match public key";

/// Parses the private key in `pem`, which must match the public key of `certificate`.
pub(super) fn load(pem: &[u8], certificate: &Certificate) -> Result<Arc<dyn SigningKey>, String> {
    let labelled = PrivateKeyDer::from_pem_slice(pem)
        .map_err(|_| "the key file holds no unencrypted PKCS#1, PKCS#8 or SEC1 key")?;
    // As in Go, the format is detected from the contents, and the PEM label is ignored.
    let key = PrivateKeyDer::try_from(labelled.secret_der()).map_err(|_| "the key is malformed")?;
    let public = &certificate.key;
    let unsupported =
        |supported| format!("the certificate has {public}; supported are {supported}");
    match (public, any_supported_type(&key)) {
        (PublicKey::Unsupported(_), _) => Err(unsupported("RSA, P-256, P-384, P-521 and Ed25519")),
        (PublicKey::Rsa { bits, .. }, Err(_)) if !RSA_BITS.contains(bits) => {
            Err(unsupported("2048, 3072 and 4096 bits"))
        }
        (_, Ok(key)) if key.public_key().is_some_and(|it| *it == *certificate.key_info) => Ok(key),
        (PublicKey::Ecdsa(curve, point), Err(_)) => {
            let key = secret_scalar(&key).and_then(|secret| from_scalar(*curve, secret, point));
            key.ok_or_else(|| MISMATCH.into())
        }
        (PublicKey::Rsa { .. }, Err(_)) => Err(format!(
            "{MISMATCH}, or is no RSA key of two primes, 2048, 3072 or 4096 bits, \
             and an exponent of at least 65537"
        )),
        _ => Err(MISMATCH.into()),
    }
}

/// The secret scalar of an elliptic curve key, without the leading zero byte that Java may add.
fn secret_scalar<'a>(key: &'a PrivateKeyDer<'_>) -> Option<&'a [u8]> {
    let mut fields = Fields::from_sequence(key.secret_der())?;
    if let PrivateKeyDer::Pkcs8(_) = key {
        let (_version, _algorithm) = (fields.value(INTEGER)?, fields.value(SEQUENCE)?);
        fields = Fields::from_sequence(fields.value(OCTET_STRING)?)?;
    }
    let (_version, secret) = (fields.value(INTEGER)?, fields.value(OCTET_STRING)?);
    Some(secret.strip_prefix(&[0]).unwrap_or(secret))
}

/// Builds the signing key for `secret`, if `point` is its public key. Needed because `ring` has no
/// P-521, and parses keys on the other curves only if they include the optional public key.
fn from_scalar(curve: Curve, secret: &[u8], point: &[u8]) -> Option<Arc<dyn SigningKey>> {
    let ring_key = |sec1: &[u8]| any_supported_type(&PrivateKeyDer::Sec1(sec1.into())).ok();
    let (derived, key) = match curve {
        Curve::P256 => {
            let key = p256::SecretKey::from_slice(secret).ok()?;
            (
                key.public_key().to_encoded_point(false).to_bytes(),
                ring_key(&key.to_sec1_der().ok()?)?,
            )
        }
        Curve::P384 => {
            let key = p384::SecretKey::from_slice(secret).ok()?;
            (
                key.public_key().to_encoded_point(false).to_bytes(),
                ring_key(&key.to_sec1_der().ok()?)?,
            )
        }
        Curve::P521 => {
            let key = p521::ecdsa::SigningKey::from_slice(secret).ok()?;
            let derived = p521::ecdsa::VerifyingKey::from(&key).to_encoded_point(false);
            (derived.to_bytes(), Arc::new(P521Key(Arc::new(key))) as _)
        }
    };
    (*derived == *point).then_some(key)
}

#[derive(Clone)]
struct P521Key(Arc<p521::ecdsa::SigningKey>);

impl SigningKey for P521Key {
    fn choose_scheme(&self, offered: &[SignatureScheme]) -> Option<Box<dyn Signer>> {
        offered.contains(&self.scheme()).then(|| Box::new(self.clone()) as _)
    }

    fn algorithm(&self) -> SignatureAlgorithm {
        SignatureAlgorithm::ECDSA
    }
}

impl Signer for P521Key {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rustls::Error> {
        let signature = self.0.try_sign(message);
        let signature = signature.map_err(|_| rustls::Error::General("signing failed".into()))?;
        Ok(signature.to_der().as_bytes().into())
    }

    fn scheme(&self) -> SignatureScheme {
        SignatureScheme::ECDSA_NISTP521_SHA512
    }
}

impl fmt::Debug for P521Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("P521Key").finish_non_exhaustive()
    }
}
