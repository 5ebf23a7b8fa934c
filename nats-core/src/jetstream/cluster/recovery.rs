//! Founds a group again when too many of its replicas have lost their votes for an election.
//!
//! The replica that has the most becomes the only voter. That may lose what only the others had, so
//! it needs an operator's consent, except where nothing that was promised can be lost: a stream in
//! memory, one of which every replica has everything, and one of which nothing is left.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::vec::Vec;
use core::time::Duration;

use super::Cluster;
use crate::jetstream::api::{ApiError, ApiResult, Storage, require};
use crate::jetstream::context::Context;
use crate::jetstream::machine::JetStream;
use crate::jetstream::replication::{Assignment, GroupId, MemberId, Meta, Record, ReplicaReport};
use crate::types::{Level, Time};

/// How long a member's report counts.
const REPORT_LIFE: Duration = Duration::from_secs(3);
/// How long a rescue of the meta group is also consent for the streams.
const RESCUE_TIME: Duration = Duration::from_secs(300);

#[derive(Debug)]
struct Report {
    time: Time,
    /// The sender's boot number, and the version of the assignment that it has seen.
    boot: u64,
    version: u64,
    replica: Option<ReplicaReport>,
}

#[derive(Debug, Default)]
pub(super) struct Recovery {
    reports: BTreeMap<(GroupId, MemberId), Report>,
    /// When each group was last logged as needing an operator.
    logged: BTreeMap<GroupId, Time>,
    rescued_until: Option<Time>,
}

impl Recovery {
    pub(super) fn expire(&mut self, now: Time) {
        self.reports.retain(|_, report| now - report.time < REPORT_LIFE);
        self.logged.retain(|_, time| now - *time < RESCUE_TIME);
    }
}

impl Cluster {
    /// The record that founds a memory stream again from its leader, which has all of it.
    pub(super) fn found_from_leader(
        &self,
        leader: MemberId,
        group: GroupId,
        version: u64,
    ) -> Option<Record> {
        let is_meant = |it: &&Assignment| {
            it.version == version
                && it.config.storage == Storage::Memory
                && it.holders.contains(&leader)
        };
        let mut new = self.meta.get(group).filter(is_meant)?.clone();
        new.found_again((leader, self.peers.boot_of(leader)?));
        Some(Meta::set(group, &new))
    }

    /// Takes a member's report on a stream with no leader. Returns the record that founds it again,
    /// if that is needed and allowed.
    pub(super) fn handle_stuck(
        &mut self,
        from: MemberId,
        (group, version): (GroupId, u64),
        replica: Option<ReplicaReport>,
        cx: &mut Context,
    ) -> Option<Record> {
        let assignment = self.meta.get(group).filter(|it| it.holders.contains(&from))?;
        let (recovery, boot) = (&mut self.meta_leader.recovery, self.peers.boot_of(from)?);
        recovery.reports.insert((group, from), Report { time: cx.now, boot, version, replica });
        let current = |&member: &MemberId| {
            let report = recovery.reports.get(&(group, member))?;
            let is_current =
                report.version == assignment.version && cx.now - report.time < REPORT_LIFE;
            (is_current && self.peers.boot_of(member) == Some(report.boot))
                .then_some((member, report))
        };
        // A member that has been given up is waited for only while it is alive.
        let is_awaited =
            |it: &&MemberId| !assignment.abandoned.contains(it) || self.peers.is_live(**it);
        let reports: Vec<_> =
            assignment.holders.iter().filter(is_awaited).map(current).collect::<Option<_>>()?;
        let replicas = || reports.iter().filter_map(|(_, report)| report.replica.as_ref());
        let remembers = |node| replicas().any(|it| it.node == node && it.last.index > 0);
        if replicas().any(|it| it.members.has_quorum(remembers)) {
            return None;
        }
        let has_data = replicas().any(|it| it.last.index > 1 || it.last_seq > 0);
        let is_safe = assignment.config.storage == Storage::Memory
            || assignment.settled.len() <= 2
            || !has_data;
        let has_consent = !assignment.abandoned.is_empty()
            || assignment.members.len() < assignment.settled.len()
            || recovery.rescued_until.is_some_and(|end| cx.now < end);
        let name = format!("stream {:?} > {:?}", assignment.account, assignment.config.name);
        if !is_safe && !has_consent {
            if recovery.logged.insert(group, cx.now).is_none() {
                let line = format!(
                    "JetStream {name} cannot elect a leader, because most of its replicas have lost \
                     their data: remove a peer, or lower its replicas, to go on with what is left"
                );
                cx.output.log(Level::Error, line);
            }
            return None;
        }
        let &(founder, report) = reports.iter().max_by_key(|(member, report)| {
            let rank = |it: &ReplicaReport| {
                let generation = if it.last.index > 0 { it.generation } else { 0 };
                (generation, it.last.term, it.last.index, it.is_intact, it.last_seq)
            };
            (
                report.replica.as_ref().map(rank).unwrap_or_default(),
                assignment.members.contains(member),
            )
        })?;
        let from = if has_data { "from the replica on" } else { "empty, on" };
        let line = format!("JetStream {name} starts again {from} {:?}", self.meta.name_of(founder));
        cx.output.log(Level::Warn, line);
        let mut new = assignment.clone();
        new.found_again((founder, report.boot));
        Some(Meta::set(group, &new))
    }
}

impl JetStream {
    /// Makes this member the only voter of a meta group that has lost its majority. The others join
    /// it as they do any leader. Returns the number of voters that there were.
    pub(in crate::jetstream) fn rescue_meta(&mut self) -> ApiResult<usize> {
        let (cluster, cx) = self.member();
        let refused = ApiError::rescue_refused;
        let own =
            cluster.groups.get(&GroupId::META).filter(|_| cluster.meta.members().next().is_some());
        let own = own.ok_or_else(|| refused("this server has no metadata".into()))?;
        let rank = |(generation, last): (u64, nats_raft::Position)| {
            (if last.index > 0 { generation } else { 0 }, last.term, last.index)
        };
        require(own.leader().is_none(), refused("meta group has a leader".into()))?;
        for (id, peer) in cluster.peers.iter() {
            let Some(status) = cluster.peers.status(id) else { continue };
            let other = status
                .leaderless_meta
                .ok_or_else(|| refused(format!("{:?} has a leader", peer.name)))?;
            let is_newer = rank(other) > rank((own.generation(), own.node().last()));
            require(
                !is_newer,
                refused(format!("{:?} has newer metadata: ask that server", peer.name)),
            )?;
        }
        let (voters, generation) =
            (own.node().members().voters.len(), cluster.next_meta_generation());
        cluster.meta_leader.recovery.rescued_until = Some(cx.now + RESCUE_TIME);
        cx.output
            .log(Level::Warn, "JetStream cluster is rescued from this server's metadata".into());
        self.found_again(GroupId::META, (generation, 0));
        Ok(voters)
    }
}
