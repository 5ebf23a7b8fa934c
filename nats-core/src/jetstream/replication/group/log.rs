//! Saves a node's log to the store, applies its committed entries, and frees the old ones.

use alloc::vec::Vec;
use core::mem;

use nats_raft::{Entry, Message, Payload, Position, SavedLog};

use super::election::Election;
use super::{Group, GroupContext, MetaChange, Role};
use crate::jetstream::budget;
use crate::jetstream::context::Context;
use crate::jetstream::replication::ids::{GroupId, MemberId};
use crate::store::{CommitId, Health};
use crate::types::Level;

/// The applied entries that a group keeps in memory for other replicas, while all groups together
/// keep less than `MAX_KEPT_IN_ALL`. Beyond that it keeps `MIN_KEPT`, and only for live replicas.
/// Unit tests keep little, so that they reach copies.
pub(super) const MAX_KEPT: usize = if cfg!(test) { 4 << 10 } else { 32 << 20 };
const MAX_KEPT_IN_ALL: usize = 64 << 20;
const MIN_KEPT: usize = 4 << 20;

/// What waits for a commit of the store.
#[derive(Debug)]
pub(super) struct Unsynced {
    commit: CommitId,
    last: Position,
    has_vote: bool,
    messages: Vec<Message>,
}

impl Group {
    /// The node's state as a log that starts after `base`. That has the later entries only if the
    /// node has the entry `base`.
    pub(in crate::jetstream) fn log_after(&self, base: Position) -> SavedLog {
        let has_base = base == self.node.base()
            || self.node.entry(base.index).is_some_and(|entry| entry.term == base.term);
        let entries = (base.index + 1..).map_while(|it| self.node.entry(it).filter(|_| has_base));
        SavedLog {
            id: self.node.id(),
            vote: self.node.vote(),
            base,
            members: self.node.members().clone(),
            entries: entries.collect(),
        }
    }

    /// The position of the last applied entry.
    pub(in crate::jetstream) fn applied(&self) -> Position {
        let index = self.node.applied();
        self.node.entry(index).map_or(self.node.base(), |it| Position { index, term: it.term })
    }

    /// Takes a new id and an empty log, because the old id may have promised more than the log
    /// holds. The messages are kept, so that little has to be copied.
    pub(in crate::jetstream) fn forget(&mut self, gx: &mut GroupContext<'_>) {
        self.end_catch_up(gx);
        let health = if self.is_intact(gx.cx) && !self.is_ahead() {
            Health::Intact
        } else {
            Health::Damaged
        };
        let log = SavedLog::empty(gx.peers.me.new_node(&mut gx.cx.rng));
        self.restart(log, health, gx);
    }

    /// Handles the end of a commit that has succeeded.
    pub(in crate::jetstream) fn handle_commit(
        &mut self,
        commit: CommitId,
        gx: &mut GroupContext<'_>,
    ) {
        while let Some(synced) = self.unsynced.pop_front_if(|first| first.commit <= commit) {
            self.node.handle_synced(synced.last);
            synced.messages.into_iter().for_each(|message| self.send_raft(message, gx));
        }
    }

    /// Logs the node's changes, sends its messages, and releases the output that is committed.
    pub(in crate::jetstream) fn flush(&mut self, gx: &mut GroupContext<'_>) {
        self.update_role(gx);
        if self.deposed.is_some() {
            return;
        }
        self.seal_held(gx.cx);
        if let Some(unsaved) = self.node.take_unsaved() {
            // Only a replica in memory gets here, since any other reverts when it stops leading.
            let is_kept = |entry: Entry| entry.term == self.proposed_in;
            if self.in_memory > self.node.applied()
                && !self.node.entry(self.in_memory).is_some_and(is_kept)
            {
                self.discard_changes(gx.cx);
            }
            let commit = gx.cx.store.save_log(self.stream, &unsaved);
            self.await_sync(commit, unsaved.vote.is_some(), gx);
        }
        while self.node.applied() < self.node.applicable().min(self.in_memory)
            && self.advance(gx.cx)
        {}
        self.compact(gx);
        let messages = self.node.take_messages();
        let is_leader = matches!(self.role, Role::Leader(_));
        let must_wait = !is_leader || self.unsynced.iter().any(|it| it.has_vote);
        match self.unsynced.back_mut().filter(|_| must_wait) {
            Some(last) => last.messages.extend(messages),
            None => messages.into_iter().for_each(|message| self.send_raft(message, gx)),
        }
        self.release_held(gx);
    }

    pub(super) fn has_unapplied(&self) -> bool {
        self.node.applied() < self.node.applicable() && !self.is_halted
    }

    /// Applies committed entries, as far as the budget allows.
    pub(super) fn apply(&mut self, gx: &mut GroupContext<'_>) {
        gx.cx.set_budget(budget::TURN);
        while self.has_unapplied() && gx.cx.has_budget() {
            let index = self.node.applied() + 1;
            if let Some(Entry { payload: Payload::Data(data), .. }) = self.node.entry(index)
                && index > self.in_memory
            {
                if !gx.cx.store.apply_entry(self.stream, &data) {
                    return self.halt(gx.cx);
                }
                self.cancel_copy_in_place(gx);
                self.owes_erase |= gx.cx.store.is_erasing(self.stream);
                self.meta_changes
                    .extend((self.id == GroupId::META).then_some(MetaChange::Entry(data)));
            }
            self.in_memory = self.in_memory.max(index);
            self.advance(gx.cx);
        }
    }

    /// Notes that the next entry is applied. Returns false if the replica has halted instead.
    fn advance(&mut self, cx: &mut Context) -> bool {
        let entry = self.node.entry(self.node.applied() + 1);
        if entry.is_some_and(|it| matches!(it.payload, Payload::Members(_))) {
            self.has_changed = true;
            // After a restart with the earlier members, an election could need one that is gone.
            cx.store.sync();
        }
        match self.is_halted || self.node.advance().is_err() {
            true => self.halt(cx),
            false => cx.store.set_applied(self.stream, self.node.applied()),
        }
        !self.is_halted
    }

    pub(in crate::jetstream) fn halt(&mut self, cx: &mut Context) {
        if !mem::replace(&mut self.is_halted, true) {
            self.log(Level::Error, "has stopped at an entry that this natsd cannot apply", cx);
            self.node.forget_leader();
        }
    }

    /// Gives up a stream whose changes as a leader were never committed. A copy replaces it.
    pub(super) fn discard_changes(&mut self, cx: &mut Context) {
        cx.store.set_health(self.stream, Health::Damaged);
        self.in_memory = self.node.applied();
    }

    /// Frees the entries that no other replica is likely to need.
    fn compact(&mut self, gx: &mut GroupContext<'_>) {
        let has_room = gx.totals.log_size < MAX_KEPT_IN_ALL;
        let needed = match &self.role {
            Role::Leader(_) => {
                let nodes = self.node.members().all().filter(|&node| node != self.node.id());
                let nodes = nodes.filter(|&node| has_room || gx.peers.is_live(MemberId::of(node)));
                nodes.filter_map(|node| Some(self.node.progress(node)?.matched)).min()
            }
            &Role::Follower { leader_base, .. } if self.catch_up.is_none() => Some(leader_base),
            Role::Follower { .. } | Role::Leaderless(_) => Some(0),
        };
        self.node.compact(needed.unwrap_or(u64::MAX), if has_room { MAX_KEPT } else { MIN_KEPT });
        gx.totals.log_size += self.node.size();
        gx.totals.log_size -= mem::replace(&mut self.counted.0, self.node.size());
    }

    /// Makes later messages wait for `commit`, which has the node's whole log. Without a commit,
    /// the log counts as synced.
    pub(super) fn await_sync(
        &mut self,
        commit: Option<CommitId>,
        has_vote: bool,
        gx: &mut GroupContext<'_>,
    ) {
        let last = self.node.last();
        match (commit, self.unsynced.back_mut()) {
            (None, _) => self.node.handle_synced(last),
            (Some(commit), Some(latest)) if latest.commit == commit => {
                (latest.last, latest.has_vote) = (last, latest.has_vote || has_vote);
            }
            (Some(commit), _) => {
                self.unsynced.push_back(Unsynced { commit, last, has_vote, messages: Vec::new() });
                gx.totals.awaiting_sync.push_back((commit, self.id));
            }
        }
    }

    /// Replaces the node with one that starts from `log`. The stream must be as of `log.base`.
    pub(super) fn restart(&mut self, log: SavedLog, health: Health, gx: &mut GroupContext<'_>) {
        let commit = gx.cx.store.reset_replica(self.stream, (self.replica_of(), health), &log);
        self.node = nats_raft::open(log).expect("the log has been checked");
        (self.in_memory, self.has_changed) = (self.node.applied(), true);
        self.role = Role::Leaderless(Election::new(gx.cx.now));
        self.unsynced.clear();
        self.await_sync(commit, true, gx);
    }
}
