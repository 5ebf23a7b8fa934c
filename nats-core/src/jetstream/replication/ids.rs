//! The numbers that identify members, groups and Raft nodes throughout a cluster.

use core::fmt;

use nats_raft::NodeId;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::types::ConnectionId;

/// No connection has this index.
const SESSION_INDEX: usize = u32::MAX as usize;

/// A hash of a server's name. Never zero. A server whose hash is another's cannot join.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(in crate::jetstream) struct MemberId(pub(super) u32);

impl MemberId {
    pub(in crate::jetstream) fn named(name: &str) -> Self {
        let hash = *Sha256::digest(name).first_chunk().expect("SHA-256 has 32 bytes");
        Self(u32::from_le_bytes(hash).max(1))
    }

    /// The member that runs `node`.
    pub(in crate::jetstream) fn of(node: NodeId) -> Self {
        Self((node.0 >> 32) as u32)
    }

    /// The id that stands for the session with this member wherever a route would have its own.
    pub(in crate::jetstream) fn session(self) -> ConnectionId {
        ConnectionId::new(self.0.into(), SESSION_INDEX)
    }

    /// The member of another cluster, if `link` is the id of the session with one.
    pub(in crate::jetstream) fn of_session(link: ConnectionId) -> Option<Self> {
        (link.index() == SESSION_INDEX).then(|| Self(link.cid() as u32))
    }

    /// The id of this member's node among the founders of a group.
    pub(in crate::jetstream) fn founding_node(self) -> NodeId {
        NodeId(u64::from(self.0) << 32)
    }

    /// An id for a node of this member that the group has never seen.
    pub(in crate::jetstream) fn new_node(self, rng: &mut fastrand::Rng) -> NodeId {
        NodeId(self.founding_node().0 | u64::from(rng.u32(1..)))
    }
}

impl fmt::Display for MemberId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:08x}", self.0)
    }
}

/// Identifies the meta group, or a stream from its creation to its deletion, also while it has a
/// single replica. The high half is the generation of the meta group that gave out the id, and the
/// low half counts from 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(in crate::jetstream) struct GroupId(pub(in crate::jetstream) u64);

impl GroupId {
    pub(in crate::jetstream) const META: Self = Self(0);

    pub(super) fn generation(self) -> u64 {
        self.0 >> 32
    }
}
