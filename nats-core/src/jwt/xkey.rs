//! XKeys: NaCl box encryption between two curve keys, in NATS's message format.

use alloc::string::String;
use alloc::vec::Vec;

use crypto_box::aead::Aead;
use crypto_box::{SalsaBox, SecretKey};
use rand_chacha::rand_core::RngCore;

use super::nkey::{KeyKind, PublicKey, random};

const VERSION: &[u8] = b"xkv1";
const NONCE_LEN: usize = 24;

/// The server's X25519 key pair.
pub(crate) struct CurveKeyPair {
    secret: SecretKey,
    pub(crate) public: String,
}

impl CurveKeyPair {
    pub(crate) fn generate(entropy: &mut impl RngCore) -> Self {
        let secret = SecretKey::from_bytes(random(entropy));
        Self { public: PublicKey(secret.public_key().to_bytes()).encode(KeyKind::Curve), secret }
    }

    pub(crate) fn seal(
        &self,
        message: &[u8],
        to: PublicKey,
        entropy: &mut impl RngCore,
    ) -> Vec<u8> {
        let nonce: [u8; NONCE_LEN] = random(entropy);
        let sealed = self.shared_with(to).encrypt(&nonce.into(), message);
        [VERSION, &nonce, &sealed.expect("encryption into a `Vec` cannot fail")].concat()
    }

    pub(crate) fn open(&self, envelope: &[u8], from: PublicKey) -> Option<Vec<u8>> {
        let (nonce, sealed) = envelope.strip_prefix(VERSION)?.split_first_chunk::<NONCE_LEN>()?;
        self.shared_with(from).decrypt(nonce.into(), sealed).ok()
    }

    fn shared_with(&self, other: PublicKey) -> SalsaBox {
        SalsaBox::new(&other.0.into(), &self.secret)
    }
}
