//! Keys of each type, which can sign certificates and TLS handshakes with any hash.

use std::fmt;
use std::sync::Arc;

use natsd_e2e::pki::rustls::sign::{Signer, SigningKey};
use natsd_e2e::pki::rustls::{self, SignatureAlgorithm, SignatureScheme};
use p256::ecdsa::signature::hazmat::PrehashSigner;
use ring::digest;
use ring::rand::{SecureRandom, SystemRandom};
use ring::signature::{self as signing, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaKeyPair};

use super::der::{NULL, bits, integer, oid, sequence, tagged};
use crate::keys::{pem, rsa_key};

const EC_KEY: &str = "1.2.840.10045.2.1";
const PKCS1: &str = "1.2.840.113549.1.1";

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Kind {
    P256,
    P384,
    P521,
    Ed25519,
    Rsa,
}

/// The hash or padding of a signature. Ed25519 ignores it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Hash {
    Sha1,
    Sha256,
    Sha384,
    Sha512,
    /// RSA-PSS with SHA-256.
    Pss,
}

#[derive(Clone)]
pub(super) struct Key {
    kind: Kind,
    secret: Vec<u8>,
    public: Vec<u8>,
}

impl Key {
    pub(super) fn new(kind: Kind) -> Self {
        let random = |len| {
            let mut secret = vec![0; len];
            // The leading zero byte keeps the secret below the order of the curve.
            SystemRandom::new().fill(&mut secret[1..]).unwrap();
            secret
        };
        let (secret, public) = match kind {
            Kind::P256 => {
                let algorithm = &signing::ECDSA_P256_SHA256_ASN1_SIGNING;
                let pkcs8 = EcdsaKeyPair::generate_pkcs8(algorithm, &SystemRandom::new()).unwrap();
                // In ring's PKCS#8 encoding, the private and public parts are at fixed offsets.
                (pkcs8.as_ref()[36..68].to_vec(), pkcs8.as_ref()[73..].to_vec())
            }
            Kind::P384 => {
                let secret = random(48);
                let key = p384::ecdsa::SigningKey::from_slice(&secret).unwrap();
                (secret, key.verifying_key().to_encoded_point(false).as_bytes().into())
            }
            Kind::P521 => {
                let secret = random(66);
                let key = p521::ecdsa::SigningKey::from_slice(&secret).unwrap();
                let point = p521::ecdsa::VerifyingKey::from(&key).to_encoded_point(false);
                (secret, point.as_bytes().into())
            }
            Kind::Ed25519 => {
                let seed = random(32);
                let key = Ed25519KeyPair::from_seed_unchecked(&seed).unwrap();
                (seed, key.public_key().as_ref().into())
            }
            Kind::Rsa => rsa_key(),
        };
        Self { kind, secret, public }
    }

    pub(super) fn is_p521(&self) -> bool {
        self.kind == Kind::P521
    }

    /// The SubjectPublicKeyInfo.
    pub(super) fn info(&self) -> Vec<u8> {
        let algorithm = match self.kind {
            Kind::Rsa => sequence([oid(&format!("{PKCS1}.1")), NULL.into()]),
            Kind::Ed25519 => sequence([oid("1.3.101.112")]),
            Kind::P256 | Kind::P384 | Kind::P521 => sequence([oid(EC_KEY), self.curve()]),
        };
        sequence([algorithm, bits(&self.public)])
    }

    /// An EC key in SEC1 PEM, without the public part.
    pub(super) fn bare_sec1(&self) -> String {
        let fields = [integer(1), tagged(4, &self.secret), tagged(0xa0, self.curve())];
        pem("EC PRIVATE KEY", sequence(fields))
    }

    /// An EC key in PKCS#8 PEM, without the public part, as Java writes it.
    pub(super) fn bare_pkcs8(&self) -> String {
        let key = sequence([integer(1), tagged(4, &self.secret)]);
        let algorithm = sequence([oid(EC_KEY), self.curve()]);
        pem("PRIVATE KEY", sequence([integer(0), algorithm, tagged(4, key)]))
    }

    fn curve(&self) -> Vec<u8> {
        oid(match self.kind {
            Kind::P256 => "1.2.840.10045.3.1.7",
            Kind::P384 => "1.3.132.0.34",
            Kind::P521 => "1.3.132.0.35",
            Kind::Ed25519 | Kind::Rsa => panic!("not an ECDSA key"),
        })
    }

    /// The AlgorithmIdentifier for the result of [`Key::signature`].
    pub(super) fn algorithm_with(&self, hash: Hash) -> Vec<u8> {
        let pkcs1 =
            |number: u8, parameters| sequence([oid(&format!("{PKCS1}.{number}")), parameters]);
        match (self.kind, hash) {
            (Kind::Ed25519, _) => sequence([oid("1.3.101.112")]),
            (Kind::Rsa, Hash::Pss) => {
                let sha256 = sequence([oid("2.16.840.1.101.3.4.2.1"), NULL.into()]);
                let mask = tagged(0xa1, pkcs1(8, sha256.clone()));
                pkcs1(10, sequence([tagged(0xa0, sha256), mask, tagged(0xa2, integer(32))]))
            }
            (Kind::Rsa, _) => pkcs1(10 + hash as u8, NULL.into()),
            (_, Hash::Sha1) => sequence([oid("1.2.840.10045.4.1")]),
            (_, _) => sequence([oid(&format!("1.2.840.10045.4.3.{}", 1 + hash as u8))]),
        }
    }

    pub(super) fn signature(&self, hash: Hash, message: &[u8]) -> Vec<u8> {
        let (rng, secret) = (SystemRandom::new(), &self.secret[..]);
        let (function, padding): (_, &'static dyn signing::RsaEncoding) = match hash {
            Hash::Sha1 => (&digest::SHA1_FOR_LEGACY_USE_ONLY, &signing::RSA_PKCS1_SHA256),
            Hash::Sha256 => (&digest::SHA256, &signing::RSA_PKCS1_SHA256),
            Hash::Sha384 => (&digest::SHA384, &signing::RSA_PKCS1_SHA384),
            Hash::Sha512 => (&digest::SHA512, &signing::RSA_PKCS1_SHA512),
            Hash::Pss => (&digest::SHA256, &signing::RSA_PSS_SHA256),
        };
        let digest = digest::digest(function, message).as_ref().to_vec();
        match self.kind {
            Kind::P256 if hash == Hash::Sha256 => {
                let algorithm = &signing::ECDSA_P256_SHA256_ASN1_SIGNING;
                let key = EcdsaKeyPair::from_private_key_and_public_key(
                    algorithm,
                    secret,
                    &self.public,
                    &rng,
                );
                key.unwrap().sign(&rng, message).unwrap().as_ref().into()
            }
            Kind::P256 => {
                let key = p256::ecdsa::SigningKey::from_slice(secret).unwrap();
                let signature: p256::ecdsa::Signature = key.sign_prehash(&digest).unwrap();
                signature.to_der().as_bytes().into()
            }
            Kind::P384 => {
                let key = p384::ecdsa::SigningKey::from_slice(secret).unwrap();
                let signature: p384::ecdsa::Signature = key.sign_prehash(&digest).unwrap();
                signature.to_der().as_bytes().into()
            }
            Kind::P521 => {
                let key = p521::ecdsa::SigningKey::from_slice(secret).unwrap();
                let padded = [vec![0; 66 - digest.len()], digest].concat();
                key.sign_prehash(&padded).unwrap().to_der().as_bytes().into()
            }
            Kind::Ed25519 => {
                Ed25519KeyPair::from_seed_unchecked(secret).unwrap().sign(message).as_ref().into()
            }
            Kind::Rsa => {
                let mut signature = vec![0; 256];
                let key = RsaKeyPair::from_der(secret).unwrap();
                key.sign(padding, &rng, message, &mut signature).unwrap();
                signature
            }
        }
    }

    pub(super) fn for_handshakes(&self) -> Arc<dyn SigningKey> {
        Arc::new(self.clone())
    }

    fn handshake_scheme(&self) -> (SignatureScheme, Hash) {
        match self.kind {
            Kind::P256 => (SignatureScheme::ECDSA_NISTP256_SHA256, Hash::Sha256),
            Kind::P384 => (SignatureScheme::ECDSA_NISTP384_SHA384, Hash::Sha384),
            Kind::P521 => (SignatureScheme::ECDSA_NISTP521_SHA512, Hash::Sha512),
            Kind::Ed25519 => (SignatureScheme::ED25519, Hash::Sha512),
            Kind::Rsa => (SignatureScheme::RSA_PSS_SHA256, Hash::Pss),
        }
    }
}

impl SigningKey for Key {
    fn choose_scheme(&self, offered: &[SignatureScheme]) -> Option<Box<dyn Signer>> {
        offered.contains(&self.scheme()).then(|| Box::new(self.clone()) as _)
    }

    fn algorithm(&self) -> SignatureAlgorithm {
        match self.kind {
            Kind::Rsa => SignatureAlgorithm::RSA,
            Kind::Ed25519 => SignatureAlgorithm::ED25519,
            Kind::P256 | Kind::P384 | Kind::P521 => SignatureAlgorithm::ECDSA,
        }
    }
}

impl Signer for Key {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rustls::Error> {
        Ok(self.signature(self.handshake_scheme().1, message))
    }

    fn scheme(&self) -> SignatureScheme {
        self.handshake_scheme().0
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.kind.fmt(f)
    }
}
