//! NKeys: Ed25519 keys in NATS's text form.

use alloc::string::String;

use crc::{CRC_16_XMODEM, Crc};
use data_encoding::BASE32_NOPAD;
use ed25519_dalek::SigningKey;

/// The first byte of a server's public key, which base32 shows as `N`.
const SERVER_PREFIX: u8 = 13 << 3;

/// The public key that belongs to `seed`.
pub(crate) fn server_id(seed: &[u8; 32]) -> String {
    let mut raw = alloc::vec![SERVER_PREFIX];
    raw.extend(SigningKey::from_bytes(seed).verifying_key().as_bytes());
    raw.extend(Crc::<u16>::new(&CRC_16_XMODEM).checksum(&raw).to_le_bytes());
    BASE32_NOPAD.encode(&raw)
}
