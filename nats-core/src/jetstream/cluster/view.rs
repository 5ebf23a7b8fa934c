//! A read-only view of the cluster, for monitoring.

use alloc::collections::BTreeMap;
use alloc::string::{String, ToString};
use alloc::vec::Vec;

use serde::Serialize;

use super::Cluster;
use super::census::ReplicaCounts;
use super::info::group_name;
use crate::jetstream::api::{Nanos, PeerInfo, Timestamp, peer_id};
use crate::jetstream::context::Context;
use crate::jetstream::replication::{Group, GroupId, MemberId};
use crate::protocol::json::is_default;

const META_GROUP: &str = "_meta_";

/// The meta group, as this member sees it.
#[derive(Debug, Serialize)]
pub(crate) struct MetaInfo {
    name: String,
    #[serde(skip_serializing_if = "is_default")]
    leader: String,
    /// The leader's peer id.
    #[serde(skip_serializing_if = "is_default")]
    peer: String,
    /// The other members. Only the leader knows how far they are, so only it lists them.
    #[serde(skip_serializing_if = "is_default")]
    replicas: Vec<PeerInfo>,
    cluster_size: usize,
    quorum_needed: usize,
    /// The committed entries that are not applied yet.
    pending: u64,
    /// The API requests that wait for a leader, or for another member.
    pending_requests: usize,
}

/// One group in `/raftz`. Servers are given by their peer ids.
#[derive(Debug, Serialize)]
pub(crate) struct GroupState {
    id: String,
    state: &'static str,
    size: usize,
    quorum_needed: usize,
    #[serde(skip_serializing_if = "is_default")]
    observer: bool,
    committed: u64,
    applied: u64,
    #[serde(skip_serializing_if = "is_default")]
    catching_up: bool,
    #[serde(skip_serializing_if = "is_default")]
    leader: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    leader_since: Option<Timestamp>,
    term: u64,
    #[serde(skip_serializing_if = "is_default")]
    voted_for: Option<String>,
    /// The term and the index of the last entry.
    pterm: u64,
    pindex: u64,
    /// The entries that are kept in memory.
    wal: LogState,
    peers: BTreeMap<String, PeerState>,
}

#[derive(Debug, Serialize)]
struct LogState {
    messages: u64,
    bytes: usize,
    first_seq: u64,
    last_seq: u64,
}

#[derive(Debug, Serialize)]
struct PeerState {
    name: String,
    /// Whether it votes.
    known: bool,
    #[serde(skip_serializing_if = "is_default")]
    last_replicated_index: u64,
    #[serde(skip_serializing_if = "is_default")]
    last_seen: Option<String>,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct ClusterView<'a> {
    pub(in crate::jetstream) cluster: &'a Cluster,
    pub(in crate::jetstream) cx: &'a Context,
}

impl<'a> ClusterView<'a> {
    pub(crate) fn meta_info(self) -> MetaInfo {
        let Self { cluster, cx } = self;
        let node = cluster.groups.get(&GroupId::META).map(|group| group.node());
        let leader = cluster.meta_leader().map_or("", |leader| self.name_of(leader));
        let mut replicas = if self.is_meta_leader() { cluster.meta_peers(cx) } else { Vec::new() };
        replicas.retain(|peer| peer.name != leader);
        MetaInfo {
            name: cx.cluster_name(),
            leader: leader.into(),
            peer: if leader.is_empty() { String::new() } else { peer_id(leader) },
            replicas,
            cluster_size: self.members(),
            quorum_needed: node.map_or(0, |node| majority(node.members().voters.len())),
            pending: node.map_or(0, |node| node.committed().saturating_sub(node.applied())),
            pending_requests: cluster.requests.len(),
        }
    }

    pub(crate) fn has_meta_leader(self) -> bool {
        self.cluster.meta_leader().is_some()
    }

    pub(crate) fn is_meta_leader(self) -> bool {
        self.cluster.meta_leader() == Some(self.cluster.peers.me)
    }

    pub(crate) fn members(self) -> usize {
        self.cluster.meta.members().count()
    }

    /// The number of members that this one is in contact with, itself included.
    pub(crate) fn live_members(self) -> usize {
        self.cluster.meta.members().filter(|&(id, _)| self.cluster.peers.is_live(id)).count()
    }

    /// The number of this member's Raft groups, the meta group included.
    pub(crate) fn groups(self) -> usize {
        self.cluster.groups.len()
    }

    pub(crate) fn replica_counts(self) -> ReplicaCounts {
        self.cluster.replica_counts()
    }

    /// The name of the account that reports show the meta group in.
    pub(crate) fn system_account(self) -> String {
        self.cx
            .router
            .read(|it| it.system_account().map_or("$SYS", |id| it.account_name(id)).into())
    }

    /// The meta group's name and state.
    pub(crate) fn meta_group(self) -> Option<(String, GroupState)> {
        Some((META_GROUP.into(), self.group_state(self.cluster.groups.get(&GroupId::META)?)))
    }

    /// The name and state of the group of an account's stream, if this member is in that group.
    pub(crate) fn stream_group(self, account: &str, stream: &str) -> Option<(String, GroupState)> {
        let (id, assignment) = self.cluster.meta.find(account, stream)?;
        let state = self.group_state(self.cluster.groups.get(&id)?);
        Some((group_name(id, assignment), state))
    }

    /// Also knows a member whose record has not been applied yet.
    fn name_of(self, member: MemberId) -> &'a str {
        match self.cluster.peers.get(member) {
            Some(peer) => &peer.name,
            None if member == self.cluster.peers.me => &self.cx.server_name,
            None => self.cluster.meta.name_of(member),
        }
    }

    fn group_state(self, group: &Group) -> GroupState {
        let (Self { cluster, cx }, node) = (self, group.node());
        let id_of = |node| peer_id(self.name_of(MemberId::of(node)));
        let (members, last) = (node.members(), node.last());
        let peers = members.all().filter(|&other| other != node.id()).map(|other| {
            let member = MemberId::of(other);
            let silence = cluster.peers.get(member).map(|it| Nanos::from(cx.now - it.last_heard));
            let state = PeerState {
                name: self.name_of(member).into(),
                known: members.is_voter(other),
                last_replicated_index: node.progress(other).map_or(0, |it| it.matched),
                last_seen: silence.map(|silence| silence.to_string()),
            };
            (id_of(other), state)
        });
        GroupState {
            id: id_of(node.id()),
            state: match node.leader() {
                _ if group.is_halted() => "CLOSED",
                Some(leader) if leader == node.id() => "LEADER",
                None if members.is_voter(node.id()) => "CANDIDATE",
                Some(_) | None => "FOLLOWER",
            },
            size: members.voters.len(),
            quorum_needed: majority(members.voters.len()),
            observer: !members.is_voter(node.id()),
            committed: node.committed(),
            applied: node.applied(),
            catching_up: group.is_catching_up(),
            leader: node.leader().map(id_of),
            leader_since: group.leader_since().map(|since| cx.clock.date(since).into()),
            term: node.vote().term,
            voted_for: node.vote().node.map(id_of),
            pterm: last.term,
            pindex: last.index,
            wal: LogState {
                messages: last.index - node.base().index,
                bytes: node.size(),
                first_seq: node.base().index + 1,
                last_seq: last.index,
            },
            peers: peers.collect(),
        }
    }
}

fn majority(voters: usize) -> usize {
    if voters == 0 { 0 } else { voters / 2 + 1 }
}
