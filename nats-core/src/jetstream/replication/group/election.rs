//! Decides when a replica gives up on its leader, and when it campaigns.

use alloc::vec::Vec;
use core::time::Duration;

use nats_raft::{NodeId, Position};

use super::{Group, GroupContext, Role};
use crate::jetstream::replication::ids::MemberId;
use crate::jetstream::replication::wire::GroupMessage;
use crate::types::Time;

/// The time between the first campaigns of a group's replicas.
const STAGGER: Duration = Duration::from_millis(50);
/// The extra wait of a replica that should lead only if no other can.
const RELUCTANCE: Duration = Duration::from_secs(1);
/// The wait before another campaign doubles this many times, from [`STAGGER`].
const MAX_DOUBLINGS: u32 = 5;

#[derive(Debug)]
pub(super) struct Election {
    pub(super) since: Time,
    /// The time of the next campaign, and the value of `Peers::changes` that it was chosen for.
    due: Option<(Time, u64)>,
    attempts: u32,
}

impl Election {
    pub(super) fn new(since: Time) -> Self {
        Self { since, due: None, attempts: 0 }
    }

    /// The time that a campaign is given.
    fn wait(&self) -> Duration {
        STAGGER * (2 << self.attempts.min(MAX_DOUBLINGS))
    }
}

impl Group {
    /// Forgets a leader whose member has been gone since it was last heard from.
    pub(super) fn check_leader(&mut self, gx: &mut GroupContext<'_>) {
        if let (&Role::Follower { epoch, .. }, Some(leader)) = (&self.role, self.leader())
            && (epoch.is_none() || gx.peers.epoch(leader) != epoch)
        {
            self.node.forget_leader();
            self.update_role(gx);
        }
    }

    /// Prepares for a vote request from `candidate`, whose log ends at `last`.
    pub(super) fn handle_candidate(
        &mut self,
        candidate: NodeId,
        last: Position,
        gx: &mut GroupContext<'_>,
    ) {
        if self.node.leader() == Some(candidate) {
            self.node.forget_leader();
            self.update_role(gx);
        }
        let own = self.node.last();
        match &mut self.role {
            Role::Leader(leader) => leader.must_ping = true,
            // A second candidate could split the vote.
            Role::Leaderless(election) if (last.term, last.index) >= (own.term, own.index) => {
                let due = gx.cx.now + election.wait();
                let is_soon = |&(planned, _): &(Time, u64)| planned < due;
                // A candidate that keeps failing must not hold this replica back for ever.
                if election.due.is_none_or(|it| is_soon(&it)) && gx.cx.rng.u8(..4) > 0 {
                    election.due = Some((due, gx.peers.changes));
                }
            }
            Role::Leaderless(_) | Role::Follower { .. } => {}
        }
    }

    /// Gives the candidate that this replica has just voted for the time to win.
    pub(super) fn handle_own_vote(&mut self, gx: &GroupContext<'_>) {
        if let Role::Leaderless(election) = &mut self.role {
            election.due = Some((gx.cx.now + election.wait() * 2, gx.peers.changes));
        }
    }

    /// Campaigns, and asks to join, if that is due. Returns when to do so next.
    pub(super) fn run_election(&mut self, gx: &mut GroupContext<'_>) -> Option<Time> {
        if !matches!(self.role, Role::Leaderless(_)) {
            return None;
        }
        let (now, changes, delay) = (gx.cx.now, gx.peers.changes, self.first_delay(gx));
        let Role::Leaderless(election) = &mut self.role else { return None };
        let due = match election.due {
            Some((due, seen)) if seen == changes => due,
            _ => {
                election.attempts = 0;
                election.due.insert((now + delay, changes)).0
            }
        };
        if due > now {
            return Some(due);
        }
        // The end of the commit runs the group again.
        if !self.unsynced.is_empty() {
            return None;
        }
        let wait = election.wait();
        let due = now + wait + wait * gx.cx.rng.u32(..64) / 64;
        (election.due, election.attempts) = (Some((due, changes)), election.attempts + 1);

        let has_quorum = self.node.members().has_quorum(|it| gx.peers.is_live(MemberId::of(it)));
        let is_voter = self.node.members().is_voter(self.node.id());
        let must_join = !is_voter || !has_quorum || election.attempts > 1;
        let others: Vec<_> = gx.peers.live().filter(|&it| it != gx.peers.me).collect();
        for &member in others.iter().filter(|_| must_join) {
            self.send(member, GroupMessage::Join(self.node.id()), gx);
        }
        if has_quorum {
            self.node.campaign();
        }
        // A change of the live members runs the group again.
        (has_quorum || !others.is_empty()).then_some(due)
    }

    /// The wait before the first campaign. The order of the replicas depends on the group, which
    /// spreads the leaders over the members.
    fn first_delay(&self, gx: &GroupContext<'_>) -> Duration {
        let (me, voters) = (gx.peers.me, &self.node.members().voters);
        let rank = |member: MemberId| {
            (member.founding_node().0 ^ self.id.0)
                .wrapping_mul(0x9e37_79b9_7f4a_7c15)
                .rotate_left(32)
                .wrapping_mul(0x9e37_79b9_7f4a_7c15)
        };
        let others = voters.iter().map(|&node| MemberId::of(node));
        let before = others.filter(|&it| gx.peers.may_lead(it) && rank(it) < rank(me)).count();
        match self.node.members().is_voter(self.node.id()) {
            true if voters.len() > 1 && !(gx.peers.may_lead(me) && self.is_intact(gx.cx)) => {
                RELUCTANCE
            }
            true => STAGGER * before as u32,
            false => Duration::ZERO,
        }
    }
}
