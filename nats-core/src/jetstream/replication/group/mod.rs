//! One replica's part in its Raft group: its role, and the messages of its node.
//!
//! A group has no ticks. It runs when it has input, when a member comes or goes, and on a timer
//! that is set only while something is outstanding.

mod catch_up;
mod election;
mod erase;
mod held;
mod leader;
mod log;
mod membership;

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::format;
use alloc::vec::Vec;
use core::mem;

use bytes::Bytes;
use nats_raft::{Body, Entry, Message, Node, NodeId, Payload, Refusal, SavedLog};

use self::catch_up::CatchUp;
use self::election::Election;
use self::leader::Leader;
use self::log::{MAX_KEPT, Unsynced};
use self::membership::Target;
use super::ids::{GroupId, MemberId};
use super::peers::Peers;
use super::wire::{GroupMessage, PeerMessage, ReplicaReport};
use crate::jetstream::budget;
use crate::jetstream::context::Context;
use crate::jetstream::run_queue::earliest;
use crate::store::{CommitId, Health, ReplicaOf, StreamId, has_appends};
use crate::types::{Level, Time};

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
        // The node's successor would answer each message with a `Join`, which is answered with a ping.
        if matches!(&self.role, Role::Leader(leader) if leader.is_replaced(message.to)) {
            return;
        }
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
