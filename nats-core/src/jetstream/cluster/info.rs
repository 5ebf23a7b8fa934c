//! What the API and monitoring show of a group.

use alloc::boxed::Box;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::Cluster;
use crate::jetstream::api::{
    Alternate, ClusterInfo, DesiredCluster, DesiredOrigin, DesiredStatus, MAX_LIST, PeerInfo,
    Storage, WaitsFor,
};
use crate::jetstream::context::Context;
use crate::jetstream::machine::JetStream;
use crate::jetstream::replication::{Assignment, Group, GroupId, MemberId};
use crate::protocol::hash::short_hash;
use crate::store::StreamId;

/// A follower counts as current while it lacks no more entries than may be on their way to it.
pub(super) const MAX_CURRENT_LAG: u64 = 32;

impl JetStream {
    /// The `cluster` field of a stream's info, and of its consumers'. `None` outside a cluster.
    pub(in crate::jetstream) fn cluster_info(&self, stream: StreamId) -> Option<ClusterInfo> {
        let cluster = self.cluster.as_ref()?;
        cluster.stream_info(cluster.group_id(stream)?, &self.cx)
    }
}

impl Cluster {
    /// The servers of a stream, as this member sees them.
    pub(in crate::jetstream) fn stream_info(
        &self,
        id: GroupId,
        cx: &Context,
    ) -> Option<ClusterInfo> {
        let (assignment, group) = (self.meta.get(id)?, self.groups.get(&id).map(|it| &**it));
        let traffic_account = cx.router.read(|router| {
            String::from(router.system_account().map_or("", |id| router.account_name(id)))
        });
        let only_copy = if let [only] = assignment.settled[..] { Some(only) } else { None };
        let leader = group.map_or(only_copy, Group::leader).filter(|&it| self.peers.is_live(it));
        let mut info = ClusterInfo {
            leader: leader.map_or("", |leader| self.meta.name_of(leader)).into(),
            desired: self.desired(assignment, group, cx),
            name: self.meta.cluster_of(assignment).into(),
            ..ClusterInfo::default()
        };
        if assignment.holders.len() > 1 {
            let is_shown =
                |it: &&MemberId| Some(**it) != leader && !assignment.abandoned.contains(it);
            info.replicas = self.peer_infos(assignment.holders.iter().filter(is_shown), group, cx);
            info.raft_group = group_name(id, assignment);
            info.leader_since =
                group.and_then(Group::leader_since).map(|it| cx.clock.date(it).into());
            (info.system_account, info.traffic_account) = (true, traffic_account);
        }
        Some(info)
    }

    /// The state of `members` in `group`, by name. Only a leader knows how far the others are.
    pub(in crate::jetstream) fn peer_infos<'a>(
        &self,
        members: impl Iterator<Item = &'a MemberId>,
        group: Option<&Group>,
        cx: &Context,
    ) -> Vec<PeerInfo> {
        let mut infos = Vec::from_iter(members.map(|&member| {
            let mut info = PeerInfo::named(self.meta.name_of(member));
            info.offline = !self.peers.is_live(member);
            if let Some(peer) = self.peers.get(member) {
                info.active = (cx.now - peer.last_heard).into();
            }
            let node = group.and_then(|group| group.node_of(member));
            info.pending =
                !group.zip(node).is_some_and(|(it, node)| it.node().members().is_voter(node));
            if let Some(own) = group.map(Group::node) {
                let matched = match node.and_then(|node| own.progress(node)) {
                    _ if member == self.peers.me => Some(own.applied()),
                    Some(progress) => Some(progress.matched),
                    None => (own.leader() == Some(own.id())).then_some(0),
                };
                info.lag = matched.map_or(0, |matched| own.committed().saturating_sub(matched));
                let is_near = matched.is_some_and(|it| it > 0) && info.lag <= MAX_CURRENT_LAG;
                let is_copying = group.is_some_and(|group| group.is_copying(member, cx.now));
                let has_answered = member == self.peers.me
                    || group.zip(node).is_some_and(|(it, node)| it.has_answered(node, &self.peers));
                info.current = is_near
                    && has_answered
                    && !is_copying
                    && !info.offline
                    && !info.pending
                    && own.leader().is_some();
            }
            info
        }));
        infos.sort_by(|one, other| one.name.cmp(&other.name));
        infos
    }

    /// The state of all members in the meta group.
    pub(super) fn meta_peers(&self, cx: &Context) -> Vec<PeerInfo> {
        let members = Vec::from_iter(self.meta.members().map(|(id, _)| id));
        self.peer_infos(members.iter(), self.groups.get(&GroupId::META).map(|it| &**it), cx)
    }

    /// A stream and its mirrors in the same account, if it has any mirror. Those in the client's
    /// cluster come first. `origin` is the client's member, if that is in another cluster.
    pub(in crate::jetstream) fn alternates(
        &self,
        id: StreamId,
        origin: Option<MemberId>,
        cx: &Context,
    ) -> Vec<Alternate> {
        let assignment = self.group_id(id).and_then(|group| self.meta.get(group));
        let Some(Assignment { account, config, .. }) = assignment else { return Vec::new() };
        let mirrors = self.meta.account(account).and_then(|it| it.mirrors.get(&config.name));
        let Some(mirrors) = mirrors else { return Vec::new() };
        let names = [&config.name].into_iter().chain(mirrors.iter().take(MAX_LIST));
        let streams = names.filter_map(|name| self.meta.find(account, name));
        let mut alternates = Vec::from_iter(streams.map(|(_, stream)| Alternate {
            name: stream.config.name.clone(),
            domain: cx.settings.domain.clone(),
            cluster: self.meta.cluster_of(stream).into(),
        }));
        let nearest = self.meta.cluster_of_member(origin.unwrap_or(self.peers.me));
        alternates.sort_by_key(|alternate| alternate.cluster != nearest);
        alternates
    }

    fn desired(
        &self,
        assignment: &Assignment,
        group: Option<&Group>,
        cx: &Context,
    ) -> Option<Box<DesiredCluster>> {
        let origin = assignment.origin.as_ref()?;
        let replicas = self.peer_infos(assignment.members.iter(), group, cx);
        let (waits_for, description) = match replicas.iter().find(|peer| peer.pending) {
            Some(peer) if peer.offline => {
                (WaitsFor::Quorum, format!("waiting for {} to be online", peer.name))
            }
            Some(peer) => (WaitsFor::Catchup, format!("waiting for {} to catch up", peer.name)),
            None => (WaitsFor::Membership, "changing the voters".into()),
        };
        Some(Box::new(DesiredCluster {
            created: origin.since,
            name: assignment
                .members
                .first()
                .map_or("", |&it| self.meta.cluster_of_member(it))
                .into(),
            replicas,
            origin: Some(DesiredOrigin {
                replicas: origin.replicas,
                placement: origin.placement.clone(),
            }),
            status: Some(DesiredStatus { description, waits_for }),
        }))
    }
}

/// A group's name in the form that nats-server gives it.
pub(in crate::jetstream) fn group_name(id: GroupId, assignment: &Assignment) -> String {
    let storage = if assignment.config.storage == Storage::File { 'F' } else { 'M' };
    format!("S-R{}{storage}-{}", assignment.config.num_replicas, short_hash(&format!("{}", id.0)))
}
