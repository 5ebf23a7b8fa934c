//! Public keys, signature algorithms, and signature verification with `ring` or RustCrypto.

use std::fmt;
use std::ops::RangeInclusive;

use p256::ecdsa::signature::hazmat::PrehashVerifier;
use ring::signature::{self, UnparsedPublicKey, VerificationAlgorithm};

use super::Cause;
use super::der::{Fields, INTEGER, NULL, OID, SEQUENCE, constructed, oid_text};

/// 1.2.840.113549.1.1
const PKCS1: &[u8] = b"\x2a\x86\x48\x86\xf7\x0d\x01\x01";
/// 1.2.840.10045
const X9_62: &[u8] = b"\x2a\x86\x48\xce\x3d";
/// 2.16.840.1.101.3.4.2
const NIST_HASHES: &[u8] = b"\x60\x86\x48\x01\x65\x03\x04\x02";
/// 1.3.101.112
const ED25519: &[u8] = b"\x2b\x65\x70";

/// The sizes of the RSA keys whose signatures `ring` checks.
const RSA_BITS: RangeInclusive<usize> = 2048..=8192;

#[derive(Debug)]
pub(crate) enum PublicKey {
    Rsa {
        bits: usize,
        encoded: Vec<u8>,
    },
    /// The curve and the uncompressed point.
    Ecdsa(Curve, Vec<u8>),
    Ed25519(Vec<u8>),
    /// Holds a description for error messages.
    Unsupported(String),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Curve {
    P256,
    P384,
    P521,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Hash {
    Sha256,
    Sha384,
    Sha512,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Algorithm {
    RsaPkcs1(Hash),
    RsaPss(Hash),
    Ecdsa(Hash),
    Ed25519,
    /// Holds a description for error messages.
    Unsupported(String),
}

impl PublicKey {
    /// Reads the fields of a SubjectPublicKeyInfo.
    pub(super) fn parse(fields: &[u8]) -> Option<Self> {
        let mut fields = Fields(fields);
        let (mut algorithm, key) = (fields.nested(SEQUENCE)?, fields.bit_string()?);
        let oid = algorithm.value(OID)?;
        Some(match (oid.strip_prefix(PKCS1), oid.strip_prefix(X9_62)) {
            (Some([1]), _) if algorithm.0 == NULL => {
                let modulus = Fields::from_sequence(key)?.value(INTEGER)?;
                let bits = 8 * modulus.len() - modulus.first()?.leading_zeros() as usize;
                Self::Rsa { bits, encoded: key.into() }
            }
            (Some([10]), _) => Self::Unsupported("a key of type RSA-PSS".into()),
            (_, Some([2, 1])) => Self::on_curve(algorithm.value(OID), key),
            _ if oid == ED25519 && algorithm.0.is_empty() => Self::Ed25519(key.into()),
            _ => Self::Unsupported(format!("a key of type {}", oid_text(oid))),
        })
    }

    fn on_curve(oid: Option<&[u8]>, point: &[u8]) -> Self {
        let curve = match oid {
            Some(b"\x2a\x86\x48\xce\x3d\x03\x01\x07") => Curve::P256,
            Some(b"\x2b\x81\x04\x00\x22") => Curve::P384,
            Some(b"\x2b\x81\x04\x00\x23") => Curve::P521,
            Some(oid) => return Self::Unsupported(format!("a key on the curve {}", oid_text(oid))),
            None => return Self::Unsupported("a key with explicit curve parameters".into()),
        };
        match point {
            [4, ..] => Self::Ecdsa(curve, point.into()),
            _ => Self::Unsupported("a key with a compressed point".into()),
        }
    }

    /// Verifies `signature` over `message` with this key.
    pub(crate) fn verify(
        &self,
        algorithm: &Algorithm,
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), Cause> {
        let key = match (self, algorithm) {
            (Self::Unsupported(_), _) => return Err(Cause::UnsupportedKey(self.to_string())),
            (Self::Rsa { bits, .. }, _) if !RSA_BITS.contains(bits) => {
                return Err(Cause::UnsupportedKey(self.to_string()));
            }
            (_, Algorithm::Unsupported(name)) => {
                return Err(Cause::UnsupportedAlgorithm(name.clone()));
            }
            (Self::Rsa { encoded: key, .. } | Self::Ecdsa(_, key) | Self::Ed25519(key), _) => key,
        };
        let is_valid = match (self.ring_algorithm(algorithm), self, algorithm) {
            (Some(check), ..) => {
                UnparsedPublicKey::new(check, key).verify(message, signature).is_ok()
            }
            (None, Self::Ecdsa(curve, _), Algorithm::Ecdsa(hash)) => {
                verify_ecdsa(*curve, key, hash.digest(message).as_ref(), signature).is_ok()
            }
            (None, ..) => false,
        };
        if is_valid { Ok(()) } else { Err(Cause::BadSignature) }
    }

    fn ring_algorithm(&self, algorithm: &Algorithm) -> Option<&'static dyn VerificationAlgorithm> {
        use Algorithm::{Ecdsa, Ed25519, RsaPkcs1, RsaPss};
        use Hash::{Sha256, Sha384, Sha512};
        Some(match (self, algorithm) {
            (Self::Rsa { .. }, RsaPkcs1(Sha256)) => &signature::RSA_PKCS1_2048_8192_SHA256,
            (Self::Rsa { .. }, RsaPkcs1(Sha384)) => &signature::RSA_PKCS1_2048_8192_SHA384,
            (Self::Rsa { .. }, RsaPkcs1(Sha512)) => &signature::RSA_PKCS1_2048_8192_SHA512,
            (Self::Rsa { .. }, RsaPss(Sha256)) => &signature::RSA_PSS_2048_8192_SHA256,
            (Self::Rsa { .. }, RsaPss(Sha384)) => &signature::RSA_PSS_2048_8192_SHA384,
            (Self::Rsa { .. }, RsaPss(Sha512)) => &signature::RSA_PSS_2048_8192_SHA512,
            (Self::Ecdsa(Curve::P256, _), Ecdsa(Sha256)) => &signature::ECDSA_P256_SHA256_ASN1,
            (Self::Ecdsa(Curve::P256, _), Ecdsa(Sha384)) => &signature::ECDSA_P256_SHA384_ASN1,
            (Self::Ecdsa(Curve::P384, _), Ecdsa(Sha256)) => &signature::ECDSA_P384_SHA256_ASN1,
            (Self::Ecdsa(Curve::P384, _), Ecdsa(Sha384)) => &signature::ECDSA_P384_SHA384_ASN1,
            (Self::Ed25519(_), Ed25519) => &signature::ED25519,
            _ => return None,
        })
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rsa { bits, .. } => write!(f, "an RSA key of {bits} bits"),
            Self::Ecdsa(curve, _) => write!(f, "a key on the curve {curve:?}"),
            Self::Ed25519(_) => f.write_str("an Ed25519 key"),
            Self::Unsupported(description) => f.write_str(description),
        }
    }
}

/// Verifies an ECDSA signature for the combinations of curve and hash that `ring` lacks.
fn verify_ecdsa(
    curve: Curve,
    point: &[u8],
    digest: &[u8],
    signature: &[u8],
) -> Result<(), p256::ecdsa::Error> {
    match curve {
        Curve::P256 => p256::ecdsa::VerifyingKey::from_sec1_bytes(point)?
            .verify_prehash(digest, &p256::ecdsa::Signature::from_der(signature)?),
        Curve::P384 => p384::ecdsa::VerifyingKey::from_sec1_bytes(point)?
            .verify_prehash(digest, &p384::ecdsa::Signature::from_der(signature)?),
        Curve::P521 => {
            // `p521` rejects a digest as short as SHA-256's. Leading zeros do not change its value.
            let padded = [&[0; 64][digest.len()..], digest].concat();
            p521::ecdsa::VerifyingKey::from_sec1_bytes(point)?
                .verify_prehash(&padded, &p521::ecdsa::Signature::from_der(signature)?)
        }
    }
}

impl Algorithm {
    /// Reads the fields of an AlgorithmIdentifier.
    pub(super) fn parse(fields: &[u8]) -> Option<Self> {
        let mut fields = Fields(fields);
        let oid = fields.value(OID)?;
        let unsupported = |name: &str| Self::Unsupported(name.into());
        Some(match (oid.strip_prefix(PKCS1), oid.strip_prefix(X9_62)) {
            (Some([11]), _) => Self::RsaPkcs1(Hash::Sha256),
            (Some([12]), _) => Self::RsaPkcs1(Hash::Sha384),
            (Some([13]), _) => Self::RsaPkcs1(Hash::Sha512),
            (Some([10]), _) => pss_hash(fields).map_or_else(
                || unsupported("RSA-PSS other than with SHA-2 and a salt as long as the hash"),
                Self::RsaPss,
            ),
            (_, Some([4, 3, 2])) => Self::Ecdsa(Hash::Sha256),
            (_, Some([4, 3, 3])) => Self::Ecdsa(Hash::Sha384),
            (_, Some([4, 3, 4])) => Self::Ecdsa(Hash::Sha512),
            (Some([4]), _) => unsupported("MD5"),
            (Some([5]), _) | (_, Some([4, 1])) => unsupported("SHA-1"),
            (Some([14]), _) | (_, Some([4, 3, 1])) => unsupported("SHA-224"),
            _ if oid == ED25519 && fields.0.is_empty() => Self::Ed25519,
            _ => unsupported(&format!("the algorithm {}", oid_text(oid))),
        })
    }
}

/// The hash in RSASSA-PSS parameters, if MGF1 uses the same hash and the salt is as long as the
/// hash.
fn pss_hash(mut parameters: Fields<'_>) -> Option<Hash> {
    let mut fields = parameters.nested(SEQUENCE)?;
    let hash = Hash::read(&mut fields.nested(constructed(0))?)?;
    let mut mask = fields.nested(constructed(1))?.nested(SEQUENCE)?;
    let is_supported = mask.value(OID)?.strip_prefix(PKCS1)? == [8]
        && Hash::read(&mut mask)? == hash
        && fields.nested(constructed(2))?.optional_uint(INTEGER)??
            == hash.ring_algorithm().output_len() as u64
        && matches!(fields.optional(constructed(3))?, None | Some([INTEGER, 1, 1]));
    is_supported.then_some(hash)
}

impl Hash {
    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        let mut identifier = fields.nested(SEQUENCE)?;
        let hash = match identifier.value(OID)?.strip_prefix(NIST_HASHES)? {
            [1] => Self::Sha256,
            [2] => Self::Sha384,
            [3] => Self::Sha512,
            _ => return None,
        };
        matches!(identifier.0, [] | NULL).then_some(hash)
    }

    pub(crate) fn digest(self, message: &[u8]) -> ring::digest::Digest {
        ring::digest::digest(self.ring_algorithm(), message)
    }

    fn ring_algorithm(self) -> &'static ring::digest::Algorithm {
        match self {
            Self::Sha256 => &ring::digest::SHA256,
            Self::Sha384 => &ring::digest::SHA384,
            Self::Sha512 => &ring::digest::SHA512,
        }
    }
}
