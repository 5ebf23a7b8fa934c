//! The requests that wait for another member, for a leader, or for the meta group's log.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::time::Duration;

use bytes::Bytes;

use crate::jetstream::replication::{Forwarded, GroupId, MemberId, MetaRequest, Query, StreamName};
use crate::protocol::Message;
use crate::store::CommitId;
use crate::types::{AccountId, ConnectionId, Time};

/// How long a request waits on one member. Clients give up after 5 s by default.
pub(super) const MAX_WAIT: Duration = Duration::from_secs(4);
/// The most requests that wait, and their total size. One account may have a quarter of each.
const MAX_PENDING: usize = 64 << 10;
const MAX_PENDING_BYTES: usize = 256 << 20;

#[derive(Debug)]
pub(super) struct Pending {
    pub(super) request: Forwarded,
    pub(super) account: AccountId,
    /// The client, or the route or session to the member that took the request.
    pub(super) sender: ConnectionId,
    pub(super) deadline: Time,
    pub(super) state: State,
    /// Whether the meta group has been read or changed for the request.
    pub(super) has_asked: bool,
}

#[derive(Debug)]
pub(super) enum State {
    Routing,
    /// `sent` is the leader that has the request, with its epoch and term. A request that was sent
    /// to an earlier one `is_repeated`, and may have had its effect.
    AskingMeta {
        request: Box<MetaRequest>,
        sent: Option<(MemberId, u64, u64)>,
        is_repeated: bool,
    },
    Gathering {
        awaited: Vec<MemberId>,
        answers: Vec<Bytes>,
    },
}

impl Pending {
    pub(super) fn message(&self) -> Message<'_> {
        let Forwarded { subject, reply, headers, payload, .. } = &self.request;
        Message { subject: subject.as_bytes(), reply: reply.as_deref(), headers, payload }
    }

    fn size(&self) -> usize {
        self.message().size() + self.request.permissions.len()
    }
}

/// Another member's query.
#[derive(Debug)]
pub(super) struct QueuedQuery {
    pub(super) from: MemberId,
    pub(super) number: u64,
    pub(super) after: u64,
    pub(super) query: Query,
    /// Set once the meta group's log has been acted on: the commit that has what that changed.
    pub(super) commit: Option<Option<CommitId>>,
    pub(super) deadline: Option<Time>,
}

#[derive(Debug, Default)]
pub(in crate::jetstream) struct ClusterRequests {
    last_number: u64,
    by_number: BTreeMap<u64, Pending>,
    /// The number and size of the requests, in all and of each account.
    total: (usize, usize),
    by_account: BTreeMap<AccountId, (usize, usize)>,
    pub(super) due: BTreeSet<u64>,
    /// The requests that wait for a change of a group, and for an index of the meta group's log.
    awaiting_group: BTreeSet<(GroupId, u64)>,
    awaiting_index: BTreeSet<(u64, u64)>,
    meta_leader: Option<MemberId>,
    pub(super) queries: Vec<QueuedQuery>,
    pub(super) has_due_queries: bool,
}

impl ClusterRequests {
    /// Numbers start at random, so that no response to an earlier run is taken for a new one.
    pub(in crate::jetstream) fn new(seed: u64) -> Self {
        Self { last_number: seed >> 1, ..Self::default() }
    }

    pub(in crate::jetstream) fn new_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    /// The number of requests that are waiting.
    pub(in crate::jetstream) fn len(&self) -> usize {
        self.by_number.len()
    }

    /// Whether a request to restore `stream` is waiting.
    pub(in crate::jetstream) fn has_restore_of(&self, stream: &StreamName) -> bool {
        self.by_number.values().any(|Pending { request, .. }| {
            request.account == stream.account
                && request.subject.strip_prefix("$JS.API.STREAM.RESTORE.") == Some(&stream.name)
        })
    }

    pub(in crate::jetstream) fn has_work(&self) -> bool {
        !self.due.is_empty() || self.has_due_queries
    }

    pub(in crate::jetstream) fn wake_all(&mut self) {
        self.due.extend(self.by_number.keys());
        self.awaiting_group.clear();
        self.awaiting_index.clear();
    }

    pub(in crate::jetstream) fn wake_for(&mut self, group: GroupId) {
        let woken = self.awaiting_group.extract_if((group, 0)..=(group, u64::MAX), |_| true);
        self.due.extend(woken.map(|(_, number)| number));
    }

    pub(in crate::jetstream) fn handle_meta_change(
        &mut self,
        index: u64,
        leader: Option<MemberId>,
    ) {
        let woken = self.awaiting_index.extract_if(..=(index, u64::MAX), |_| true);
        self.due.extend(woken.map(|(_, number)| number));
        if core::mem::replace(&mut self.meta_leader, leader) != leader {
            self.wake_all();
        }
    }

    pub(in crate::jetstream) fn handle_commit(&mut self) {
        self.has_due_queries = !self.queries.is_empty();
    }

    pub(in crate::jetstream) fn queue_query(
        &mut self,
        from: MemberId,
        number: u64,
        after: u64,
        query: Query,
    ) {
        if self.queries.len() < MAX_PENDING {
            self.queries.push(QueuedQuery {
                from,
                number,
                after,
                query,
                commit: None,
                deadline: None,
            });
        }
    }

    pub(in crate::jetstream) fn handle_answer(
        &mut self,
        from: MemberId,
        number: u64,
        answer: Bytes,
    ) {
        if let Some(Pending { state: State::Gathering { awaited, answers }, .. }) =
            self.by_number.get_mut(&number)
            && awaited.extract_if(.., |member| *member == from).count() > 0
        {
            answers.push(answer);
            self.due.insert(number);
        }
    }

    /// Whether one more request of `account` may wait.
    pub(super) fn has_room(&self, account: AccountId) -> bool {
        let fits = |(count, bytes), share| {
            count < MAX_PENDING / share && bytes < MAX_PENDING_BYTES / share
        };
        fits(self.total, 1) && self.by_account.get(&account).is_none_or(|&own| fits(own, 4))
    }

    pub(super) fn insert(&mut self, number: u64, pending: Pending) {
        for totals in [&mut self.total, self.by_account.entry(pending.account).or_default()] {
            *totals = (totals.0 + 1, totals.1 + pending.size());
        }
        self.by_number.insert(number, pending);
    }

    pub(super) fn take(&mut self, number: u64) -> Option<Pending> {
        let pending = self.by_number.remove(&number)?;
        for totals in [&mut self.total, self.by_account.entry(pending.account).or_default()] {
            *totals = (totals.0 - 1, totals.1 - pending.size());
        }
        if self.by_account[&pending.account].0 == 0 {
            self.by_account.remove(&pending.account);
        }
        Some(pending)
    }

    pub(super) fn await_group(&mut self, number: u64, group: GroupId) {
        self.awaiting_group.insert((group, number));
    }

    pub(super) fn await_index(&mut self, number: u64, index: u64) {
        self.awaiting_index.insert((index, number));
    }
}
