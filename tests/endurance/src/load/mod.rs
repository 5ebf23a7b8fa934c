//! A mixed load for a set time. Each activity has a thread, and checks all that it gets back.

mod churn;
mod jetstream;
mod messaging;
mod operations;
mod site;

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::Program;
use crate::usage::Usage;
use site::Site;

/// One round of an activity, which holds its connections from round to round.
type Round<'a> = Box<dyn FnMut(&mut Rng) + 'a>;

struct Activity {
    name: &'static str,
    /// The milliseconds between rounds.
    pause: u64,
    begin: fn(&Site) -> Round<'_>,
}

const ACTIVITIES: &[Activity] = &[
    Activity { name: "runs of 20 messages in order", pause: 50, begin: messaging::in_order },
    Activity { name: "requests across an import", pause: 20, begin: messaging::requests },
    Activity { name: "slow consumers cut off", pause: 3000, begin: messaging::slow_consumers },
    Activity { name: "connections", pause: 25, begin: churn::connections },
    Activity { name: "runs of 20 subscriptions", pause: 100, begin: churn::subscriptions },
    Activity { name: "runs of 10 stream messages", pause: 50, begin: jetstream::durable },
    Activity { name: "ephemeral consumers", pause: 250, begin: jetstream::ephemeral },
    Activity { name: "key-value puts and gets", pause: 25, begin: jetstream::bucket },
    Activity { name: "streams made and deleted", pause: 1000, begin: jetstream::passing_streams },
    Activity { name: "reloads", pause: 3000, begin: operations::reloads },
    Activity { name: "restarts of a peer and a leaf", pause: 4000, begin: operations::restarts },
    Activity { name: "monitoring pages", pause: 100, begin: operations::polls },
];

/// How often usage is sampled, and how many lines of it are printed.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(500);
const LINES: u32 = 20;

pub(crate) fn run(program: &Program, length: Duration, seed: u64) {
    let site = Site::start(program);
    let names = site.nodes().map(|node| node.name);
    let samples = keep_busy(&site, length, seed);
    drop(site);

    println!("\n{:<12}{:>20}{:>20}", "", "second quarter", "last quarter");
    let mut grown = Vec::new();
    for (name, samples) in names.into_iter().zip(&samples) {
        let [early, late] = Usage::early_and_late(samples);
        println!("{name:<12}  {early}  {late}");
        grown.extend(late.has_grown_since(early).then_some(name));
    }
    assert!(grown.is_empty(), "nothing was lost, but these servers grew: {grown:?}");
    println!("\nNothing was lost, and every server stayed flat.");
}

/// Runs all activities, and gives the samples of each server.
fn keep_busy(site: &Site, length: Duration, seed: u64) -> Vec<Vec<Usage>> {
    let (mut seeds, stop) = (Rng::with_seed(seed), &AtomicBool::new(false));
    thread::scope(|scope| {
        for activity in ACTIVITIES {
            let rng = seeds.fork();
            let thread = thread::Builder::new().name(activity.name.into());
            let work = move || activity.repeat(site, rng, stop);
            thread.spawn_scoped(scope, work).expect("a thread starts");
        }
        watch(site, length, stop)
    })
}

impl Activity {
    fn repeat(&self, site: &Site, mut rng: Rng, stop: &AtomicBool) {
        let _stop = StopAll(stop);
        let (mut round, mut rounds) = ((self.begin)(site), 0);
        while !stop.load(Ordering::Relaxed) {
            round(&mut rng);
            rounds += 1;
            thread::sleep(Duration::from_millis(self.pause));
        }
        println!("{rounds:>8} {}", self.name);
    }
}

/// Ends the run when any of its threads ends, also by a panic.
struct StopAll<'a>(&'a AtomicBool);

impl Drop for StopAll<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// Samples each server until the time is up.
fn watch(site: &Site, length: Duration, stop: &AtomicBool) -> Vec<Vec<Usage>> {
    let _stop = StopAll(stop);
    let nodes = site.nodes();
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
        let cells = samples.iter().map(|all| format!("  {}", Usage::typical(&all[printed..])));
        println!("{:>7}{}", start.elapsed().as_secs(), cells.collect::<String>());
    }
    samples
}
