//! NKeys: Ed25519 keys in NATS's text form.

use alloc::string::String;

use crc::{CRC_16_XMODEM, Crc};
use data_encoding::BASE32_NOPAD;
use ed25519_dalek::SigningKey;

const CHECKSUM: Crc<u16> = Crc::<u16>::new(&CRC_16_XMODEM);

/// Whose key it is. Each value is the first byte of the key, which base32 shows as that letter.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum KeyKind {
    Account = 0,
    Server = (b'N' - b'A') << 3,
    User = (b'U' - b'A') << 3,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct PublicKey([u8; 32]);

impl PublicKey {
    pub(crate) fn parse(text: &str, kind: KeyKind) -> Option<Self> {
        let raw = BASE32_NOPAD.decode(text.as_bytes()).ok()?;
        let (body, checksum) = raw.split_last_chunk()?;
        let key = body.strip_prefix(&[kind as u8])?.try_into().ok()?;
        (CHECKSUM.checksum(body).to_le_bytes() == *checksum).then_some(Self(key))
    }

    fn encode(&self, kind: KeyKind) -> String {
        let mut raw = alloc::vec![kind as u8];
        raw.extend(self.0);
        raw.extend(CHECKSUM.checksum(&raw).to_le_bytes());
        BASE32_NOPAD.encode(&raw)
    }
}

/// The public key that belongs to `seed`.
pub(crate) fn server_id(seed: &[u8; 32]) -> String {
    PublicKey(SigningKey::from_bytes(seed).verifying_key().to_bytes()).encode(KeyKind::Server)
}
