//! Runs a store's jobs in random order, and within each other, while its streams go on changing.

extern crate std;

use core::time::Duration;
use core::{fmt, mem};
use std::sync::Mutex;

use super::workload::{Faults, Workload};
use super::*;

/// How many jobs may be interrupted at once.
const MAX_DEPTH: usize = 2;

pub(super) struct Scheduler {
    pub(super) workload: Workload,
    faults: Faults,
    rng: Rng,
    jobs: Vec<StoreJob>,
    outcomes: Vec<StoreOutcome>,
    /// How many jobs are in the middle of a call to the disk.
    depth: usize,
}

impl Scheduler {
    pub(super) fn new(seed: u64, faults: Faults) -> Self {
        let (workload, rng) = (Workload::new(seed, faults), Rng::with_seed(!seed));
        Self { workload, faults, rng, jobs: Vec::new(), outcomes: Vec::new(), depth: 0 }
    }

    /// Does one random thing.
    pub(super) fn step(&mut self) {
        let Self { workload, rng, faults, .. } = self;
        match rng.u16(..1000) {
            0..330 => (0..rng.usize(1..5)).for_each(|_| workload.change()),
            330..430 => workload.read(),
            430..600 => self.poll_jobs(),
            600..750 => self.run_job(),
            750..900 => self.deliver_outcome(),
            900..975 => workload.maintain(Duration::from_millis(rng.u64(..500)), rng.u64(1..60)),
            975..997 => faults.inject(&workload.fixture.disk, rng),
            _ if self.depth == 0 && faults.crashes => {
                (self.jobs, self.outcomes) = (Vec::new(), Vec::new());
                workload.crash();
            }
            _ => {}
        }
    }

    /// Makes the disk work, and runs until no job and no timer is left.
    pub(super) fn run_until_idle(&mut self) {
        let disk = &self.workload.fixture.disk;
        disk.fail(0, 0);
        disk.fail_reads(false);
        disk.set_capacity(None);
        self.depth = MAX_DEPTH;
        for _ in 0..5000 {
            self.poll_jobs();
            self.run_job();
            self.deliver_outcome();
            let timeout = self.workload.fixture.store.poll_timeout();
            if self.jobs.is_empty() && self.outcomes.is_empty() {
                self.poll_jobs();
                if self.jobs.is_empty() && timeout.is_none() {
                    self.depth = 0;
                    return;
                }
            }
            let pause = if self.jobs.is_empty() && self.outcomes.is_empty() { 500 } else { 0 };
            self.workload.maintain(Duration::from_millis(pause), 100);
        }
        panic!("the store never becomes idle");
    }

    fn poll_jobs(&mut self) {
        self.jobs.extend(core::iter::from_fn(|| self.workload.poll_job()));
    }

    fn run_job(&mut self) {
        let Some(job) = take_random(&mut self.jobs, &mut self.rng) else { return };
        let disk = self.workload.fixture.disk.clone();
        let outcome = if self.depth < MAX_DEPTH && self.rng.bool() {
            self.depth += 1;
            let outcome = job.run(&Interrupting { disk, scheduler: Mutex::new(self) });
            self.depth -= 1;
            outcome
        } else {
            job.run(&disk)
        };
        self.outcomes.push(outcome);
    }

    fn deliver_outcome(&mut self) {
        if let Some(outcome) = take_random(&mut self.outcomes, &mut self.rng) {
            self.workload.handle_outcome(outcome);
        }
    }
}

fn take_random<T>(items: &mut Vec<T>, rng: &mut Rng) -> Option<T> {
    let last = items.len().checked_sub(1)?;
    let item = items.pop()?;
    Some(match items.get_mut(rng.usize(..=last)) {
        Some(other) => mem::replace(other, item),
        None => item,
    })
}

/// A disk that lets the scheduler take steps before each call, as other threads would.
struct Interrupting<'a> {
    disk: TestDisk,
    scheduler: Mutex<&'a mut Scheduler>,
}

impl Interrupting<'_> {
    fn interrupt(&self) -> &TestDisk {
        let mut scheduler = self.scheduler.lock().unwrap();
        if scheduler.rng.u8(..4) == 0 {
            (0..scheduler.rng.usize(1..8)).for_each(|_| scheduler.step());
        }
        &self.disk
    }
}

impl fmt::Debug for Interrupting<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.disk.fmt(f)
    }
}

impl Disk for Interrupting<'_> {
    fn list(&self) -> Result<Vec<FileName>, DiskError> {
        self.interrupt().list()
    }

    fn size(&self, file: FileName) -> Result<u64, DiskError> {
        self.interrupt().size(file)
    }

    fn read(&self, file: FileName, offset: u64, buffer: &mut [u8]) -> Result<usize, DiskError> {
        self.interrupt().read(file, offset, buffer)
    }

    fn create(&self, file: FileName) -> Result<(), DiskError> {
        self.interrupt().create(file)
    }

    fn write(&self, file: FileName, offset: u64, bytes: &[u8]) -> Result<(), DiskError> {
        self.interrupt().write(file, offset, bytes)
    }

    fn sync(&self, file: FileName) -> Result<(), DiskError> {
        self.interrupt().sync(file)
    }

    fn rename(&self, from: FileName, to: FileName) -> Result<(), DiskError> {
        self.interrupt().rename(from, to)
    }

    fn remove(&self, file: FileName) -> Result<(), DiskError> {
        self.interrupt().remove(file)
    }

    fn sync_folder(&self) -> Result<(), DiskError> {
        self.interrupt().sync_folder()
    }
}

fn simulate(seeds: u64, steps: usize, faults: Faults) {
    for_each_seed_and_cipher(seeds, |seed| {
        let mut scheduler = Scheduler::new(seed, faults);
        for _ in 0..3 {
            (0..steps / 3).for_each(|_| scheduler.step());
            scheduler.run_until_idle();
            scheduler.workload.check_idle();
        }
    });
}

const NO_FAULTS: Faults = Faults { errors: false, fills: false, crashes: false, power_cuts: false };
const ALL_FAULTS: Faults = Faults { errors: true, fills: true, crashes: true, power_cuts: false };

#[test]
fn overlapping_jobs_agree_with_the_model() {
    simulate(4, 2400, NO_FAULTS);
}

#[test]
fn overlapping_jobs_agree_with_the_model_while_the_disk_fails() {
    simulate(8, 2400, Faults { errors: true, ..NO_FAULTS });
}

#[test]
fn overlapping_jobs_agree_with_the_model_while_the_disk_fails_and_fills_and_the_server_crashes() {
    simulate(8, 2400, ALL_FAULTS);
}

#[test]
fn a_power_cut_at_any_step_of_overlapping_jobs_loses_only_a_suffix_of_the_unsynced_commits() {
    simulate(1, 450, Faults { power_cuts: true, ..NO_FAULTS });
    simulate(2, 450, Faults { power_cuts: true, ..ALL_FAULTS });
}
