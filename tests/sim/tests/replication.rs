//! A JetStream cluster under faults, and one scenario for each way in which clusters are known to
//! lose data or to stall.

use natsd_sim::replication::{self, Fault, Kind, Plan, scenarios};
use natsd_sim::{Sim, Totals, check_seeds, run, seeds_or};

const ALL_KINDS: [Kind; 4] = [Kind::Limits, Kind::WorkQueue, Kind::Interest, Kind::Bucket];

fn check_plan(events: &[&str], plan: Plan) {
    check_seeds(2, events, |sim| replication::run(sim, plan.clone()));
}

async fn run_random_plan(sim: Sim) -> Totals {
    let plan = Plan::random(&mut sim.rng());
    replication::run(sim, plan).await
}

#[test]
fn random_faults_lose_nothing_acknowledged() {
    let events = [
        "acknowledged atomic batches",
        "acknowledged messages",
        "confirmed acks",
        "key-value histories checked",
        "replicas compared",
        "requests that timed out",
    ];
    check_seeds(12, &events, run_random_plan);
}

#[test]
fn a_seed_replays_exactly() {
    let trace = |seed| run(seed, async |sim| drop(run_random_plan(sim).await)).unwrap();
    let traces: Vec<_> = seeds_or(2).map(trace).collect();
    assert_eq!(seeds_or(2).map(trace).collect::<Vec<_>>(), traces);
    assert!(traces.windows(2).all(|pair| pair[0].traffic != pair[1].traffic));
}

#[test]
fn a_server_with_no_cluster_passes_the_same_checks() {
    let faults = [&Fault::PROCESS[..], &Fault::DISK].concat();
    let plan = Plan { creates_and_deletes: true, ..Plan::new(1, &ALL_KINDS, &faults) };
    check_plan(&["confirmed acks", "key-value histories checked", "streams deleted"], plan);
}

#[test]
fn power_cuts_lose_nothing_whatever_the_sync_interval() {
    let plan =
        Plan::new(3, &[Kind::Limits], &[Fault::PowerCutEverywhere, Fault::Crash, Fault::Pause]);
    check_plan(&["power cuts on all members"], Plan { sync_interval: "2m", ..plan });
}

#[test]
fn flipped_bits_on_a_minority_lose_nothing() {
    let plan = Plan::new(3, &[Kind::Limits], &[Fault::FlipBits]);
    check_plan(&["bits flipped in a log", "bits flipped in a segment"], plan);
}

#[test]
fn damage_and_crashes_delete_no_stream() {
    let faults = [Fault::FlipBits, Fault::Wipe, Fault::RollBack, Fault::Crash];
    let plan = Plan { creates_and_deletes: true, ..Plan::new(3, &[Kind::Limits], &faults) };
    check_plan(&["wiped disks", "streams created"], plan);
}

#[test]
fn membership_changes_during_partitions_lose_nothing() {
    let faults =
        [Fault::Partition, Fault::RemovePeer, Fault::Move, Fault::Scale, Fault::ReplaceServer];
    let mut plan = Plan { steps: 8, ..Plan::new(5, &[Kind::Limits], &faults) };
    plan.streams[0].replicas = 3;
    check_plan(&["partitions", "servers removed"], plan);
}

#[test]
fn replicas_end_identical_after_many_changes_of_leader() {
    let faults = [Fault::StepDown, Fault::Crash, Fault::OneWayPartition, Fault::ClockJump];
    let plan = Plan::new(3, &[Kind::Limits, Kind::Interest], &faults);
    check_plan(&["replicas compared", "step-downs"], plan);
}

#[test]
fn restarts_and_busy_disks_stall_no_stream_for_good() {
    let faults = [Fault::RollingRestart, Fault::LameDuck, Fault::SlowDisk];
    check_plan(&["shutdowns", "slow disks"], Plan::new(3, &[Kind::WorkQueue], &faults));
}

#[test]
fn idle_streams_and_consumers_cause_no_work() {
    check_seeds(1, &[], scenarios::idle_streams);
}

#[test]
fn key_value_reads_are_never_stale() {
    let plan = Plan::new(3, &[Kind::Bucket], &[Fault::Isolate, Fault::Pause, Fault::Delay]);
    check_plan(&["minorities checked", "key-value histories checked"], plan);
}

#[test]
fn work_queues_keep_exactly_the_unacked_messages() {
    let faults = [Fault::Crash, Fault::Partition, Fault::StepDown];
    let plan = Plan::new(3, &[Kind::WorkQueue, Kind::Interest], &faults);
    check_plan(&["confirmed acks", "redeliveries"], plan);
}

#[test]
fn one_server_grows_into_a_cluster_with_its_streams() {
    check_seeds(1, &["replicas compared"], scenarios::grow_from_one_server);
}

#[test]
fn a_stream_with_a_name_in_use_is_not_adopted() {
    check_seeds(1, &[], scenarios::join_with_a_name_in_use);
}

#[test]
fn a_member_catches_up_on_more_than_the_leader_keeps_in_memory() {
    check_seeds(1, &["segment files"], scenarios::catch_up_after_a_long_absence);
}

#[test]
fn a_memory_stream_starts_empty_after_all_members_restart() {
    check_seeds(1, &[], scenarios::restart_all_with_a_memory_stream);
}

#[test]
fn a_rescue_keeps_what_the_last_replica_has() {
    check_seeds(2, &["replicas compared"], scenarios::rescue_after_losing_a_majority);
}

#[test]
fn a_publish_that_reaches_two_leaders_is_stored_once() {
    check_seeds(2, &["replicas compared"], scenarios::publish_across_a_stalled_route);
}

#[test]
fn scaling_down_and_up_keeps_the_message_ids() {
    let plan = Plan::new(3, &[Kind::Limits], &[Fault::Scale, Fault::ClockJump]);
    check_plan(&["streams scaled", "clock jumps"], Plan { steps: 10, ..plan });
}

#[test]
fn random_faults_in_a_supercluster_lose_nothing_acknowledged() {
    check_seeds(3, &["acknowledged messages", "replicas compared"], async |sim| {
        let plan = Plan::random_supercluster(&mut sim.rng());
        replication::run(sim, plan).await
    });
}

#[test]
fn streams_that_move_between_clusters_lose_nothing() {
    let faults = [Fault::Move, Fault::Move, Fault::CutOffCluster, Fault::Crash, Fault::ResetRoutes];
    let plan = Plan { clusters: 2, ..Plan::new(3, &[Kind::WorkQueue, Kind::Bucket], &faults) };
    check_plan(&["streams placed by cluster", "clusters cut off"], plan);
}

#[test]
fn a_cluster_that_is_cut_off_serves_its_streams() {
    check_seeds(1, &["replicas compared"], scenarios::serve_while_cut_off);
}

#[test]
fn a_stream_in_another_cluster_takes_a_publish_as_soon_as_it_is_created() {
    check_seeds(2, &[], scenarios::publish_at_once_to_another_cluster);
}
