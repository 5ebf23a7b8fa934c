//! The keys of an encrypted store: how they are derived from the operator's, and which one a file
//! has.
//!
//! Argon2id turns the operator's text into the store's key. Each frame is encrypted with a key of
//! its own, which HKDF derives from the store's key, the frame's nonce and its place. So no limit
//! on the use of one key applies, and a frame cannot be read in another place.
//!
//! A nonce is 16 bytes that are random for each start, and a count of the frames since. It depends
//! on nothing that is stored, so no failed write, crash or copy of the store makes it repeat.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::fmt;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use argon2::{Algorithm, Argon2, Block, Params, Version};
use hkdf::Hkdf;
use serde::{Deserialize, Serialize};
use sha2::Sha256;

use super::StoreError;
use super::cipher::{self, Cipher, OneTimeKey, Tag};
use crate::types::Secret;

pub(super) const NONCE_LEN: usize = 16 + 8;

/// The bytes that encryption adds to a text: the nonce before it, and the tag after it.
pub(super) const OVERHEAD: usize = NONCE_LEN + size_of::<Tag>();

/// The cost of a new key, which is OWASP's recommendation for Argon2id. Unit tests open thousands
/// of stores, and use the lowest cost.
const COST: Cost = match cfg!(test) {
    true => Cost { kibibytes: 8, passes: 1 },
    false => Cost { kibibytes: 19 << 10, passes: 2 },
};

/// The highest cost that a catalog may ask for.
const MAX_COST: Cost = Cost { kibibytes: 256 << 10, passes: 16 };

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
struct Cost {
    kibibytes: u32,
    passes: u32,
}

/// All that is needed besides the operator's text to derive a [`Key`]. None of it is secret.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct KeyParameters {
    pub(super) cipher: Cipher,
    cost: Cost,
    salt: [u8; 16],
    /// Derived from the key, to tell a wrong key from damage.
    check: [u8; 16],
}

/// The key of a store.
pub(super) struct Key {
    pub(super) parameters: KeyParameters,
    hkdf: Hkdf<Sha256>,
    nonces: Arc<Nonces>,
}

/// The source of the nonces of one start.
#[derive(Debug)]
struct Nonces {
    prefix: [u8; 16],
    count: AtomicU64,
}

/// Leaves out the key itself.
impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Key").field("cipher", &self.parameters.cipher).finish_non_exhaustive()
    }
}

impl Key {
    /// Appends the text that `text` appends to `out` in encrypted form. Only the same `place`
    /// decrypts it.
    #[inline]
    pub(super) fn encrypt(&self, place: &[u8], out: &mut Vec<u8>, text: impl FnOnce(&mut Vec<u8>)) {
        let start = out.len();
        out.extend_from_slice(&self.nonces.prefix);
        out.extend_from_slice(&self.nonces.count.fetch_add(1, Relaxed).to_le_bytes());
        text(out);
        let (nonce, text) = out[start..].split_at_mut(NONCE_LEN);
        let tag = cipher::encrypt(self.parameters.cipher, &self.one_time_key(nonce, place), text);
        out.extend_from_slice(&tag);
    }

    /// Decrypts `bytes` in place, and returns the text, which starts at [`NONCE_LEN`]. Returns
    /// `None` unless this key has encrypted `bytes` for `place`.
    pub(super) fn decrypt<'a>(&self, place: &[u8], bytes: &'a mut [u8]) -> Option<&'a [u8]> {
        let (nonce, rest) = bytes.split_at_mut_checked(NONCE_LEN)?;
        let (text, tag) = rest.split_last_chunk_mut()?;
        let key = self.one_time_key(nonce, place);
        cipher::decrypt(self.parameters.cipher, &key, text, *tag).then_some(text)
    }

    fn one_time_key(&self, nonce: &[u8], place: &[u8]) -> OneTimeKey {
        expand(&self.hkdf, &[b"frame", nonce, place])
    }
}

fn expand<const LEN: usize>(hkdf: &Hkdf<Sha256>, info: &[&[u8]]) -> [u8; LEN] {
    let mut output = [0; LEN];
    hkdf.expand_multi_info(info, &mut output).expect("HKDF gives up to 8,160 bytes");
    output
}

/// The keys of a store's files.
#[derive(Debug, Clone, Default)]
pub(super) struct FileKeys {
    /// The key of the catalogs, the logs and all new files. `None` if they are not encrypted.
    pub(super) current: Option<Arc<Key>>,
    /// Set while the store is being converted to the current key.
    pub(super) old: Option<OldFiles<Arc<Key>>>,
}

/// The segment files that a conversion has yet to rewrite.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct OldFiles<K> {
    /// `None` if the files are not encrypted.
    pub(super) key: Option<K>,
    pub(super) last_number: u64,
}

impl FileKeys {
    /// Whether the segment file or index snapshot with this number has yet to be converted.
    pub(super) fn is_old(&self, number: u64) -> bool {
        self.old.as_ref().is_some_and(|old| number <= old.last_number)
    }

    /// The key of the segment file or index snapshot with this number.
    pub(super) fn of(&self, number: u64) -> Option<&Arc<Key>> {
        if self.is_old(number) { self.old.as_ref()?.key.as_ref() } else { self.current.as_ref() }
    }
}

/// The operator's keys, for one start of a store.
#[derive(Debug)]
pub(crate) struct Keyring {
    key: Option<Secret>,
    previous: Option<Secret>,
    cipher: Cipher,
    nonces: Arc<Nonces>,
    /// The salt for a new key.
    salt: [u8; 16],
    /// The keys that were derived so far, each with whether it comes from `key`.
    derived: Vec<(Arc<Key>, bool)>,
}

impl Keyring {
    /// The store is to be encrypted with `key` and `cipher`, and may still have `previous` or
    /// another cipher. `random` must be unpredictable, and different for each start.
    pub(crate) fn new(
        key: Option<Secret>,
        previous: Option<Secret>,
        cipher: Cipher,
        random: [[u8; 16]; 2],
    ) -> Self {
        let [prefix, salt] = random;
        let nonces = Arc::new(Nonces { prefix, count: AtomicU64::new(0) });
        Self { key, previous, cipher, nonces, salt, derived: Vec::new() }
    }

    /// The key that has these `parameters`. Fails unless one of the operator's keys gives it.
    pub(super) fn find(&mut self, parameters: &KeyParameters) -> Result<Arc<Key>, StoreError> {
        if let Some((key, _)) = self.derived.iter().find(|(key, _)| key.parameters == *parameters) {
            return Ok(key.clone());
        }
        let KeyParameters { cipher, cost, salt, .. } = *parameters;
        let secrets = [self.key.as_ref().ok_or(StoreError::NoKey)?].into_iter();
        let found = secrets.chain(&self.previous).enumerate().find_map(|(at, secret)| {
            let key = self.derive(secret, cipher, cost, salt)?;
            (key.parameters == *parameters).then(|| (Arc::new(key), at == 0))
        });
        Ok(self.derived.push_mut(found.ok_or(StoreError::WrongKey)?).0.clone())
    }

    /// The key for a store that has the key `current`, unless that is the one it should have.
    pub(super) fn replacement_for(&mut self, current: Option<&Arc<Key>>) -> Option<Arc<Key>> {
        let is_wanted = |(key, is_from_key): &(Arc<Key>, bool)| {
            *is_from_key
                && key.parameters.cipher == self.cipher
                && current.is_some_and(|current| Arc::ptr_eq(current, key))
        };
        let secret = self.key.as_ref().filter(|_| !self.derived.iter().any(is_wanted))?;
        let key = self.derive(secret, self.cipher, COST, self.salt);
        let key = key.expect("Argon2id takes the built-in cost, and any text under 4 GiB");
        Some(self.derived.push_mut((Arc::new(key), true)).0.clone())
    }

    /// Returns `None` if the cost is out of range.
    fn derive(&self, secret: &Secret, cipher: Cipher, cost: Cost, salt: [u8; 16]) -> Option<Key> {
        if cost.kibibytes > MAX_COST.kibibytes || cost.passes > MAX_COST.passes {
            return None;
        }
        let params = Params::new(cost.kibibytes, cost.passes, 1, None).ok()?;
        let (mut key, memory) = ([0; 32], alloc::vec![Block::new(); params.block_count()]);
        Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
            .hash_password_into_with_memory(secret.expose().as_bytes(), &salt, &mut key, memory)
            .ok()?;
        let hkdf = Hkdf::from_prk(&key).ok()?;
        let parameters = KeyParameters { cipher, cost, salt, check: expand(&hkdf, &[b"check"]) };
        Some(Key { parameters, hkdf, nonces: self.nonces.clone() })
    }
}
