//! Creates, opens and deletes this member's copies of streams, and starts and stops their streams.

use alloc::format;
use alloc::vec::Vec;

use nats_raft::{Members, Payload, SavedLog, Vote};

use super::Cluster;
use super::founding::cluster_id;
use crate::jetstream::budget;
use crate::jetstream::context::Context;
use crate::jetstream::keys::StreamKey;
use crate::jetstream::machine::JetStream;
use crate::jetstream::replication::{Assignment, Group, GroupContext, GroupId, MemberId};
use crate::jetstream::stream::{Assigned, StreamDefinition, store_kind};
use crate::protocol::json;
use crate::store::{CommitId, Health, ReplicaOf, StreamId};
use crate::types::Level;

impl Cluster {
    pub(in crate::jetstream) fn link_stream(&mut self, group: GroupId, stream: StreamId) {
        self.streams.insert(group, stream).and_then(|earlier| self.group_ids.remove(&earlier));
        self.group_ids.insert(stream, group);
        self.wake(group);
    }

    pub(super) fn unlink_stream(&mut self, stream: StreamId) {
        if let Some(group) = self.group_ids.remove(&stream) {
            self.streams.remove(&group);
            self.passed_on.remove(&group);
            self.wake(group);
        }
    }

    /// Makes `stream` a replica that starts from `log`, and opens its group.
    pub(super) fn start_group(
        &mut self,
        stream: StreamId,
        of: ReplicaOf,
        log: SavedLog,
        cx: &mut Context,
    ) {
        let owned = cx.id_journals.owned_by(stream);
        let commit = cx.store.start_replica(stream, &owned, (of, Health::Intact), &log);
        self.open_group(stream, (log, commit), cx);
    }

    /// Creates the empty stream of an assignment in the store.
    pub(super) fn create_stream(&mut self, group: GroupId, cx: &mut Context) -> Option<StreamId> {
        let Assignment { account, created, config, version, members, .. } = self.meta.get(group)?;
        let assigned = Assigned { group: group.0, version: *version };
        let definition =
            StreamDefinition::assigned(account, *created, config, assigned, members.len() > 1);
        let stream = cx.store.create_stream(store_kind(config), &json::to_vec(&definition), None);
        cx.spend(budget::REQUEST);
        self.link_stream(group, stream);
        Some(stream)
    }

    /// Starts a group whose only voter is this member, from the data and the log that it has.
    pub(super) fn found_alone(
        &mut self,
        id: GroupId,
        (generation, version): (u64, u64),
        cx: &mut Context,
    ) {
        let Some(group) = self.groups.remove(&id) else { return };
        let (stream, mut log) = (group.stream(), group.log_after(group.applied()));
        group.close(&mut GroupContext { cx, peers: &mut self.peers, totals: &mut self.totals });
        let node = self.peers.me.new_node(&mut cx.rng);
        let members = Members { voters: [node].into(), version, ..Members::default() };
        // Entries that are not known to be committed may have been, so they are all kept.
        for entry in &mut log.entries {
            if let Payload::Members(_) = entry.payload {
                entry.payload = Payload::Data(bytes::Bytes::new());
            }
        }
        let log = match log.base.index {
            0 => SavedLog::founding(node, members),
            _ => SavedLog { id: node, vote: Vote { node: None, ..log.vote }, members, ..log },
        };
        let health = cx.store.replica(stream).map_or(Health::Intact, |(_, health)| health);
        let commit =
            cx.store.reset_replica(stream, (ReplicaOf { group: id.0, generation }, health), &log);
        self.open_group(stream, (log, commit), cx);
    }

    fn open_group(
        &mut self,
        stream: StreamId,
        (log, commit): (SavedLog, Option<CommitId>),
        cx: &mut Context,
    ) {
        let Some((ReplicaOf { group, .. }, _)) = cx.store.replica(stream) else { return };
        let id = GroupId(group);
        self.link_stream(id, stream);
        let gx = &mut GroupContext { cx, peers: &mut self.peers, totals: &mut self.totals };
        let Some(mut group) = Group::open(stream, log, commit, gx) else {
            let line = format!("JetStream cannot read the log of {}", cx.describe_stream(stream));
            return cx.output.log(Level::Error, line);
        };
        let node = group.node().id();
        self.retired.extend(self.must_forget.remove(&id).then_some((id, node)));
        if self.retired.contains(&(id, node)) {
            group.forget(gx);
        }
        self.groups.insert(id, group);
        if id == GroupId::META {
            (self.id, self.is_meta_current) = (cx.store.meta(stream).and_then(cluster_id), false);
            self.is_cut_off = false;
            self.load_meta(stream, cx);
            self.announce_status(cx);
        }
    }
}

impl JetStream {
    /// Takes a stream that the store has loaded. Returns false unless the stream is a replica, a
    /// part of one, or a cluster's stream that is not running.
    pub(in crate::jetstream) fn register_stream(
        &mut self,
        stream: StreamId,
        was_running: bool,
    ) -> bool {
        let is_replicated = self.cx.store.is_replicated(stream);
        let (Some(cluster), cx) = (&mut self.cluster, &mut self.cx) else { return is_replicated };
        cluster.unlink_stream(stream);
        match (cx.store.replica(stream), cx.store.take_loaded_log(stream)) {
            (Some((_, Health::Staging)), _) => cx.store.delete_replica(stream),
            // A failed commit has undone the deletion of a replica that has been replaced.
            (Some((of, _)), _) if cluster.groups.contains_key(&GroupId(of.group)) => {
                cx.store.delete_replica(stream)
            }
            (Some(_), Some(log)) => {
                cx.id_journals.forget(stream);
                cluster.open_group(stream, (log, None), cx);
            }
            _ if is_replicated => {}
            _ => match cx.store.meta(stream).map(serde_json::from_slice::<StreamDefinition>) {
                Some(Ok(StreamDefinition { assigned: Some(assigned), .. })) => {
                    cluster.link_stream(GroupId(assigned.group), stream);
                    return !was_running;
                }
                Some(Ok(_)) => {
                    cluster.adoption.restart();
                    return false;
                }
                Some(Err(_)) | None => return false,
            },
        }
        true
    }

    /// Starts the stream of a leader, or of a single replica, unless its account has no JetStream.
    pub(super) fn start_serving(&mut self, stream: StreamId) -> Option<StreamKey> {
        let definition: StreamDefinition =
            serde_json::from_slice(self.cx.store.meta(stream)?).ok()?;
        let Some(&account) = self.cx.accounts.by_name.get(&definition.account) else {
            let (account, name) =
                (definition.account.escape_debug(), definition.config.name.escape_debug());
            let cause = "its account has no JetStream on this server";
            self.cx
                .output
                .log(Level::Warn, format!("Cannot serve stream '{account} > {name}': {cause}"));
            return None;
        };
        self.find_stream(account, &definition.config.name).err()?;
        // An account that is losing JetStream stops its streams over several turns.
        self.cx.router.read(|router| router.jetstream_limits(account))?;
        if self.cx.store.is_replicated(stream) {
            let parts = self.cx.store.parts(stream);
            self.cx.id_journals.reopen(stream, &parts, &mut self.cx.store);
        }
        self.start_stream(stream, account, definition, None);
        self.keys.get(&stream).copied()
    }

    /// Stops a stream if it is running, and returns the key that it had.
    pub(super) fn stop_serving(&mut self, stream: StreamId) -> Option<StreamKey> {
        let key = *self.keys.get(&stream)?;
        self.stop_stream(key)?.dispose(&mut self.cx);
        if self.cx.store.is_replicated(stream) {
            self.cx.id_journals.forget(stream);
        }
        let (cluster, cx) = self.member();
        cluster.hold_output(cx);
        cluster.usage.is_urgent = true;
        cluster.fences.stopped.extend(cluster.group_id(stream));
        Some(key)
    }

    /// Ends a group's node, and stops its stream. The replica stays in the store.
    pub(super) fn close_group(&mut self, id: GroupId) {
        let (cluster, cx) = self.member();
        cluster.hold_output(cx);
        let Some(stream) = cluster.groups.get(&id).map(|group| group.stream()) else { return };
        cluster.with_group(id, cx, |group, gx| {
            group.resign(gx);
            group.drop_held_output(gx);
        });
        self.stop_serving(stream);
        self.drop_group(id);
    }

    /// Ends a group's node. Its stream, if that runs, is no longer replicated by it.
    pub(super) fn drop_group(&mut self, id: GroupId) {
        let (cluster, cx) = self.member();
        if let Some(group) = cluster.groups.remove(&id) {
            group.close(&mut GroupContext {
                cx,
                peers: &mut cluster.peers,
                totals: &mut cluster.totals,
            });
        }
    }

    /// Closes the group of a stream that a failed commit has undone. The reload opens it again.
    pub(super) fn handle_undone(&mut self, stream: StreamId) {
        let (cluster, cx) = self.member();
        let of_replica = cx.store.replica(stream).map(|(of, _)| GroupId(of.group));
        let Some(id) = cluster.group_id(stream).or(of_replica) else { return };
        let Some(own) = cluster.groups.get(&id).map(|group| group.stream()) else { return };
        self.close_group(id);
        if !self.cx.store.is_undone(own) && self.cx.store.is_on_disk(own) {
            self.cx.store.revert(own);
        }
    }

    /// Deletes this member's copy of a stream. Clients are told only if the stream `is_deleted`.
    pub(super) fn delete_copy(&mut self, id: GroupId, is_deleted: bool) {
        let (cluster, cx) = self.member();
        let Some(&stream) = cluster.streams.get(&id) else { return };
        cx.spend(budget::REQUEST);
        cluster.hold_output(cx);
        match self.keys.get(&stream).copied().filter(|_| is_deleted) {
            Some(key) => {
                self.drop_group(id);
                if self.cx.store.is_replicated(stream) {
                    self.cx.id_journals.forget(stream);
                }
                self.delete_stream_with(key);
            }
            None => {
                self.close_group(id);
                self.stop_serving(stream);
                self.cx.store.delete_stream(stream);
                self.cx.id_journals.delete(stream, &mut self.cx.store);
            }
        }
        self.early_losses.remove(&stream);
        self.member().0.unlink_stream(stream);
    }

    /// Replaces a replica with an empty one, because its group has been founded again without it.
    pub(super) fn join_generation(&mut self, id: GroupId, generation: u64) {
        let (cluster, cx) = self.member();
        let Some(&old) = cluster.streams.get(&id) else { return };
        let log = SavedLog::empty(cluster.peers.me.new_node(&mut cx.rng));
        let new = cx.store.create_like(old);
        self.delete_copy(id, false);
        let (cluster, cx) = self.member();
        cluster.start_group(new, ReplicaOf { group: id.0, generation }, log, cx);
    }

    /// Makes the only copy of a stream the leader of a new group. The stream goes on running.
    pub(super) fn start_replicating(&mut self, id: GroupId, stream: StreamId, version: u64) {
        let key = self.keys.get(&stream).copied();
        if let Some(running) = key.and_then(|key| self.streams.get_mut(&key)) {
            running.save_everything(&mut self.cx);
        }
        self.save_woken();
        let (cluster, cx) = self.member();
        cluster.hold_output(cx);
        let node = cluster.peers.me.new_node(&mut cx.rng);
        let members = Members { voters: [node].into(), version, ..Members::default() };
        let of = ReplicaOf { group: id.0, generation: version };
        cluster.start_group(stream, of, SavedLog::founding(node, members), cx);
        cluster.with_group(id, cx, |group, gx| group.lead_at_once(gx));
    }

    /// Makes a group's last replica an ordinary stream, once its output has been released. Returns
    /// whether it has.
    pub(super) fn stop_replicating(&mut self, id: GroupId, stream: StreamId) -> bool {
        self.propose_changes();
        let (cluster, cx) = self.member();
        let is_drained = cluster.with_group(id, cx, |group, gx| group.drain(gx)) == Some(true);
        if is_drained {
            self.drop_group(id);
            let (parts, cx): (Vec<_>, _) = (self.cx.store.parts(stream), &mut self.cx);
            cx.store.end_replica(stream);
            cx.id_journals.claim(stream, &parts, &mut cx.store);
        }
        is_drained
    }

    /// Gives every replica on disk a new id, because the store has lost what its nodes promised.
    pub(super) fn handle_rollback(&mut self, witness: MemberId) {
        let (cluster, cx) = self.member();
        let name = cluster.peers.get(witness).map_or("", |peer| &peer.name);
        let line = format!(
            "JetStream's store is older than {name:?} has seen it: its replicas do not vote until \
             they have caught up"
        );
        cx.output.log(Level::Warn, line);
        cx.store.skip_promises();
        let on_disk = cluster
            .streams
            .iter()
            .filter(|&(_, &stream)| cx.store.is_replicated(stream) && cx.store.is_on_disk(stream));
        for id in on_disk.map(|(&id, _)| id).collect::<Vec<_>>() {
            let (cluster, cx) = self.member();
            cluster.with_group(id, cx, |group, gx| group.resign(gx));
            self.settle_group(id);
            let (cluster, cx) = self.member();
            match cluster.groups.get(&id) {
                Some(group) => cluster.retired.insert((id, group.node().id())),
                None => cluster.must_forget.insert(id),
            };
            cluster.with_group(id, cx, |group, gx| group.forget(gx));
        }
    }

    /// Stops a replica that has lost messages from serving, before it can skip them.
    pub(in crate::jetstream) fn handle_replica_damage(&mut self, stream: StreamId) {
        let Some(id) = self.cluster.as_ref().and_then(|cluster| cluster.group_id(stream)) else {
            return;
        };
        let (cluster, cx) = self.member();
        let line = format!("JetStream replica of {} is damaged", cx.describe_stream(stream));
        cx.output.log(Level::Error, line);
        cluster.with_group(id, cx, |group, gx| group.resign(gx));
        self.settle_group(id);
    }
}
