//! A mixed load for a fixed time. Each activity runs on its own thread, and checks all it receives.

mod churn;
mod deployment;
mod jetstream;
mod messaging;
mod operations;

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::Program;
use crate::usage::Usage;
use deployment::Deployment;

/// Runs one round of an activity. The closure keeps the activity's connections between rounds.
type Round<'a> = Box<dyn FnMut(&mut Rng) + 'a>;

struct Activity {
    name: &'static str,
    /// The milliseconds between rounds.
    pause_ms: u64,
    begin: fn(&Deployment) -> Round<'_>,
}

const ACTIVITIES: &[Activity] = &[
    Activity { name: "runs of 20 messages in order", pause_ms: 50, begin: messaging::in_order },
    Activity { name: "requests across an import", pause_ms: 20, begin: messaging::requests },
    Activity { name: "slow consumers cut off", pause_ms: 3000, begin: messaging::slow_consumers },
    Activity { name: "connections", pause_ms: 25, begin: churn::connections },
    Activity { name: "runs of 20 subscriptions", pause_ms: 100, begin: churn::subscriptions },
    Activity { name: "runs of 10 stream messages", pause_ms: 50, begin: jetstream::durable },
    Activity { name: "ephemeral consumers", pause_ms: 250, begin: jetstream::ephemeral },
    Activity { name: "key-value puts and gets", pause_ms: 25, begin: jetstream::bucket },
    Activity {
        name: "streams made and deleted",
        pause_ms: 1000,
        begin: jetstream::temporary_streams,
    },
    Activity { name: "reloads", pause_ms: 3000, begin: operations::reloads },
    Activity { name: "restarts of a peer and a leaf", pause_ms: 4000, begin: operations::restarts },
    Activity { name: "monitoring pages", pause_ms: 100, begin: operations::monitoring },
];

/// How often resource usage is sampled. [`LINES`] is how many progress lines a run prints.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(500);
const LINES: u32 = 20;

pub(crate) fn run(program: &Program, length: Duration, seed: u64) {
    let deployment = Deployment::start(program);
    let names = deployment.nodes().map(|node| node.name);
    let samples = run_activities(&deployment, length, seed);
    drop(deployment);

    println!("\n{:<12}{:>20}{:>20}", "", "second quarter", "last quarter");
    let mut grown = Vec::new();
    for (name, samples) in names.into_iter().zip(&samples) {
        let [early, late] = Usage::early_and_late_medians(samples);
        println!("{name:<12}  {early}  {late}");
        grown.extend(late.has_grown_since(early).then_some(name));
    }
    assert!(grown.is_empty(), "nothing was lost, but these servers grew: {grown:?}");
    println!("\nNothing was lost, and every server stayed flat.");
}

/// Runs all activities, and returns the usage samples of each server.
fn run_activities(deployment: &Deployment, length: Duration, seed: u64) -> Vec<Vec<Usage>> {
    let (mut seeds, stop) = (Rng::with_seed(seed), &AtomicBool::new(false));
    thread::scope(|scope| {
        for activity in ACTIVITIES {
            let rng = seeds.fork();
            let thread = thread::Builder::new().name(activity.name.into());
            let work = move || activity.repeat(deployment, rng, stop);
            thread.spawn_scoped(scope, work).expect("a thread starts");
        }
        sample_usage(deployment, length, stop)
    })
}

impl Activity {
    fn repeat(&self, deployment: &Deployment, mut rng: Rng, stop: &AtomicBool) {
        let _stop = StopAll(stop);
        let (mut round, mut rounds) = ((self.begin)(deployment), 0);
        while !stop.load(Ordering::Relaxed) {
            round(&mut rng);
            rounds += 1;
            thread::sleep(Duration::from_millis(self.pause_ms));
        }
        println!("{rounds:>8} {}", self.name);
    }
}

/// Sets the stop flag on drop, so that the run ends when any thread returns or panics.
struct StopAll<'a>(&'a AtomicBool);

impl Drop for StopAll<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// Samples each server until the time is up.
fn sample_usage(deployment: &Deployment, length: Duration, stop: &AtomicBool) -> Vec<Vec<Usage>> {
    let _stop = StopAll(stop);
    let nodes = deployment.nodes();
    println!("seconds{}", nodes.map(|node| format!("{:>20}", node.name)).concat());
    let mut samples = vec![Vec::new(); nodes.len()];
    let start = Instant::now();
    for line in 1..=LINES {
        let printed = samples[0].len();
        while samples[0].len() == printed || start.elapsed() < length * line / LINES {
            if stop.load(Ordering::Relaxed) {
                return samples;
            }
            thread::sleep(SAMPLE_INTERVAL);
            for (node, samples) in nodes.iter().zip(&mut samples) {
                samples.push(Usage::of(node.process().pid()));
            }
        }
        let cells = samples.iter().map(|all| format!("  {}", Usage::median(&all[printed..])));
        println!("{:>7}{}", start.elapsed().as_secs(), cells.collect::<String>());
    }
    samples
}
