//! Disks that are slow, fail, fill up, or lose what they have synced.

use std::time::Duration;

use super::Faults;
use crate::replication::cluster::Member;
use crate::{DiskConditions, DiskCopy, Node};

impl Faults {
    pub(super) fn heal_disk(&self, member: &Member) {
        member.node.disk().set_conditions(self.healthy);
        member.node.disk().set_capacity(None);
    }

    pub(super) fn slow_down(&mut self, member: &Member) {
        let (stall_probability, longest) =
            [(0.05, 8_000), (0.3, 1_000), (1.0, 250)][self.rng.usize(..3)];
        let max_stall = Duration::from_millis(longest);
        member.node.disk().set_conditions(DiskConditions {
            stall_probability,
            max_stall,
            ..self.healthy
        });
        self.world.count("slow disks");
    }

    pub(super) fn fail_calls(&mut self, member: &Member) {
        let (mut conditions, severity) = (self.healthy, self.rng.usize(..3));
        match self.rng.u8(..5) {
            0 => conditions.read_failure_probability = [0.05, 0.3, 1.0][severity],
            1 | 2 => conditions.write_failure_probability = [0.02, 0.2, 1.0][severity],
            _ => conditions.sync_failure_probability = [0.05, 0.3, 1.0][severity],
        }
        log::debug!("the disk of {} has {conditions:?}", member.name);
        member.node.disk().set_conditions(conditions);
        self.world.count("failing disks");
    }

    pub(super) fn fill(&mut self, member: &Member) {
        let used = member.node.disk().used();
        let capacity = match self.rng.u8(..3) {
            0 => self.rng.usize(..=used),
            1 => used,
            _ => used + self.rng.usize(..100_000),
        };
        member.node.disk().set_capacity(Some(capacity));
        self.world.count("full disks");
    }

    /// The power stays on. Damage to the last commit before a power cut looks like an incomplete
    /// write, and is noticed only if the member next meets one that has seen that commit.
    pub(super) async fn flip_bits(&mut self, member: &Member) {
        self.stop_for_data_loss(member).await;
        for _ in 0..self.rng.usize(1..=3) {
            let (suffix, event) = [
                (".log", "bits flipped in a log"),
                (".segment", "bits flipped in a segment"),
                (".catalog", "bits flipped in a catalog"),
            ][self.rng.usize(..3)];
            if let Some((file, offset)) = member.node.disk().flip_bit(suffix) {
                log::debug!("a bit flips at {offset} of {file} on {}", member.name);
                self.world.count(event);
            }
        }
        self.start(member).await;
    }

    pub(super) async fn wipe(&mut self, member: &Member) {
        self.replace_disk(member, DiskCopy::default()).await;
        self.world.count("wiped disks");
    }

    /// Restores the backup of a member's disk. With no backup yet, takes one, of a stopped or a
    /// running server.
    pub(super) async fn roll_back(&mut self, member: &Member) {
        if !self.copies.contains_key(&member.name) {
            if self.rng.bool() {
                self.allow_restart(member).await;
                self.stop(member).await;
            }
            log::debug!("the disk of {} is copied", member.name);
            self.copies.insert(member.name.clone(), member.node.disk().copy());
            self.start(member).await;
            self.wait().await;
            if self.rng.bool() {
                return;
            }
        }
        let copy = self.copies.remove(&member.name).expect("the disk has been copied");
        self.replace_disk(member, copy).await;
        self.world.count("disks rolled back");
    }

    /// Kills a member. Often makes the loss as harmful as it can be: a minority misses the member's
    /// last commits, and is then all that the member can reach. Together they are a majority.
    async fn stop_for_data_loss(&mut self, member: &Member) {
        self.allow_data_loss(member).await;
        if self.rng.bool() {
            return self.kill(member).await;
        }
        self.heal().await;
        self.world.sleep(self.rng.u64(200..1_000)).await;
        let others = self.world.cluster.members().into_iter().filter(|it| it.name != member.name);
        let mut behind: Vec<_> = others.map(|it| it.node.clone()).collect();
        self.rng.shuffle(&mut behind);
        let ahead = behind.split_off(behind.len() / 2);
        let own = std::slice::from_ref(&member.node);
        log::debug!("{:?} fall behind", behind.iter().map(Node::ip).collect::<Vec<_>>());
        self.world.sim.partition(&behind, &[&ahead, own].concat());
        let longest = [100, 1_000][self.rng.usize(..2)];
        self.world.sleep(self.rng.u64(..longest)).await;
        self.kill(member).await;
        // What the partition has held back must not arrive.
        self.reset(&behind, &ahead);
        self.world.sim.heal();
        self.world.sim.partition(&ahead, &[&behind, own].concat());
        self.world.count("losses of data next to a member that is behind");
    }

    async fn replace_disk(&mut self, member: &Member, contents: DiskCopy) {
        self.stop_for_data_loss(member).await;
        log::debug!("the disk of {} is replaced", member.name);
        member.node.disk().restore(contents);
        self.start(member).await;
    }
}
