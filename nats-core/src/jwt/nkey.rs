//! NKeys: Ed25519 keys in NATS's text form.

use alloc::string::String;

use crc::{CRC_16_XMODEM, Crc};
use data_encoding::BASE32_NOPAD;
use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use rand_chacha::rand_core::RngCore;

const CHECKSUM: Crc<u16> = Crc::<u16>::new(&CRC_16_XMODEM);

/// The role of a key. Each value is the key's prefix byte, which base32 encodes as the role's
/// letter.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum KeyKind {
    Account = 0,
    Server = (b'N' - b'A') << 3,
    Operator = (b'O' - b'A') << 3,
    User = (b'U' - b'A') << 3,
    /// An X25519 key, which encrypts rather than signs.
    Curve = (b'X' - b'A') << 3,
}

impl KeyKind {
    /// Whether `text` is a public key of this kind.
    pub(crate) fn is_public_key(self, text: &str) -> bool {
        PublicKey::parse(text, self).is_some()
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct PublicKey(pub(crate) [u8; 32]);

impl PublicKey {
    pub(crate) fn parse(text: &str, kind: KeyKind) -> Option<Self> {
        decode(text, &[kind as u8]).map(Self)
    }

    /// Parses a public key of any role, the retired role of a cluster included.
    pub(crate) fn parse_any(text: &str) -> Option<Self> {
        b"ACNOUX".iter().find_map(|letter| decode(text, &[(letter - b'A') << 3])).map(Self)
    }

    pub(crate) fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        let parsed =
            VerifyingKey::from_bytes(&self.0).ok().zip(Signature::from_slice(signature).ok());
        parsed.is_some_and(|(key, signature)| key.verify_strict(message, &signature).is_ok())
    }

    pub(crate) fn encode(&self, kind: KeyKind) -> String {
        let mut raw = alloc::vec![kind as u8];
        raw.extend(self.0);
        raw.extend(CHECKSUM.checksum(&raw).to_le_bytes());
        BASE32_NOPAD.encode(&raw)
    }
}

/// Decodes the key in `text`, if it has `prefix` and a correct checksum.
fn decode(text: &str, prefix: &[u8]) -> Option<[u8; 32]> {
    let raw = BASE32_NOPAD.decode(text.as_bytes()).ok()?;
    let (body, checksum) = raw.split_last_chunk()?;
    let key = body.strip_prefix(prefix)?.try_into().ok()?;
    (CHECKSUM.checksum(body).to_le_bytes() == *checksum).then_some(key)
}

/// An Ed25519 signing key, and its public NKey.
pub(crate) struct KeyPair {
    secret: SigningKey,
    public: String,
}

impl KeyPair {
    pub(crate) fn generate(kind: KeyKind, entropy: &mut impl RngCore) -> Self {
        Self::from_bytes(&random(entropy), kind)
    }

    /// Parses a seed, which starts with `S` and the letter of its kind.
    pub(crate) fn from_seed(text: &str, kind: KeyKind) -> Option<Self> {
        let prefix = [((b'S' - b'A') << 3) | (kind as u8 >> 5), (kind as u8) << 3];
        decode(text, &prefix).map(|seed| Self::from_bytes(&seed, kind))
    }

    pub(crate) fn from_bytes(seed: &[u8; 32], kind: KeyKind) -> Self {
        let secret = SigningKey::from_bytes(seed);
        Self { public: PublicKey(secret.verifying_key().to_bytes()).encode(kind), secret }
    }

    pub(crate) fn public(&self) -> &str {
        &self.public
    }

    pub(crate) fn sign(&self, message: &[u8]) -> [u8; 64] {
        self.secret.sign(message).to_bytes()
    }
}

pub(crate) fn random<const N: usize>(entropy: &mut impl RngCore) -> [u8; N] {
    let mut bytes = [0; N];
    entropy.fill_bytes(&mut bytes);
    bytes
}
