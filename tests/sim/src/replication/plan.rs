//! What a run consists of.

use fastrand::Rng;

/// The members, streams and faults of a run.
#[derive(Debug, Clone)]
pub struct Plan {
    /// How many servers found the cluster. One is a server with no cluster.
    pub members: usize,
    /// How many clusters of that size are joined by gateways.
    pub clusters: usize,
    /// The streams that last for the whole run.
    pub streams: Vec<StreamPlan>,
    /// Whether a client creates and deletes further streams meanwhile.
    pub creates_and_deletes: bool,
    /// The kinds of fault that the seed picks from.
    pub faults: Vec<Fault>,
    /// How many faults happen.
    pub steps: usize,
    /// The size of the largest payloads.
    pub max_payload: usize,
    /// The servers' `sync_interval`, which must not apply to a replicated stream.
    pub sync_interval: &'static str,
}

/// A stream and its clients.
#[derive(Debug, Clone, Copy)]
pub struct StreamPlan {
    /// What the stream is used for.
    pub kind: Kind,
    /// The `num_replicas` that the stream starts with.
    pub replicas: usize,
    /// Whether the stream has memory storage.
    pub is_in_memory: bool,
}

/// What a stream is used for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Publishes, purges, deletes and gets, with one consumer.
    Limits,
    /// Publishes, with one consumer.
    WorkQueue,
    /// Publishes, with a pull and a push consumer.
    Interest,
    /// A key-value bucket.
    Bucket,
}

/// Something that happens to the cluster, by accident or by the operator's hand.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    /// Some members hear nothing from the others, nor the others from them.
    Partition,
    /// Bytes pass between some members and the others in one direction only.
    OneWayPartition,
    /// Two members cannot reach each other, and both reach the rest.
    CutLink,
    /// A minority is cut off, and clients try to write and read through it.
    Isolate,
    /// Routes are reset.
    ResetRoutes,
    /// Each direction of each route gets a delay of its own.
    Delay,
    /// One cluster of a supercluster hears nothing from the others, nor the others from it.
    CutOffCluster,
    /// A process is stopped, as by SIGSTOP.
    Pause,
    /// A system clock is set.
    ClockJump,
    /// A member is killed, or loses power.
    Crash,
    /// All members lose power at once.
    PowerCutEverywhere,
    /// Reads and syncs stall.
    SlowDisk,
    /// Reads, writes or syncs fail.
    FailingDisk,
    /// A disk has little or no space.
    FullDisk,
    /// Bits flip in a member's log, segments or catalog.
    FlipBits,
    /// A member starts with an empty disk.
    Wipe,
    /// A member starts with an older copy of its disk.
    RollBack,
    /// A member restarts through lame duck mode.
    LameDuck,
    /// Each member in turn is shut down and started.
    RollingRestart,
    /// A stream gets another `num_replicas`.
    Scale,
    /// A stream's placement excludes a member or, in a supercluster, names its cluster.
    Move,
    /// The leader of a stream or of the meta group steps down.
    StepDown,
    /// A replica is removed or evacuated.
    RemovePeer,
    /// A member's streams are moved away.
    EvacuateServer,
    /// A member dies and is removed, and a new one joins.
    ReplaceServer,
    /// A new member joins.
    AddServer,
}

impl Fault {
    /// The faults of the network.
    pub const NETWORK: [Self; 6] = [
        Self::Partition,
        Self::OneWayPartition,
        Self::CutLink,
        Self::Isolate,
        Self::ResetRoutes,
        Self::Delay,
    ];
    /// The faults of processes and machines.
    pub const PROCESS: [Self; 6] = [
        Self::Pause,
        Self::ClockJump,
        Self::Crash,
        Self::PowerCutEverywhere,
        Self::LameDuck,
        Self::RollingRestart,
    ];
    /// The faults of a disk that keeps what it has synced.
    pub const DISK: [Self; 3] = [Self::SlowDisk, Self::FailingDisk, Self::FullDisk];
    /// The faults that destroy a member's data.
    pub const DATA_LOSS: [Self; 4] =
        [Self::FlipBits, Self::Wipe, Self::RollBack, Self::ReplaceServer];
    /// The operator's changes that destroy no data.
    pub const MEMBERSHIP: [Self; 6] = [
        Self::Scale,
        Self::Move,
        Self::StepDown,
        Self::RemovePeer,
        Self::EvacuateServer,
        Self::AddServer,
    ];
}

impl Plan {
    /// A plan with one file stream of each of `kinds`, which has a replica on every member.
    pub fn new(members: usize, kinds: &[Kind], faults: &[Fault]) -> Self {
        let stream = |&kind| StreamPlan { kind, replicas: members, is_in_memory: false };
        Self {
            members,
            clusters: 1,
            streams: kinds.iter().map(stream).collect(),
            creates_and_deletes: false,
            faults: faults.into(),
            steps: 6,
            max_payload: 100,
            sync_interval: "always",
        }
    }

    /// Each fault is absent from some plans and frequent in others, since one can mask another.
    pub fn random(rng: &mut Rng) -> Self {
        let members = if rng.u8(..4) == 0 { 5 } else { 3 };
        let groups = [
            &Fault::NETWORK[..],
            &Fault::PROCESS,
            &Fault::DISK,
            &Fault::DATA_LOSS,
            &Fault::MEMBERSHIP,
        ];
        let mut plan = Self::new(members, &[], &[]);
        while plan.faults.is_empty() {
            for group in groups {
                if rng.bool() {
                    plan.faults.extend(group.iter().filter(|_| rng.bool()));
                }
            }
        }
        plan.steps = rng.usize(3..=10);
        plan.creates_and_deletes = rng.u8(..4) == 0;
        // The largest size fills the log, and the entries that a leader keeps in memory.
        plan.max_payload = match rng.u16(..400) {
            0 => 900_000,
            1..8 => 40_000,
            8..80 => 2_000,
            _ => 100,
        };
        let may_use_memory = !plan.faults.contains(&Fault::PowerCutEverywhere) && rng.u8(..3) == 0;
        for _ in 0..[1, 1, 2, 3][rng.usize(..4)] {
            let kinds = [Kind::Limits, Kind::WorkQueue, Kind::Interest, Kind::Bucket, Kind::Bucket];
            let is_in_memory = may_use_memory && rng.u8(..3) > 0;
            let replicas = [1, 2, 3, 3, 3, 3, members, members][rng.usize(..8)]
                .max(plan.fewest_replicas(is_in_memory));
            plan.streams.push(StreamPlan { kind: kinds[rng.usize(..5)], replicas, is_in_memory });
        }
        plan
    }

    /// A [random](Self::random) plan for two or three clusters.
    pub fn random_supercluster(rng: &mut Rng) -> Self {
        let mut plan = Self { members: 3, clusters: rng.usize(2..=3), ..Self::random(rng) };
        plan.streams.iter_mut().for_each(|stream| stream.replicas = stream.replicas.min(3));
        plan.faults.extend([Fault::Move, Fault::CutOffCluster].into_iter().filter(|_| rng.bool()));
        plan
    }

    /// The fewest replicas with which a stream survives this plan's faults.
    pub(super) fn fewest_replicas(&self, is_in_memory: bool) -> usize {
        let loses_data = self.faults.iter().any(|fault| Fault::DATA_LOSS.contains(fault));
        match (loses_data || is_in_memory, self.sync_interval) {
            (true, _) => 3,
            (false, "always") => 1,
            (false, _) => 2,
        }
    }

    pub(super) fn has_memory_streams(&self) -> bool {
        self.streams.iter().any(|stream| stream.is_in_memory)
    }
}
