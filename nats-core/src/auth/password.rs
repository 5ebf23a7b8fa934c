//! Passwords and tokens that are stored as bcrypt hashes.

use alloc::vec::Vec;

use data_encoding::Specification;
use subtle::ConstantTimeEq;

use crate::config::Secret;

const ALPHABET: &str = "./ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789";

/// bcrypt reads no further into a password.
const MAX_KEY_LEN: usize = 72;

/// A password to compare with a bcrypt hash.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct PasswordCheck {
    pub(super) hash: Secret,
    pub(super) password: Secret,
}

impl PasswordCheck {
    /// Whether they match. This is slow by design.
    pub(super) fn run(&self) -> bool {
        let Some(Hash { cost, salt, digest }) = Hash::parse(self.hash.expose()) else {
            return false;
        };
        let key: Vec<u8> = self.password.expose().bytes().chain([0]).take(MAX_KEY_LEN).collect();
        bcrypt::bcrypt(cost, salt, &key)[..digest.len()].ct_eq(&digest).into()
    }
}

struct Hash {
    cost: u32,
    salt: [u8; 16],
    digest: [u8; 23],
}

impl Hash {
    /// Reads `$2a$11$`, and then the salt and digest.
    fn parse(text: &str) -> Option<Self> {
        let mut base64 = Specification::new();
        base64.symbols.push_str(ALPHABET);
        base64.check_trailing_bits = false;
        let base64 = base64.encoding().expect("the alphabet is valid");
        let decode = |part: &str| base64.decode(part.as_bytes()).ok();
        Some(Self {
            cost: text.get(4..6)?.parse().ok().filter(|cost| (4..=31).contains(cost))?,
            salt: decode(text.get(7..29)?)?.try_into().ok()?,
            digest: decode(text.get(29..)?)?.try_into().ok()?,
        })
    }
}

impl Secret {
    /// Whether it starts as a bcrypt hash does. If so it is never compared as plain text, or the
    /// hash itself would be the password.
    pub(crate) fn is_hashed(&self) -> bool {
        matches!(
            self.expose().as_bytes(),
            [b'$', b'2', b'a' | b'b' | b'x' | b'y', b'$', b'0'..=b'9', b'0'..=b'9', b'$', ..]
        )
    }

    /// Whether it starts as a hash does, but no password can match it.
    pub(crate) fn is_broken_hash(&self) -> bool {
        self.is_hashed() && Hash::parse(self.expose()).is_none()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HASH: &str = "$2a$04$fEKgzQ57wul1wA.VD0kN2Oxbp9DJcu.8tuFp1eij.ln.4dqmJ/NXu";

    fn matches(hash: &str, password: &str) -> bool {
        PasswordCheck { hash: hash.into(), password: password.into() }.run()
    }

    #[test]
    fn only_the_hashed_password_matches() {
        assert!(matches(HASH, "s3cret"));
        for wrong in ["", "s3cre", "s3cret\0x", HASH, &"x".repeat(500)] {
            assert!(!matches(HASH, wrong));
        }
    }

    #[test]
    fn damaged_hash_matches_nothing() {
        let costs = ["$03$", "$32$"].map(|cost| HASH.replace("$04$", cost));
        for hash in [&HASH[..59], &HASH[..7], &costs[0], &costs[1], &HASH.replace('O', "é")] {
            assert!(Secret::from(hash).is_broken_hash() && !matches(hash, "s3cret"), "{hash}");
        }
    }
}
