//! One run of a scenario.

use std::hash::{DefaultHasher, Hasher};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_task::Task;
use fastrand::Rng;
use futures_lite::future;
use parking_lot::Mutex;

use crate::clock::Clock;
use crate::executor::Executor;
use crate::names::Names;
use crate::net::Network;
use crate::process::Processes;
use crate::{Conditions, Node, blocking, logger};

/// The virtual time that one poll of a task takes. If polls took no time, a task that keeps
/// yielding would stop the clock.
const STEP: Duration = Duration::from_micros(1);

/// A scenario that exceeds this many steps, or [`MAX_TIME`], fails as stuck.
const MAX_STEPS: u64 = 10_000_000;
const MAX_TIME: Duration = Duration::from_secs(7 * 86_400);

/// A scenario's handle to the simulated clock, executor and network.
#[derive(Debug, Clone)]
pub struct Sim {
    pub(crate) clock: Clock,
    pub(crate) executor: Executor,
    pub(crate) network: Network,
    pub(crate) names: Names,
    pub(crate) disk_digest: Arc<Mutex<DefaultHasher>>,
    pub(crate) processes: Arc<Mutex<Processes>>,
    /// The `Instant` that the driver sees at the start of the run.
    pub(crate) epoch: Instant,
    rng: Arc<Mutex<Rng>>,
}

/// A fingerprint of a run. Two runs with equal traces behaved identically.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Trace {
    /// How many times a task was polled.
    pub steps: u64,
    /// How much virtual time passed.
    pub elapsed: Duration,
    /// A hash of every write to the network, with its time and sender.
    pub traffic: u64,
    /// A hash of every call to a disk, with its time, its data and its result.
    pub disk_calls: u64,
}

impl Sim {
    /// A new machine on the network.
    pub fn node(&self) -> Node {
        Node::new(self.clone(), self.network.add_host())
    }

    /// A seeded random number generator for the scenario's own use.
    pub fn rng(&self) -> Rng {
        self.rng.lock().fork()
    }

    /// Sets the conditions for connections opened from now on. The seed picks the initial
    /// conditions.
    pub fn set_conditions(&self, conditions: Conditions) {
        self.network.set_conditions(conditions);
    }

    /// Blocks traffic between `some` nodes and the `others`. As in TCP, bytes are delayed, not
    /// lost.
    pub fn partition(&self, some: &[Node], others: &[Node]) {
        self.block(some, others);
        self.block(others, some);
    }

    /// A [`partition`](Self::partition) in one direction. Open connections still carry bytes the
    /// other way, but no new one can be made.
    pub fn block(&self, senders: &[Node], receivers: &[Node]) {
        for (from, to) in senders.iter().flat_map(|from| receivers.iter().map(move |to| (from, to)))
        {
            self.network.block(from.ip(), to.ip());
        }
    }

    /// Adds `delay` to all that one node sends to another.
    pub fn delay(&self, from: &Node, to: &Node, delay: Duration) {
        self.network.delay(from.ip(), to.ip(), delay);
    }

    /// Resets the connections between two nodes.
    pub fn reset_between(&self, one: &Node, other: &Node) {
        self.network.reset_between(one.ip(), other.ip());
    }

    /// How many bytes all nodes have written to the network.
    pub fn bytes_written(&self) -> u64 {
        self.network.bytes_written()
    }

    /// Keeps all that the dialling side writes, on each connection that is made to `port` from now
    /// on.
    pub fn record_dialers(&self, port: u16) {
        self.network.record_dialers(port);
    }

    /// For each [recorded](Self::record_dialers) connection, the dialling and the dialled host, and
    /// the bytes written so far.
    pub fn recordings(&self) -> Vec<([IpAddr; 2], Vec<u8>)> {
        self.network.recordings()
    }

    /// Ends all partitions and added delays.
    pub fn heal(&self) {
        self.network.heal();
    }

    /// Makes a host name resolve to these nodes. With no node, its look-ups fail, as do those of a
    /// name that was never set.
    pub fn set_name(&self, name: &str, nodes: &[Node]) {
        self.names.set(name, nodes.iter().map(Node::ip).collect());
    }

    /// How many look-ups of a host name have failed.
    pub fn failed_look_ups(&self) -> u64 {
        self.names.failures()
    }

    /// Spawns a task of the scenario, which is cancelled when its handle is dropped.
    pub fn spawn<T: 'static>(&self, work: impl Future<Output = T> + 'static) -> Task<T> {
        self.executor.spawn(work)
    }

    /// The virtual time since the run began.
    pub fn elapsed(&self) -> Duration {
        self.clock.now()
    }

    /// Lets virtual time pass.
    pub async fn sleep(&self, span: Duration) {
        self.clock.sleep_until(self.elapsed() + span).await;
    }

    /// The result of `work`, unless it takes longer than `limit`.
    pub async fn within<T>(&self, limit: Duration, work: impl Future<Output = T>) -> Option<T> {
        let expired = async {
            self.sleep(limit).await;
            None
        };
        // Poll the timeout first, or its wake-up could complete `work` and hide a lost wake-up.
        future::or(expired, async { Some(work.await) }).await
    }

    /// Runs `scenario` to its end on this thread.
    pub(crate) fn run<F>(seed: u64, scenario: impl FnOnce(Self) -> F) -> Trace
    where
        F: Future<Output = ()> + 'static,
    {
        let mut rng = Rng::with_seed(seed);
        let clock = Clock::default();
        logger::start(&clock);
        let sim = Self {
            network: Network::new(clock.clone(), rng.fork()),
            clock,
            executor: Executor::default(),
            names: Names::default(),
            disk_digest: Arc::default(),
            processes: Arc::default(),
            epoch: Instant::now(),
            rng: Arc::new(Mutex::new(rng.fork())),
        };
        let main = sim.spawn(scenario(sim.clone()));
        let mut steps = 0;
        while !main.is_finished() {
            let next = match sim.executor.step(&mut rng) {
                true => sim.elapsed() + STEP,
                false => {
                    sim.clock.next_timer().expect("deadlock: every task waits, and no timer is set")
                }
            };
            sim.clock.advance_to(next);
            steps += 1;
            assert!(
                steps < MAX_STEPS && next < MAX_TIME,
                "not over after {steps} steps, at {next:?}"
            );
        }
        let trace = Trace {
            steps,
            elapsed: sim.elapsed(),
            traffic: sim.network.digest(),
            disk_calls: sim.disk_digest.lock().finish(),
        };

        // Drop the tasks to break the reference cycle between them and the `Sim`.
        sim.processes.lock().clear();
        blocking::finish(|_| true);
        while sim.executor.step(&mut rng) {}
        sim.clock.clear();
        trace
    }
}
