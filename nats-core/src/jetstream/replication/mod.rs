//! The parts of a cluster that know no running stream: the other members, the messages between
//! members, the Raft groups, and what the meta group holds. `docs/replication.md` has the design.

mod assignment;
mod channel;
mod group;
mod ids;
mod meta;
mod peers;
mod session;
mod wire;

pub(super) use assignment::{Assignment, Imported, Origin, Source};
pub(super) use group::{Group, GroupContext, MetaChange, Totals};
pub(super) use ids::{GroupId, MemberId};
pub(super) use meta::{MemberRecord, Meta, Record};
pub(super) use peers::{Peer, PeerEvent, Peers};
pub(super) use session::MEMBER_PREFIX;
pub(super) use wire::{
    AdoptedStream, Forwarded, GroupMessage, MetaRequest, PeerMessage, Profile, Query,
    ReplicaReport, Status, StreamName, UsageReport,
};
