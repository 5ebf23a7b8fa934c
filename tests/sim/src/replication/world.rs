//! What the clients, the faults and the checks of one run share.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;

use super::Plan;
use super::cluster::{Cluster, Member};
use super::stream::Stream;
use crate::{Conditions, Node, Sim, Totals};

pub(super) struct World {
    pub(super) sim: Sim,
    pub(super) plan: Plan,
    pub(super) cluster: Cluster,
    /// The node that the clients run on, which no partition cuts off.
    pub(super) clients: Node,
    /// The streams that must exist.
    streams: RefCell<Vec<Rc<Stream>>>,
    /// The streams that must not exist.
    pub(super) deleted: RefCell<Vec<Rc<Stream>>>,
    /// The only member that clients know of, if they do not know all.
    pub(super) known_member: RefCell<Option<Rc<Member>>>,
    is_stopping: Cell<bool>,
    totals: RefCell<Totals>,
}

impl World {
    pub(super) fn new(sim: &Sim, plan: Plan) -> Rc<Self> {
        log::debug!("{plan:?}");
        let mut rng = sim.rng();
        let is_small = plan.max_payload <= 2_000;
        sim.set_conditions(Conditions {
            latency: Duration::from_micros([0, 200, 4_000][rng.usize(..3)]),
            capacity: if is_small { 1 << rng.u32(14..18) } else { 1 << 20 },
            short_io_probability: if is_small && rng.u8(..4) == 0 { 0.1 } else { 0.0 },
            stall_probability: [0.0, 0.002][rng.usize(..2)],
            max_stall: Duration::from_millis(200),
        });
        let cluster = Cluster::new(sim, &plan);
        let (streams, deleted, known_member, is_stopping, totals) = Default::default();
        let (sim, clients) = (sim.clone(), sim.node());
        Rc::new(Self {
            sim,
            plan,
            cluster,
            clients,
            streams,
            deleted,
            known_member,
            is_stopping,
            totals,
        })
    }

    pub(super) fn add_stream(&self, stream: Rc<Stream>) {
        self.streams.borrow_mut().push(stream);
    }

    pub(super) fn streams(&self) -> Vec<Rc<Stream>> {
        self.streams.borrow().clone()
    }

    /// Waits between two operations of a client. Returns `false` once the clients are to finish.
    pub(super) async fn pause(&self, rng: &mut Rng) -> bool {
        let longest = [0, 20, 1_200][rng.usize(..3)];
        self.sleep(rng.u64(..=longest)).await;
        !self.is_stopping.get()
    }

    pub(super) async fn sleep(&self, milliseconds: u64) {
        self.sim.sleep(Duration::from_millis(milliseconds)).await;
    }

    /// Panics if `work` takes longer than `limit`.
    pub(super) async fn within<T>(
        &self,
        limit: Duration,
        expectation: &str,
        work: impl Future<Output = T>,
    ) -> T {
        let result = self.sim.within(limit, Box::pin(work)).await;
        result.unwrap_or_else(|| panic!("not within {limit:?}: {expectation}"))
    }

    pub(super) fn stop(&self) {
        self.is_stopping.set(true);
    }

    pub(super) fn count(&self, event: &'static str) {
        self.totals.borrow_mut().add(event, 1);
    }

    pub(super) fn totals(&self) -> Totals {
        let mut totals = self.totals.take();
        totals.add("simulated seconds", self.sim.elapsed().as_secs());
        for disk in self.cluster.members().iter().map(|member| member.node.disk().stats()) {
            totals.add(
                "failed disk calls",
                disk.failed_reads + disk.failed_writes + disk.failed_syncs,
            );
            totals.add("writes to a full disk", disk.full_writes);
            totals.add("segment files", disk.segment_files);
            totals.add("members with a file of over 16 MiB", (disk.longest_file > 16 << 20).into());
        }
        totals
    }
}
