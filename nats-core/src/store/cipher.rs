//! The AEAD ciphers of an encrypted store.
//!
//! With the feature `ring` they come from that library, which is over twice as fast but needs a C
//! compiler. Both libraries give the same bytes.

use serde::{Deserialize, Serialize};

#[cfg(not(feature = "ring"))]
pub(super) use self::rust_crypto::{decrypt, encrypt};
#[cfg(feature = "ring")]
pub(super) use self::with_ring::{decrypt, encrypt};

pub(super) type Tag = [u8; 16];

/// A key that encrypts one text and no other, and so can do with a fixed nonce.
pub(super) type OneTimeKey = [u8; 32];

const NONCE: [u8; 12] = [0; 12];

const WITHIN_LIMIT: &str = "a frame is shorter than the cipher's limit of 64 GiB";

/// A cipher. The order of the variants is part of the catalog's format.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Cipher {
    ChaCha20Poly1305,
    Aes256Gcm,
}

#[cfg(any(test, not(feature = "ring")))]
mod rust_crypto {
    use aes_gcm::Aes256Gcm;
    use chacha20poly1305::{AeadInOut, ChaCha20Poly1305, KeyInit};

    use super::{Cipher, NONCE, OneTimeKey, Tag, WITHIN_LIMIT};

    pub(in crate::store) fn encrypt(cipher: Cipher, key: &OneTimeKey, text: &mut [u8]) -> Tag {
        let (key, nonce, text) = (key.into(), &NONCE.into(), text.into());
        let tag = match cipher {
            Cipher::ChaCha20Poly1305 => {
                ChaCha20Poly1305::new(key).encrypt_inout_detached(nonce, &[], text)
            }
            Cipher::Aes256Gcm => Aes256Gcm::new(key).encrypt_inout_detached(nonce, &[], text),
        };
        tag.expect(WITHIN_LIMIT).into()
    }

    /// Returns whether `text` is authentic. If not, it holds nothing of use afterwards.
    pub(in crate::store) fn decrypt(
        cipher: Cipher,
        key: &OneTimeKey,
        text: &mut [u8],
        tag: Tag,
    ) -> bool {
        let (key, nonce, text, tag) = (key.into(), &NONCE.into(), text.into(), &tag.into());
        let result = match cipher {
            Cipher::ChaCha20Poly1305 => {
                ChaCha20Poly1305::new(key).decrypt_inout_detached(nonce, &[], text, tag)
            }
            Cipher::Aes256Gcm => Aes256Gcm::new(key).decrypt_inout_detached(nonce, &[], text, tag),
        };
        result.is_ok()
    }
}

#[cfg(feature = "ring")]
mod with_ring {
    use ring::aead::{AES_256_GCM, Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};

    use super::{Cipher, NONCE, OneTimeKey, Tag, WITHIN_LIMIT};

    pub(in crate::store) fn encrypt(cipher: Cipher, key: &OneTimeKey, text: &mut [u8]) -> Tag {
        let nonce = Nonce::assume_unique_for_key(NONCE);
        let tag = expand(cipher, key).seal_in_place_separate_tag(nonce, Aad::empty(), text);
        tag.expect(WITHIN_LIMIT).as_ref().try_into().expect("both ciphers have tags of 16 bytes")
    }

    /// Returns whether `text` is authentic. If not, it holds nothing of use afterwards.
    pub(in crate::store) fn decrypt(
        cipher: Cipher,
        key: &OneTimeKey,
        text: &mut [u8],
        tag: Tag,
    ) -> bool {
        let (key, nonce) = (expand(cipher, key), Nonce::assume_unique_for_key(NONCE));
        key.open_in_place_separate_tag(nonce, Aad::empty(), tag.into(), text, 0..).is_ok()
    }

    fn expand(cipher: Cipher, key: &OneTimeKey) -> LessSafeKey {
        let algorithm = match cipher {
            Cipher::ChaCha20Poly1305 => &CHACHA20_POLY1305,
            Cipher::Aes256Gcm => &AES_256_GCM,
        };
        LessSafeKey::new(UnboundKey::new(algorithm, key).expect("both ciphers take 32 bytes"))
    }
}

#[cfg(all(test, feature = "ring"))]
mod tests {
    use super::*;

    #[test]
    fn each_library_reads_what_the_other_has_encrypted() {
        for cipher in [Cipher::ChaCha20Poly1305, Cipher::Aes256Gcm] {
            let (key, mut text) = ([3; 32], [7; 1000]);
            let tag = with_ring::encrypt(cipher, &key, &mut text);
            assert!(rust_crypto::decrypt(cipher, &key, &mut text, tag) && text == [7; 1000]);
            let tag = rust_crypto::encrypt(cipher, &key, &mut text);
            assert!(with_ring::decrypt(cipher, &key, &mut text, tag) && text == [7; 1000]);
        }
    }
}
