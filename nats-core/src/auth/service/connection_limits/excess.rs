//! Closes connections of an account that has more than its limit on all servers together.
//!
//! That happens when servers admit connections at the same moment, when a limit is lowered, and
//! when the parts of a split cluster join again. Every server divides the limit in the same way
//! and closes what exceeds its own share, so together they close no more than the excess.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;
use core::time::Duration;

use super::{LimitedAccount, Report};
use crate::auth::service::StepContext;
use crate::types::{AccountId, CloseReason, ConnectionId, Level, Time};

/// How long an excess must last before this server closes its part. A client that has moved is
/// counted twice until the reports of both its servers have arrived.
const SHARE_DELAY: Duration = Duration::from_millis(250);

/// After this time, this server closes all of the excess that it can. Another server may have a
/// higher limit, or divide the limit in another way.
const FULL_DELAY: Duration = Duration::from_secs(5);

impl LimitedAccount {
    /// Closes the newest clients and leaf connections that are too many. Returns when to call this
    /// again.
    pub(super) fn close_excess(
        &mut self,
        id: AccountId,
        step: &mut StepContext<'_>,
    ) -> Option<Time> {
        let (router, now) = (&*step.cx.router, step.cx.now);
        let (state, limits) = (router.account_state(id), &router.account(id)?.limits);
        let exceeded = |limit: Option<usize>, own: usize, remote: usize| {
            limit.filter(|&limit| own > 0 && own + remote > limit)
        };
        let clients = exceeded(limits.max_connections, state.connections, state.remote_connections);
        let leaves = exceeded(limits.max_leafnodes, state.leaves, state.remote_leaves);
        if clients.or(leaves).is_none() {
            self.exceeded_since = None;
            return None;
        }
        let since = *self.exceeded_since.get_or_insert(now);
        // The excess may be the clients of a dead server, counted again where they have reconnected.
        if self.awaits_confirmation() && now - since < FULL_DELAY {
            return Some(now + SHARE_DELAY);
        }
        let allowed = |limit: usize, own: usize, count: fn(&Report) -> usize| {
            let others = self.reports.iter().map(|(server, report)| (&**server, count(report)));
            match now - since {
                waited if waited < SHARE_DELAY => limit,
                waited if waited < FULL_DELAY => share(limit, (router.id(), own), others),
                _ => limit.saturating_sub(others.map(|(_, count)| count).sum()),
            }
        };
        let mut too_many = BTreeSet::new();
        if let Some(limit) = clients {
            let open = router.connections_of(id).filter(|peer| peer.admitted);
            let allowed = allowed(limit, state.connections, |report| report.connections);
            too_many.extend(newest(open.map(|peer| peer.id), state.connections, allowed));
        }
        if let Some(limit) = leaves {
            let allowed = allowed(limit, state.leaves, |report| report.leaves);
            too_many.extend(newest(
                router.leaves_of(id).map(|peer| peer.id),
                state.leaves,
                allowed,
            ));
        }
        for &connection in too_many.difference(&self.closing) {
            let reason = CloseReason::MaxAccountConnectionsExceeded;
            router.log(step.cx.out, Level::Error, connection, format_args!("{reason}"));
            step.cx.out.close(connection, reason);
        }
        self.closing = too_many;
        let next = [since + SHARE_DELAY, since + FULL_DELAY].into_iter().find(|&time| now < time);
        self.exceeded_since = next.map(|_| since);
        next
    }
}

/// The newest of `count` connections, as far as they are more than `allowed`.
fn newest(
    connections: impl Iterator<Item = ConnectionId>,
    count: usize,
    allowed: usize,
) -> Vec<ConnectionId> {
    if count <= allowed {
        return Vec::new();
    }
    let mut ids = Vec::from_iter(connections);
    ids.sort_unstable();
    ids.split_off(allowed.min(ids.len()))
}

/// How many of its connections the server `own` may keep. The servers with the most connections
/// are cut to one level, and what is left of `limit` goes to those of them with the lowest ids. So
/// a share stays the same while other servers close what exceeds theirs.
fn share<'a>(
    limit: usize,
    own: (&'a str, usize),
    others: impl Iterator<Item = (&'a str, usize)>,
) -> usize {
    let servers = Vec::from_iter(others.chain([own]));
    let total_at = |level| servers.iter().map(|&(_, count)| count.min(level)).sum::<usize>();
    let (mut level, mut highest) = (0, own.1);
    while level < highest {
        let middle = (level + highest).div_ceil(2);
        if total_at(middle) <= limit { level = middle } else { highest = middle - 1 }
    }
    let earlier = servers.iter().filter(|&&(id, count)| id < own.0 && count > level).count();
    own.1.min(level + usize::from(earlier < limit - total_at(level)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shares(limit: usize, counts: [usize; 3]) -> [usize; 3] {
        let servers = || ["a", "b", "c"].into_iter().zip(counts);
        let mut each = servers().map(|own| share(limit, own, servers().filter(|it| it.0 != own.0)));
        core::array::from_fn(|_| each.next().unwrap())
    }

    #[test]
    fn fullest_servers_close_the_excess() {
        assert_eq!(shares(8, [1, 9, 5]), [1, 4, 3]);
    }

    #[test]
    fn shares_add_up_to_the_limit_and_stay_while_others_close() {
        for case in 0..6 * 6 * 6 * 16 {
            let (counts, limit) = ([case % 6, case / 6 % 6, case / 36 % 6], case / 216);
            let kept = shares(limit, counts);
            assert_eq!(kept.iter().sum::<usize>(), limit.min(counts.iter().sum()));
            for closing in 0..3 {
                let mut later = counts;
                later[closing] = kept[closing].max(counts[closing].saturating_sub(1));
                assert_eq!(shares(limit, later), kept, "{counts:?} with a limit of {limit}");
            }
        }
    }
}
