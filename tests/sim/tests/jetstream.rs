//! JetStream on a disk that is slow, fills up and fails, through kills and power cuts.

use std::collections::HashSet;
use std::env;
use std::process::Command;
use std::sync::Arc;

use natsd_sim::{Totals, Trace, each_seed, jetstream, run, seeds};
use parking_lot::Mutex;

/// Each of these must happen in a run of at least [`ENOUGH_SEEDS`], or the test proves too little.
const EVENTS: [&str; 27] = [
    "acknowledged messages",
    "confirmed acks",
    "crashes during a start",
    "erases checked at once",
    "failed reads",
    "failed syncs",
    "failed writes",
    "interrupted disk calls",
    "kills",
    "messages deleted",
    "overlapping disk calls",
    "power cuts",
    "purges",
    "recoveries checked",
    "redeliveries",
    "refusals for an account's limit",
    "requests refused by the store",
    "retries found to be duplicates",
    "runs with a file of over 1 MiB",
    "segment files",
    "shutdowns",
    "stalled disk calls",
    "starts that failed",
    "streams compared",
    "streams created",
    "streams deleted",
    "writes to a full disk",
];
const ENOUGH_SEEDS: usize = 20;

#[test]
fn disk_faults_and_crashes_lose_nothing_acknowledged() {
    let totals = Arc::new(Mutex::new(Totals::default()));
    each_seed(|sim| {
        let totals = totals.clone();
        async move {
            let counted = jetstream::run(sim).await;
            totals.lock().merge(counted);
        }
    });
    let (totals, seeds) = (totals.lock(), seeds().count());
    println!("{seeds:>12} seeds\n{totals}");
    if seeds >= ENOUGH_SEEDS {
        let missing: Vec<_> = EVENTS.into_iter().filter(|event| totals.get(event) == 0).collect();
        assert!(missing.is_empty(), "no seed had {missing:?}");
    }
}

/// Set for the child process of the replay test, which only prints its traces.
const IS_CHILD: &str = "SIM_PRINT_TRACES";

#[test]
fn a_seed_replays_exactly_also_in_another_process() {
    let trace = |seed| run(seed, async |sim| drop(jetstream::run(sim).await)).unwrap();
    let traces: Vec<Trace> = (1..=2).map(trace).collect();
    if env::var_os(IS_CHILD).is_some() {
        return println!("{traces:?}");
    }
    assert_eq!(trace(1), traces[0]);
    let disk_calls: HashSet<_> = traces.iter().map(|trace| trace.disk_calls).collect();
    assert_eq!(disk_calls.len(), traces.len());

    // A server that looked at the host's time zone or memory would see others in the child.
    let child = Command::new(env::current_exe().unwrap())
        .args(["--exact", "a_seed_replays_exactly_also_in_another_process", "--nocapture"])
        .envs([(IS_CHILD, "1"), ("TZ", "Asia/Tokyo"), ("GOMEMLIMIT", "1KiB")])
        .output()
        .unwrap();
    let printed = String::from_utf8_lossy(&child.stdout);
    assert!(printed.contains(&format!("{traces:?}")), "{traces:?} are not in\n{printed}");
}
