//! Opens the store before JetStream starts: reads it, imports into it, and checks that it suits the
//! server's options.

use alloc::vec::Vec;

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{RngCore, SeedableRng};

use super::cluster::StoreRole;
use super::import::{Import, ImportError};
use crate::config::{self, Options};
use crate::store::{self, Disk, Keyring, MessageLoss, Store, StoreError};
use crate::types::{Date, Event, Time};

/// Why the store could not be opened.
#[derive(Debug, thiserror::Error)]
#[error("could not open the JetStream store: {0}")]
pub struct OpenError(OpenCause);

#[derive(Debug, thiserror::Error)]
enum OpenCause {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("the streams of nats-server are not imported, and its files are unchanged: {0}")]
    Import(#[from] ImportError),
    #[error(
        "it has replicated streams, so the server must be a member of their cluster: restore its `server_name` and `cluster` settings"
    )]
    ReplicasWithoutCluster,
    #[error("this build of natsd cannot replicate, and `clustered` is set")]
    Unavailable,
}

/// A store that has been read from its disk, for [`JetStream::new`](super::JetStream::new).
#[derive(Debug)]
pub struct OpenStore {
    pub(super) store: Store,
    pub(super) rng: fastrand::Rng,
    /// The messages that an import could not read.
    pub(super) losses: Vec<MessageLoss>,
    disk_capacity: Option<u64>,
}

impl OpenStore {
    /// Opens the store on `disk`, or creates one. Converts it to the key and cipher of `options`,
    /// and imports the streams that nats-server has left beside it. Blocks, as a job does, and calls
    /// `log` as it goes.
    ///
    /// `date` is what the system's clock shows. The nonces of an encrypted store come from `seed`,
    /// so no two calls may have the same.
    pub fn load(
        disk: &dyn Disk,
        seed: [u8; 32],
        options: &Options,
        date: Time,
        log: &mut dyn FnMut(Event),
    ) -> Result<Self, OpenError> {
        let mut load = || {
            let import = Import::find(disk, options)?;
            let mut opened = Self::open(disk, seed, &options.jetstream, log)?;
            if let Some(import) = import {
                // Otherwise the default limit would be below what nats-server has stored.
                opened.disk_capacity = opened.disk_capacity.map(|own| own + import.bytes());
                let date = Date::from_unix_nanos(date.unix_nanos());
                opened.losses = import.run(&mut opened.store, date, log)?;
            }
            match StoreRole::of(options, &opened.store) {
                StoreRole::Standalone | StoreRole::Member => Ok(opened),
                StoreRole::ReplicasWithoutCluster => Err(OpenCause::ReplicasWithoutCluster),
                StoreRole::Unavailable => Err(OpenCause::Unavailable),
            }
        };
        load().map_err(OpenError)
    }

    /// [`Disk::capacity`], with the space that deleting nats-server's files will free.
    pub fn disk_capacity(&self) -> Option<u64> {
        self.disk_capacity
    }

    pub(super) fn open(
        disk: &dyn Disk,
        seed: [u8; 32],
        settings: &config::JetStream,
        log: &mut dyn FnMut(Event),
    ) -> Result<Self, StoreError> {
        let (mut entropy, mut random) = (ChaCha8Rng::from_seed(seed), [[0; 16]; 2]);
        let mut rng = fastrand::Rng::with_seed(entropy.next_u64());
        entropy.fill_bytes(random.as_flattened_mut());
        let cipher = match settings.cipher {
            config::Cipher::ChaCha => store::Cipher::ChaCha20Poly1305,
            config::Cipher::Aes => store::Cipher::Aes256Gcm,
        };
        let keyring = Keyring::new(settings.key.clone(), settings.prev_key.clone(), cipher, random);
        let disk_capacity = disk.capacity();
        let mut log_line = |level, line| log(Event::Log { level, line });
        let store = Store::open(disk, rng.u64(..), keyring, &mut log_line)?;
        Ok(Self { store, rng, losses: Vec::new(), disk_capacity })
    }
}
