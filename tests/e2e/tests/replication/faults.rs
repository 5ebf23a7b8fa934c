//! Members fail and restart under traffic, and nothing that was acknowledged is lost.

use natsd_e2e::{ExtraConfig, JetStreamCluster, Target, block_on, on_every_runtime};
use serde_json::json;

use crate::support::{STORAGES, three_members};
use crate::traffic::Traffic;

on_every_runtime!(killed_leaders_and_followers_lose_nothing);

/// Runs `faults` during traffic on a stream with a replica on every member, and checks the result.
fn under_traffic(
    mut cluster: JetStreamCluster,
    storage: &str,
    faults: impl FnOnce(&mut JetStreamCluster, &Traffic),
) {
    let replicas = cluster.running().len();
    cluster.create_stream("S", json!({"storage": storage, "num_replicas": replicas}));
    block_on(async {
        let traffic = Traffic::start(&cluster).await;
        faults(&mut cluster, &traffic);
        traffic.wait_for_publishes(10);
        traffic.finish(&cluster).await;
    });
}

fn restart_and_catch_up(cluster: &mut JetStreamCluster, member: usize) {
    cluster.restart(member);
    cluster.wait_until_ready();
    cluster.wait_until_current("S");
}

fn kill_leaders_and_followers(cluster: &mut JetStreamCluster, traffic: &Traffic) {
    for choose in [JetStreamCluster::leader, JetStreamCluster::follower, JetStreamCluster::leader] {
        let member = choose(cluster, "S");
        cluster.kill(member);
        traffic.wait_for_publishes(10);
        restart_and_catch_up(cluster, member);
    }
}

fn killed_leaders_and_followers_lose_nothing(target: Target) {
    under_traffic(JetStreamCluster::start(target, 3), "file", kill_leaders_and_followers);
}

#[test]
fn memory_stream_loses_nothing_when_members_are_killed_in_turn() {
    under_traffic(three_members(), "memory", kill_leaders_and_followers);
}

#[test]
fn frozen_leader_and_follower_lose_nothing() {
    under_traffic(three_members(), "file", |cluster, traffic| {
        for choose in [JetStreamCluster::leader, JetStreamCluster::follower] {
            let member = choose(cluster, "S");
            cluster.pause(member);
            traffic.wait_for_publishes(10);
            cluster.resume(member);
            cluster.wait_until_current("S");
        }
    });
}

#[test]
fn killing_every_member_at_once_loses_nothing() {
    under_traffic(three_members(), "file", |cluster, traffic| {
        for _ in 0..2 {
            (0..3).for_each(|member| cluster.kill(member));
            (0..3).for_each(|member| cluster.restart(member));
            traffic.wait_for_publishes(10);
        }
    });
}

#[test]
fn five_members_survive_the_loss_of_two_leaders() {
    under_traffic(JetStreamCluster::start(Target::Tokio, 5), "file", |cluster, traffic| {
        let killed = [(); 2].map(|()| {
            let leader = cluster.leader("S");
            cluster.kill(leader);
            traffic.wait_for_publishes(10);
            leader
        });
        killed.into_iter().for_each(|member| cluster.restart(member));
    });
}

#[test]
fn wiped_members_are_refilled_in_turn() {
    under_traffic(three_members(), "file", |cluster, traffic| {
        for member in 0..3 {
            cluster.wipe(member);
            traffic.wait_for_publishes(5);
            restart_and_catch_up(cluster, member);
        }
    });
}

/// As an orchestrator does, goes on to the next member as soon as `/healthz` of the last is 200.
fn rolling_restart(stop: fn(&mut JetStreamCluster, usize), storages: &[&str]) {
    let config = ExtraConfig::top_level("lame_duck_grace_period: '100ms', lame_duck_duration: 30s");
    for storage in storages {
        let cluster = JetStreamCluster::start_with(Target::Tokio, 3, |_| config.clone());
        under_traffic(cluster, storage, |cluster, traffic| {
            for member in 0..3 {
                stop(cluster, member);
                traffic.wait_for_publishes(5);
                cluster.restart(member);
                cluster.wait_until_healthy(member);
            }
        });
    }
}

#[test]
fn rolling_restart_with_sigterm_fails_no_client() {
    rolling_restart(JetStreamCluster::stop, &STORAGES);
}

#[test]
fn rolling_restart_with_lame_duck_mode_fails_no_client() {
    rolling_restart(JetStreamCluster::lame_duck, &["file"]);
}
