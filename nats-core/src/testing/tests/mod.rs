//! Tests of a whole JetStream cluster with the store's small test limits, at which a few messages
//! reach checkpoints, segments and copies. `NATSD_STORE_SEEDS` sets the number of seeds.

extern crate std;

mod client;
mod malformed;
mod replicas;

fn seeds(default: u64) -> core::ops::Range<u64> {
    let number = |name| std::env::var(name).ok().and_then(|it| it.parse().ok());
    let first = number("NATSD_FIRST_SEED").unwrap_or(0);
    first..first + number("NATSD_STORE_SEEDS").unwrap_or(default)
}
