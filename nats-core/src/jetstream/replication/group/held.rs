//! Holds a leader's output until a majority has all that it shows, and has confirmed the leader.
//!
//! An entry that is proposed after the output confirms the leader when it commits. Output with no
//! such entry waits for a round of heartbeats instead. So every read is linearizable.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::mem;

use bytes::Bytes;

use super::erase::AwaitedErase;
use super::{Group, GroupContext, Role};
use crate::jetstream::context::Context;
use crate::jetstream::held_output::Part;
use crate::jetstream::replication::ids::MemberId;
use crate::jetstream::replication::wire::PeerMessage;

/// A stream takes no input while this much of its entries and output awaits a majority. Once all
/// streams together hold `MAX_HELD_IN_ALL`, each may hold only `MIN_HELD`.
const MAX_HELD: usize = 4 << 20;
const MAX_HELD_IN_ALL: usize = 64 << 20;
const MIN_HELD: usize = 16 << 10;

#[derive(Debug, Default)]
struct Batch {
    /// The entry that must be committed, and the read that must be confirmed.
    index: u64,
    read: u64,
    parts: Vec<Part>,
    messages: Vec<(MemberId, PeerMessage)>,
    size: usize,
}

#[derive(Debug, Default)]
pub(super) struct Held {
    batches: VecDeque<Batch>,
    /// What has been added since the last flush, and whether an entry was proposed in that time.
    open: Batch,
    has_proposed: bool,
    size: usize,
}

impl Held {
    pub(super) fn is_empty(&self) -> bool {
        self.batches.is_empty() && self.open.size == 0
    }

    pub(super) fn add_message(&mut self, to: MemberId, message: PeerMessage, size: usize) {
        self.open.messages.push((to, message));
        self.open.size += size_of::<PeerMessage>() + size;
    }
}

impl Group {
    /// Proposes the changes that the stream has made since the last call.
    pub(in crate::jetstream) fn propose_changes(&mut self, cx: &mut Context) {
        let index = self.node.last().index + 1;
        if let Some(data) = cx.store.take_proposal(self.stream, index) {
            assert!(self.is_serving(), "only the stream of a leader runs");
            self.propose(data);
            if let (Role::Leader(leader), true) =
                (&mut self.role, cx.store.start_erase_wait(self.stream, index))
            {
                leader.erase = Some(AwaitedErase::new(index, cx.now));
            }
            (self.in_memory, self.proposed_in) = (index, self.node.vote().term);
        }
    }

    /// Proposes an entry, and returns its index.
    pub(in crate::jetstream) fn propose(&mut self, data: Bytes) -> u64 {
        if let Role::Leader(leader) = &mut self.role {
            leader.held.open.size += data.len();
            leader.held.has_proposed = true;
            self.node.propose(data);
        }
        self.node.last().index
    }

    /// Holds the stream's output. That of a stream which has been stopped is sent at once.
    pub(in crate::jetstream) fn hold_output(&mut self, part: Part, cx: &mut Context) {
        let is_serving = self.is_serving();
        match &mut self.role {
            Role::Leader(leader) if is_serving => {
                leader.held.open.size += size_of::<Part>() + part.queue.size();
                leader.held.open.parts.push(part);
            }
            _ => cx.output.held.push_ready(part),
        }
    }

    /// Sends a message once this leader is confirmed, and its log so far is committed.
    pub(in crate::jetstream) fn hold_message(&mut self, to: MemberId, message: PeerMessage) {
        if let Role::Leader(leader) = &mut self.role {
            leader.held.add_message(to, message, 0);
        }
    }

    /// Whether a leadership has ended, so that the stream must be stopped.
    pub(in crate::jetstream) fn is_deposed(&self) -> bool {
        self.deposed.is_some()
    }

    /// Drops the output of a leadership that has ended. An error could be false, since another
    /// leader may yet commit the entries.
    pub(in crate::jetstream) fn drop_held_output(&mut self, gx: &mut GroupContext<'_>) {
        let Some(leader) = self.deposed.take() else { return };
        let Held { batches, open, .. } = leader.held;
        for part in batches.into_iter().chain([open]).flat_map(|batch| batch.parts) {
            gx.cx.output.held.push_changes(&part);
        }
        gx.totals.held_size -= mem::take(&mut self.counted.1);
        gx.cx.store.set_blocked(self.stream, false);
        gx.cx.store.end_erase_wait(self.stream);
    }

    /// Decides what the output since the last flush waits for.
    pub(super) fn seal_held(&mut self, cx: &Context) {
        let Role::Leader(leader) = &mut self.role else { return };
        let held = &mut leader.held;
        let has_proposed = mem::take(&mut held.has_proposed);
        if held.open.size > 0 {
            // The commit of a term's first entry confirms a leader that is the only voter.
            let is_confirmed_by_entry = has_proposed || !self.node.has_committed_in_term();
            let read = if is_confirmed_by_entry { 0 } else { self.node.start_read() };
            held.size += held.open.size;
            let batch = Batch { index: self.node.last().index, read, ..mem::take(&mut held.open) };
            held.batches.push_back(batch);
            leader.expect_progress(cx.now);
        }
    }

    pub(super) fn release_held(&mut self, gx: &mut GroupContext<'_>) {
        let Role::Leader(leader) = &mut self.role else { return };
        let (held, node) = (&mut leader.held, &self.node);
        let is_due =
            |it: &mut Batch| it.index <= node.committed() && it.read <= node.confirmed_read();
        while let Some(Batch { parts, messages, size, .. }) = held.batches.pop_front_if(is_due) {
            held.size -= size;
            parts.into_iter().for_each(|part| gx.cx.output.held.push_ready(part));
            messages.into_iter().for_each(|(to, message)| gx.peers.send(to, message));
        }
        gx.totals.held_size += held.size;
        gx.totals.held_size -= mem::replace(&mut self.counted.1, held.size);
        let max = if gx.totals.held_size < MAX_HELD_IN_ALL { MAX_HELD } else { MIN_HELD };
        gx.cx.store.set_blocked(
            self.stream,
            held.size >= max || leader.handover.is_some() || gx.cx.now < leader.draining_until,
        );
    }
}
