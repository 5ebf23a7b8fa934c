//! Generated sessions of several clients, and a model that says what each client must hear.

pub mod frame;
pub mod model;
pub mod session;

use proptest::test_runner::{Config, RngSeed};

/// Runs the same cases every time. `PROPTEST_RNG_SEED` picks others, `PROPTEST_CASES` how many.
pub fn seeded() -> Config {
    let config = Config { failure_persistence: None, ..Config::default() };
    match config.rng_seed {
        RngSeed::Random => Config { rng_seed: RngSeed::Fixed(0), ..config },
        RngSeed::Fixed(_) => config,
    }
}
