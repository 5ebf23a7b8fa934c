//! [`Node`] on raft-rs, which panics on a broken invariant. So each input is checked first.

mod convert;
mod storage;
#[cfg(test)]
mod tests;

use alloc::vec;
use alloc::vec::Vec;
use core::{fmt, mem};

use bytes::Bytes;
use raft::prelude::{self as pb, ConfChangeTransition, ConfChangeType, MessageType, RaftState};
use raft::{Config, INVALID_ID, Raft, StateRole};

use self::storage::MemoryLog;
use crate::{
    Body, Entry, Members, Message, Node, NodeId, Payload, Position, Progress, Refusal, SavedLog,
    Unsaved, Vote,
};

/// An append has at most this many bytes of entries, or one entry.
const MAX_APPEND: u64 = 1 << 20;
/// The most appends that a follower may leave unanswered. Later entries are sent together.
const MAX_IN_FLIGHT: usize = 32;

pub(crate) struct Engine {
    raft: Raft<MemoryLog>,
    members: Members,
    saved_vote: Vote,
    last_read: u64,
    confirmed_read: u64,
}

impl fmt::Debug for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Engine").field("id", &self.id()).finish_non_exhaustive()
    }
}

impl Engine {
    pub(crate) fn new(SavedLog { id, vote, base, members, entries }: SavedLog) -> Option<Self> {
        // A leader changes members only once the last change is committed. A node that did not know
        // this could campaign among members that are two changes old.
        let changes = entries.iter().enumerate().rev();
        let mut changes = changes.filter(|(_, it)| matches!(it.payload, Payload::Members(_)));
        let hard_state = pb::HardState {
            term: vote.term,
            vote: vote.node.map_or(INVALID_ID, |node| node.0),
            commit: base.index + changes.nth(1).map_or(0, |(at, _)| at as u64 + 1),
            ..pb::HardState::default()
        };
        let initial = RaftState::new(hard_state, convert::to_conf_state(&members));
        let mut log = MemoryLog::new(initial, base);
        for (entry, index) in entries.into_iter().zip(base.index + 1..) {
            log.push(convert::to_entry(entry, index));
        }
        let config = Config {
            max_size_per_msg: MAX_APPEND,
            max_inflight_msgs: MAX_IN_FLIGHT,
            // With no ticks, this makes a node ignore candidates until it forgets its leader.
            check_quorum: true,
            pre_vote: true,
            skip_bcast_commit: true,
            ..Config::new(id.0)
        };
        let raft = Raft::new(&config, log, &slog::Logger::root(slog::Discard, slog::o!())).ok()?;
        Some(Self { raft, members, saved_vote: vote, last_read: 0, confirmed_read: 0 })
    }

    fn is_leader(&self) -> bool {
        self.raft.state == StateRole::Leader
    }

    /// Whether the whole log is synced, which a node needs in order to become leader.
    fn is_synced(&self) -> bool {
        self.raft.raft_log.persisted == self.raft.raft_log.last_index()
    }

    fn step_raft(&mut self, message: pb::Message) {
        // The only errors are for proposals to a node that does not lead.
        let _ = self.raft.step(message);
        self.collect_reads();
    }

    fn step_local(&mut self, msg_type: MessageType, entries: Vec<pb::Entry>) {
        self.step_raft(pb::Message { msg_type, entries: entries.into(), ..pb::Message::default() });
    }

    fn collect_reads(&mut self) {
        for read in self.raft.read_states.drain(..) {
            self.confirmed_read = convert::decode_read(&read.request_ctx);
        }
    }

    /// The changes that lead from the present members to `new`, if any do.
    fn changes_to(&self, new: &Members) -> Option<Vec<pb::ConfChangeV2>> {
        let old = &self.members;
        if !old.outgoing.is_empty() {
            let is_leaving = *new == Members { outgoing: Vec::new(), ..old.clone() };
            return is_leaving.then(|| vec![pb::ConfChangeV2::default()]);
        }
        let single = |change_type, node: NodeId| pb::ConfChangeSingle {
            change_type,
            node_id: node.0,
            ..pb::ConfChangeSingle::default()
        };
        let is_kept = |node: &NodeId| new.voters.contains(node) || new.learners.contains(node);
        let removed = old.all().filter(|node| !is_kept(node));
        let voters = new.voters.iter().filter(|node| !old.voters.contains(node));
        let learners = new.learners.iter().filter(|node| !old.learners.contains(node));
        let singles = (removed.map(|node| single(ConfChangeType::RemoveNode, node)))
            .chain(voters.map(|&node| single(ConfChangeType::AddNode, node)))
            .chain(learners.map(|&node| single(ConfChangeType::AddLearnerNode, node)));
        let change = |transition, changes: Vec<_>| pb::ConfChangeV2 {
            transition,
            changes: changes.into(),
            ..pb::ConfChangeV2::default()
        };
        if new.outgoing.is_empty() {
            let changes = singles.map(|it| change(ConfChangeTransition::Auto, vec![it]));
            (new.voters == old.voters).then(|| changes.collect())
        } else {
            let joint = change(ConfChangeTransition::Explicit, singles.collect());
            (new.outgoing == old.voters).then(|| vec![joint])
        }
    }
}

impl Node for Engine {
    fn id(&self) -> NodeId {
        NodeId(self.raft.id)
    }

    fn vote(&self) -> Vote {
        let node = (self.raft.vote != INVALID_ID).then_some(NodeId(self.raft.vote));
        Vote { term: self.raft.term, node }
    }

    fn leader(&self) -> Option<NodeId> {
        (self.raft.leader_id != INVALID_ID).then_some(NodeId(self.raft.leader_id))
    }

    fn members(&self) -> &Members {
        &self.members
    }

    fn base(&self) -> Position {
        self.raft.store().base
    }

    fn last(&self) -> Position {
        Position { index: self.raft.raft_log.last_index(), term: self.raft.raft_log.last_term() }
    }

    fn committed(&self) -> u64 {
        self.raft.raft_log.committed
    }

    fn has_committed_in_term(&self) -> bool {
        self.raft.commit_to_current_term()
    }

    fn applicable(&self) -> u64 {
        self.committed().min(self.raft.raft_log.persisted)
    }

    fn applied(&self) -> u64 {
        self.raft.raft_log.applied
    }

    fn entry(&self, index: u64) -> Option<Entry> {
        self.raft.store().get(index).map(convert::from_entry)
    }

    fn size(&self) -> usize {
        self.raft.store().size
    }

    fn progress(&self, node: NodeId) -> Option<Progress> {
        let progress = self.raft.prs().get(node.0).filter(|_| self.is_leader())?;
        Some(Progress {
            matched: progress.matched,
            committed: progress.committed_index,
            needs_snapshot: progress.next_idx <= self.base().index,
        })
    }

    fn confirmed_read(&self) -> u64 {
        self.confirmed_read
    }

    fn may_change_members(&self) -> bool {
        self.is_leader() && self.has_committed_in_term() && !self.raft.has_pending_conf()
    }

    fn step(&mut self, message: Message) -> Result<(), Refusal> {
        if !message.is_valid() || message.to != self.id() {
            return Err(Refusal::Invalid);
        }
        let (term, last) = (self.raft.term, self.raft.raft_log.last_index());
        let is_member = self.raft.prs().get(message.from.0).is_some();
        let is_ignored = match message.body {
            Body::Heartbeat { committed, .. } if message.term >= term && committed > last => {
                return Err(Refusal::LostEntries);
            }
            Body::Appended { index, .. } | Body::Rejected { index, .. }
                if message.term == term && self.is_leader() && index > last =>
            {
                return Err(Refusal::Invalid);
            }
            Body::Appended { .. } | Body::Rejected { .. } | Body::HeartbeatResponse { .. } => {
                !is_member
            }
            Body::VoteResponse { is_granted, .. } => !is_member || is_granted && !self.is_synced(),
            Body::TimeoutNow => !self.is_synced(),
            Body::Append { .. } | Body::Heartbeat { .. } | Body::VoteRequest { .. } => false,
        };
        if !is_ignored {
            self.step_raft(convert::to_message(message));
        }
        Ok(())
    }

    fn campaign(&mut self) {
        if self.raft.promotable() && self.is_synced() {
            self.step_local(MessageType::MsgHup, Vec::new());
        }
    }

    fn forget_leader(&mut self) {
        self.raft.become_follower(self.raft.term, INVALID_ID);
    }

    fn ping(&mut self) {
        self.raft.ping();
    }

    fn transfer_leadership(&mut self, to: NodeId) {
        if self.is_leader() {
            self.raft.send_timeout_now(to.0);
        }
    }

    fn propose(&mut self, data: Bytes) {
        if self.is_leader() {
            self.step_local(
                MessageType::MsgPropose,
                vec![pb::Entry { data, ..Default::default() }],
            );
        }
    }

    fn propose_members(&mut self, members: Members) {
        assert!(self.may_change_members(), "members change one at a time");
        assert!(members.is_valid() && self.changes_to(&members).is_some(), "the change is valid");
        let entry = convert::to_entry(Entry { term: 0, payload: Payload::Members(members) }, 0);
        if self.raft.append_entry(&mut [entry]) {
            self.raft.pending_conf_index = self.raft.raft_log.last_index();
            self.raft.bcast_append();
        }
    }

    fn start_read(&mut self) -> u64 {
        self.last_read += 1;
        if self.is_leader() {
            let data = convert::encode_read(self.last_read);
            self.step_local(
                MessageType::MsgReadIndex,
                vec![pb::Entry { data, ..Default::default() }],
            );
        }
        self.last_read
    }

    fn take_unsaved(&mut self) -> Option<Unsaved> {
        let vote = self.vote();
        let vote = (mem::replace(&mut self.saved_vote, vote) != vote).then_some(vote);
        let new = self.raft.raft_log.unstable_entries().to_vec();
        if vote.is_none() && new.is_empty() {
            return None;
        }
        let (last, entries) = (self.last(), new.iter().map(convert::from_entry).collect());
        let first_index = last.index + 1 - new.len() as u64;
        if !new.is_empty() {
            new.into_iter().for_each(|entry| self.raft.mut_store().push(entry));
            self.raft.raft_log.stable_entries(last.index, last.term);
        }
        Some(Unsaved { vote, first_index, entries, last })
    }

    fn take_messages(&mut self) -> Vec<Message> {
        mem::take(&mut self.raft.msgs).into_iter().filter_map(convert::from_message).collect()
    }

    fn handle_synced(&mut self, last: Position) {
        self.raft.on_persist_entries(last.index, last.term);
    }

    fn advance(&mut self) -> Result<(), Refusal> {
        let index = self.applied() + 1;
        if let Some(Entry { payload: Payload::Members(members), .. }) = self.entry(index) {
            for change in self.changes_to(&members).ok_or(Refusal::Invalid)? {
                self.raft.apply_conf_change(&change).map_err(|_| Refusal::Invalid)?;
            }
            self.members = members;
            self.collect_reads();
            if self.is_leader() && !self.raft.promotable() {
                self.forget_leader();
            }
        }
        self.raft.commit_apply(index);
        Ok(())
    }

    fn compact(&mut self, index: u64, max_size: usize) {
        let (applied, log) = (self.applied(), self.raft.mut_store());
        while log.base.index < applied && (log.base.index < index || log.size > max_size) {
            log.pop();
        }
    }
}
