//! Pauses, crashes, restarts and wrong clocks.

use std::time::Duration;

use super::Faults;
use crate::DiskCopy;
use crate::replication::cluster::Member;

/// How long a shutdown may take, however slow the disk.
const SHUTDOWN_TIME: Duration = Duration::from_secs(120);

impl Faults {
    /// Half of the pauses last until the faults end.
    pub(super) async fn pause(&mut self, member: &Member) {
        self.wait_for_a_disk_call(member).await;
        member.node.pause();
        self.world.count("pauses");
        if self.rng.bool() {
            self.world.sleep(self.rng.u64(..4_000)).await;
            log::debug!("{} resumes", member.name);
            member.node.resume();
        }
    }

    /// The error lasts for the rest of the run, unless the clock is set again.
    pub(super) fn set_clock(&mut self, member: &Member) {
        let largest = [500, 10_000, 86_400_000][self.rng.usize(..3)];
        let error = self.rng.i64(-largest..=largest);
        log::debug!("the clock of {} is {error} ms ahead", member.name);
        member.node.set_clock_error(error);
        self.world.count("clock jumps");
    }

    /// Half of the crashed members stay down until the faults end.
    pub(super) async fn crash(&mut self, member: &Member) {
        self.allow_restart(member).await;
        self.stop(member).await;
        if self.rng.bool() {
            self.start(member).await;
        }
    }

    /// A majority starts again, and the others may stay down.
    pub(super) async fn cut_all_power(&mut self, member: &Member) {
        self.allow_loss_of_new_streams().await;
        self.wait_for_a_disk_call(member).await;
        let mut members = self.world.cluster.members();
        members.iter().for_each(|member| member.cut_power());
        self.world.count("power cuts on all members");
        self.rng.shuffle(&mut members);
        for member in &members[..self.rng.usize(members.len() / 2 + 1..=members.len())] {
            self.start(member).await;
        }
    }

    pub(super) async fn restart(&mut self, member: &Member, is_lame_duck: bool) {
        self.allow_restart(member).await;
        if member.is_running() {
            log::debug!("{} shuts down", member.name);
            member.node.resume();
            let shutdown = async {
                if is_lame_duck { member.lame_duck().await } else { member.shut_down().await }
            };
            self.world.within(SHUTDOWN_TIME, "a shutdown ends", shutdown).await;
            self.world.count(if is_lame_duck { "lame duck shutdowns" } else { "shutdowns" });
            member.kill();
        }
        self.start(member).await;
    }

    pub(super) async fn restart_each(&mut self) {
        for member in self.world.cluster.members() {
            self.restart(&member, false).await;
            self.world.sleep(self.rng.u64(..500)).await;
        }
    }

    /// A restart loses a member's replicas of memory streams.
    pub(super) async fn allow_restart(&mut self, member: &Member) {
        if self.world.plan.has_memory_streams() {
            self.allow_data_loss(member).await;
        } else {
            self.allow_loss_of_new_streams().await;
        }
    }

    /// A member that restarts before it has heard of a new stream has no vote in that stream.
    async fn allow_loss_of_new_streams(&mut self) {
        if self.world.plan.creates_and_deletes && self.forgetful.is_some() {
            self.recover().await;
        }
    }

    /// Kills a member or cuts its power, usually in the middle of a disk call.
    pub(super) async fn stop(&mut self, member: &Member) {
        if self.rng.u8(..3) == 0 {
            return self.kill(member).await;
        }
        self.wait_for_a_disk_call(member).await;
        log::debug!("{} loses power", member.name);
        self.world.count("power cuts");
        member.cut_power();
    }

    pub(super) async fn kill(&mut self, member: &Member) {
        self.wait_for_a_disk_call(member).await;
        log::debug!("{} is killed", member.name);
        self.world.count("kills");
        member.kill();
    }

    async fn wait_for_a_disk_call(&mut self, member: &Member) {
        let calls = member.node.disk().next_calls(self.rng.u64(1..=6));
        self.world.sim.within(Duration::from_millis(300), calls).await;
    }

    /// Starts a member if it is down. If that fails, the operator mends the disk, or else empties
    /// a damaged one.
    pub(super) async fn start(&mut self, member: &Member) {
        let disk = member.node.disk();
        while !member.is_running() {
            log::debug!("{} starts", member.name);
            let last_failure = disk.last_failure();
            let Err(error) = member.start().await else { continue };
            log::debug!("{} does not start: {error}", member.name);
            member.kill();
            if disk.last_failure() == last_failure {
                let is_damaged = self.forgetful.as_ref() == Some(&member.name)
                    && error.to_string().contains("catalog");
                assert!(is_damaged, "a server does not start: {error}");
                self.world.count("damaged stores that did not open");
                disk.restore(DiskCopy::default());
            }
            self.heal_disk(member);
        }
    }
}
