//! Copies a stream from its leader to a replica that is new, damaged, or too far behind for the
//! entries in memory. The follower asks for one piece at a time, so neither side needs more memory.
//!
//! An intact replica takes the difference in place. A damaged one keeps what it has, and its vote,
//! until a whole new copy is ready.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::mem;
use core::time::Duration;

use nats_raft::{Body, Message, Position, SavedLog, Vote};

use super::{Group, GroupContext, MetaChange, Role};
use crate::jetstream::budget;
use crate::jetstream::replication::ids::{GroupId, MemberId};
use crate::jetstream::replication::wire::{GroupMessage, Snapshot};
use crate::store::{Chunk, ChunkRequest, CopyError, CopyPosition, Health, StoreError, StreamId};
use crate::types::{Level, Time};

/// The most copies that a server receives at once. Each has about 1 MiB under way.
const MAX_COPIES: usize = 32;
/// A request with no response is sent again after this time, which doubles with each attempt.
const RESPONSE_TIME: Duration = Duration::from_secs(1);
/// How long a copy pauses when the disk is behind or failing.
const STORE_WAIT: Duration = Duration::from_millis(20);

#[derive(Debug, Default)]
pub(super) struct CatchUp {
    /// Whether the copy counts among [`MAX_COPIES`], or else whether it is queued to.
    is_admitted: bool,
    is_queued: bool,
    /// The new stream that replaces a damaged one.
    staging: Option<StreamId>,
    snapshot: Option<Snapshot>,
    /// The term of the requests. A later leader may not have applied as much as `snapshot` has.
    term: u64,
    position: CopyPosition,
    request: Option<Request>,
    attempts: u32,
}

#[derive(Debug)]
struct Request {
    number: u64,
    chunk: Option<ChunkRequest>,
    leader: Option<MemberId>,
    deadline: Time,
}

/// The leader's side.
impl Group {
    pub(super) fn handle_copy_request(
        &mut self,
        from: MemberId,
        number: u64,
        chunk: Option<ChunkRequest>,
        now: Time,
    ) {
        if let Role::Leader(leader) = &mut self.role {
            leader.copying.retain(|&(other, _)| other != from);
            leader.copying.push((from, now));
            leader.copy_requests.retain(|&(other, ..)| other != from);
            leader.copy_requests.push((from, number, chunk));
        }
    }

    /// Answers from the stream in memory. So the responses are held, like the stream's output.
    ///
    /// A new leader may need the follower in order to commit anything. Until then it answers at
    /// once, with what it has applied.
    pub(super) fn answer_copy_requests(&mut self, gx: &mut GroupContext<'_>) {
        let is_committed = self.in_memory == self.node.applied() && self.is_intact(gx.cx);
        let (requests, is_current) = match &mut self.role {
            Role::Leader(leader) if leader.is_current || is_committed => {
                (mem::take(&mut leader.copy_requests), leader.is_current)
            }
            _ => return,
        };
        let mut waiting = Vec::new();
        for (from, number, chunk) in requests {
            self.forget_damage(from);
            let store = &mut gx.cx.store;
            let is_applied =
                self.id != GroupId::META || self.node.applied() == self.node.last().index;
            let response = match chunk.map(|request| store.chunk(self.stream, request)) {
                None if !is_current || self.node.may_change_members() && is_applied => {
                    let position = if is_current { self.node.last() } else { self.applied() };
                    let (members, manifest) =
                        (self.node.members().clone(), store.manifest(self.stream));
                    GroupMessage::Manifest(
                        number,
                        Box::new(Snapshot { position, members, manifest }),
                    )
                }
                Some(Ok(chunk)) => GroupMessage::Chunk(number, chunk),
                None | Some(Err(StoreError::Pending(_))) => {
                    waiting.push((from, number, chunk));
                    continue;
                }
                Some(Err(_)) => continue,
            };
            match is_current {
                true => self.hold_message(from, self.envelope(response)),
                false => self.send(from, response, gx),
            }
        }
        if let Role::Leader(leader) = &mut self.role {
            leader.copy_requests = waiting;
        }
    }
}

/// The follower's side.
impl Group {
    /// Whether the replica is being copied from its leader.
    pub(in crate::jetstream) fn is_catching_up(&self) -> bool {
        self.catch_up.is_some()
    }

    pub(super) fn start_catch_up(&mut self, gx: &mut GroupContext<'_>) {
        if self.catch_up.is_none() && self.deposed.is_none() && self.unsynced.is_empty() {
            if self.in_memory > self.node.applied() {
                self.discard_changes(gx.cx);
            }
            self.catch_up = Some(Box::default());
        }
    }

    pub(super) fn end_catch_up(&mut self, gx: &mut GroupContext<'_>) {
        let Some(catch_up) = self.catch_up.take() else { return };
        gx.totals.copies -= usize::from(catch_up.is_admitted);
        if catch_up.is_admitted || catch_up.is_queued {
            gx.totals.awaiting_copy.retain(|&group| group != self.id);
            gx.totals.woken.extend(gx.totals.awaiting_copy.front());
        }
        if let Some(staging) = catch_up.staging.filter(|&id| gx.cx.store.replica(id).is_some()) {
            gx.cx.store.delete_replica(staging);
        }
    }

    /// Ends a copy into the stream itself, because entries have started to change that again.
    pub(super) fn cancel_copy_in_place(&mut self, gx: &mut GroupContext<'_>) {
        if self.catch_up.is_some() && self.is_intact(gx.cx) {
            self.end_catch_up(gx);
        }
    }

    /// Sends the next request, or completes the copy. Returns when to run again.
    pub(super) fn run_catch_up(&mut self, gx: &mut GroupContext<'_>) -> Option<Time> {
        let (is_intact, now) = (self.is_intact(gx.cx), gx.cx.now);
        if !matches!(self.role, Role::Follower { .. }) {
            // Others may copy meanwhile. What has been copied is kept.
            if let Some(catch_up) =
                self.catch_up.as_mut().filter(|it| it.is_admitted || it.is_queued)
            {
                gx.totals.copies -= usize::from(mem::take(&mut catch_up.is_admitted));
                catch_up.is_queued = false;
                gx.totals.awaiting_copy.retain(|&group| group != self.id);
                gx.totals.woken.extend(gx.totals.awaiting_copy.front());
            }
            if matches!(self.role, Role::Leader(_)) {
                self.end_catch_up(gx);
            }
            return None;
        }
        if self.is_joining() || !is_intact {
            self.start_catch_up(gx);
        }
        let (leader, of) = (self.leader(), self.replica_of());
        let catch_up = self.catch_up.as_mut()?;
        if !catch_up.admit(self.id, gx) {
            return None;
        }
        if mem::replace(&mut catch_up.term, self.node.vote().term) != catch_up.term {
            (catch_up.snapshot, catch_up.request) = (None, None);
        }
        let store = &mut gx.cx.store;
        if store.fault().is_some() && store.is_on_disk(self.stream) {
            return Some(now + RESPONSE_TIME);
        }
        if !is_intact && catch_up.staging.is_none() {
            let staging = store.create_like(self.stream);
            store.start_replica(
                staging,
                &[],
                (of, Health::Staging),
                &SavedLog::empty(self.node.id()),
            );
            (catch_up.staging, catch_up.snapshot, catch_up.request) = (Some(staging), None, None);
        }
        let into = catch_up.staging.unwrap_or(self.stream);
        match &catch_up.request {
            Some(request) if request.leader == leader && now < request.deadline => {
                return Some(request.deadline);
            }
            _ if store.must_wait(into) => return Some(now + STORE_WAIT),
            Some(_) => catch_up.attempts += 1,
            None => catch_up.attempts = 0,
        }
        let position = &mut catch_up.position;
        let chunk = match catch_up
            .snapshot
            .as_ref()
            .map(|it| store.chunk_request(into, &it.manifest, position))
        {
            // A failed commit must not undo the new stream and keep the deletion of the old one.
            Some(None) if into != self.stream && store.has_uncommitted(into) => {
                return Some(now + STORE_WAIT);
            }
            Some(None) => return self.complete_catch_up(into, gx),
            chunk => chunk.flatten(),
        };
        let (number, deadline) =
            (gx.cx.rng.u64(..), now + RESPONSE_TIME * (1 << catch_up.attempts.min(4)));
        catch_up.request = Some(Request { number, chunk, leader, deadline });
        self.send(leader?, GroupMessage::CopyRequest(number, chunk), gx);
        Some(deadline)
    }

    pub(super) fn handle_manifest(
        &mut self,
        number: u64,
        snapshot: Snapshot,
        gx: &mut GroupContext<'_>,
    ) {
        let Some(catch_up) = &mut self.catch_up else { return };
        let Snapshot { position: base, members, manifest } = &snapshot;
        let (members, vote) = (members.clone(), Vote { term: base.term, node: None });
        let log = SavedLog { base: *base, members, vote, ..SavedLog::empty(self.node.id()) };
        if log.is_valid()
            && log.members.is_valid()
            && (1..=self.node.vote().term).contains(&base.term)
            && manifest.is_valid()
            && catch_up.request.take_if(|it| it.number == number && it.chunk.is_none()).is_some()
        {
            gx.cx.spend(budget::REQUEST);
            (catch_up.snapshot, catch_up.position) = (Some(snapshot), CopyPosition::default());
        }
    }

    pub(super) fn handle_chunk(&mut self, number: u64, chunk: &Chunk, gx: &mut GroupContext<'_>) {
        let term = self.node.vote().term;
        let Some(catch_up) = self.catch_up.as_deref_mut().filter(|it| it.term == term) else {
            return;
        };
        let (Some(Request { chunk: Some(request), .. }), Some(snapshot)) =
            (catch_up.request.as_ref().filter(|it| it.number == number), &catch_up.snapshot)
        else {
            return;
        };
        let into = catch_up.staging.unwrap_or(self.stream);
        let state = (&snapshot.manifest, &mut catch_up.position);
        match gx.cx.store.apply_chunk(into, state, *request, chunk) {
            Ok(()) => catch_up.request = None,
            Err(CopyError::Invalid) => self.log(Level::Warn, "ignores an invalid chunk", gx.cx),
            Err(CopyError::MissingMessage) => {
                self.end_catch_up(gx);
                gx.cx.store.set_health(self.stream, Health::Damaged);
            }
        }
    }

    /// Applies the manifest, and restarts the node from the manifest's entry.
    fn complete_catch_up(&mut self, into: StreamId, gx: &mut GroupContext<'_>) -> Option<Time> {
        let Snapshot { position, members, manifest } = self.catch_up.as_mut()?.snapshot.take()?;
        // Entries that this node has acknowledged must stay in its log, so another round is needed.
        if position.index < self.node.base().index
            || into == self.stream && position.index < self.node.applied()
            || gx.cx.store.apply_manifest(into, &manifest).is_err()
        {
            return Some(Time::UNIX_EPOCH);
        }
        self.catch_up.as_mut()?.staging = None;
        self.end_catch_up(gx);
        if into != self.stream {
            self.log(Level::Info, "has been repaired from its leader", gx.cx);
            gx.cx.store.delete_replica(mem::replace(&mut self.stream, into));
        }
        let (leader, term) = (self.node.leader(), self.node.vote().term);
        self.restart(SavedLog { members, ..self.log_after(position) }, Health::Intact, gx);
        self.meta_changes.extend((self.id == GroupId::META).then_some(MetaChange::Copy));
        // The node answers an append from before its base with the index that it has reached.
        let body =
            Body::Append { previous: Position::default(), committed: 0, entries: Vec::new() };
        self.step(Message { from: leader?, to: self.node.id(), term, body }, 0, gx);
        None
    }
}

impl CatchUp {
    /// Takes one of the places for copies, or queues for one.
    fn admit(&mut self, group: GroupId, gx: &mut GroupContext<'_>) -> bool {
        let totals = &mut *gx.totals;
        if !self.is_admitted && (totals.copies < MAX_COPIES || group == GroupId::META) {
            if mem::take(&mut self.is_queued) {
                totals.awaiting_copy.retain(|&other| other != group);
                totals.woken.extend(totals.awaiting_copy.front());
            }
            (self.is_admitted, totals.copies) = (true, totals.copies + 1);
        } else if !self.is_admitted && !mem::replace(&mut self.is_queued, true) {
            totals.awaiting_copy.push_back(group);
        }
        self.is_admitted
    }
}
