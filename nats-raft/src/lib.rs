//! One Raft node with no IO and no clock, on top of raft-rs. This crate is a part of natsd, and has
//! no stable API.
//!
//! A node is never ticked, so an idle one costs nothing. Its owner detects failures for all nodes
//! together, and calls [`Node::forget_leader`], [`Node::campaign`] and [`Node::ping`].

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

#[cfg(engine)]
mod engine;
mod log;
mod message;

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::fmt::Debug;

use bytes::Bytes;
pub use log::{Entry, Members, NodeId, Payload, Position, SavedLog, Vote};
pub use message::{Body, Message};

/// Whether this build can [`open`] a node.
pub const IS_AVAILABLE: bool = cfg!(engine);

/// Starts a node, as a follower with no leader. Returns `None` if the log is invalid, or unless
/// [`IS_AVAILABLE`].
pub fn open(saved: SavedLog) -> Option<Box<dyn Node>> {
    let saved = Some(saved).filter(SavedLog::is_valid);
    #[cfg(engine)]
    return Some(Box::new(engine::Engine::new(saved?)?));
    #[cfg(not(engine))]
    saved.and(None)
}

/// Why a message was not handled.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Refusal {
    /// No correct node sends such a message.
    Invalid,
    /// The leader knows that this node had entries which it now lacks. The node must not be used
    /// again under its id.
    LostEntries,
}

/// What must be synced before the node's messages are sent.
#[derive(Debug)]
pub struct Unsaved {
    /// The new term and vote, if either has changed.
    pub vote: Option<Vote>,
    /// The index of the first of `entries`. They replace all earlier entries from there on.
    pub first_index: u64,
    /// The new entries.
    pub entries: Vec<Entry>,
    /// The last entry of the log, for [`Node::handle_synced`].
    pub last: Position,
}

/// What a leader knows of another node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Progress {
    /// The node has synced the leader's log through this index.
    pub matched: u64,
    /// The node knows that the log is committed through this index.
    pub committed: u64,
    /// Whether the entries that the node needs next have been compacted.
    pub needs_snapshot: bool,
}

/// A member of a Raft group. After any input:
///
/// 1. Write [`take_unsaved`](Self::take_unsaved) to disk, and report each sync.
/// 2. Send [`take_messages`](Self::take_messages) once all that was written is synced. A leader
///    whose vote is synced need not wait.
/// 3. Apply the entries through [`applicable`](Self::applicable), and report them.
pub trait Node: Debug + Send {
    /// This node's id.
    fn id(&self) -> NodeId;

    /// The current term, and the vote in it.
    fn vote(&self) -> Vote;

    /// The leader, which may be this node.
    fn leader(&self) -> Option<NodeId>;

    /// The members as of the last applied entry.
    fn members(&self) -> &Members;

    /// The entry before the first that is in memory.
    fn base(&self) -> Position;

    /// The last entry of the log.
    fn last(&self) -> Position;

    /// The last index that is known to be committed.
    fn committed(&self) -> u64;

    /// Whether an entry of the current term is committed.
    fn has_committed_in_term(&self) -> bool;

    /// The last index that is both committed and synced here.
    fn applicable(&self) -> u64;

    /// The last index that was reported as applied.
    fn applied(&self) -> u64;

    /// The entry at `index`, if it is in memory and has been taken for saving.
    fn entry(&self, index: u64) -> Option<Entry>;

    /// The size of the entries in memory.
    fn size(&self) -> usize;

    /// What this leader knows of another node.
    fn progress(&self, node: NodeId) -> Option<Progress>;

    /// The number of the last read for which a majority has confirmed this leader.
    fn confirmed_read(&self) -> u64;

    /// Whether this leader may propose a change of members, because none is pending.
    fn may_change_members(&self) -> bool;

    /// Handles a message from another node.
    fn step(&mut self, message: Message) -> Result<(), Refusal>;

    /// Starts an election with a pre-vote, if this node is a voter.
    fn campaign(&mut self);

    /// Stops following the leader, or leading, and so lets another node be elected.
    fn forget_leader(&mut self);

    /// Sends this leader's heartbeats, which makes it resend what the others have missed.
    fn ping(&mut self);

    /// Has `to` start an election at once. Call this only if that node has the whole log.
    fn transfer_leadership(&mut self, to: NodeId);

    /// Appends an entry to this leader's log.
    fn propose(&mut self, data: Bytes);

    /// Proposes new members. They may differ in their learners, or else enter or leave a joint
    /// configuration.
    fn propose_members(&mut self, members: Members);

    /// Asks a majority to confirm this leader, which must have committed in its term. Returns the
    /// read's number. Numbers start at 1, and grow.
    fn start_read(&mut self) -> u64;

    /// Takes the changes since the last call, if there are any.
    fn take_unsaved(&mut self) -> Option<Unsaved>;

    /// Takes the messages to send.
    fn take_messages(&mut self) -> Vec<Message>;

    /// Reports that the log is synced through `last`.
    fn handle_synced(&mut self, last: Position);

    /// Reports that the entry after [`applied`](Self::applied) has been applied. Fails if that is
    /// a change of members which cannot follow the present ones.
    fn advance(&mut self) -> Result<(), Refusal>;

    /// Frees the applied entries through `index`, and then more applied ones until the entries take
    /// at most `max_size`.
    fn compact(&mut self, index: u64, max_size: usize);
}
