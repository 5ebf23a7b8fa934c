//! What the API shows of a cluster, and the requests that only a cluster takes.

use alloc::boxed::Box;
use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use super::{Nanos, Placement, Timestamp};
use crate::protocol::hash::short_hash;
use crate::protocol::json::is_default;

/// The id by which the API refers to the server `name`, beside that name.
pub(crate) fn peer_id(name: &str) -> String {
    short_hash(name)
}

/// The servers of a stream or consumer. A standalone server sets only `leader`, and a cluster only
/// `name` and `leader` for a single replica.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
pub(crate) struct ClusterInfo {
    /// The cluster's name.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) name: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) raft_group: String,
    /// Empty while there is no leader.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) leader: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) leader_since: Option<Timestamp>,
    /// Whether replication traffic is kept out of the stream's own account.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) system_account: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) traffic_account: String,
    /// All replicas but the leader, by name.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) replicas: Vec<PeerInfo>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) desired: Option<Box<DesiredCluster>>,
}

impl ClusterInfo {
    pub(crate) fn standalone(server_name: &str) -> Self {
        Self { leader: server_name.into(), ..Self::default() }
    }
}

/// One replica, as the reporting server sees it.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
pub(crate) struct PeerInfo {
    pub(crate) name: String,
    /// Whether it was heard from lately, and has all committed entries.
    pub(crate) current: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) offline: bool,
    /// The time since it was last heard from.
    pub(crate) active: Nanos,
    /// The number of committed entries that it lacks.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) lag: u64,
    pub(crate) peer: String,
    /// Whether it is assigned to the group, but does not vote yet.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) pending: bool,
}

impl PeerInfo {
    /// The server `name`, with its peer id and no state.
    pub(crate) fn named(name: &str) -> Self {
        Self { name: name.into(), peer: peer_id(name), ..Self::default() }
    }
}

/// The target of a move or scale that is under way.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
pub(crate) struct DesiredCluster {
    pub(crate) created: Timestamp,
    /// The cluster's name.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) name: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) replicas: Vec<PeerInfo>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) origin: Option<DesiredOrigin>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) status: Option<DesiredStatus>,
}

/// The stream's settings before the move or scale.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
pub(crate) struct DesiredOrigin {
    pub(crate) replicas: i64,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) placement: Placement,
}

#[derive(Debug, Clone, PartialEq, Serialize)]
pub(crate) struct DesiredStatus {
    pub(crate) description: String,
    #[serde(rename = "type")]
    pub(crate) waits_for: WaitsFor,
}

/// What a move or scale needs in order to go on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum WaitsFor {
    /// The commit of a change of the group's members.
    Membership,
    /// New replicas that have all messages.
    Catchup,
    /// More replicas that are online.
    Quorum,
}

/// A stream from which the messages of another can be read: that stream itself, or a mirror.
#[derive(Debug, PartialEq, Serialize)]
pub(crate) struct Alternate {
    pub(crate) name: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) domain: Option<String>,
    pub(crate) cluster: String,
}

/// The optional body of a step-down of a stream, a consumer or the meta group.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct StepDown {
    pub(crate) placement: Placement,
}

/// The body of `STREAM.PEER.REMOVE` and `STREAM.PEER.EVACUATE`.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct RemovePeer {
    /// A server's name or peer id.
    pub(crate) peer: String,
}

/// The body of `SERVER.REMOVE` and `SERVER.EVACUATE`.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct RemoveServer {
    /// A server's name. It is ignored if `peer_id` is set.
    pub(crate) peer: String,
    pub(crate) peer_id: String,
}

impl RemoveServer {
    pub(crate) fn matches(&self, server_name: &str) -> bool {
        match self.peer_id.is_empty() {
            true => self.peer == server_name,
            false => self.peer_id == peer_id(server_name),
        }
    }
}

/// The body of `ACCOUNT.STREAM.MOVE`.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct MoveStream {
    /// The server to move the stream off. If it is empty, that is the stream's first.
    pub(crate) server: String,
    /// That server's cluster and domain, if they are not empty.
    pub(crate) cluster: String,
    pub(crate) domain: String,
    /// Tags that the new server needs, in addition to those of the stream's placement.
    pub(crate) tags: Vec<String>,
}

/// The body of `META.RESCUE`.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct RescueMeta {
    pub(crate) quorum_needed: i64,
}

/// One server's response to `META.RESCUE`.
#[derive(Debug, Default, Serialize)]
pub(crate) struct MetaRescued {
    pub(crate) server: String,
    pub(crate) server_id: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) prev_quorum: usize,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) new_quorum: usize,
}

/// The body of an advisory that a stream or consumer has elected a leader, or lost its quorum.
#[derive(Debug, Serialize)]
pub(crate) struct GroupEvent<'a> {
    /// Set only in the copy for the system account.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) account: &'a str,
    /// Empty if the quorum is lost.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) leader: &'a str,
    /// All replicas, the leader among them.
    pub(crate) replicas: &'a [PeerInfo],
}

#[derive(Debug, Serialize)]
pub(crate) struct DomainLeaderEvent<'a> {
    /// The leader's peer id.
    pub(crate) leader: &'a str,
    pub(crate) replicas: &'a [PeerInfo],
    pub(crate) cluster: &'a str,
}

#[derive(Debug, Serialize)]
pub(crate) struct ServerRemovedEvent<'a> {
    pub(crate) server: &'a str,
    pub(crate) server_id: &'a str,
    pub(crate) cluster: &'a str,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_standalone_server_shows_only_the_leader() {
        let json = serde_json::to_string(&ClusterInfo::standalone("a")).unwrap();
        assert_eq!(json, r#"{"leader":"a"}"#);
    }

    #[test]
    fn a_server_is_found_by_its_name_or_by_the_peer_id_of_nats_server() {
        let request = RemoveServer { peer: "n1".into(), peer_id: String::new() };
        assert!(request.matches("n1") && !request.matches("n2"));
        let request = RemoveServer { peer: "n2".into(), peer_id: "fjFyEjc1".into() };
        assert!(request.matches("n1") && !request.matches("n2"));
    }
}
