//! Brings a group's nodes in line with the members that the meta group has chosen for it.
//!
//! Every change takes the same steps. A new node joins as a learner, and catches up. A joint
//! configuration then makes it a voter, and removes the voters that it replaces.

use alloc::vec::Vec;

use nats_raft::{Members, NodeId};

use super::{Group, GroupContext, Role};
use crate::jetstream::replication::ids::MemberId;

/// A learner becomes a voter once it lacks at most this many committed entries.
const MAX_LAG: u64 = 64;

/// The members that a group is to have.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(in crate::jetstream) struct Target {
    pub(in crate::jetstream) members: Vec<MemberId>,
    /// A leader that has not seen the version which the present nodes come from changes nothing.
    pub(in crate::jetstream) version: u64,
}

impl Group {
    /// Returns whether the target is new.
    pub(in crate::jetstream) fn set_target(&mut self, members: &[MemberId], version: u64) -> bool {
        let is_new =
            self.target.as_ref().is_none_or(|it| it.version != version || it.members != members);
        if is_new {
            self.target = Some(Target { members: members.into(), version });
        }
        is_new
    }

    /// Whether this replica leads, and the group has a voter on each member of the target and no
    /// other node.
    pub(in crate::jetstream) fn has_reached_target(&self) -> bool {
        let Members { voters, outgoing, learners, .. } = self.node.members();
        let has_voter = |&member: &MemberId| self.node_of(member).is_some();
        self.is_serving()
            && self.node.may_change_members()
            && outgoing.is_empty()
            && learners.is_empty()
            && self.target.as_ref().is_some_and(|Target { members, .. }| {
                members.len() == voters.len() && members.iter().all(has_voter)
            })
    }

    pub(super) fn handle_join(&mut self, node: NodeId) {
        if let Role::Leader(leader) = &mut self.role {
            leader.joined.retain(|&other| MemberId::of(other) != MemberId::of(node));
            leader.joined.push(node);
            leader.must_ping |= self.node.progress(node).is_some();
        }
    }

    /// Proposes the next step towards the target. Returns true if another member must lead first.
    pub(super) fn change_members(&mut self, gx: &mut GroupContext<'_>) -> bool {
        let (Role::Leader(leader), old) = (&mut self.role, self.node.members()) else {
            return false;
        };
        leader.is_changing_members = !self.node.may_change_members();
        if leader.is_changing_members || leader.handover.is_some() {
            return false;
        }
        if !old.outgoing.is_empty() {
            self.propose_members(Members { outgoing: Vec::new(), ..old.clone() }, gx);
            return false;
        }
        let Some(target) = self.target.as_ref().filter(|target| target.version >= old.version)
        else {
            return false;
        };
        let is_wanted = |node: &NodeId| target.members.contains(&MemberId::of(*node));
        let is_new = |node: &&NodeId| self.node.progress(**node).is_none();
        if old.learners.is_empty()
            && old.voters.iter().all(is_wanted)
            && !leader.joined.iter().filter(is_new).any(is_wanted)
        {
            return false;
        }

        let mut new = Members { version: target.version, ..old.clone() };
        new.learners.retain(|node| is_wanted(node) && !leader.is_replaced(*node));
        new.learners.extend(leader.joined.iter().filter(is_new).filter(|node| is_wanted(node)));
        if new.learners != old.learners {
            self.propose_members(new, gx);
            return false;
        }

        let has_caught_up = |&mut node: &mut NodeId| {
            let matched = self.node.progress(node).map_or(0, |progress| progress.matched);
            matched > 0
                && matched + MAX_LAG >= self.node.committed()
                && leader.is_live(node, gx.peers)
        };
        for node in new.learners.extract_if(.., has_caught_up) {
            new.voters.retain(|&other| MemberId::of(other) != MemberId::of(node));
            new.voters.push(node);
        }
        // No copy is given up before every new one is made.
        let has_voter = |&member: &MemberId| {
            new.voters.iter().any(|&node| MemberId::of(node) == member && !leader.is_replaced(node))
        };
        let (is_complete, stays) =
            (target.members.iter().all(has_voter), is_wanted(&self.node.id()));
        if is_complete && stays && leader.is_current {
            new.voters.retain(is_wanted);
        }
        if new.voters != old.voters && new.has_quorum(|node| leader.is_live(node, gx.peers)) {
            self.propose_members(Members { outgoing: old.voters.clone(), ..new }, gx);
            return false;
        }
        is_complete && !stays
    }

    fn propose_members(&mut self, members: Members, gx: &GroupContext<'_>) {
        if let (Role::Leader(leader), true) = (&mut self.role, members.is_valid()) {
            leader.is_changing_members = true;
            leader.expect_progress(gx.cx.now);
            self.node.propose_members(members);
        }
    }
}
