//! Brings this member's copy of each stream in line with the stream's assignment.
//!
//! A check looks only at the present state, so it may be repeated, and one that a crash or a failed
//! commit has undone is simply made again.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::time::Duration;

use nats_raft::{Members, SavedLog};

use super::Cluster;
use super::account_waits::await_account;
use crate::jetstream::budget;
use crate::jetstream::context::Context;
use crate::jetstream::held_output::Scope;
use crate::jetstream::keys::TurnKey;
use crate::jetstream::machine::JetStream;
use crate::jetstream::replication::{Assignment, GroupId, MetaRequest, PeerMessage, Source};
use crate::store::{ReplicaOf, StreamId};
use crate::types::Time;

/// How long a stream that is busy, and a request to the meta leader, are given.
const BUSY_WAIT: Duration = Duration::from_millis(2);
const REQUEST_WAIT: Duration = Duration::from_secs(1);
/// The longest wait before a leader that cannot serve its stream tries another member again.
const MAX_PASS_ON_WAIT: Duration = Duration::from_secs(300);
/// A group that has had no leader for this long is reported to the meta leader.
const LEADERLESS_WAIT: Duration = Duration::from_secs(1);

impl Cluster {
    /// While this member's leaf connection for the group's account is down, looks for a leader
    /// whose connection is not. That is what `jetstream_cluster_migrate` asks for.
    fn migrate_leader(&mut self, id: GroupId, cx: &mut Context) {
        let Some(Assignment { account, members, .. }) = self.meta.get(id) else { return };
        if !cx.router.read(|router| router.migrating().contains(account)) {
            return;
        }
        let is_connected = |&member: &_| {
            self.peers.status(member).is_some_and(|status| !status.migrating.contains(account))
        };
        let fit: Vec<_> = members.iter().copied().filter(is_connected).collect();
        self.with_group(id, cx, |group, gx| group.hand_over(|it| fit.contains(&it), gx));
        self.check_timers.set(id, Some(cx.now + REQUEST_WAIT));
    }
}

impl JetStream {
    pub(super) fn reconcile_streams(&mut self) {
        let (cluster, cx) = self.member();
        while let Some(id) = cluster.check_timers.pop(cx.now) {
            cluster.unchecked.insert(id);
        }
        // A reload may bring back a stream that seems to be missing.
        if !cluster.may_serve() || cx.store.is_reloading() {
            return;
        }
        let end = cx.total_work() + budget::STEP;
        while self.cx.total_work() < end
            && !self.cx.store.is_reloading()
            && let Some(id) = self.member().0.unchecked.pop_first()
        {
            self.cx.spend(budget::RUN);
            self.cx.set_budget(budget::TURN);
            let again = if id == GroupId::META { None } else { self.reconcile(id) };
            self.count_replica(id);
            self.announce_stream(id);
            let (cluster, _) = self.member();
            cluster.check_timers.set(id, again);
            cluster.requests.wake_for(id);
        }
    }

    /// Checks the streams of an account that has gained or lost JetStream.
    pub(in crate::jetstream) fn reconcile_account(&mut self, name: &str) {
        if let Some(cluster) = &mut self.cluster {
            cluster.unchecked.extend(cluster.meta.streams_of(name));
        }
    }

    /// Returns when to check again.
    fn reconcile(&mut self, id: GroupId) -> Option<Time> {
        let (cluster, cx) = self.member();
        let (me, stream) = (cluster.peers.me, cluster.streams.get(&id).copied());
        let Some(assignment) = cluster.meta.get(id) else {
            if cluster.meta.is_deleted(id) {
                cluster.founded.remove(&id);
                self.delete_copy(id, true);
            }
            return None;
        };
        if let Some(deadline) = await_account(&assignment.account, cx) {
            return Some(deadline);
        }
        match stream {
            _ if !assignment.holders.contains(&me) => self.delete_copy(id, false),
            None => return self.create_copy(id),
            Some(stream) if cx.store.is_replicated(stream) => {
                return self.check_replica(id, stream);
            }
            Some(stream) if assignment.settled == [me] => return self.check_only_copy(id, stream),
            // An operator has given this copy up, and the stream has been founded again elsewhere.
            Some(_) => self.delete_copy(id, false),
        }
        None
    }

    /// Founds or joins a stream of which this member has nothing.
    fn create_copy(&mut self, id: GroupId) -> Option<Time> {
        if self.take_adopted(id) {
            return None;
        }
        let (cluster, cx) = self.member();
        let (me, assignment) = (cluster.peers.me, cluster.meta.get(id)?);
        let of = ReplicaOf { group: id.0, generation: assignment.generation };
        let first_seq = assignment.config.first_seq;
        if assignment.source == Source::Restoring {
            let is_here = assignment.settled == [me] && !cluster.restores.contains(&id);
            if is_here && !cluster.requests.has_restore_of(&assignment.name()) {
                cluster.ask_meta_leader(
                    0,
                    MetaRequest::EndRestore { group: id, has_succeeded: false },
                );
            }
            return is_here.then_some(cx.now + REQUEST_WAIT);
        }
        if assignment.imported.is_some() {
            if assignment.settled == [me] {
                cluster.take_imported(id, cx);
            }
            return None;
        }
        let is_founder = assignment.founders.contains(&(me, cluster.peers.boot));
        if is_founder && (assignment.founders.len() == 1 || cluster.founded.insert(id)) {
            let founders =
                if assignment.founders.len() > 1 { &assignment.settled[..] } else { &[] };
            let voters = founders.iter().map(|member| member.founding_node()).collect();
            let members = Members { voters, version: assignment.generation, ..Members::default() };
            let stream = cluster.create_stream(id, cx)?;
            if first_seq > 0 {
                cx.store.skip_to(stream, first_seq - 1, None);
            }
            cx.await_sync(stream);
            if members.is_valid() {
                cluster.start_group(
                    stream,
                    of,
                    SavedLog::founding(me.founding_node(), members),
                    cx,
                );
            }
        } else if assignment.members.contains(&me) && assignment.holders.len() > 1 {
            let stream = cluster.create_stream(id, cx)?;
            cluster.start_group(stream, of, SavedLog::empty(me.new_node(&mut cx.rng)), cx);
        } else {
            return self.report_stuck(id);
        }
        None
    }

    /// Checks a stream that has no group.
    fn check_only_copy(&mut self, id: GroupId, stream: StreamId) -> Option<Time> {
        let (cluster, cx) = self.member();
        if cluster.meta.get(id)?.imported.is_some() {
            // The assignment keeps the consumers until they are on this member's disk.
            if cx.store.has_uncommitted(stream) {
                return Some(cx.now + BUSY_WAIT);
            }
            cluster.ask_meta_leader(0, MetaRequest::EndImport(id));
            return Some(cx.now + REQUEST_WAIT);
        }
        if !self.serve(id, stream) {
            return Some(self.cx.now + BUSY_WAIT);
        }
        let is_free = self.is_stream_free(stream);
        let (cluster, cx) = self.member();
        let assignment = cluster.meta.get(id)?;
        let (version, is_alone) = (assignment.version, assignment.members == [cluster.peers.me]);
        let request = match assignment.source {
            Source::Restoring => MetaRequest::EndRestore { group: id, has_succeeded: true },
            _ if is_alone && assignment.is_settled() => return None,
            _ if is_alone => MetaRequest::Settled { group: id, version },
            _ if !is_free => return Some(cx.now + BUSY_WAIT),
            _ => {
                self.start_replicating(id, stream, version);
                return None;
            }
        };
        cluster.ask_meta_leader(0, request);
        Some(cx.now + REQUEST_WAIT)
    }

    fn check_replica(&mut self, id: GroupId, stream: StreamId) -> Option<Time> {
        let (cluster, cx) = self.member();
        let (me, now, assignment) = (cluster.peers.me, cx.now, cluster.meta.get(id)?);
        let group = cluster.groups.get_mut(&id)?;
        if group.generation() < assignment.generation {
            let versions = (assignment.generation, assignment.version);
            match assignment.founders[..] {
                [(founder, _)] if founder == me => self.found_again(id, versions),
                _ => self.join_generation(id, versions.0),
            }
            return None;
        }
        if group.set_target(&assignment.members, assignment.version) {
            cluster.due.push(id);
        }
        if group.is_ahead()
            && !cx.store.is_on_disk(stream)
            && group.needs_copy_to_commit(&cluster.peers)
        {
            let version = assignment.version;
            cluster.ask_meta_leader(0, MetaRequest::FoundAgain { group: id, version });
            return Some(now + REQUEST_WAIT);
        }
        match group.leaderless_since() {
            Some(since) if now < since + LEADERLESS_WAIT => return Some(since + LEADERLESS_WAIT),
            Some(_) => return self.report_stuck(id),
            None if !group.is_serving() => return None,
            None if !self.serve(id, stream) => return Some(now + BUSY_WAIT),
            None => {}
        }
        let is_running = self.keys.contains_key(&stream);
        let (cluster, cx) = self.member();
        if is_running {
            cluster.passed_on.remove(&id);
            cluster.migrate_leader(id, cx);
        } else {
            let (due, wait) = cluster.passed_on.get(&id).copied().unwrap_or((now, REQUEST_WAIT));
            let next = if now < due {
                (due, wait)
            } else {
                cluster.with_group(id, cx, |group, gx| group.hand_over(|_| true, gx));
                (now + wait * 2, MAX_PASS_ON_WAIT.min(wait * 2))
            };
            cluster.passed_on.insert(id, next);
            cluster.check_timers.set(id, Some(next.0));
        }
        let (assignment, leader) = (cluster.meta.get(id)?, cluster.meta_leader());
        if !cluster.groups.get(&id)?.has_reached_target() {
            None
        } else if !assignment.is_settled() {
            // The report is held, since a leader that has been deposed may know older voters.
            let request = MetaRequest::Settled { group: id, version: assignment.version };
            let request = PeerMessage::MetaRequest(0, Box::new(request));
            cluster.with_group(id, cx, |group, _| leader.map(|to| group.hold_message(to, request)));
            Some(now + REQUEST_WAIT)
        } else {
            let is_alone = assignment.members == [me];
            (is_alone && !self.stop_replicating(id, stream)).then_some(now + BUSY_WAIT)
        }
    }

    /// Starts a stream, and gives it the config of its assignment. Returns false if it is busy.
    fn serve(&mut self, id: GroupId, stream: StreamId) -> bool {
        let Some(key) = self.keys.get(&stream).copied().or_else(|| self.start_serving(stream))
        else {
            return true;
        };
        let is_free = self.is_free(TurnKey::Stream(key));
        let found =
            self.cluster.as_ref().and_then(|cluster| Some((cluster, cluster.meta.get(id)?)));
        let (Some((cluster, assignment)), Some(running)) = (found, self.streams.get_mut(&key))
        else {
            return true;
        };
        running.set_shared_gets(cluster.shared_gets(assignment), &mut self.cx);
        let is_outdated = running.is_older_than(assignment.version, &assignment.config);
        if is_outdated && is_free {
            self.cx.output.begin(Scope::Stream(stream));
            running.update_assigned(assignment.version, assignment.config.clone(), &mut self.cx);
            self.cx.await_sync(stream);
        }
        !is_outdated || is_free
    }

    fn is_stream_free(&mut self, stream: StreamId) -> bool {
        self.keys.get(&stream).copied().is_none_or(|key| self.is_free(TurnKey::Stream(key)))
    }

    /// Founds a group again from this replica, which must stop leading first.
    pub(super) fn found_again(&mut self, id: GroupId, versions: (u64, u64)) {
        self.propose_changes();
        let (cluster, cx) = self.member();
        cluster.with_group(id, cx, |group, gx| group.resign(gx));
        self.settle_group(id);
        let (cluster, cx) = self.member();
        cluster.found_alone(id, versions, cx);
    }

    /// Tells the meta leader what is left here of a stream that nobody serves.
    fn report_stuck(&mut self, id: GroupId) -> Option<Time> {
        let (cluster, cx) = self.member();
        let assignment = cluster.meta.get(id)?;
        let mut awaited = assignment.holders.iter().filter(|it| !assignment.abandoned.contains(it));
        if awaited.all(|&member| cluster.peers.is_live(member)) {
            let replica = cluster.groups.get(&id).map(|group| group.report(cx));
            let version = assignment.version;
            cluster.ask_meta_leader(0, MetaRequest::Stuck { group: id, version, replica });
        }
        Some(cx.now + REQUEST_WAIT)
    }
}
