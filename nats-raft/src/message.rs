//! The messages between nodes. The order of variants and fields is a wire format.

use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use crate::log::{Entry, MAX_NUMBER, NodeId, Position, can_follow};

/// A message from one node of a group to another.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Message {
    /// The sender.
    pub from: NodeId,
    /// The receiver.
    pub to: NodeId,
    /// The sender's term or, in a pre-vote, the term that it would have.
    pub term: u64,
    /// The request or response.
    pub body: Body,
}

/// The kinds of message. Proposals and snapshots have no message.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[expect(missing_docs, reason = "the fields have the names of the Raft paper")]
pub enum Body {
    Append {
        previous: Position,
        committed: u64,
        entries: Vec<Entry>,
    },
    Appended {
        index: u64,
        committed: u64,
    },
    /// The sender lacks the entry at `index`, and its log may match through `hint`.
    Rejected {
        index: u64,
        hint: Position,
        committed: u64,
    },
    /// `read` is the number of the read to confirm, or zero.
    Heartbeat {
        committed: u64,
        read: u64,
    },
    HeartbeatResponse {
        committed: u64,
        read: u64,
    },
    VoteRequest {
        is_pre_vote: bool,
        is_transfer: bool,
        last: Position,
        committed: Position,
    },
    VoteResponse {
        is_pre_vote: bool,
        is_granted: bool,
        committed: Position,
    },
    /// The leader asks the receiver to start an election.
    TimeoutNow,
}

impl Message {
    /// Whether a correct node could send this message, whatever the receiver's state.
    pub fn is_valid(&self) -> bool {
        let has_valid_body = match &self.body {
            Body::Append { previous, entries, .. } => can_follow(*previous, entries, self.term),
            Body::Rejected { index, hint, .. } => hint.index <= *index && *index < MAX_NUMBER,
            Body::VoteRequest { last, committed, .. } => last.is_valid() && committed.is_valid(),
            Body::VoteResponse { committed, .. } => committed.is_valid(),
            Body::Appended { .. }
            | Body::Heartbeat { .. }
            | Body::HeartbeatResponse { .. }
            | Body::TimeoutNow => true,
        };
        // A term of zero would make raft-rs take the message for a local one.
        has_valid_body
            && (1..MAX_NUMBER - 1).contains(&self.term)
            && self.from.0 != 0
            && self.from != self.to
    }
}
