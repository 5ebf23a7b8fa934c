//! A private key in each common format, with a certificate for it.

use natsd_e2e::pki::rcgen::{self, KeyPair, PublicKeyData, SignatureAlgorithm};
use natsd_e2e::pki::{Authority, Identity, localhost};
use num_bigint::BigUint;
use yasna::Tag;
use yasna::models::ObjectIdentifier;

const P256: &[u64] = &[1, 2, 840, 10045, 3, 1, 7];

pub(crate) fn pkcs8(authority: &Authority, algorithm: &'static SignatureAlgorithm) -> Identity {
    let key = KeyPair::generate_for(algorithm).unwrap();
    Identity { cert: authority.certify(&localhost(), &key), key: key.serialize_pem() }
}

/// A SEC1 key as `openssl ecparam -genkey` writes it, with an `EC PARAMETERS` section before the
/// key.
pub(crate) fn sec1(authority: &Authority) -> Identity {
    let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    // In this PKCS#8 encoding, the secret is at a fixed offset.
    let pkcs8 = key.serialize_der();
    let secret = &pkcs8[36..68];
    let curve = ObjectIdentifier::from_slice(P256);
    let der = yasna::construct_der(|der| {
        der.write_sequence(|fields| {
            fields.next().write_u8(1);
            fields.next().write_bytes(secret);
            fields.next().write_tagged(Tag::context(0), |der| der.write_oid(&curve));
            let point = key.der_bytes();
            fields.next().write_tagged(Tag::context(1), |der| {
                der.write_bitvec_bytes(point, 8 * point.len())
            });
        });
    });
    let parameters = pem("EC PARAMETERS", yasna::construct_der(|der| der.write_oid(&curve)));
    Identity {
        cert: authority.certify(&localhost(), &key),
        key: parameters + &pem("EC PRIVATE KEY", der),
    }
}

pub(crate) fn pkcs1(authority: &Authority) -> Identity {
    let (private, public) = rsa_key();
    let cert = authority.certify(&localhost(), &RsaPublicKey(public));
    Identity { cert, key: pem("RSA PRIVATE KEY", private) }
}

/// A private and a public RSA key in PKCS#1. The primes are fixed, since generating them is slow in
/// a debug build.
pub(crate) fn rsa_key() -> (Vec<u8>, Vec<u8>) {
    let [zero, one, e] = [0u32, 1, 65_537].map(BigUint::from);
    let [p, q] = [(4u32, 105u32), (3, 91)].map(|(top, gap)| (BigUint::from(top) << 1022u32) - gap);
    let (n, p1, q1) = (&p * &q, &p - &one, &q - &one);
    let d = e.modinv(&(&p1 * &q1)).unwrap();
    let key =
        integers(&[&zero, &n, &e, &d, &p, &q, &(&d % p1), &(&d % q1), &q.modinv(&p).unwrap()]);
    (key, integers(&[&n, &e]))
}

struct RsaPublicKey(Vec<u8>);

impl PublicKeyData for RsaPublicKey {
    fn der_bytes(&self) -> &[u8] {
        &self.0
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        &rcgen::PKCS_RSA_SHA256
    }
}

fn integers(values: &[&BigUint]) -> Vec<u8> {
    yasna::construct_der(|der| {
        der.write_sequence(|fields| {
            values
                .iter()
                .for_each(|value| fields.next().write_bigint_bytes(&value.to_bytes_be(), true));
        });
    })
}

pub(crate) fn pem(label: &str, der: Vec<u8>) -> String {
    let body: String =
        der.chunks(48).map(|line| data_encoding::BASE64.encode(line) + "\n").collect();
    format!("-----BEGIN {label}-----\n{body}-----END {label}-----\n")
}
