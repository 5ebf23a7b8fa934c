//! The meta leader's decisions that take replicas off servers, or give a stream new ones.

use alloc::string::String;
use alloc::vec;
use alloc::vec::Vec;

use super::Cluster;
use super::decisions::Decision;
use crate::jetstream::api::{ApiError, ApiResult, Reconfiguration, peer_id, require};
use crate::jetstream::context::Context;
use crate::jetstream::replication::{
    Assignment, MemberId, MemberRecord, Meta, Origin, Record, StreamName,
};

impl Cluster {
    pub(super) fn move_replica(
        &self,
        stream: &StreamName,
        server: &str,
        is_graceful: bool,
        cx: &mut Context,
    ) -> Decision {
        let (group, old) = self.find(stream)?;
        let leaving = self.holder_named(old, server)?;
        if is_graceful {
            Reconfiguration::Move.check_start(old.under_way())?;
        }
        let mut new =
            self.replace(old, leaving, None, cx).map_err(|_| ApiError::PEER_REMAP_FAILED)?;
        new.abandoned
            .extend((!is_graceful && !old.abandoned.contains(&leaving)).then_some(leaving));
        Ok(vec![Meta::set(group, &new)])
    }

    pub(super) fn move_stream(
        &self,
        stream: &StreamName,
        server: Option<&str>,
        tags: &[String],
        cx: &mut Context,
    ) -> Decision {
        let (group, old) = self.find(stream)?;
        let leaving = match server {
            Some(server) => self.holder_named(old, server)?,
            None => *old.members.first().ok_or(ApiError::PEER_NOT_MEMBER)?,
        };
        Reconfiguration::Move.check_start(old.under_way())?;
        Ok(vec![Meta::set(group, &self.replace(old, leaving, Some(tags), cx)?)])
    }

    pub(super) fn cancel_move(&self, stream: &StreamName) -> Decision {
        let (group, old) = self.find(stream)?;
        let origin = old.origin.as_ref().ok_or(ApiError::NO_RECONFIGURATION)?;
        let mut new = old.clone();
        (new.config.placement, new.config.num_replicas) =
            (origin.placement.clone(), origin.replicas);
        new.set_members(old.settled.clone());
        Ok(vec![Meta::set(group, &new)])
    }

    /// Moves a server's replicas to others. Unless `is_graceful`, the server also leaves the cluster,
    /// and streams that no other server can take run short. A stream that only it has stays there.
    pub(super) fn remove_server(
        &self,
        server: MemberId,
        is_graceful: bool,
        cx: &mut Context,
    ) -> Decision {
        let record = self.meta.members().find(|&(id, _)| id == server).map(|(_, record)| record);
        let (record, mut records) = (record.ok_or(ApiError::SERVER_NOT_MEMBER)?, Vec::new());
        if !is_graceful {
            let rest = Vec::from_iter(self.meta.members().filter(|&(id, _)| id != server));
            let live = rest.iter().filter(|&&(id, _)| self.peers.is_live(id)).count();
            require(live > 0, ApiError::raft_failed("no other server is online"))?;
            let boot =
                self.peers.get(server).map_or(self.peers.boot_of(server), |peer| Some(peer.boot));
            records.push(Meta::set_member(&MemberRecord {
                removed_in: boot.or(Some(0)),
                ..record.clone()
            }));
        }
        for (group, old) in self.meta.assignments().filter(|(_, it)| it.holders.contains(&server)) {
            let is_only_copy = old.holders == [server];
            let mut new = match self.replace(old, server, None, cx) {
                _ if is_only_copy && !is_graceful && !self.peers.is_live(server) => continue,
                Ok(new) => new,
                Err(_) if is_graceful || old.members == [server] => continue,
                Err(_) => {
                    let mut new = old.clone();
                    new.set_members(
                        old.members.iter().copied().filter(|&it| it != server).collect(),
                    );
                    new
                }
            };
            new.abandoned
                .extend((!is_graceful && !old.abandoned.contains(&server)).then_some(server));
            records.push(Meta::set(group, &new));
        }
        Ok(records)
    }

    /// Gives a stream that has run short its full number of members, if there are servers for that.
    pub(super) fn refill(&self, cx: &mut Context) -> Option<Record> {
        let size = self.meta.members().count() as i64;
        let mut short = self.meta.short_of_members().filter(|it| it.1.config.num_replicas <= size);
        short.find_map(|(group, old)| {
            let members = self
                .place(&old.config, &self.clusters_for(old, false), &old.members, &[], cx)
                .ok()?;
            let mut new = old.clone();
            begin_change(&mut new, Reconfiguration::Move, cx);
            new.set_members(members);
            Some(Meta::set(group, &new))
        })
    }

    /// The holder of a stream that has `server` as its name or peer id.
    fn holder_named(&self, stream: &Assignment, server: &str) -> ApiResult<MemberId> {
        let is_named = |name: &str| name == server || peer_id(name) == server;
        let found = stream.holders.iter().find(|&&id| is_named(self.meta.name_of(id)));
        found.copied().ok_or(ApiError::PEER_NOT_MEMBER)
    }

    /// The assignment with another member of its cluster in place of `leaving`. With `move_to`, the
    /// servers need those tags, and the whole stream may move to another cluster.
    fn replace(
        &self,
        old: &Assignment,
        leaving: MemberId,
        move_to: Option<&[String]>,
        cx: &mut Context,
    ) -> ApiResult<Assignment> {
        let mut config = old.config.clone();
        config.placement.tags.extend_from_slice(move_to.unwrap_or_default());
        let clusters = self.clusters_for(old, move_to.is_some());
        let members =
            self.place(&config, &clusters, &old.members, &[self.meta.name_of(leaving)], cx)?;
        let mut new = old.clone();
        begin_change(&mut new, Reconfiguration::Move, cx);
        new.set_members(members);
        Ok(new)
    }
}

/// Notes the settings that a stream has before its members change, unless they are changing.
pub(super) fn begin_change(assignment: &mut Assignment, change: Reconfiguration, cx: &Context) {
    assignment.origin.get_or_insert_with(|| Origin {
        is_move: change == Reconfiguration::Move,
        since: cx.date().into(),
        replicas: assignment.config.num_replicas,
        placement: assignment.config.placement.clone(),
    });
}
