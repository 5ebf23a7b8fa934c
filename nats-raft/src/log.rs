//! What a node keeps on disk. The order of variants and fields is a stored format.

use alloc::vec::Vec;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// Terms and indexes stay below this, so that no sum overflows.
pub(crate) const MAX_NUMBER: u64 = 1 << 62;

/// The most nodes in each list of [`Members`].
const MAX_NODES: usize = 256;

/// Identifies a node in its group. Never zero. A node that has lost any state needs a new id.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct NodeId(pub u64);

/// The index and term of an entry.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    /// The entry's index, from 1. Zero stands for an empty log.
    pub index: u64,
    /// The term of the leader that made the entry.
    pub term: u64,
}

impl Position {
    pub(crate) fn is_valid(self) -> bool {
        self.index.max(self.term) < MAX_NUMBER && (self.index == 0) == (self.term == 0)
    }
}

/// A node's term, and its vote in that term.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vote {
    /// The highest term that the node has seen.
    pub term: u64,
    /// The candidate.
    pub node: Option<NodeId>,
}

/// The nodes of a group.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Members {
    /// A majority of these must agree.
    pub voters: Vec<NodeId>,
    /// While the voters change, a majority of these earlier voters must agree too.
    pub outgoing: Vec<NodeId>,
    /// The nodes that receive the log, and have no vote.
    pub learners: Vec<NodeId>,
    /// The owner's number for the decision that led to these members.
    pub version: u64,
}

impl Members {
    /// Every node, once.
    pub fn all(&self) -> impl Iterator<Item = NodeId> {
        let outgoing = self.outgoing.iter().filter(|node| !self.voters.contains(node));
        self.voters.iter().chain(outgoing).chain(&self.learners).copied()
    }

    /// Whether `node` has a vote.
    pub fn is_voter(&self, node: NodeId) -> bool {
        self.voters.contains(&node) || self.outgoing.contains(&node)
    }

    /// Whether the voters that satisfy `is_counted` can decide.
    pub fn has_quorum(&self, is_counted: impl Fn(NodeId) -> bool) -> bool {
        let has_majority =
            |nodes: &[NodeId]| 2 * nodes.iter().filter(|&&it| is_counted(it)).count() > nodes.len();
        has_majority(&self.voters) && (self.outgoing.is_empty() || has_majority(&self.outgoing))
    }

    /// Whether a group can have these members.
    pub fn is_valid(&self) -> bool {
        let is_set = |nodes: &Vec<NodeId>| {
            let is_new = |(at, node): (usize, &NodeId)| node.0 != 0 && !nodes[..at].contains(node);
            nodes.len() <= MAX_NODES && nodes.iter().enumerate().all(is_new)
        };
        [&self.voters, &self.outgoing, &self.learners].into_iter().all(is_set)
            && !self.voters.is_empty()
            && !self.learners.iter().any(|&node| self.is_voter(node))
    }
}

/// One entry of the log.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// The term of the leader that made the entry.
    pub term: u64,
    /// The change.
    pub payload: Payload,
}

/// The change that an entry makes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Payload {
    /// The owner's data. Empty in the first entry of a term.
    Data(Bytes),
    /// The group's members from this entry on.
    Members(Members),
}

/// A node's durable state.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SavedLog {
    /// The node's id.
    pub id: NodeId,
    /// The node's term and vote.
    pub vote: Vote,
    /// The last entry that has been applied.
    pub base: Position,
    /// The members as of `base`. Empty if the node has yet to receive its first snapshot.
    pub members: Members,
    /// The entries after `base`.
    pub entries: Vec<Entry>,
}

impl SavedLog {
    /// The log of a node that is to join a group.
    pub fn empty(id: NodeId) -> Self {
        let (vote, base, members) = Default::default();
        Self { id, vote, base, members, entries: Vec::new() }
    }

    /// The log of a founding member. It starts after index 1, so any later member needs a snapshot.
    pub fn founding(id: NodeId, members: Members) -> Self {
        let (vote, base) = (Vote { term: 1, node: None }, Position { index: 1, term: 1 });
        Self { id, vote, base, members, entries: Vec::new() }
    }

    /// Whether a node can have this state.
    pub fn is_valid(&self) -> bool {
        self.id.0 != 0
            && (self.members.is_valid() || self.members == Members::default())
            && can_follow(self.base, &self.entries, self.vote.term)
    }
}

/// Whether `entries` can follow the entry `previous` in the log of a node whose term is `term`.
pub(crate) fn can_follow(previous: Position, entries: &[Entry], term: u64) -> bool {
    let terms = entries.iter().map(|entry| entry.term);
    let is_valid = |entry: &Entry| match &entry.payload {
        Payload::Data(_) => entry.term > 0,
        Payload::Members(members) => entry.term > 0 && members.is_valid(),
    };
    previous.is_valid()
        && term < MAX_NUMBER
        && entries.iter().all(is_valid)
        && [previous.term].into_iter().chain(terms).chain([term]).is_sorted()
}
