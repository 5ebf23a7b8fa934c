//! One replica's part in its Raft group: it saves, sends and applies what its node produces.
//!
//! A group has no ticks. It runs when it has input, when a member comes or goes, and on a timer
//! that is set only while something is outstanding.

mod catch_up;
mod election;
mod erase;
mod held;
mod leader;
mod membership;

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::format;
use alloc::vec::Vec;
use core::mem;

use bytes::Bytes;
use nats_raft::{Body, Entry, Message, Node, NodeId, Payload, Position, Refusal, SavedLog};

use self::catch_up::CatchUp;
use self::election::Election;
use self::leader::Leader;
use self::membership::Target;
use super::ids::{GroupId, MemberId};
use super::peers::Peers;
use super::wire::{GroupMessage, PeerMessage, ReplicaReport};
use crate::jetstream::budget;
use crate::jetstream::context::Context;
use crate::jetstream::run_queue::earliest;
use crate::store::{CommitId, Health, ReplicaOf, StreamId, has_appends};
use crate::types::{Level, Time};

/// The applied entries that a group keeps in memory for other replicas, while all groups together
/// keep less than `MAX_KEPT_IN_ALL`. Beyond that it keeps `MIN_KEPT`, and only for live replicas.
/// Unit tests keep little, so that they reach copies.
const MAX_KEPT: usize = if cfg!(test) { 4 << 10 } else { 32 << 20 };
const MAX_KEPT_IN_ALL: usize = 64 << 20;
const MIN_KEPT: usize = 4 << 20;

/// What all groups of a server share.
#[derive(Debug, Default)]
pub(in crate::jetstream) struct Totals {
    /// The size of the entries in memory, and of what waits for a majority.
    log_size: usize,
    held_size: usize,
    /// The number of copies under way, and the groups that wait to start one.
    copies: usize,
    awaiting_copy: VecDeque<GroupId>,
    /// The groups that wait for a commit, in the order of the commits.
    pub(in crate::jetstream) awaiting_sync: VecDeque<(CommitId, GroupId)>,
    /// The groups that another group has made due.
    pub(in crate::jetstream) woken: Vec<GroupId>,
}

#[derive(Debug)]
pub(in crate::jetstream) struct GroupContext<'a> {
    pub(in crate::jetstream) cx: &'a mut Context,
    pub(in crate::jetstream) peers: &'a mut Peers,
    pub(in crate::jetstream) totals: &'a mut Totals,
}

/// A change to the state of the meta group.
#[derive(Debug)]
pub(in crate::jetstream) enum MetaChange {
    /// The data of an entry.
    Entry(Bytes),
    /// A copy has replaced all records.
    Copy,
}

#[derive(Debug)]
enum Role {
    Leaderless(Election),
    /// `epoch` is that of the leader's member when it was last heard from.
    Follower {
        epoch: Option<u64>,
        leader_base: u64,
    },
    Leader(Box<Leader>),
}

/// What waits for a commit of the store.
#[derive(Debug)]
struct Unsynced {
    commit: CommitId,
    last: Position,
    has_vote: bool,
    messages: Vec<Message>,
}

#[derive(Debug)]
pub(in crate::jetstream) struct Group {
    id: GroupId,
    generation: u64,
    stream: StreamId,
    node: Box<dyn Node>,
    role: Role,
    /// The last entry that the stream in memory includes. A leader is ahead of what is committed.
    in_memory: u64,
    /// The term of that entry, while the stream is ahead.
    proposed_in: u64,
    unsynced: VecDeque<Unsynced>,
    target: Option<Target>,
    catch_up: Option<Box<CatchUp>>,
    /// The state of a leadership that has ended, until the stream has been stopped.
    deposed: Option<Box<Leader>>,
    meta_changes: Vec<MetaChange>,
    /// Whether the role, the members or the stream has changed since the owner last asked.
    has_changed: bool,
    /// Whether an entry could not be applied. The replica then does nothing until a restart.
    is_halted: bool,
    /// Whether this follower has applied an erase, and has yet to confirm that it is done.
    owes_erase: bool,
    /// This group's share of [`Totals::log_size`] and [`Totals::held_size`].
    counted: (usize, usize),
}

impl Group {
    /// Starts the node of the replica `stream`. `commit` is the one that syncs `log`, if it is new.
    pub(in crate::jetstream) fn open(
        stream: StreamId,
        log: SavedLog,
        commit: Option<CommitId>,
        gx: &mut GroupContext<'_>,
    ) -> Option<Box<Self>> {
        let (ReplicaOf { group, generation }, health) = gx.cx.store.replica(stream)?;
        // What damage has left of a log may be no valid log, and is not used.
        let log = if health == Health::Forgotten { SavedLog::empty(log.id) } else { log };
        let node = nats_raft::open(log)?;
        let mut group = Box::new(Self {
            id: GroupId(group),
            generation,
            stream,
            in_memory: node.applied(),
            proposed_in: 0,
            node,
            role: Role::Leaderless(Election::new(gx.cx.now)),
            unsynced: VecDeque::new(),
            target: None,
            catch_up: None,
            deposed: None,
            meta_changes: Vec::new(),
            has_changed: true,
            is_halted: false,
            owes_erase: false,
            counted: (0, 0),
        });
        group.await_sync(commit, true, gx);
        if health == Health::Forgotten {
            group.forget(gx);
        }
        Some(group)
    }

    /// Ends the node. The stream must not be running.
    pub(in crate::jetstream) fn close(mut self: Box<Self>, gx: &mut GroupContext<'_>) {
        self.resign(gx);
        self.drop_held_output(gx);
        self.end_catch_up(gx);
        gx.totals.log_size -= self.counted.0;
        gx.totals.held_size -= self.counted.1;
    }

    pub(in crate::jetstream) fn stream(&self) -> StreamId {
        self.stream
    }

    pub(in crate::jetstream) fn generation(&self) -> u64 {
        self.generation
    }

    pub(in crate::jetstream) fn node(&self) -> &dyn Node {
        &*self.node
    }

    /// The member that leads, which may be this one.
    pub(in crate::jetstream) fn leader(&self) -> Option<MemberId> {
        self.node.leader().map(MemberId::of)
    }

    /// Since when the replica has known no leader.
    pub(in crate::jetstream) fn leaderless_since(&self) -> Option<Time> {
        match &self.role {
            Role::Leaderless(election) => Some(election.since),
            Role::Follower { .. } | Role::Leader(_) => None,
        }
    }

    /// Whether the replica has no log, and so no vote, until it has been copied from a leader.
    pub(in crate::jetstream) fn is_joining(&self) -> bool {
        self.node.base().index == 0
    }

    pub(in crate::jetstream) fn is_halted(&self) -> bool {
        self.is_halted
    }

    /// Whether the stream in memory has changes that are not known to be committed.
    pub(in crate::jetstream) fn is_ahead(&self) -> bool {
        self.in_memory > self.node.committed()
    }

    pub(in crate::jetstream) fn take_changed(&mut self) -> bool {
        mem::take(&mut self.has_changed)
    }

    pub(in crate::jetstream) fn take_meta_changes(&mut self) -> Vec<MetaChange> {
        mem::take(&mut self.meta_changes)
    }

    pub(in crate::jetstream) fn report(&self, cx: &Context) -> ReplicaReport {
        ReplicaReport {
            node: self.node.id(),
            generation: self.generation,
            members: self.node.members().clone(),
            last: self.node.last(),
            last_seq: cx.store.index(self.stream).last_seq(),
            is_intact: self.is_intact(cx),
        }
    }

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

    pub(in crate::jetstream) fn handle_message(
        &mut self,
        from: MemberId,
        message: GroupMessage,
        gx: &mut GroupContext<'_>,
    ) {
        if self.is_halted {
            return;
        }
        self.check_leader(gx);
        let is_from_leader = self.leader() == Some(from);
        match message {
            GroupMessage::Raft { message, base } if MemberId::of(message.from) == from => {
                self.step(message, base, gx);
            }
            GroupMessage::Join(node) if MemberId::of(node) == from && !is_from_leader => {
                self.handle_join(node);
            }
            GroupMessage::Join(_) if is_from_leader => self.node.forget_leader(),
            GroupMessage::Resigned(term) if is_from_leader && term >= self.node.vote().term => {
                self.node.forget_leader();
            }
            GroupMessage::Damaged(node) if MemberId::of(node) == from => self.handle_damaged(node),
            GroupMessage::Erased(index) => self.handle_erased(from, index),
            GroupMessage::Behind if is_from_leader => self.start_catch_up(gx),
            GroupMessage::CopyRequest(number, request) => {
                self.handle_copy_request(from, number, request, gx.cx.now)
            }
            GroupMessage::Manifest(number, snapshot) => self.handle_manifest(number, *snapshot, gx),
            GroupMessage::Chunk(number, chunk) => self.handle_chunk(number, &chunk, gx),
            GroupMessage::Invite => self.send(from, GroupMessage::Join(self.node.id()), gx),
            GroupMessage::Raft { .. }
            | GroupMessage::Join(_)
            | GroupMessage::Resigned(_)
            | GroupMessage::Damaged(_)
            | GroupMessage::Behind => {}
        }
        self.update_role(gx);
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

    /// Does what inputs and time have made due. The stream must have no change that is not
    /// proposed. Returns when to run again.
    pub(in crate::jetstream) fn run(&mut self, gx: &mut GroupContext<'_>) -> Option<Time> {
        gx.cx.spend(budget::RUN);
        self.check_leader(gx);
        self.flush(gx);
        if self.is_halted || self.deposed.is_some() {
            return None;
        }
        self.apply(gx);
        let due =
            [self.run_election(gx), self.run_leader(gx), self.run_catch_up(gx), self.run_erase(gx)];
        self.flush(gx);
        earliest(due.into_iter().chain([self.has_unapplied().then_some(Time::UNIX_EPOCH)]))
    }

    /// Whether the group waits for a job of its stream.
    pub(in crate::jetstream) fn awaits_job(&self) -> bool {
        self.owes_erase
            || matches!(&self.role, Role::Leader(leader) if !leader.copy_requests.is_empty())
    }

    /// Whether a commit or a proposal has left work that [`flush`](Self::flush) cannot do.
    pub(in crate::jetstream) fn needs_run(&self) -> bool {
        match &self.role {
            Role::Leader(leader) => self.has_unapplied() || leader.needs_run(),
            Role::Follower { .. } => self.has_unapplied() || self.catch_up.is_some(),
            Role::Leaderless(_) => true,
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

    fn step(&mut self, message: Message, base: u64, gx: &mut GroupContext<'_>) {
        let (from, store) = (message.from, &gx.cx.store);
        if message.to != self.node.id() {
            return self.send(MemberId::of(from), GroupMessage::Join(self.node.id()), gx);
        }
        match &message.body {
            // The leader sends the entries again after its next heartbeat.
            Body::Append { entries, .. }
                if store.is_overloaded(self.stream)
                    || self.node.size() > 2 * MAX_KEPT && self.has_unapplied()
                    || store.fault().is_some()
                        && store.is_on_disk(self.stream)
                        && entries.iter().any(adds_messages) =>
            {
                return;
            }
            Body::TimeoutNow if !self.is_intact(gx.cx) => {
                return self.send(MemberId::of(from), GroupMessage::Damaged(self.node.id()), gx);
            }
            &Body::VoteRequest { last, .. } => self.handle_candidate(from, last, gx),
            _ => {}
        }
        let vote = self.node.vote();
        match self.node.step(message) {
            Ok(()) => {
                self.note_heard(from, base, gx);
                if self.node.vote() != vote && self.node.vote().node == Some(from) {
                    self.handle_own_vote(gx);
                }
            }
            Err(Refusal::Invalid) => self.log(Level::Debug, "ignores an invalid message", gx.cx),
            Err(Refusal::LostEntries) if matches!(self.role, Role::Leader(_)) => self.resign(gx),
            Err(Refusal::LostEntries) if self.deposed.is_some() => {}
            Err(Refusal::LostEntries) => {
                self.log(Level::Warn, "has lost entries, and joins its group again", gx.cx);
                self.forget(gx);
            }
        }
    }

    fn note_heard(&mut self, from: NodeId, base: u64, gx: &mut GroupContext<'_>) {
        self.update_role(gx);
        let epoch = gx.peers.epoch(MemberId::of(from));
        if let Role::Leader(leader) = &mut self.role {
            leader.note_answer(from, epoch);
        } else if self.node.leader() == Some(from) {
            self.role = Role::Follower { epoch, leader_base: base };
        }
    }

    /// Makes the role that of the node.
    fn update_role(&mut self, gx: &mut GroupContext<'_>) {
        let (leader, term) = (self.node.leader(), self.node.vote().term);
        let is_leader = leader == Some(self.node.id());
        let role = match (&self.role, leader) {
            (Role::Leaderless(_), None) => return,
            (Role::Follower { .. }, Some(_)) if !is_leader => return,
            (Role::Leader(leading), _) if is_leader && leading.term == term => return,
            (_, None) => Role::Leaderless(Election::new(gx.cx.now)),
            (_, Some(_)) if is_leader => Role::Leader(Leader::new(self.node.last(), gx)),
            (_, Some(node)) => {
                Role::Follower { epoch: gx.peers.epoch(MemberId::of(node)), leader_base: 0 }
            }
        };
        if let Role::Leader(leader) = mem::replace(&mut self.role, role) {
            self.deposed.get_or_insert(leader);
        }
        self.has_changed = true;
    }

    fn has_unapplied(&self) -> bool {
        self.node.applied() < self.node.applicable() && !self.is_halted
    }

    /// Applies committed entries, as far as the budget allows.
    fn apply(&mut self, gx: &mut GroupContext<'_>) {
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
    fn discard_changes(&mut self, cx: &mut Context) {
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
    fn await_sync(&mut self, commit: Option<CommitId>, has_vote: bool, gx: &mut GroupContext<'_>) {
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
    fn restart(&mut self, log: SavedLog, health: Health, gx: &mut GroupContext<'_>) {
        let commit = gx.cx.store.reset_replica(self.stream, (self.replica_of(), health), &log);
        self.node = nats_raft::open(log).expect("the log has been checked");
        (self.in_memory, self.has_changed) = (self.node.applied(), true);
        self.role = Role::Leaderless(Election::new(gx.cx.now));
        self.unsynced.clear();
        self.await_sync(commit, true, gx);
    }

    fn replica_of(&self) -> ReplicaOf {
        ReplicaOf { group: self.id.0, generation: self.generation }
    }

    fn is_intact(&self, cx: &Context) -> bool {
        cx.store.replica(self.stream).is_some_and(|(_, health)| health == Health::Intact)
    }

    fn envelope(&self, message: GroupMessage) -> PeerMessage {
        PeerMessage::Group { group: self.id, generation: self.generation, message }
    }

    fn send(&self, to: MemberId, message: GroupMessage, gx: &mut GroupContext<'_>) {
        if to != gx.peers.me {
            gx.peers.send(to, self.envelope(message));
        }
    }

    fn send_raft(&self, message: Message, gx: &mut GroupContext<'_>) {
        let (to, base) = (MemberId::of(message.to), self.node.base().index);
        self.send(to, GroupMessage::Raft { message, base }, gx);
    }

    fn log(&self, level: Level, text: &str, cx: &mut Context) {
        let line = format!("JetStream replica of {} {text}", cx.describe_stream(self.stream));
        cx.output.log(level, line);
    }
}

fn adds_messages(entry: &Entry) -> bool {
    matches!(&entry.payload, Payload::Data(data) if has_appends(data))
}
