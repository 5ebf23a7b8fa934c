//! Runs a scenario on many seeds, or replays one seed.

use std::ops::RangeInclusive;
use std::{env, fmt, thread};

use crate::{Sim, Trace};

const DEFAULT_SEEDS: u64 = 20;

/// A run in which the scenario or a server panicked.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Failure {
    /// The seed that reproduces the failure.
    pub seed: u64,
    /// The panic's message.
    pub message: String,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}\nreplay it with SIM_SEED={}", self.message, self.seed)
    }
}

/// `SIM_SEEDS` seeds from `SIM_FIRST_SEED` on, or only the seed `SIM_SEED` if that is set.
pub fn seeds() -> RangeInclusive<u64> {
    seeds_or(DEFAULT_SEEDS)
}

/// As [`seeds`], with another default for `SIM_SEEDS`.
pub fn seeds_or(count: u64) -> RangeInclusive<u64> {
    let first = setting("SIM_FIRST_SEED").unwrap_or(1);
    match setting("SIM_SEED") {
        Some(seed) => seed..=seed,
        None => first..=first + setting("SIM_SEEDS").unwrap_or(count) - 1,
    }
}

/// Runs `scenario` on each of the [`seeds`].
#[track_caller]
pub fn each_seed<F: Future<Output = ()> + 'static>(scenario: impl Fn(Sim) -> F + Sync) {
    if let Some(failure) = seeds().find_map(|seed| run(seed, &scenario).err()) {
        panic!("{failure}");
    }
}

/// Runs `scenario` once.
pub fn run<F>(seed: u64, scenario: impl FnOnce(Sim) -> F + Send) -> Result<Trace, Failure>
where
    F: Future<Output = ()> + 'static,
{
    // Use a new thread: the driver's thread-local buffers from an earlier run would affect this
    // run.
    let outcome = thread::scope(|scope| scope.spawn(|| Sim::run(seed, scenario)).join());
    outcome.map_err(|panic| {
        let text = panic.downcast_ref::<&str>().map(|text| text.to_string());
        Failure {
            seed,
            message: text.or_else(|| panic.downcast_ref().cloned()).unwrap_or_default(),
        }
    })
}

fn setting(name: &str) -> Option<u64> {
    let text = env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a number, not {text:?}")))
}
