//! Removes a connection, and all of its subscriptions in slices.

use core::mem;

use super::peer::PeerState;
use super::work::{Budget, Progress};
use super::{ConnectionReport, Router};
use crate::output::Outbox;
use crate::types::{AccountId, CloseReason, ConnectionId, LinkKind, SubscriptionKey, Time};

/// The most buckets of a table of sids to scan for one subscription.
const MAX_SCAN: usize = 1024;

impl Router {
    /// Takes a connection out of all counts and listings, and removes the first slice of its
    /// subscriptions. If its kind reports closes, returns its final report, and the account that it
    /// was counted in. Call [`continue_close`](Self::continue_close) next.
    pub(crate) fn deregister(
        &mut self,
        id: ConnectionId,
        reason: CloseReason,
        out: &mut Outbox,
        now: Time,
    ) -> Option<(ConnectionReport, Option<AccountId>)> {
        let kind = self.peer(id).kind;
        if reason.is_slow_consumer() {
            self.count_slow_consumer(id);
        }
        let report = kind.rules().reports_close.then(|| self.record_close(id, reason, now));
        match kind.link() {
            Some(LinkKind::Route) => self.totals.route_closes.count(reason),
            Some(LinkKind::Leaf) => self.totals.leaf_closes.count(reason),
            Some(LinkKind::Gateway) => self.totals.gateway_closes.count(reason),
            None => self.client_count -= 1,
        }
        let counted_account = Some(self.peer(id))
            .filter(|peer| peer.admitted || peer.remote.is_some())
            .map(|peer| peer.account);
        self.stop_serving(id, PeerState::Closed, out);
        self.remove_from_account(id);
        let _ = self.unsubscribe_all(id, out);
        report.map(|report| (report, counted_account))
    }

    /// Counts a connection as a slow consumer, unless it was counted before.
    pub(crate) fn count_slow_consumer(&mut self, id: ConnectionId) {
        if mem::replace(&mut self.peer_mut(id).is_counted_as_slow, true) {
            return;
        }
        let (kind, account) = (self.peer(id).kind, self.peer(id).account);
        self.accounts[account].counters.slow_consumers += u64::from(kind.rules().reports_close);
        match kind.link() {
            Some(LinkKind::Route) => self.totals.route_closes.slow += 1,
            Some(LinkKind::Leaf) => self.totals.leaf_closes.slow += 1,
            Some(LinkKind::Gateway) => self.totals.gateway_closes.slow += 1,
            None => {}
        }
    }

    /// Removes the next slice of the subscriptions of a closed connection. With the last slice,
    /// the connection's index becomes free for another.
    pub fn continue_close(&mut self, id: ConnectionId, out: &mut Outbox) -> Progress {
        let progress = self.unsubscribe_all(id, out);
        if progress == Progress::Done {
            self.move_to_account(id, AccountId::GLOBAL);
            self.closing_count -= 1;
            if let Some(responses) = self.peers.remove(id.index()).responses {
                out.discard(responses);
            }
        }
        progress
    }

    /// Stops forwarding messages and interest to a link that a newer one replaces, and removes the
    /// first slice of its interest. The rest is removed when the link closes.
    pub(crate) fn replace_link(&mut self, id: ConnectionId, out: &mut Outbox) {
        self.stop_serving(id, PeerState::Replaced, out);
        let _ = self.unsubscribe_all(id, out);
    }

    pub(super) fn stop_serving(&mut self, id: ConnectionId, state: PeerState, out: &mut Outbox) {
        self.announce_member(id, false, out);
        let before = mem::replace(&mut self.peer_mut(id).state, state);
        self.closing_count += usize::from(before == PeerState::Open);
        if self.peer(id).remote.is_some() {
            self.stop_advertising_to(id);
        }
    }

    /// Whether a subscription only awaits its removal, so that a queue group must not pick it.
    #[inline(always)]
    pub(super) fn is_owner_closing(&self, key: SubscriptionKey) -> bool {
        let owner = || self.peers.get(self.subscriptions[key].owner.get());
        self.closing_count > 0 && owner().is_some_and(|peer| peer.state != PeerState::Open)
    }

    /// Removes one slice of a connection's subscriptions.
    pub(crate) fn unsubscribe_all(&mut self, owner: ConnectionId, out: &mut Outbox) -> Progress {
        let budget = Budget::start(self);
        while !self.peer(owner).subscriptions.is_empty() && !budget.is_spent(self) {
            if let Some(key) = self.next_to_remove(owner) {
                match self.subscriptions[key].first_shadow() {
                    Some(shadow) => drop(self.remove_from_index(shadow)),
                    None => self.remove_subscription(key),
                }
                self.notify_watchers(out);
            }
        }
        self.flush_interest_changes(out);
        let by_sid = &mut self.peer_mut(owner).subscriptions;
        if !by_sid.is_empty() {
            return Progress::Unfinished;
        }
        if by_sid.bucket_count() > MAX_SCAN {
            out.discard(mem::take(by_sid));
        }
        Progress::Done
    }

    /// Advances the owner's removal cursor to a subscription, if there is one nearby. The cursor
    /// wraps around, so any start is valid.
    fn next_to_remove(&mut self, owner: ConnectionId) -> Option<SubscriptionKey> {
        let peer = &mut self.peers[owner.index()];
        let (by_sid, cursor) = (&peer.subscriptions, peer.removal_cursor as usize);
        let start = cursor % by_sid.bucket_count();
        let end = by_sid.bucket_count().min(start + MAX_SCAN);
        let bucket = (start..end).find(|&bucket| by_sid.in_bucket(bucket).is_some());
        peer.removal_cursor = bucket.unwrap_or(end) as u32;
        self.work.add_scan(bucket.unwrap_or(end) - start);
        by_sid.in_bucket(bucket?)
    }
}
