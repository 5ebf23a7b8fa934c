//! Runs the Raft groups, and connects them to the store, the output and the running streams.

use alloc::format;
use alloc::vec::Vec;
use core::mem;

use nats_raft::{Body, Message};

use super::Cluster;
use crate::jetstream::budget;
use crate::jetstream::context::Context;
use crate::jetstream::machine::JetStream;
use crate::jetstream::replication::{
    GroupContext, GroupId, GroupMessage, MemberId, Meta, MetaChange, PeerMessage,
};
use crate::store::{CommitId, Store, StreamId};
use crate::types::Level;

/// How many stopped streams are remembered as handed over.
const MAX_HANDED_OVER: usize = 1024;

/// The most groups that one step makes due because a member has come or gone.
const SWEPT_PER_STEP: usize = 128;

impl JetStream {
    /// Makes entries of the leaders' changes, and holds their output.
    pub(super) fn propose_changes(&mut self) {
        self.save_woken();
        let (cluster, cx) = self.member();
        for stream in cx.store.take_touched() {
            if let Some(id) = cluster.group_id(stream)
                && let Some(group) = cluster.groups.get_mut(&id)
            {
                group.propose_changes(cx);
                cluster.unflushed.insert(id);
            }
        }
        cluster.hold_output(cx);
    }

    pub(super) fn handle_group_message(
        &mut self,
        from: MemberId,
        (id, generation): (GroupId, u64),
        message: GroupMessage,
    ) {
        let (cluster, cx) = self.member();
        let Some(group) = cluster.groups.get_mut(&id) else { return };
        let is_from_leader = matches!(
            message,
            GroupMessage::Behind
                | GroupMessage::Raft {
                    message: Message { body: Body::Append { .. } | Body::Heartbeat { .. }, .. },
                    ..
                }
        );
        if generation == group.generation() {
            let gx =
                &mut GroupContext { cx, peers: &mut cluster.peers, totals: &mut cluster.totals };
            group.handle_message(from, message, gx);
            cluster.due.push(id);
        } else if generation > group.generation() && is_from_leader {
            self.join_generation(id, generation);
        } else if generation < group.generation() && group.is_serving() {
            let (generation, message) = (group.generation(), GroupMessage::Behind);
            cluster.peers.send(from, PeerMessage::Group { group: id, generation, message });
        }
        self.settle_group(id);
    }

    /// Runs the groups that are due, until the budget is spent.
    pub(super) fn run_groups(&mut self) {
        let (cluster, cx) = self.member();
        if mem::replace(&mut cluster.peer_changes, cluster.peers.changes) != cluster.peers.changes {
            cluster.unswept = cluster
                .streams
                .keys()
                .copied()
                .filter(|id| cluster.groups.contains_key(id))
                .collect();
            cluster.requests.wake_all();
        }
        while let Some(id) = cluster.run_timers.pop(cx.now) {
            cluster.due.push(id);
        }
        // Each step takes some of these, however many groups have input.
        let room =
            SWEPT_PER_STEP.saturating_sub(cluster.due.len()).max(1).min(cluster.unswept.len());
        cluster.unswept.drain(..room).for_each(|id| cluster.due.push(id));
        let (count, end) = (cluster.due.len(), cx.total_work() + 2 * budget::STEP);
        let mut again = Vec::new();
        for _ in 0..count {
            let (cluster, cx) = self.member();
            let Some(id) = (cx.total_work() < end).then(|| cluster.due.pop()).flatten() else {
                break;
            };
            cluster.census.outdated.insert(id);
            let Some(group) = cluster.groups.get_mut(&id) else { continue };
            let gx =
                &mut GroupContext { cx, peers: &mut cluster.peers, totals: &mut cluster.totals };
            match group.run(gx) {
                Some(due) if due <= gx.cx.now => again.push(id),
                due => cluster.run_timers.set(id, due),
            }
            cluster.unflushed.remove(&id);
            self.settle_group(id);
        }
        let (cluster, _) = self.member();
        again.into_iter().chain(cluster.totals.woken.drain(..)).for_each(|id| cluster.due.push(id));
    }

    /// Logs and sends what has been proposed, and releases the output that is committed.
    pub(super) fn flush_groups(&mut self) {
        let (cluster, cx) = self.member();
        for id in mem::take(&mut cluster.unflushed) {
            let Some(group) = cluster.groups.get_mut(&id) else { continue };
            group.flush(&mut GroupContext {
                cx,
                peers: &mut cluster.peers,
                totals: &mut cluster.totals,
            });
            cluster.run_timers.set(id, group.ping_due());
            if group.needs_run() {
                cluster.due.push(id);
            }
        }
        self.flush_peers();
    }

    /// Tells the groups that a commit has ended. `undone` are the streams that its failure undoes.
    pub(in crate::jetstream) fn handle_cluster_commit(
        &mut self,
        commit: CommitId,
        undone: impl IntoIterator<Item = StreamId>,
    ) {
        if self.cluster.is_none() {
            return;
        }
        undone.into_iter().for_each(|stream| self.handle_undone(stream));
        let (cluster, cx) = self.member();
        cluster.commit_started = None;
        cluster.requests.handle_commit();
        while let Some((_, id)) = cluster.totals.awaiting_sync.pop_front_if(|it| it.0 <= commit) {
            if let Some(group) = cluster.groups.get_mut(&id) {
                let gx = &mut GroupContext {
                    cx,
                    peers: &mut cluster.peers,
                    totals: &mut cluster.totals,
                };
                group.handle_commit(commit, gx);
                cluster.unflushed.insert(id);
            }
        }
    }

    /// Sends what the outcome of a job has released.
    pub(in crate::jetstream) fn flush_cluster(&mut self) {
        let (cluster, cx) = self.member();
        cluster.hold_output(cx);
        self.flush_groups();
    }

    /// Acts on what a group has just done: stops its stream if that must not run, and applies the
    /// changes of the meta group.
    pub(super) fn settle_group(&mut self, id: GroupId) {
        let (cluster, cx) = self.member();
        let Some(group) = cluster.groups.get_mut(&id) else { return };
        if !group.take_changed() && id != GroupId::META {
            return;
        }
        let (stream, is_deposed) = (group.stream(), group.is_deposed());
        let must_revert = is_deposed && group.is_ahead() && cx.store.is_on_disk(stream);
        let (is_serving, is_handing_over) = (group.is_serving(), group.is_handing_over());
        let changes = group.take_meta_changes();
        if cluster.streams.get(&id) != Some(&stream) {
            cluster.link_stream(id, stream);
        }
        match id {
            GroupId::META => cluster.apply_meta(stream, changes, cx),
            _ => drop(cluster.unchecked.insert(id)),
        }
        if is_deposed {
            cluster.with_group(id, cx, |group, gx| group.drop_held_output(gx));
        }
        if !is_serving || is_deposed {
            let key = self.stop_serving(stream).filter(|_| is_handing_over);
            let handed_over = &mut self.member().0.handed_over;
            handed_over.extend(key);
            handed_over.drain(..handed_over.len().saturating_sub(MAX_HANDED_OVER));
        }
        if must_revert {
            self.close_group(id);
            self.cx.store.revert(stream);
        }
    }
}

impl Cluster {
    /// Notes that a job for a stream has ended. A copy or an erase may be waiting for it.
    pub(in crate::jetstream) fn handle_ready(&mut self, stream: StreamId) {
        if let Some(id) =
            self.group_id(stream).filter(|id| self.groups.get(id).is_some_and(|it| it.awaits_job()))
        {
            self.due.push(id);
        }
    }

    /// Gives the output of replicated streams to their groups.
    pub(super) fn hold_output(&mut self, cx: &mut Context) {
        cx.output.flush(&mut cx.store);
        while let Some((stream, part)) = cx.output.held.pop_replicated() {
            match self.group_id(stream).and_then(|id| Some((id, self.groups.get_mut(&id)?))) {
                Some((id, group)) => {
                    group.hold_output(part, cx);
                    self.unflushed.insert(id);
                }
                None => cx.output.held.push_changes(&part),
            }
        }
    }

    /// Builds the state of the meta group from its stream.
    pub(super) fn load_meta(&mut self, stream: StreamId, cx: &mut Context) {
        self.meta = Meta::default();
        self.unchecked.extend(self.streams.keys());
        let mut result = Ok(());
        for (number, record) in cx.store.records(stream) {
            cx.work += budget::json(record.len());
            result = result.and(self.apply_record(number, Some(record)));
        }
        self.end_meta_changes(result, cx);
    }

    fn apply_meta(&mut self, stream: StreamId, changes: Vec<MetaChange>, cx: &mut Context) {
        let mut result = Ok(());
        for change in changes {
            let MetaChange::Entry(data) = change else {
                self.load_meta(stream, cx);
                continue;
            };
            cx.spend(budget::json(data.len()));
            for (number, record) in Store::decode_records(&data) {
                result = result.and(self.apply_record(number, record));
            }
        }
        self.end_meta_changes(result, cx);
    }

    fn apply_record(&mut self, number: u64, record: Option<&[u8]>) -> serde_json::Result<()> {
        self.check_relatives(GroupId(number));
        let group = self.meta.apply(number, record)?;
        self.check_relatives(group);
        self.unchecked.extend((group != GroupId::META).then_some(group));
        Ok(())
    }

    fn end_meta_changes(&mut self, result: serde_json::Result<()>, cx: &mut Context) {
        let Some(group) = self.groups.get_mut(&GroupId::META) else { return };
        if let Err(error) = result {
            cx.output.log(Level::Error, format!("JetStream cannot read a cluster record: {error}"));
            group.halt(cx);
        }
        if group.is_halted() {
            return (self.is_meta_current, self.is_cut_off) = (false, false);
        }
        self.meta.index = group.node().applied();
        let members = Vec::from_iter(self.meta.members().map(|(id, _)| id));
        // A leader has applied all that is committed, so the meta group needs no version.
        if group.is_serving() && !members.is_empty() && group.set_target(&members, 0) {
            self.due.push(GroupId::META);
        }
        self.requests.handle_meta_change(self.meta.index, group.leader());
    }
}
