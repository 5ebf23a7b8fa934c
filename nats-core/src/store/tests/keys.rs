//! Runs a test with an encrypted store, and checks everything that the store then writes.

extern crate std;

use core::cell::RefCell;
use core::hash::BuildHasher;

use super::*;
use crate::store::frame::HEAD_LEN;
use crate::store::key::{NONCE_LEN, OVERHEAD};

/// Parts of the tests' subjects and settings, and of the sequence in each record.
const PLAIN_TEXTS: [&[u8]; 4] = [b"e.1.x.", b"\"name\":", b"secret", &[0; 6]];

/// The settings `key`, `prev_key` and `cipher`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Keys {
    pub(crate) key: Option<&'static str>,
    pub(crate) previous: Option<&'static str>,
    pub(crate) cipher: Cipher,
}

impl Keys {
    pub(super) const NONE: Self = Self { key: None, previous: None, ..Self::CHACHA };
    pub(super) const CHACHA: Self =
        Self { key: Some("first"), previous: None, cipher: Cipher::ChaCha20Poly1305 };
    pub(super) const AES: Self = Self { cipher: Cipher::Aes256Gcm, ..Self::CHACHA };

    /// The settings of the running test.
    pub(crate) fn current() -> Self {
        STATE.with_borrow(|state| state.keys.unwrap_or(Self::NONE))
    }

    /// Runs `test`, and opens each store in it with these settings.
    pub(super) fn apply<T>(self, test: impl FnOnce() -> T) -> T {
        let outer = STATE.with_borrow_mut(|state| state.keys.replace(self));
        let result = test();
        STATE.with_borrow_mut(|state| state.keys = outer);
        result
    }
}

#[derive(Default)]
struct State {
    keys: Option<Keys>,
    starts: u64,
    /// A hash of what was written with each nonce, to any disk.
    nonces: BTreeMap<[u8; NONCE_LEN], u64>,
}

std::thread_local! {
    static STATE: RefCell<State> = RefCell::default();
}

/// Stands in for the random seed of a start.
pub(crate) fn next_seed() -> [u8; 32] {
    let mut seed = [0; 32];
    STATE.with_borrow_mut(|state| {
        state.starts += 1;
        Rng::with_seed(state.starts).fill(&mut seed);
    });
    seed
}

pub(super) fn keyring() -> Keyring {
    let (Keys { key, previous, cipher }, seed) = (Keys::current(), next_seed());
    let random = seed.as_chunks().0.try_into().unwrap();
    Keyring::new(key.map(Into::into), previous.map(Into::into), cipher, random)
}

/// Opens a store, which has the log lines of a conversion among its events.
pub(super) fn open(disk: &dyn Disk) -> Result<Store, StoreError> {
    let mut lines = Vec::new();
    let mut log_line = |level, line| lines.push(Event::Log(level, line));
    let mut store = Store::open(disk, 7, keyring(), &mut log_line)?;
    store.events.extend(lines);
    Ok(store)
}

/// Runs `test` as [`for_each_seed`] does, and then with half of the seeds again on encrypted stores.
pub(crate) fn for_each_seed_and_cipher(default: u64, test: impl Fn(u64)) {
    for_each_seed(default, |seed| {
        test(seed);
        if seed.is_multiple_of(2) {
            let nonces = || STATE.with_borrow(|state| state.nonces.len());
            let (before, keys) = (nonces(), [Keys::AES, Keys::CHACHA][seed as usize / 2 % 2]);
            std::println!("with {keys:?}");
            keys.apply(|| test(seed));
            assert!(nonces() > before, "nothing was encrypted");
        }
    });
}

/// Checks a write of a test that has a key, whether the write succeeds or not: no frame has plain
/// text, or a nonce that other bytes were written with.
pub(in crate::store) fn check_write(disk: &TestDisk, file: FileName, offset: u64, bytes: &[u8]) {
    if Keys::current().key.is_none() || matches!(file.kind, FileKind::Damaged | FileKind::Reserve) {
        return;
    }
    // Before a conversion, the unsynced commits of a plain log are written again as they are.
    let mut present = alloc::vec![0; bytes.len()];
    if disk.read(file, offset, &mut present).is_ok() && present == bytes {
        return;
    }
    let bytes = &bytes[..disk::len_before_zero_pages(bytes)];
    assert_eq!(frame::split(bytes).map(<[u8]>::len).sum::<usize>(), bytes.len());
    for frame in frame::split(bytes) {
        let mut body = &frame[HEAD_LEN..];
        if file.kind == FileKind::Draft {
            body = postcard::take_from_bytes::<catalog_file::Header>(body).unwrap().1;
        }
        assert!(body.len() > OVERHEAD, "{file} has a frame that is not encrypted");
        let (nonce, text) = body.split_first_chunk().unwrap();
        let is_in_text = |plain: &&&[u8]| memchr::memmem::find(text, plain).is_some();
        assert_eq!(PLAIN_TEXTS.iter().find(is_in_text), None, "{file} has plain text");
        let hash = foldhash::fast::FixedState::default().hash_one(text);
        let first = STATE.with_borrow_mut(|state| *state.nonces.entry(*nonce).or_insert(hash));
        assert_eq!(first, hash, "{file} has a nonce that was used before");
    }
}
