//! Makes the response to an erase wait until the live followers have erased the message too.

use alloc::vec::Vec;
use core::time::Duration;

use super::{Group, GroupContext, Role};
use crate::jetstream::replication::ids::MemberId;
use crate::jetstream::replication::wire::GroupMessage;
use crate::types::Time;

/// How long a stream waits for a follower to erase. One that is slower erases later.
const MAX_WAIT: Duration = Duration::from_secs(2);

/// A leader's entry with an erase, which not all followers have confirmed.
#[derive(Debug)]
pub(super) struct AwaitedErase {
    index: u64,
    deadline: Time,
    confirmed: Vec<MemberId>,
}

impl AwaitedErase {
    pub(super) fn new(index: u64, now: Time) -> Self {
        Self { index, deadline: now + MAX_WAIT, confirmed: Vec::new() }
    }
}

impl Group {
    pub(super) fn handle_erased(&mut self, from: MemberId, index: u64) {
        if let Role::Leader(leader) = &mut self.role
            && let Some(erase) = leader.erase.as_mut().filter(|erase| erase.index <= index)
            && !erase.confirmed.contains(&from)
        {
            erase.confirmed.push(from);
        }
    }

    /// Confirms a follower's erase, or ends a leader's wait. Returns when to run again.
    pub(super) fn run_erase(&mut self, gx: &mut GroupContext<'_>) -> Option<Time> {
        if self.owes_erase && !gx.cx.store.is_erasing(self.stream) {
            self.owes_erase = false;
            self.send(self.leader()?, GroupMessage::Erased(self.node.applied()), gx);
        }
        let Role::Leader(leader) = &mut self.role else { return None };
        let erase = leader.erase.as_ref()?;
        let is_awaited = |node| {
            node != self.node.id()
                && leader.is_live(node, gx.peers)
                && !erase.confirmed.contains(&MemberId::of(node))
        };
        if gx.cx.now < erase.deadline && self.node.members().all().any(is_awaited) {
            return Some(erase.deadline);
        }
        leader.erase = None;
        gx.cx.store.end_erase_wait(self.stream);
        None
    }
}
