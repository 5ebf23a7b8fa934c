//! Tests the store against a naive model, on a simulated disk with injected faults.

mod crashes;
mod damage;
mod model;
mod queries;
mod space;

use core::time::Duration;

use fastrand::Rng;
use model::Model;

use super::sim::{SimDisk, for_each_seed};
use super::*;
use crate::types::{Date, Time};

const ON_DISK: &[Storage] = &[Storage::File, Storage::Compressed];

fn open(disk: &SimDisk) -> Store {
    Store::open(disk.boxed(), 7).unwrap()
}

/// A store, its disk, and the model of its expected contents.
struct Fixture {
    disk: SimDisk,
    store: Store,
    model: Model,
    rng: Rng,
    now: Time,
}

impl Fixture {
    fn new(seed: u64) -> Self {
        Self::on(SimDisk::default(), seed)
    }

    fn on(disk: SimDisk, seed: u64) -> Self {
        let mut store = open(&disk);
        let model = Model::of(&mut store);
        Self { disk, store, model, rng: Rng::with_seed(seed), now: Time::UNIX_EPOCH }
    }

    fn change(&mut self, storages: &[Storage]) {
        for _ in 0..self.rng.usize(1..12) {
            self.model.change(&mut self.store, &mut self.rng, storages);
        }
    }

    fn maintain(&mut self) {
        self.now = self.now + Duration::from_millis(400);
        self.store.maintain(self.now);
    }

    /// Advances time until the store has no maintenance left.
    fn run_until_idle(&mut self) {
        for _ in 0..1000 {
            let Some(next) = self.store.maintain(self.now) else { return };
            self.now = next;
        }
        panic!("maintenance never finishes");
    }

    fn commit_and_maintain(&mut self) {
        self.store.commit(Flush::Sync).unwrap();
        self.maintain();
    }

    fn run(&mut self, rounds: usize, storages: &[Storage]) {
        for _ in 0..rounds {
            self.change(storages);
            self.commit_and_maintain();
        }
    }

    fn restart(&mut self) {
        core::mem::replace(&mut self.store, open(&SimDisk::default())).close().unwrap();
        self.store = open(&self.disk);
    }

    /// Appends and commits a message on `subject`, without updating the model.
    fn publish(&mut self, id: StreamId, subject: &str, payload: &[u8]) -> Result<u64, StoreError> {
        let (seq, subject) = (self.store.index(id).last_seq() + 1, subject.as_bytes());
        self.store.append(
            id,
            &StoredMessage { seq, time: Date::UNIX_EPOCH, subject, headers: &[], payload },
        )?;
        self.store.commit(Flush::Sync)?;
        self.maintain();
        Ok(seq)
    }
}
