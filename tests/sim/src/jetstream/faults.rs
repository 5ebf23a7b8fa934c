//! Takes the server's machine through a seeded series of faults.

use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use futures_lite::future::{or, zip};

use super::contents::stream_config;
use super::session::Session;
use super::workload::Workload;
use crate::machine::Machine;
use crate::{DiskConditions, NodeDisk, Sim};

const STEPS: usize = 14;
const SECOND: Duration = Duration::from_secs(1);

/// How long a server may refuse messages after its disk has become healthy. A stalled call may
/// still be running, and a failing disk is retried once a second.
const RECOVERY_TIME: Duration = Duration::from_secs(15);

/// How long a shutdown may take, however slow the disk.
const SHUTDOWN_TIME: Duration = Duration::from_secs(120);

pub(super) struct Faults {
    sim: Sim,
    workload: Rc<Workload>,
    machine: Rc<Machine>,
    disk: NodeDisk,
    rng: Rng,
    healthy: DiskConditions,
    /// The disk's conditions now.
    conditions: DiskConditions,
    /// With a `sync_interval`, a power cut may lose what was acknowledged, so only kills are used.
    syncs_lazily: bool,
}

impl Faults {
    pub(super) fn new(workload: &Rc<Workload>, syncs_lazily: bool) -> Self {
        let (sim, machine) = (workload.sim.clone(), workload.machine.clone());
        let (mut rng, disk) = (sim.rng(), machine.node.disk().clone());
        let healthy = DiskConditions::healthy(&mut rng);
        disk.set_conditions(healthy);
        let (workload, conditions) = (workload.clone(), healthy);
        Self { sim, workload, machine, disk, rng, healthy, conditions, syncs_lazily }
    }

    /// Starts the server, and runs the faults. Ends with a healthy disk, and a server that has
    /// recovered from the last faults without a restart.
    pub(super) async fn run(&mut self) {
        self.start().await;
        for _ in 0..STEPS {
            let longest = [50, 500, 2_000][self.rng.usize(..3)];
            self.sim.sleep(Duration::from_millis(self.rng.u64(..longest))).await;
            match self.rng.u8(..20) {
                0..2 => self.slow_down(),
                2..5 => self.fill(),
                5..9 => self.fail_calls(),
                9 => self.heal(),
                10..13 => self.recover().await,
                13..18 => {
                    self.wait_for_a_call().await;
                    self.crash();
                }
                18 => self.shut_down().await,
                _ => self.machine.node.reset_connections(),
            }
            self.start().await;
        }
        self.recover().await;
    }

    /// Crashes the idle server, and starts it again.
    pub(super) async fn crash_finally(&mut self) {
        self.crash();
        self.start().await;
    }

    fn set_conditions(&mut self, conditions: DiskConditions) {
        log::debug!("the disk has {conditions:?}");
        self.conditions = conditions;
        self.disk.set_conditions(conditions);
    }

    fn slow_down(&mut self) {
        let stall_probability = [0.02, 0.2, 1.0][self.rng.usize(..3)];
        let max_stall = if stall_probability < 0.1 { 3 * SECOND } else { SECOND / 4 };
        self.set_conditions(DiskConditions { stall_probability, max_stall, ..self.conditions });
    }

    /// Leaves little or no space. Another program may also take what the store frees next.
    fn fill(&mut self) {
        let used = self.disk.used();
        let capacity = match self.rng.u8(..4) {
            0 => self.rng.usize(..=used),
            1 => used,
            _ => used + self.rng.usize(..100_000),
        };
        log::debug!("the disk holds {capacity} bytes, and {used} are used");
        self.disk.set_capacity(Some(capacity));
    }

    fn fail_calls(&mut self) {
        let (mut conditions, severity) = (self.conditions, self.rng.usize(..3));
        match self.rng.u8(..5) {
            0 => conditions.read_failure_probability = [0.05, 0.3, 1.0][severity],
            1 | 2 => conditions.write_failure_probability = [0.005, 0.05, 1.0][severity],
            _ => conditions.sync_failure_probability = [0.05, 0.3, 1.0][severity],
        }
        self.set_conditions(conditions);
    }

    fn heal(&mut self) {
        self.set_conditions(self.healthy);
        self.disk.set_capacity(None);
    }

    /// Heals the disk, and checks that the running server soon stores messages again.
    async fn recover(&mut self) {
        self.heal();
        let mut session = Session::new(&self.workload, "PROBE");
        let probe = async {
            let config = stream_config("PROBE", "probe", false);
            session.call("STREAM.CREATE.PROBE", &config).await.expect("the stream is created");
            session.repeat("probe.disk", b"").await.expect("the message is stored");
        };
        self.sim.within(RECOVERY_TIME, probe).await.expect("the server recovers without a restart");
        self.workload.count("recoveries checked");
    }

    /// Waits until a job is in the middle of a disk call, unless the disk is idle.
    async fn wait_for_a_call(&mut self) {
        let most = [4, 30, 200][self.rng.usize(..3)];
        self.sim.within(SECOND, self.disk.next_calls(self.rng.u64(1..=most))).await;
    }

    fn crash(&mut self) {
        if self.syncs_lazily || self.rng.u8(..3) == 0 {
            log::debug!("the server is killed");
            self.workload.count("kills");
            self.machine.kill();
        } else {
            log::debug!("the power is cut");
            self.workload.count("power cuts");
            self.machine.cut_power();
        }
    }

    /// Shuts the server down, and crashes the machine during that or afterwards.
    async fn shut_down(&mut self) {
        log::debug!("the server shuts down");
        let (sim, machine, workload) =
            (self.sim.clone(), self.machine.clone(), self.workload.clone());
        let shutdown = async {
            sim.within(SHUTDOWN_TIME, machine.shut_down()).await.expect("the shutdown ends");
            workload.count("shutdowns");
        };
        match self.rng.bool() {
            true => shutdown.await,
            false => or(shutdown, self.wait_for_a_call()).await,
        }
        self.crash();
    }

    /// Starts the server if it is down. Some starts are interrupted by another crash.
    async fn start(&mut self) {
        let machine = self.machine.clone();
        while !machine.is_running() {
            let before = io_errors(&self.disk);
            let is_interrupted = self.rng.u8(..4) == 0;
            let interruption = async {
                if is_interrupted {
                    self.wait_for_a_call().await;
                    if !machine.is_running() {
                        self.workload.count("crashes during a start");
                    }
                    self.crash();
                }
            };
            if let (Err(error), ()) = zip(machine.start(), interruption).await {
                assert!(io_errors(&self.disk) > before, "the server does not start: {error}");
                self.workload.count("starts that failed");
                machine.kill();
                self.set_conditions(self.healthy);
            }
        }
    }
}

/// The calls that have failed other than for lack of space. A server must start on a full disk.
fn io_errors(disk: &NodeDisk) -> u64 {
    let stats = disk.stats();
    stats.failed_reads + stats.failed_writes + stats.failed_syncs
}
