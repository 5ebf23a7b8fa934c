//! What the meta group holds for one stream: its settings, and the members that have it.

use alloc::boxed::Box;
use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use super::ids::MemberId;
use super::wire::StreamName;
use crate::jetstream::api::{Placement, Reconfiguration, StreamConfig, Timestamp};
use crate::jetstream::go_store::SavedGoConsumer;

/// Stored as JSON.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(in crate::jetstream) struct Assignment {
    pub(in crate::jetstream) account: String,
    pub(in crate::jetstream) created: Timestamp,
    pub(in crate::jetstream) config: StreamConfig,
    /// Grows with each change of `config`, `members` or `generation`.
    pub(in crate::jetstream) version: u64,
    /// The members that are to have the stream.
    pub(in crate::jetstream) members: Vec<MemberId>,
    /// The value of `members` that the stream has last reached. If that is one member, its copy
    /// needs no group.
    pub(in crate::jetstream) settled: Vec<MemberId>,
    /// All that have been in `members` since then. Any other member deletes its replica.
    pub(in crate::jetstream) holders: Vec<MemberId>,
    /// The holders that an operator has given up.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(in crate::jetstream) abandoned: Vec<MemberId>,
    /// The version at which the stream was last founded. Replicas of earlier generations are void.
    pub(in crate::jetstream) generation: u64,
    /// The first voters of that generation, with their boot numbers. A founder that has restarted
    /// may have voted and forgotten, so it joins like any other member.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(in crate::jetstream) founders: Vec<(MemberId, u64)>,
    pub(in crate::jetstream) source: Source,
    /// Set during a move or a scale.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(in crate::jetstream) origin: Option<Origin>,
    /// Set until the one settled member has made the stream from nats-server's. Nobody serves it yet.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(in crate::jetstream) imported: Option<Box<Imported>>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(in crate::jetstream) struct Imported {
    /// Whether the member has the stream's messages. Otherwise the stream starts empty.
    pub(in crate::jetstream) has_copy: bool,
    pub(in crate::jetstream) consumers: Vec<SavedGoConsumer>,
}

/// Where a stream's first copy comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::jetstream) enum Source {
    /// The founders create it, or have done so.
    Founders,
    /// The one settled member had it before it joined the cluster.
    Adopted,
    /// The one settled member is receiving a backup. Clients do not see the stream yet.
    Restoring,
}

/// A stream before the move or scale that is under way.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(in crate::jetstream) struct Origin {
    pub(in crate::jetstream) is_move: bool,
    pub(in crate::jetstream) since: Timestamp,
    pub(in crate::jetstream) replicas: i64,
    pub(in crate::jetstream) placement: Placement,
}

impl Assignment {
    pub(in crate::jetstream) fn name(&self) -> StreamName {
        StreamName { account: self.account.clone(), name: self.config.name.clone() }
    }

    /// Whether no member is being added or removed.
    pub(in crate::jetstream) fn is_settled(&self) -> bool {
        self.holders.len() == self.members.len() && self.settled.len() == self.members.len()
    }

    pub(in crate::jetstream) fn under_way(&self) -> Option<Reconfiguration> {
        let kind =
            |it: &Origin| if it.is_move { Reconfiguration::Move } else { Reconfiguration::Scale };
        self.origin.as_ref().map(kind)
    }

    /// Starts a new version with these members.
    pub(in crate::jetstream) fn set_members(&mut self, members: Vec<MemberId>) {
        let added = members.iter().filter(|member| !self.holders.contains(member));
        self.holders.extend(added.collect::<Vec<_>>());
        self.abandoned.retain(|member| !members.contains(member));
        (self.members, self.version) = (members, self.version + 1);
        self.end_change_if_settled();
    }

    /// Notes that the stream's voters are its members.
    pub(in crate::jetstream) fn settle(&mut self) {
        (self.settled, self.holders) = (self.members.clone(), self.members.clone());
        (self.abandoned, self.founders, self.origin) = (Vec::new(), Vec::new(), None);
    }

    /// Starts a new generation from whatever `founder` has.
    pub(in crate::jetstream) fn found_again(&mut self, founder: (MemberId, u64)) {
        self.version += 1;
        (self.generation, self.source) = (self.version, Source::Founders);
        (self.founders, self.settled) = ([founder].into(), [founder.0].into());
        self.holders.retain(|&it| it == founder.0 || self.members.contains(&it));
        self.abandoned.clear();
        self.end_change_if_settled();
    }

    /// No leader reports a change that leaves nothing to do.
    fn end_change_if_settled(&mut self) {
        if self.is_settled() {
            self.origin = None;
        }
    }
}
