//! Decrypts nats-server's files.
//!
//! Each stream, consumer and block has a random key. A key file holds that key, sealed with an HMAC
//! of the server's key and the thing's name. No file says which cipher was used.

use alloc::format;
use alloc::vec::Vec;

use aes_gcm::AesGcm;
use aes_gcm::aead::consts::U16;
use aes_gcm::aead::{AeadInOut, KeyInit};
use aes_gcm::aes::Aes256;
use chacha20::XChaCha20;
use chacha20::cipher::{KeyIvInit, StreamCipher};
use chacha20poly1305::XChaCha20Poly1305;
use ctr::Ctr128BE;
use hmac::{Hmac, Mac};
use sha2::Sha256;

use super::{FileStore, ReadError, ReadResult};
use crate::config::Cipher;

const TAG_LEN: usize = 16;

/// The key of one stream, consumer or block.
#[derive(Debug)]
pub(super) struct FileKey {
    cipher: Cipher,
    key: [u8; 32],
    /// The nonce in the key file, which also serves for a block's contents.
    nonce: Vec<u8>,
}

impl FileStore<'_> {
    /// The key in `file`, which belongs to the thing that `context` names. `None` if there is no
    /// such file, since then the thing is not encrypted.
    pub(super) fn key(&self, file: &str, context: &str) -> ReadResult<Option<FileKey>> {
        let Some(sealed) = self.read(file)? else { return Ok(None) };
        let mut keys = self.store.keys.iter().flatten().peekable();
        let path = || format!("{}/{file}", self.path);
        keys.peek().ok_or_else(|| ReadError::NoKey(path()))?;
        let found = keys.find_map(|secret| {
            let mac = <Hmac<Sha256> as Mac>::new_from_slice(secret.expose().as_bytes()).ok()?;
            let outer = mac.chain_update(&self.owner).chain_update(context).finalize().into_bytes();
            [Cipher::ChaCha, Cipher::Aes].into_iter().find_map(|cipher| {
                let (nonce, body) = sealed.split_at_checked(nonce_len(cipher))?;
                let key = open(cipher, &outer, nonce, body)?.try_into().ok()?;
                Some(FileKey { cipher, key, nonce: nonce.into() })
            })
        });
        found.map(Some).ok_or_else(|| ReadError::WrongKey(path()))
    }
}

impl FileKey {
    /// Opens a file that starts with its own nonce. `None` if it is damaged.
    pub(super) fn open(&self, sealed: &[u8]) -> Option<Vec<u8>> {
        let (nonce, body) = sealed.split_at_checked(nonce_len(self.cipher))?;
        open(self.cipher, &self.key, nonce, body)
    }

    /// Opens the index of one block, as nats-server 2.9 wrote it. `None` if it is damaged.
    pub(super) fn open_block_index(&self, sealed: &[u8]) -> Option<Vec<u8>> {
        open(self.cipher, &self.key, &self.nonce, sealed)
    }

    /// A block has a stream cipher with no tag, since its records have checksums.
    pub(super) fn decrypt_block(&self, block: &mut [u8]) {
        let Self { key, nonce, .. } = self;
        match self.cipher {
            Cipher::ChaCha => {
                XChaCha20::new_from_slices(key, nonce).map(|mut it| it.apply_keystream(block))
            }
            Cipher::Aes => Ctr128BE::<Aes256>::new_from_slices(key, nonce)
                .map(|mut it| it.apply_keystream(block)),
        }
        .expect("the key and the nonce have the cipher's lengths");
    }
}

/// Opens a file that is sealed with `key`, if there is one. `None` if the file is damaged.
pub(super) fn open_with(key: Option<&FileKey>, file: Vec<u8>) -> Option<Vec<u8>> {
    match key {
        Some(key) => key.open(&file),
        None => Some(file),
    }
}

fn nonce_len(cipher: Cipher) -> usize {
    match cipher {
        Cipher::ChaCha => 24,
        Cipher::Aes => 16,
    }
}

fn open(cipher: Cipher, key: &[u8], nonce: &[u8], sealed: &[u8]) -> Option<Vec<u8>> {
    match cipher {
        Cipher::ChaCha => open_as::<XChaCha20Poly1305>(key, nonce, sealed),
        Cipher::Aes => open_as::<AesGcm<Aes256, U16>>(key, nonce, sealed),
    }
}

fn open_as<A: AeadInOut + KeyInit>(key: &[u8], nonce: &[u8], sealed: &[u8]) -> Option<Vec<u8>> {
    let (body, tag) = sealed.split_at(sealed.len().checked_sub(TAG_LEN)?);
    let (aead, mut plain) = (A::new_from_slice(key).ok()?, body.to_vec());
    let (nonce, tag) = (nonce.try_into().ok()?, tag.try_into().ok()?);
    aead.decrypt_inout_detached(nonce, &[], plain.as_mut_slice().into(), tag).ok()?;
    Some(plain)
}
