//! The short hash that `nats-server` uses in generated names and subjects.

use alloc::string::String;

use sha2::{Digest, Sha256};

const DIGITS: &[u8; 62] = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";

pub(crate) fn short_hash(text: &str) -> String {
    let digit = |&byte: &u8| char::from(DIGITS[usize::from(byte) % DIGITS.len()]);
    Sha256::digest(text)[..8].iter().map(digit).collect()
}
