//! Generated sessions of several clients, and a model of the frames that each client must receive.

pub mod frame;
pub mod model;
pub mod session;

use proptest::test_runner::{Config, RngSeed};

/// A proptest configuration with a fixed seed. `PROPTEST_RNG_SEED` overrides the seed, and
/// `PROPTEST_CASES` sets the number of cases.
pub fn seeded() -> Config {
    let config = Config { failure_persistence: None, ..Config::default() };
    match config.rng_seed {
        RngSeed::Random => Config { rng_seed: RngSeed::Fixed(0), ..config },
        RngSeed::Fixed(_) => config,
    }
}
