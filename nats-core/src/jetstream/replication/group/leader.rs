//! A leader's duties: to know that it has a majority, to keep followers informed, and to hand over.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::mem;
use core::time::Duration;

use nats_raft::{NodeId, Position};

use super::erase::AwaitedErase;
use super::held::Held;
use super::{Group, GroupContext, Role};
use crate::jetstream::replication::ids::{GroupId, MemberId};
use crate::jetstream::replication::peers::Peers;
use crate::jetstream::replication::wire::GroupMessage;
use crate::jetstream::run_queue::earliest;
use crate::store::{ChunkRequest, Health};
use crate::types::{Level, Time};

/// While a live follower is behind, it is pinged after this time, and then less and less often.
const PING_INTERVAL: Duration = Duration::from_millis(100);
const MAX_PING_INTERVAL: Duration = Duration::from_millis(1600);
/// How long a handover may pause the stream, and how long the leader then waits before another.
const HANDOVER_TIME: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Leader {
    pub(super) term: u64,
    since: Time,
    /// The index of the term's first entry, and whether the stream in memory has reached it.
    first_index: u64,
    pub(super) is_current: bool,
    pub(super) held: Held,
    pub(super) must_ping: bool,
    ping_due: Option<Time>,
    ping_interval: Duration,
    /// The value of `Peers::changes` at the last run.
    peer_changes: u64,
    /// The total of the commit indexes that heartbeats could carry, at the last run.
    announced: u64,
    /// The latest node of each member that has asked to join. Its other nodes are gone for good.
    pub(super) joined: Vec<NodeId>,
    damaged: Vec<NodeId>,
    /// The node of each member that has last answered, and the member's epoch then.
    answers: Vec<(NodeId, Option<u64>)>,
    pub(super) handover: Option<Handover>,
    /// The earliest time for a handover that nobody has asked for.
    next_handover: Time,
    pub(super) copy_requests: Vec<(MemberId, u64, Option<ChunkRequest>)>,
    pub(super) is_changing_members: bool,
    pub(super) erase: Option<AwaitedErase>,
    /// When each member last asked for a part of a copy.
    pub(super) copying: Vec<(MemberId, Time)>,
    /// Until when the stream is paused, so that the group can end.
    pub(super) draining_until: Time,
}

#[derive(Debug)]
pub(super) struct Handover {
    to: NodeId,
    deadline: Time,
    /// When the new leader was last told to campaign. The stream is stopped from the first time on.
    last_sent: Option<Time>,
}

impl Leader {
    pub(super) fn new(first: Position, gx: &GroupContext<'_>) -> Box<Self> {
        Box::new(Self {
            term: first.term,
            since: gx.cx.now,
            first_index: first.index,
            is_current: false,
            held: Held::default(),
            must_ping: false,
            ping_due: None,
            ping_interval: PING_INTERVAL,
            peer_changes: gx.peers.changes,
            announced: 0,
            joined: Vec::new(),
            damaged: Vec::new(),
            answers: Vec::new(),
            handover: None,
            next_handover: gx.cx.now,
            copy_requests: Vec::new(),
            is_changing_members: false,
            erase: None,
            copying: Vec::new(),
            draining_until: Time::UNIX_EPOCH,
        })
    }

    pub(super) fn needs_run(&self) -> bool {
        !self.is_current
            || self.handover.is_some()
            || self.is_changing_members
            || self.erase.is_some()
            || !self.copy_requests.is_empty()
    }

    /// Notes that followers have something to answer, and must be pinged if they do not.
    pub(super) fn expect_progress(&mut self, now: Time) {
        self.ping_interval = PING_INTERVAL;
        self.ping_due = earliest([self.ping_due, Some(now + PING_INTERVAL)]);
    }

    pub(super) fn note_answer(&mut self, node: NodeId, epoch: Option<u64>) {
        if !self.answers.contains(&(node, epoch)) {
            self.answers.retain(|&(other, _)| MemberId::of(other) != MemberId::of(node));
            self.answers.push((node, epoch));
        }
    }

    /// Whether `node` has been replaced by another node of its member.
    pub(super) fn is_replaced(&self, node: NodeId) -> bool {
        self.joined.iter().any(|&new| new != node && MemberId::of(new) == MemberId::of(node))
    }

    /// Whether `node` can be expected to answer.
    pub(super) fn is_live(&self, node: NodeId, peers: &Peers) -> bool {
        peers.is_live(MemberId::of(node)) && !self.is_replaced(node)
    }
}

impl Group {
    /// Whether this replica leads, and its stream is to run.
    pub(in crate::jetstream) fn is_serving(&self) -> bool {
        let has_left = |it: &Leader| it.handover.as_ref().is_some_and(|it| it.last_sent.is_some());
        matches!(&self.role, Role::Leader(leader) if leader.is_current && !has_left(leader))
    }

    /// Whether this replica serves, is not about to stop, and has applied all its entries.
    pub(in crate::jetstream) fn is_idle_leader(&self) -> bool {
        self.is_serving()
            && !self.is_handing_over()
            && self.node.applied() == self.node.last().index
    }

    pub(in crate::jetstream) fn is_handing_over(&self) -> bool {
        matches!(&self.role, Role::Leader(leader) if leader.handover.is_some())
    }

    /// Whether this leader has output that waits for a majority.
    pub(in crate::jetstream) fn has_held_output(&self) -> bool {
        matches!(&self.role, Role::Leader(leader) if !leader.held.is_empty())
    }

    pub(in crate::jetstream) fn leader_since(&self) -> Option<Time> {
        if let Role::Leader(leader) = &self.role { Some(leader.since) } else { None }
    }

    /// The node that a member has now, as far as this replica knows.
    pub(in crate::jetstream) fn node_of(&self, member: MemberId) -> Option<NodeId> {
        let is_replaced = |it| matches!(&self.role, Role::Leader(leader) if leader.is_replaced(it));
        let nodes = self.node.members().all();
        nodes.filter(|&node| MemberId::of(node) == member && !is_replaced(node)).last()
    }

    /// Whether `node` has answered this leader since its member was last away. If not, it may have
    /// lost its log.
    pub(in crate::jetstream) fn has_answered(&self, node: NodeId, peers: &Peers) -> bool {
        let answer = (node, peers.epoch(MemberId::of(node)));
        matches!(&self.role, Role::Leader(leader) if leader.answers.contains(&answer))
    }

    /// When a leader that has only been flushed must run next.
    pub(in crate::jetstream) fn ping_due(&self) -> Option<Time> {
        if let Role::Leader(leader) = &self.role { leader.ping_due } else { None }
    }

    /// Makes the only voter of a new group its leader, with no pause in which its stream must stop.
    pub(in crate::jetstream) fn lead_at_once(&mut self, gx: &mut GroupContext<'_>) {
        self.node.campaign();
        self.update_role(gx);
        if let Role::Leader(leader) = &mut self.role {
            leader.is_current = true;
            gx.cx.store.start_leading(self.stream, leader.term);
        }
        self.flush(gx);
    }

    /// Pauses the stream for a while, and returns whether the group has nothing under way.
    pub(in crate::jetstream) fn drain(&mut self, gx: &mut GroupContext<'_>) -> bool {
        if let Role::Leader(leader) = &mut self.role {
            leader.draining_until = gx.cx.now + PING_INTERVAL;
        }
        self.flush(gx);
        self.is_idle_leader() && !self.has_held_output()
    }

    /// Whether this leader has lately been asked by `member` for a part of a copy, or told that
    /// its replica is damaged.
    pub(in crate::jetstream) fn is_copying(&self, member: MemberId, now: Time) -> bool {
        let Role::Leader(leader) = &self.role else { return false };
        leader.damaged.iter().any(|&node| MemberId::of(node) == member)
            || leader
                .copying
                .iter()
                .any(|&(other, time)| other == member && now - time < PING_INTERVAL)
    }

    /// Stops leading, if this replica does.
    pub(in crate::jetstream) fn resign(&mut self, gx: &mut GroupContext<'_>) {
        if let Role::Leader(leader) = &self.role {
            for node in self.node.members().all() {
                self.send(MemberId::of(node), GroupMessage::Resigned(leader.term), gx);
            }
            self.node.forget_leader();
            self.update_role(gx);
        }
    }

    /// Starts to hand the leadership to a member that `is_fit`. Returns false if there is none.
    pub(in crate::jetstream) fn hand_over(
        &mut self,
        is_fit: impl Fn(MemberId) -> bool,
        gx: &mut GroupContext<'_>,
    ) -> bool {
        let Role::Leader(leader) = &mut self.role else { return false };
        let (node, seed) = (&self.node, gx.cx.rng.u64(..) | 1);
        let is_wanted = |it| self.target.as_ref().is_none_or(|target| target.members.contains(&it));
        let candidates = node.members().voters.iter().copied().filter(|&it| {
            it != node.id()
                && leader.is_live(it, gx.peers)
                && !leader.damaged.contains(&it)
                && is_fit(MemberId::of(it))
        });
        let best = candidates.max_by_key(|&it| {
            let is_near = node.progress(it).is_some_and(|it| it.matched > 0 && !it.needs_snapshot);
            let member = MemberId::of(it);
            (is_near, gx.peers.may_lead(member), is_wanted(member), it.0.wrapping_mul(seed) >> 32)
        });
        if let (Some(to), None) = (best, &leader.handover) {
            let deadline = gx.cx.now + HANDOVER_TIME;
            leader.handover = Some(Handover { to, deadline, last_sent: None });
            (leader.next_handover, leader.must_ping) = (deadline + HANDOVER_TIME, true);
            gx.cx.store.set_blocked(self.stream, true);
        }
        best.is_some()
    }

    pub(super) fn handle_damaged(&mut self, node: NodeId) {
        if let Role::Leader(leader) = &mut self.role
            && self.node.members().is_voter(node)
            && !leader.damaged.contains(&node)
        {
            leader.damaged.push(node);
            leader.handover.take_if(|handover| handover.to == node);
            (leader.next_handover, self.has_changed) = (Time::UNIX_EPOCH, true);
        }
    }

    /// Notes that a member's replica is being repaired, so that it may be asked to lead again.
    pub(super) fn forget_damage(&mut self, member: MemberId) {
        if let Role::Leader(leader) = &mut self.role {
            leader.damaged.retain(|&node| MemberId::of(node) != member);
        }
    }

    /// Returns when to run again.
    pub(super) fn run_leader(&mut self, gx: &mut GroupContext<'_>) -> Option<Time> {
        self.update_role(gx);
        let is_intact = self.is_intact(gx.cx) || self.accepts_damage(gx);
        // Only a leader whose stream has no uncommitted change can give a copy without a commit. A
        // file stream gets there by resigning, and a memory stream by being founded again.
        let needs_copy = self.needs_copy_to_commit(gx.peers);
        let can_revert = gx.cx.store.is_on_disk(self.stream) || !self.is_ahead();
        self.has_changed |= needs_copy && !can_revert;
        let Role::Leader(leader) = &mut self.role else { return None };
        let has_quorum = self.node.members().has_quorum(|node| leader.is_live(node, gx.peers));
        if !has_quorum || leader.is_current && (!is_intact || needs_copy && can_revert) {
            self.resign(gx);
            return None;
        }
        if !leader.is_current && is_intact && self.node.applied() >= leader.first_index {
            (leader.is_current, self.has_changed) = (true, true);
            gx.cx.store.start_leading(self.stream, leader.term);
        }
        self.answer_copy_requests(gx);
        let must_leave = self.change_members(gx);
        let handover_due = self.run_handover(!is_intact, must_leave, gx);
        let Role::Leader(leader) = &self.role else { return None };
        let drain_due = Some(leader.draining_until).filter(|&end| end > gx.cx.now);
        earliest([handover_due, drain_due, self.run_pings(gx)])
    }

    /// Whether this leader has entries that cannot commit until a follower has been given a copy.
    pub(in crate::jetstream) fn needs_copy_to_commit(&self, peers: &Peers) -> bool {
        let Role::Leader(leader) = &self.role else { return false };
        let can_append = |node| {
            node == self.node.id() || leader.is_live(node, peers) && !self.needs_snapshot(node)
        };
        self.node.committed() < self.node.last().index
            && !self.node.members().has_quorum(can_append)
    }

    fn needs_snapshot(&self, node: NodeId) -> bool {
        self.node.progress(node).is_some_and(|progress| progress.needs_snapshot)
    }

    /// Makes a damaged leader's stream the truth, if no replica with more can be expected.
    fn accepts_damage(&mut self, gx: &mut GroupContext<'_>) -> bool {
        let Role::Leader(leader) = &self.role else { return false };
        let is_given_up = |node| {
            let is_wanted = |it: &super::Target| it.members.contains(&MemberId::of(node));
            !leader.is_live(node, gx.peers) && self.target.as_ref().is_some_and(|it| !is_wanted(it))
        };
        let is_useless = |&node: &NodeId| {
            node == self.node.id()
                || leader.damaged.contains(&node)
                || leader.is_replaced(node)
                || is_given_up(node)
                || self.needs_snapshot(node) && leader.is_live(node, gx.peers)
        };
        let accepts = !leader.is_current && self.node.members().voters.iter().all(is_useless);
        if accepts {
            self.log(Level::Error, "is damaged, and leads because no other is whole", gx.cx);
            self.end_catch_up(gx);
            gx.cx.store.set_health(self.stream, Health::Intact);
        }
        accepts
    }

    /// Starts a handover if another member should lead, and goes on with the one under way. The
    /// stream is paused until all its output is released, so that no client is left in doubt.
    fn run_handover(
        &mut self,
        is_damaged: bool,
        must_leave: bool,
        gx: &mut GroupContext<'_>,
    ) -> Option<Time> {
        let Role::Leader(leader) = &mut self.role else { return None };
        let now = gx.cx.now;
        if let Some(to) = leader.handover.as_ref().map(|handover| handover.to) {
            let is_live = leader.is_live(to, gx.peers);
            self.has_changed |=
                leader.handover.take_if(|it| it.deadline <= now || !is_live).is_some();
        }
        if leader.handover.is_none() {
            if !is_damaged && !must_leave && gx.peers.may_lead(gx.peers.me) {
                return None;
            }
            if now < leader.next_handover {
                return Some(leader.next_handover);
            }
            let wanted = self.target.iter().flat_map(|target| target.members.iter().copied());
            let fit: Vec<_> = match must_leave {
                _ if is_damaged => gx.peers.live().collect(),
                true => wanted.collect(),
                false => gx.peers.live().filter(|&it| gx.peers.may_lead(it)).collect(),
            };
            self.hand_over(|member| fit.contains(&member), gx);
        }
        let Role::Leader(leader) = &mut self.role else { return None };
        let (handover, last) = (leader.handover.as_mut()?, self.node.last().index);
        let is_drained = leader.held.is_empty() && self.node.applied() == last;
        let has_log = self.node.progress(handover.to).is_some_and(|it| it.matched == last);
        if is_drained && has_log && handover.last_sent.is_none_or(|it| it + PING_INTERVAL <= now) {
            self.has_changed |= handover.last_sent.replace(now).is_none();
            self.node.ping();
            self.node.transfer_leadership(handover.to);
        }
        Some(handover.deadline.min(now + PING_INTERVAL))
    }

    /// Pings the followers if one may have missed something. Returns when to look again.
    fn run_pings(&mut self, gx: &mut GroupContext<'_>) -> Option<Time> {
        let Role::Leader(leader) = &mut self.role else { return None };
        let (now, node) = (gx.cx.now, &self.node);
        // A response waits for followers to apply a change of the meta group, or an erase. So those
        // commits are announced at once.
        let others = node.members().all().filter(|&it| it != node.id());
        let matched =
            others.filter_map(|it| Some(node.progress(it)?.matched.min(node.committed())));
        let total = matched.fold(0, u64::wrapping_add);
        let has_news = mem::replace(&mut leader.announced, total) != total;
        let must_ping = mem::take(&mut leader.must_ping)
            | (mem::replace(&mut leader.peer_changes, gx.peers.changes) != gx.peers.changes)
            | (has_news && (self.id == GroupId::META || leader.erase.is_some()));
        let is_due = leader.ping_due.take_if(|due| *due <= now).is_some();
        let followers = node.members().all().filter(|&it| it != node.id());
        let followers = followers.filter(|&it| leader.is_live(it, gx.peers));
        let (mut is_any_behind, mut need_copy) = (!leader.held.is_empty(), Vec::new());
        for (id, progress) in followers.filter_map(|id| Some((id, node.progress(id)?))) {
            is_any_behind |= progress.matched.min(progress.committed) < node.last().index
                || !leader.answers.contains(&(id, gx.peers.epoch(MemberId::of(id))));
            need_copy.extend(progress.needs_snapshot.then_some(id));
        }
        let wanted = self.target.iter().flat_map(|target| target.members.iter().copied());
        let missing = Vec::from_iter(wanted.filter(|&member| {
            let mut known = node.members().all().chain(leader.joined.iter().copied());
            gx.peers.is_live(member) && !known.any(|it| MemberId::of(it) == member)
        }));
        is_any_behind |= !missing.is_empty();
        if is_due && is_any_behind {
            leader.ping_interval = MAX_PING_INTERVAL.min(leader.ping_interval * 2);
        } else if must_ping || !is_any_behind {
            leader.ping_interval = PING_INTERVAL;
        }
        if is_any_behind || must_ping {
            leader.ping_due = earliest([leader.ping_due, Some(now + leader.ping_interval)]);
        }
        let due = leader.ping_due;
        if must_ping || is_due && is_any_behind {
            self.node.ping();
            for node in need_copy {
                self.send(MemberId::of(node), GroupMessage::Behind, gx);
            }
            missing.into_iter().for_each(|member| self.send(member, GroupMessage::Invite, gx));
        }
        due
    }
}
