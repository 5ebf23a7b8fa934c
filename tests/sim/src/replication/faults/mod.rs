//! Takes the cluster through a seeded series of faults.

mod disks;
mod membership;
mod network;
mod processes;

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;

use super::cluster::Member;
use super::stream::{Stream, leader};
use super::world::World;
use super::{Fault, checks};
use crate::{DiskConditions, DiskCopy};

/// How long the search for a leader may put off a fault.
const LOOK_UP_TIME: Duration = Duration::from_millis(100);

pub(super) struct Faults {
    world: Rc<World>,
    rng: Rng,
    healthy: DiskConditions,
    /// The member that has lost data since the cluster last recovered. There is at most one, so a
    /// majority of each group remembers what it has promised.
    forgetful: Option<String>,
    /// An older copy of the disk, by the member's name.
    copies: BTreeMap<String, DiskCopy>,
}

impl Faults {
    pub(super) fn new(world: &Rc<World>) -> Self {
        let mut rng = world.sim.rng();
        let healthy = DiskConditions::healthy(&mut rng);
        Self { world: world.clone(), rng, healthy, forgetful: None, copies: BTreeMap::new() }
    }

    /// Runs the plan's faults, and ends with a cluster that has recovered.
    pub(super) async fn run(&mut self) {
        for _ in 0..self.world.plan.steps {
            self.wait().await;
            if self.rng.u8(..3) == 0 {
                self.heal().await;
                self.wait().await;
            }
            let fault = *self.rng.choice(&self.world.plan.faults).expect("a plan has faults");
            Box::pin(self.inject(fault)).await;
        }
        self.wait().await;
        self.recover().await;
    }

    /// The longest waits outlast the silence that starts an election.
    async fn wait(&mut self) {
        let longest = [20, 400, 3_500][self.rng.usize(..3)];
        self.world.sleep(self.rng.u64(..longest)).await;
    }

    async fn inject(&mut self, fault: Fault) {
        let member = self.target().await;
        log::debug!("FAULT {fault:?} at {}", member.name);
        match fault {
            Fault::Partition => self.partition(&member),
            Fault::OneWayPartition => self.partition_one_way(&member),
            Fault::CutLink => self.cut_link(&member),
            Fault::Isolate => self.isolate(&member).await,
            Fault::ResetRoutes => self.reset_routes(&member),
            Fault::Delay => self.delay_routes(),
            Fault::CutOffCluster => self.cut_off_cluster(&member),
            Fault::Pause => self.pause(&member).await,
            Fault::ClockJump => self.set_clock(&member),
            Fault::Crash => self.crash(&member).await,
            Fault::PowerCutEverywhere => self.cut_all_power(&member).await,
            Fault::LameDuck => self.restart(&member, true).await,
            Fault::RollingRestart => self.restart_each().await,
            Fault::SlowDisk => self.slow_down(&member),
            Fault::FailingDisk => self.fail_calls(&member),
            Fault::FullDisk => self.fill(&member),
            Fault::FlipBits => self.flip_bits(&member).await,
            Fault::Wipe => self.wipe(&member).await,
            Fault::RollBack => self.roll_back(&member).await,
            Fault::Scale => _ = self.scale().await,
            Fault::Move => _ = self.move_stream(&member).await,
            Fault::StepDown => self.step_down().await,
            Fault::RemovePeer => self.remove_peer(&member).await,
            Fault::EvacuateServer => self.evacuate(&member).await,
            Fault::ReplaceServer => self.replace_server(&member).await,
            Fault::AddServer => self.add_server().await,
        }
    }

    /// A stream's leader as often as any other member.
    async fn target(&mut self) -> Rc<Member> {
        let (world, stream) = (self.world.clone(), self.stream());
        if self.rng.bool()
            && let Some(Some(info)) =
                world.sim.within(LOOK_UP_TIME, stream.info(&mut stream.session(&world))).await
            && let Some(leader) = leader(&info).and_then(|name| world.cluster.named(name))
        {
            return leader;
        }
        self.rng.choice(world.cluster.members()).expect("a cluster has members")
    }

    fn stream(&mut self) -> Rc<Stream> {
        self.rng.choice(self.world.streams()).expect("a plan has streams")
    }

    /// Ends every fault, and starts the members that are down.
    async fn heal(&mut self) {
        log::debug!("FAULTS END");
        self.world.sim.heal();
        for member in self.world.cluster.members() {
            member.node.resume();
            self.heal_disk(&member);
        }
        for member in self.world.cluster.members() {
            self.start(&member).await;
        }
    }

    async fn recover(&mut self) {
        self.heal().await;
        checks::await_recovery(&self.world).await;
        log::debug!("the cluster has recovered");
        self.forgetful = None;
    }

    /// Waits until the cluster can afford that `member` loses data.
    async fn allow_data_loss(&mut self, member: &Member) {
        // A member that is away while a stream is created has no vote in that stream either.
        if self.world.plan.creates_and_deletes
            || self.forgetful.as_ref().is_some_and(|name| *name != member.name)
        {
            self.recover().await;
        }
        self.forgetful = Some(member.name.clone());
    }
}
