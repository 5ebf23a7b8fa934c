//! Runs a scenario on many seeds, or replays one seed.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::{env, fmt, thread};

use parking_lot::Mutex;

use crate::{Sim, Totals, Trace};

const DEFAULT_SEEDS: u64 = 20;

/// A run of many seeds ends after this many failures.
const MAX_FAILURES: usize = 40;

/// How many seeds may follow a test's own, until each of its events has happened.
const EXTRA_SEEDS: u64 = 20;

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

/// Runs `scenario` on `count` seeds unless `SIM_SEEDS` is set, and reports all that fail. Each of
/// `events` must happen on some seed, or the test proves too little.
pub fn check_seeds<F>(count: u64, events: &[&str], scenario: impl Fn(Sim) -> F + Sync)
where
    F: Future<Output = Totals> + 'static,
{
    let totals = Arc::new(Mutex::new(Totals::default()));
    let counted = |sim| {
        let (totals, run) = (totals.clone(), scenario(sim));
        async move {
            let counted = run.await;
            totals.lock().merge(counted);
        }
    };
    let missing = || Vec::from_iter(events.iter().filter(|event| totals.lock().get(event) == 0));
    let (seeds, mut failures) = (seeds_or(count), Vec::new());
    let extra = if seeds == (1..=count) { EXTRA_SEEDS } else { 0 };
    let further = (count + 1..=count + extra).take_while(|_| !missing().is_empty());
    for failure in seeds.clone().chain(further).filter_map(|seed| run(seed, counted).err()) {
        let summary = failure.message.lines().next().unwrap_or_default();
        failures.push(format!("SIM_SEED={} {summary:.300}", failure.seed));
        if failures.len() == MAX_FAILURES {
            break;
        }
    }
    println!("seeds {seeds:?}\n{}", totals.lock());
    assert!(failures.is_empty(), "these seeds fail:\n{}", failures.join("\n"));
    assert!(extra == 0 || missing().is_empty(), "no seed had {:?}", missing());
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
