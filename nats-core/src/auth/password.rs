//! Passwords and tokens that are stored as bcrypt hashes.

use alloc::vec::Vec;

use subtle::ConstantTimeEq;

use crate::types::{BcryptHash, Secret};

/// bcrypt ignores the bytes of a password beyond this length.
const MAX_KEY_LEN: usize = 72;

/// A password to compare with a bcrypt hash.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct PasswordCheck {
    pub(super) hash: Secret,
    pub(super) password: Secret,
}

impl PasswordCheck {
    /// Whether the password matches the hash. Slow by design.
    pub(super) fn run(&self) -> bool {
        let Some(BcryptHash { cost, salt, digest }) = BcryptHash::parse(self.hash.expose()) else {
            return false;
        };
        let key: Vec<u8> = self.password.expose().bytes().chain([0]).take(MAX_KEY_LEN).collect();
        bcrypt::bcrypt(cost, salt, &key)[..digest.len()].ct_eq(&digest).into()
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
    fn malformed_hash_matches_nothing() {
        let costs = ["$03$", "$32$"].map(|cost| HASH.replace("$04$", cost));
        for hash in [&HASH[..59], &HASH[..7], &costs[0], &costs[1], &HASH.replace('O', "é")] {
            assert!(Secret::from(hash).is_broken_hash() && !matches(hash, "s3cret"), "{hash}");
        }
    }
}
