//! The file of a catalog: one frame, which in an encrypted store also says how the keys are
//! derived.

use alloc::sync::Arc;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use super::StoreError;
use super::catalog::VERSION;
use super::frame::{HEAD_LEN, Salt, encode};
use super::key::{FileKeys, Key, KeyParameters, Keyring, OldFiles};

/// The catalog's salt is fixed, because the store's salt is read from the catalog.
const SALT: Salt = Salt(u64::from_le_bytes(*b"natsd js"));

/// Follows the version in an encrypted catalog, where any other has its epoch.
const ENCRYPTED: u64 = u64::MAX;

/// The longest catalog. Its frame has room for a [`Header`] too.
pub(super) const MAX_LEN: usize = u32::MAX as usize - 1024;

/// The part of an encrypted catalog that can be read without a key. The rest cannot be decrypted
/// if this part is changed.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Header {
    version: u32,
    marker: u64,
    key: KeyParameters,
    old: Option<OldFiles<KeyParameters>>,
}

/// The contents of the file for the encoded `catalog`.
pub(super) fn encode_file(catalog: &[u8], keys: &FileKeys) -> Vec<u8> {
    let mut file = Vec::with_capacity(catalog.len() + 1024);
    let Some(key) = &keys.current else {
        SALT.frame(&mut file, |body| body.extend_from_slice(catalog));
        return file;
    };
    let old = keys.old.as_ref().map(|OldFiles { key, last_number }| OldFiles {
        key: key.as_ref().map(|key| key.parameters),
        last_number: *last_number,
    });
    let mut header = Vec::new();
    encode(&Header { version: VERSION, marker: ENCRYPTED, key: key.parameters, old }, &mut header);
    SALT.frame(&mut file, |body| {
        body.extend_from_slice(&header);
        key.encrypt(&header, body, |text| text.extend_from_slice(catalog));
    });
    file
}

/// A catalog's file that has passed its checks.
#[derive(Debug)]
pub(super) struct CatalogFile {
    pub(super) catalog: Vec<u8>,
    key: Option<Arc<Key>>,
    old: Option<OldFiles<KeyParameters>>,
}

impl CatalogFile {
    /// Returns `None` if the file is damaged. Fails if `keyring` lacks its key.
    pub(super) fn decode(file: &[u8], keyring: &mut Keyring) -> Result<Option<Self>, StoreError> {
        let Some(body) = SALT.body(file).filter(|body| HEAD_LEN + body.len() == file.len()) else {
            return Ok(None);
        };
        if postcard::from_bytes(body) != Ok((VERSION, ENCRYPTED)) {
            return Ok(Some(Self { catalog: body.into(), key: None, old: None }));
        }
        let Ok((Header { key, old, .. }, rest)) = postcard::take_from_bytes(body) else {
            return Ok(None);
        };
        let (key, header) = (keyring.find(&key)?, &body[..body.len() - rest.len()]);
        let catalog = key.decrypt(header, &mut rest.to_vec()).map(Vec::from);
        Ok(catalog.map(|catalog| Self { catalog, key: Some(key), old }))
    }

    /// The keys of the files that the catalog names. Fails if `keyring` lacks one.
    pub(super) fn keys(&self, keyring: &mut Keyring) -> Result<FileKeys, StoreError> {
        let old = self.old.as_ref().map(|&OldFiles { key, last_number }| {
            let key = key.map(|key| keyring.find(&key)).transpose();
            key.map(|key| OldFiles { key, last_number }).map_err(|_| StoreError::NoPreviousKey)
        });
        Ok(FileKeys { current: self.key.clone(), old: old.transpose()? })
    }
}
