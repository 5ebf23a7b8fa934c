//! Paged listing of connections, accounts and subscriptions, so that the lock can be released
//! between pages.

use alloc::vec::Vec;
use core::ops::Range;

use super::subscription::{Role, Subscription};
use super::{ConnectionReport, Router, SubDetail};
use crate::types::{AccountId, CloseReason, ConnectionId, Time};

/// The number of slots that one page scans.
const PAGE_SIZE: usize = 256;

/// The most subscriptions kept for a closed connection, which may have had millions.
const MAX_CLOSED_SUBSCRIPTIONS: usize = 100;

/// The position of a listing. Each page advances the cursor, and the last page sets it to `None`.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct ListCursor(usize);

/// Returns the next page of `slots`, and advances `cursor`.
fn next_page(cursor: &mut Option<ListCursor>, slots: Range<usize>) -> Range<usize> {
    let start = cursor.map_or(slots.end, |ListCursor(next)| next.clamp(slots.start, slots.end));
    let end = slots.end.min(start + PAGE_SIZE);
    *cursor = (end < slots.end).then_some(ListCursor(end));
    start..end
}

/// A snapshot of a subscription.
#[derive(Debug, Clone, Copy)]
pub(crate) struct SubscriptionReport<'a> {
    pub(crate) owner: ConnectionId,
    pub(crate) account: AccountId,
    pub(crate) pattern: &'a [u8],
    /// The queue group, or empty.
    pub(crate) queue: &'a [u8],
    pub(crate) sid: &'a [u8],
    pub(crate) delivered: u64,
    /// The `max_msgs` of UNSUB, or zero.
    pub(crate) max: u32,
}

/// The record of a closed connection.
#[derive(Debug)]
pub(crate) struct ClosedConnection {
    pub(crate) report: ConnectionReport,
    pub(crate) subscriptions: Vec<SubDetail>,
}

impl Router {
    pub(crate) fn next_connections<'r>(
        &'r self,
        cursor: &mut Option<ListCursor>,
    ) -> impl Iterator<Item = ConnectionReport> + use<'r> {
        let peers = next_page(cursor, 0..self.peers.capacity()).filter_map(|at| self.peers.get(at));
        peers.filter(|peer| peer.is_client() && !peer.is_closed()).map(|peer| self.report(peer))
    }

    pub(crate) fn next_subscriptions<'r>(
        &'r self,
        cursor: &mut Option<ListCursor>,
    ) -> impl Iterator<Item = SubscriptionReport<'r>> + use<'r> {
        let all = &self.subscriptions.all;
        next_page(cursor, 0..all.capacity()).filter_map(|at| self.report_subscription(all.get(at)?))
    }

    /// The next page of the subscriptions of other servers.
    pub(crate) fn next_remote_interest<'r>(
        &'r self,
        cursor: &mut Option<ListCursor>,
    ) -> impl Iterator<Item = SubscriptionReport<'r>> + use<'r> {
        let all = &self.subscriptions.all;
        let remote = next_page(cursor, 0..all.capacity())
            .filter_map(|at| all.get(at))
            .filter(|it| matches!(it.role(), Role::Remote { .. }));
        // The sid of a remote subscription is generated locally, and is binary.
        remote.map(|it| SubscriptionReport { sid: &[], ..self.to_report(it) })
    }

    /// The next page of the names of the accounts that are not removed.
    pub(crate) fn next_account_names<'r>(
        &'r self,
        cursor: &mut Option<ListCursor>,
    ) -> impl Iterator<Item = &'r str> + use<'r> {
        let slots = next_page(cursor, 0..self.accounts.slot_count());
        let accounts = slots.filter_map(|slot| self.accounts.in_slot(slot));
        accounts.filter(|account| !account.removed).map(|account| account.config.name.as_str())
    }

    /// The next page of closed connections. The cursor counts from the first close since startup,
    /// so it stays valid when old records are dropped.
    pub(crate) fn next_closed<'r>(
        &'r self,
        cursor: &mut Option<ListCursor>,
    ) -> impl Iterator<Item = &'r ClosedConnection> + use<'r> {
        let end = self.close_counts().map(|(_, count)| count as usize).sum::<usize>();
        let dropped = end - self.closed.len();
        next_page(cursor, dropped..end).map(move |at| &self.closed[at - dropped])
    }

    /// Counts the close of a connection that is about to be removed, and stores its final report.
    pub(super) fn record_close(
        &mut self,
        id: ConnectionId,
        reason: CloseReason,
        now: Time,
    ) -> ConnectionReport {
        let peer = self.peer(id);
        let has_monitoring =
            self.options.monitoring.port().is_some() || self.options.system_account.is_some();
        let kept = if has_monitoring { MAX_CLOSED_SUBSCRIPTIONS } else { 0 };
        let own = peer.subscriptions.iter().take(kept).map(|key| &self.subscriptions[key]);
        let subscriptions = own.filter_map(|it| self.report_subscription(it));
        let subscriptions = subscriptions.map(|it| SubDetail::with_account(it, self));
        let mut report = self.report(peer);
        report.closed = Some((now, reason));
        let closed =
            ClosedConnection { report: report.clone(), subscriptions: subscriptions.collect() };

        *self.totals.closes.entry(reason.name()).or_default() += 1;
        self.closed.push_back(closed);
        if self.closed.len() > self.options.monitoring.max_closed_clients {
            self.closed.pop_front();
        }
        report
    }

    fn report_subscription<'r>(&'r self, it: &'r Subscription) -> Option<SubscriptionReport<'r>> {
        let is_listed = matches!(it.role(), Role::Client) && !it.has_reached_max();
        is_listed.then(|| self.to_report(it))
    }

    fn to_report<'r>(&'r self, it: &'r Subscription) -> SubscriptionReport<'r> {
        SubscriptionReport {
            owner: self.peers[it.owner.get()].id,
            account: it.account,
            pattern: self.pattern(it),
            queue: it.queue().map_or(&[], |name| name),
            sid: &it.sid,
            delivered: it.delivered(),
            max: it.max.map_or(0, Into::into),
        }
    }
}
