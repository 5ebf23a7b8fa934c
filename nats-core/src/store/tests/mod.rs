//! Tests the store against a naive model, on a simulated disk with injected faults.

mod collections;
mod crashes;
mod damage;
mod erase;
mod fixture;
mod full_disk;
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
use model::Model;

use super::disk::FileKind;
use super::limits::LIMITS;
use super::sim::{SimDisk, for_each_seed};
use super::*;
use crate::types::{Date, Time};

const ON_DISK: &[Storage] = &[Storage::File, Storage::Compressed];
