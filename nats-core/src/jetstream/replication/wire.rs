//! The messages between members, encoded with postcard. The order of variants and fields is the
//! protocol: add variants at the end, with a new version in the route's INFO.

use alloc::boxed::Box;
use alloc::string::String;
use alloc::vec::Vec;

use bytes::Bytes;
use nats_raft::{Members, Message, NodeId, Position};
use serde::{Deserialize, Serialize};

use super::ids::{GroupId, MemberId};
use crate::jetstream::account::TierBytes;
use crate::jetstream::api::{ApiResult, Placement, StreamConfig, Timestamp};
use crate::jetstream::go_store::Inventory;
use crate::store::{Chunk, ChunkRequest, Manifest};

#[derive(Debug, Serialize, Deserialize)]
pub(in crate::jetstream) enum PeerMessage {
    /// The first message on a route.
    Hello(Hello),
    /// Follows `Hello`, and is sent again when it changes.
    Status(Status),
    Group {
        group: GroupId,
        generation: u64,
        message: GroupMessage,
    },
    /// A request to the meta leader. One with the number zero gets no response.
    MetaRequest(u64, #[serde(with = "as_json")] Box<MetaRequest>),
    /// The index of the meta group's log that includes the requested change.
    MetaResponse(u64, ApiResult<u64>),
    Forward(Box<Forwarded>),
    /// Is answered once the receiver has acted on the meta group's log through `after`.
    Query {
        number: u64,
        after: u64,
        query: Query,
    },
    /// The JSON that answers a query.
    Answer(u64, Bytes),
    Usage(UsageReport),
}

/// The bytes in the streams that the sender leads, by account.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::jetstream) struct UsageReport {
    /// Whether the sender leads no stream of any other account.
    pub(in crate::jetstream) is_complete: bool,
    pub(in crate::jetstream) accounts: Vec<(String, TierBytes)>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(in crate::jetstream) struct Hello {
    pub(super) store: u64,
    pub(super) boot: u64,
    /// What the sender remembers of the receiver.
    pub(super) witnessed: Option<Witnessed>,
}

/// The highest number of promises that a member has reported for a store.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::jetstream) struct Witnessed {
    pub(super) store: u64,
    pub(super) boot: u64,
    pub(super) promises: u64,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::jetstream) struct Status {
    /// The random id of the cluster that the member's store belongs to.
    pub(in crate::jetstream) cluster: Option<u64>,
    /// Whether that cluster has ever had a stream.
    pub(in crate::jetstream) has_streams: bool,
    /// Whether the member has no cluster, and all its routes have answered.
    pub(in crate::jetstream) may_found: bool,
    /// Whether the member is in lame duck mode, or its disk is failing or stuck.
    pub(in crate::jetstream) avoids_leading: bool,
    /// Whether the member has streams that the cluster has not adopted.
    pub(in crate::jetstream) is_adopting: bool,
    /// Whether the member has read streams of nats-server, and their import is not complete.
    pub(in crate::jetstream) is_importing: bool,
    /// The generation and the last entry of the member's replica of the meta group, while that
    /// has no leader.
    pub(in crate::jetstream) leaderless_meta: Option<(u64, Position)>,
    pub(in crate::jetstream) profile: Profile,
    /// The bytes in the member's memory streams and file streams.
    pub(in crate::jetstream) used: [u64; 2],
    /// The accounts whose streams the member should not lead, since its leaf connection is down.
    pub(in crate::jetstream) migrating: Vec<String>,
}

/// What placement needs to know of a member, also while that is offline.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::jetstream) struct Profile {
    /// The name of the member's cluster of routes.
    #[serde(default)]
    pub(in crate::jetstream) cluster: String,
    pub(in crate::jetstream) tags: Vec<String>,
    /// The limits on memory streams and on file streams.
    pub(in crate::jetstream) max_bytes: [u64; 2],
    pub(in crate::jetstream) max_groups: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(in crate::jetstream) enum GroupMessage {
    /// `base` is the index through which the sender has compacted its log.
    Raft {
        message: Message,
        base: u64,
    },
    /// This node of the sender knows no leader, and may not be a member.
    Join(NodeId),
    /// The sender no longer leads in this term.
    Resigned(u64),
    /// This node of the sender refuses to lead, because it has lost messages.
    Damaged(NodeId),
    /// The leader no longer has the entries that the receiver needs next.
    Behind,
    /// Asks for a manifest, or else for a chunk. The response has the same number.
    CopyRequest(u64, Option<ChunkRequest>),
    Manifest(u64, Box<Snapshot>),
    Chunk(u64, Chunk),
    /// Asks for a `Join`. A node that was removed, and never told, still follows its leader.
    Invite,
    /// No file of the sender has a message that the entries through this index have erased.
    Erased(u64),
}

/// A replica as of one entry, without its messages.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::jetstream) struct Snapshot {
    pub(super) position: Position,
    pub(super) members: Members,
    pub(super) manifest: Manifest,
}

/// A client's API request, on its way to the leader of its stream.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(in crate::jetstream) struct Forwarded {
    /// The member that took the request from its client.
    pub(in crate::jetstream) origin: MemberId,
    pub(in crate::jetstream) account: String,
    pub(in crate::jetstream) subject: String,
    pub(in crate::jetstream) reply: Option<Bytes>,
    pub(in crate::jetstream) headers: Bytes,
    pub(in crate::jetstream) payload: Bytes,
    pub(in crate::jetstream) permissions: Bytes,
    /// The index through which the meta group's log must be applied first.
    pub(in crate::jetstream) after: u64,
    /// Whether the meta leader has made the change, so that only the response is left.
    pub(in crate::jetstream) is_decided: bool,
    /// How often the request has been passed on.
    pub(in crate::jetstream) hops: u8,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(in crate::jetstream) enum Query {
    /// Asks for nothing but the wait.
    Applied,
    /// The info of those among these streams that the receiver leads.
    Streams(Vec<GroupId>),
    /// The receiver's share of this account's usage.
    Usage(String),
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(in crate::jetstream) struct StreamName {
    pub(in crate::jetstream) account: String,
    pub(in crate::jetstream) name: String,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(in crate::jetstream) enum MetaRequest {
    /// Changes nothing. The response shows every change that was made before the request.
    Read,
    Create {
        account: String,
        config: StreamConfig,
        /// The clusters to which the sender has a gateway, nearest first.
        nearest: Vec<String>,
    },
    /// Reserves the name and subjects of a stream that the sender is about to restore.
    Restore {
        account: String,
        config: StreamConfig,
    },
    EndRestore {
        group: GroupId,
        has_succeeded: bool,
    },
    Update {
        account: String,
        config: StreamConfig,
    },
    /// A request that is repeated names the stream's id, so that it cannot delete a later one.
    Delete(StreamName, Option<GroupId>),
    PurgeAccount(String),
    /// Adds the sender's own streams to the cluster, all or none.
    Adopt(Vec<AdoptedStream>),
    /// Takes a replica off a server, which is given by name or peer id. Unless `is_graceful`, what
    /// only that server has may be given up.
    MoveReplica {
        stream: StreamName,
        server: String,
        is_graceful: bool,
    },
    /// Moves a stream off `server`, or else off its first one, to servers with `tags`. If its cluster
    /// has too few of those, the whole stream moves to another.
    MoveStream {
        stream: StreamName,
        server: Option<String>,
        tags: Vec<String>,
    },
    CancelMove(StreamName),
    RemoveServer {
        server: MemberId,
        is_graceful: bool,
    },
    StepDown(Placement),
    /// The voters of a group are the members of this version of its assignment.
    Settled {
        group: GroupId,
        version: u64,
    },
    /// The sender leads a memory stream, and cannot commit before it has given a copy, nor the
    /// reverse.
    FoundAgain {
        group: GroupId,
        version: u64,
    },
    /// The sender has had no leader for a stream for some time.
    Stuck {
        group: GroupId,
        version: u64,
        replica: Option<ReplicaReport>,
    },
    /// What the sender has read from the files of nats-server.
    Import(Inventory),
    /// The one settled member of an imported stream has stored it.
    EndImport(GroupId),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(in crate::jetstream) struct AdoptedStream {
    pub(in crate::jetstream) account: String,
    pub(in crate::jetstream) created: Timestamp,
    pub(in crate::jetstream) config: StreamConfig,
}

/// What is left of a replica whose group has no leader.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(in crate::jetstream) struct ReplicaReport {
    pub(in crate::jetstream) node: NodeId,
    pub(in crate::jetstream) generation: u64,
    pub(in crate::jetstream) members: Members,
    pub(in crate::jetstream) last: Position,
    pub(in crate::jetstream) last_seq: u64,
    pub(in crate::jetstream) is_intact: bool,
}

/// Embeds a value as JSON, since the API's types leave out fields, which postcard cannot.
mod as_json {
    use serde::de::{DeserializeOwned, Error};
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub(super) fn serialize<S: Serializer>(
        value: &impl Serialize,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&crate::protocol::json::to_vec(value))
    }

    pub(super) fn deserialize<'de, T: DeserializeOwned, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<T, D::Error> {
        serde_json::from_slice(<&[u8]>::deserialize(deserializer)?).map_err(D::Error::custom)
    }
}
