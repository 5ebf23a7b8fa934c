//! Sends a link all of this server's interest, in slices.
//!
//! Changes are sent to the link as usual meanwhile, since an update states the whole interest in
//! its pattern. But the pass that opens a link repeats none: `nats-server` counts a repeated plain
//! update twice towards its gateways and leaves, and would never withdraw that interest from them.

use alloc::collections::BTreeSet;
use alloc::sync::Arc;
use alloc::vec::Vec;

use super::admission::CompiledGrant;
use super::interest::{Interest, SubscriberSet};
use super::remote::{LOOP_PREFIX, Relation};
use super::subscription::Subscription;
use super::work::{Budget, Progress};
use super::{AccountState, Peer, Router, origins};
use crate::output::Outbox;
use crate::types::{ConnectionId, SubscriptionKey};

/// The position of a pass over the subject indexes, for one link.
#[derive(Debug, Default)]
pub(super) struct InterestSync {
    account_slot: usize,
    pattern_slot: usize,
    pass: Pass,
}

/// The reason for a pass.
#[derive(Debug, Default)]
enum Pass {
    /// The link has just opened. This output does not count toward `max_pending`.
    Opening,
    /// The remote server has discarded interest.
    #[default]
    Repeat,
    /// The link's permissions have changed, so it is sent only the difference.
    Difference { before: Option<Arc<CompiledGrant>> },
}

impl Pass {
    /// Whether the link had been sent the interest in `pattern` when the pass began.
    fn had_sent(&self, pattern: &[u8]) -> bool {
        match self {
            Self::Opening | Self::Repeat => false,
            Self::Difference { before } => Router::permits_interest(
                before.as_ref().and_then(|it| it.permissions.as_ref()),
                pattern,
            ),
        }
    }
}

impl Router {
    pub(super) fn start_first_sync(&mut self, id: ConnectionId) {
        self.open_links
            .syncs
            .insert(id, InterestSync { pass: Pass::Opening, ..InterestSync::default() });
    }

    /// Starts to send an open link all the interest that is advertised to it.
    pub(crate) fn send_all_interest(&mut self, id: ConnectionId) {
        let earlier = self.open_links.syncs.insert(id, InterestSync::default());
        debug_assert!(earlier.is_none(), "a link's input waits until a pass has ended");
    }

    /// Replaces a link's permissions. If the link is open, starts to send it the resulting
    /// interest updates.
    pub(super) fn set_link_grant(
        &mut self,
        id: ConnectionId,
        grant: CompiledGrant,
        out: &mut Outbox,
    ) {
        if self.peer(id).remote.is_none() {
            self.peer_mut(id).compiled_grant = Some(Arc::new(grant));
            return;
        }
        // The difference is from what the link was sent, so an earlier pass must end first.
        while self.continue_interest_sync(id, out) == Progress::Unfinished {}
        let pass =
            Pass::Difference { before: self.peer_mut(id).compiled_grant.replace(Arc::new(grant)) };
        self.open_links.syncs.insert(id, InterestSync { pass, ..InterestSync::default() });
    }

    /// Whether an open link has yet to be sent a part of the interest.
    #[inline]
    pub(crate) fn is_syncing_interest(&self, id: ConnectionId) -> bool {
        self.open_links.syncs.contains_key(&id)
    }

    /// Whether `link` may have interest in `pattern` that its permissions no longer allow, since
    /// the pass that removes such interest has not ended.
    pub(super) fn may_have_outdated_interest(&self, link: &Peer, pattern: &[u8]) -> bool {
        self.open_links.syncs.get(&link.id).is_some_and(|sync| sync.pass.had_sent(pattern))
            && !Self::permits_interest(link.permissions(), pattern)
    }

    /// Whether the pass that opens `link` has yet to reach the pattern of `subscription`, and so
    /// makes an update needless. No message is sent on the link before that pass has ended.
    pub(super) fn is_left_to_pass(&self, link: &Peer, subscription: &Subscription) -> bool {
        self.open_links.syncs.get(&link.id).is_some_and(|sync| {
            let position = (subscription.account.slot(), subscription.pattern.slot());
            matches!(sync.pass, Pass::Opening) && position >= (sync.account_slot, sync.pattern_slot)
        })
    }

    /// Sends an open link the next slice of the interest.
    pub(crate) fn continue_interest_sync(
        &mut self,
        id: ConnectionId,
        out: &mut Outbox,
    ) -> Progress {
        let Some(sync) = self.open_links.syncs.remove(&id) else {
            return Progress::Done;
        };
        self.flush_link_interest(out);
        let progress = self.send_slice(id, sync, out);
        self.flush_link_interest(out);
        progress
    }

    /// Sends one slice of `sync`, and stores its position unless it has ended.
    fn send_slice(
        &mut self,
        id: ConnectionId,
        mut sync: InterestSync,
        out: &mut Outbox,
    ) -> Progress {
        let link = self.peer(id);
        let relation = link.remote.as_ref().expect("only open links are sent interest").relation;
        let slots = match relation {
            Relation::Route | Relation::InboundGateway => 0..self.accounts.slot_count(),
            Relation::OutboundGateway => 0..0,
            Relation::Leaf | Relation::Hub => link.account.slot()..link.account.slot() + 1,
        };
        sync.account_slot = sync.account_slot.max(slots.start);
        let (budget, batch) = (Budget::start(self), out.batch(id));
        batch.opens_link |= matches!(sync.pass, Pass::Opening);
        while sync.account_slot < slots.end {
            if budget.is_spent(self) {
                self.open_links.syncs.insert(id, sync);
                return Progress::Unfinished;
            }
            let account = self.accounts.in_slot(sync.account_slot);
            if let (Some(account), 0, Relation::InboundGateway, Pass::Opening) =
                (account, sync.pattern_slot, relation, &sync.pass)
            {
                self.encode_interest_only_mode(account.id, batch.bytes());
            }
            let mut scanned = 0;
            match account.filter(|account| sync.pattern_slot < account.index.slot_count()) {
                None => (sync.account_slot, sync.pattern_slot) = (sync.account_slot + 1, 0),
                Some(AccountState { id: account, index, .. }) => {
                    if let Some((key, interest)) = index.in_slot(sync.pattern_slot) {
                        let entry = (index.pattern(key), interest);
                        scanned = self.sync_pattern(self.peer(id), &sync, entry, batch.bytes());
                        if let (Pass::Difference { .. }, Relation::Route) = (&sync.pass, relation) {
                            self.recheck_reachability(id, (*account, key));
                        }
                    }
                    sync.pattern_slot += 1;
                }
            }
            self.work.add(1 + scanned);
        }
        Progress::Done
    }

    /// Encodes the interest in one pattern for `link`. Returns the units of work done.
    fn sync_pattern(
        &self,
        link: &Peer,
        sync: &InterestSync,
        (pattern, interest): (&[u8], &Interest),
        out: &mut Vec<u8>,
    ) -> usize {
        let is_permitted = Self::permits_interest(link.permissions(), pattern);
        if is_permitted == sync.pass.had_sent(pattern) {
            return 0;
        }
        let mut work = 0;
        for SubscriberSet { local, remote } in interest.subscriber_sets() {
            // A leaf that has reconnected would take the subject from its old link for a loop.
            let is_propagated = |&&key: &&SubscriptionKey| {
                self.is_propagated_to(link, &self.subscriptions[key])
                    && !(self.is_owner_closing(key) && pattern.starts_with(LOOP_PREFIX))
            };
            let mut origins = BTreeSet::new();
            let first_local = local.iter().find(is_propagated);
            for &key in first_local.into_iter().chain(remote.iter().filter(is_propagated)) {
                let member = &self.subscriptions[key];
                if origins.insert(origins::separate_origin(link, member)) {
                    let weight = match member.queue() {
                        Some(_) if is_permitted => self.weight(link, member, interest, None),
                        _ => is_permitted.into(),
                    };
                    self.encode_interest(link, member, weight, None, out);
                }
            }
            work += 1 + remote.len();
        }
        work
    }
}
