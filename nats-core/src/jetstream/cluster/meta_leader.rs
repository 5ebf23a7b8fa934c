//! The meta leader's loop. It has one entry under way at a time, so each decision sees all earlier ones,
//! and no member acts on a change that is not committed.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::time::Duration;

use super::Cluster;
use super::import::ImportReports;
use super::recovery::Recovery;
use crate::jetstream::api::{ApiError, ApiResult};
use crate::jetstream::budget;
use crate::jetstream::context::Context;
use crate::jetstream::held_output::Scope;
use crate::jetstream::machine::JetStream;
use crate::jetstream::replication::{
    GroupId, MemberId, MemberRecord, Meta, MetaRequest, Peer, PeerMessage, Record,
};
use crate::store::Store;
use crate::types::Time;

/// The most requests that wait for the meta leader.
const MAX_QUEUED: usize = 64 << 10;
/// How long decisions wait for a server that has just connected to become a voter.
const JOIN_WAIT: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub(super) struct MetaLeader {
    /// Each request with its sender and number.
    queue: VecDeque<(MemberId, u64, MetaRequest)>,
    /// The value of `Peers::changes` when the members' records were last checked.
    peer_changes: u64,
    /// That value and the index of the log, when no stream could be given a member that it lacks.
    no_refill_at: (u64, u64),
    pub(super) recovery: Recovery,
    pub(super) import: ImportReports,
}

impl JetStream {
    pub(super) fn run_meta_leader(&mut self, is_heartbeat: bool) {
        let (cluster, cx) = self.member();
        let Some(group) = cluster.groups.get(&GroupId::META) else { return };
        if group.leader() != Some(cluster.peers.me) {
            cluster.meta_leader.import = ImportReports::default();
            return cluster.meta_leader.queue.clear();
        }
        if !group.is_idle_leader() || cluster.meta.index != group.node().last().index {
            return;
        }
        cx.output.begin(Scope::Stream(group.stream()));
        let (mut records, mut responses) = (Vec::new(), Vec::new());
        let changes =
            core::mem::replace(&mut cluster.meta_leader.peer_changes, cluster.peers.changes);
        if is_heartbeat
            || changes != cluster.peers.changes
            || cluster.meta.members().next().is_none()
        {
            records = cluster.changed_members(cx);
            cluster.meta_leader.recovery.expire(cx.now);
        }
        if records.is_empty() && is_heartbeat {
            records = cluster.decide_import(cx);
        }
        let state = (cluster.peers.changes, cluster.meta.index);
        if records.is_empty() && cluster.meta_leader.no_refill_at != state {
            match cluster.refill(cx) {
                Some(record) => records.push(record),
                None => cluster.meta_leader.no_refill_at = state,
            }
        }
        cx.set_budget(budget::STEP);
        // Each decision sees the earlier ones of its entry. They are taken back before anything else
        // can see them, and return when the entry is applied.
        let (can_decide, mut earlier) =
            (records.is_empty() && cluster.can_decide(cx.now), Vec::new());
        while can_decide
            && cx.has_budget()
            && let Some((from, number, request)) = cluster.meta_leader.queue.pop_front()
        {
            cx.spend(budget::REQUEST);
            let result = cluster.decide(from, request, cx).map(|changed| {
                earlier.extend(changed.iter().map(|record| cluster.meta.replace(record)));
                records.extend(changed);
            });
            responses.extend((number != 0).then_some((from, number, result)));
        }
        earlier.iter().rev().for_each(|record| drop(cluster.meta.replace(record)));
        if !records.is_empty() || !responses.is_empty() {
            cluster.propose_records(&records, responses);
        }
    }
}

impl Cluster {
    /// Takes a request for the meta leader. Its sender tries again if this member is not that.
    pub(super) fn queue_request(&mut self, from: MemberId, number: u64, request: MetaRequest) {
        let Some(group) = self.groups.get_mut(&GroupId::META) else { return };
        let respond = |result| PeerMessage::MetaResponse(number, result);
        match request {
            MetaRequest::Read if group.is_serving() => {
                group.hold_message(from, respond(Ok(group.node().last().index)));
                self.unflushed.insert(GroupId::META);
            }
            _ if group.leader() != Some(self.peers.me) => {}
            _ if self.meta_leader.queue.len() >= MAX_QUEUED => {
                self.peers.send(from, respond(Err(ApiError::TOO_MANY_REQUESTS)));
            }
            request => self.meta_leader.queue.push_back((from, number, request)),
        }
    }

    /// Whether this member leads the meta group, and can decide on a request that is waiting.
    pub(super) fn can_decide(&self, now: Time) -> bool {
        let Some(group) = self.groups.get(&GroupId::META) else { return false };
        // A stream that was placed now would miss a server, and its record would have too few copies.
        let is_joining = |(id, peer): (MemberId, &Peer)| {
            let is_voter =
                group.node_of(id).is_some_and(|node| group.node().members().is_voter(node));
            peer.link().is_some() && now < peer.since + JOIN_WAIT && !is_voter
        };
        !self.meta_leader.queue.is_empty()
            && group.is_idle_leader()
            && self.meta.index == group.node().last().index
            && !self.peers.iter().any(is_joining)
    }

    fn propose_records(&mut self, records: &[Record], responses: Vec<(MemberId, u64, ApiResult)>) {
        let Some(group) = self.groups.get_mut(&GroupId::META) else { return };
        if !records.is_empty() {
            group.propose(Store::encode_records(records));
        }
        let index = group.node().last().index;
        for (to, number, result) in responses {
            group.hold_message(to, PeerMessage::MetaResponse(number, result.map(|()| index)));
        }
        self.unflushed.insert(GroupId::META);
    }

    /// The records of the live members that are new, have changed, or have restarted since an
    /// operator removed them.
    fn changed_members(&self, cx: &Context) -> Vec<Record> {
        let changed = self.peers.live().filter_map(|id| {
            let (profile, old) = (&self.peers.status(id)?.profile, self.meta.member(id));
            let is_changed = old.is_none_or(|old| match old.removed_in {
                Some(boot) => self.peers.boot_of(id) != Some(boot),
                None => old.profile != *profile,
            });
            let name = self.peers.get(id).map_or(&cx.server_name, |peer| &peer.name).clone();
            is_changed.then(|| MemberRecord { name, profile: profile.clone(), removed_in: None })
        });
        changed.map(|record| Meta::set_member(&record)).collect()
    }
}
