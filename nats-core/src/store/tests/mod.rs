//! Tests the store against a naive model, on a simulated disk with injected faults.

mod collections;
mod crashes;
mod damage;
mod encryption;
mod erase;
mod fixture;
mod full_disk;
pub(crate) mod keys;
mod migration;
mod model;
mod queries;
mod scheduler;
mod space;
mod undo;
mod workload;

use alloc::format;

use fastrand::Rng;
use fixture::{Fixture, any_file_contains, message};
pub(crate) use keys::for_each_seed_and_cipher;
use keys::{Keys, keyring, open};
use model::Model;

use super::TestDisk;
use super::disk::FileKind;
use super::limits::LIMITS;
use super::*;
use crate::types::{Date, Time};

const ON_DISK: &[Storage] = &[Storage::File, Storage::Compressed];

/// Runs `test` once per seed. `NATSD_STORE_SEEDS` overrides the `default` number of seeds.
pub(crate) fn for_each_seed(default: u64, test: impl Fn(u64)) {
    extern crate std;

    let count = std::env::var("NATSD_STORE_SEEDS").map_or(default, |count| count.parse().unwrap());
    for seed in 0..count {
        std::println!("seed {seed}");
        test(seed);
    }
}
