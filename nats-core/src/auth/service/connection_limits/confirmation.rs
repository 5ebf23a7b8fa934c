//! Finds out whether the counts of servers in other clusters still hold.
//!
//! Most such servers have no link to this one, so nothing here shows that one has died. Its counts
//! would keep its clients from connecting elsewhere. They are therefore asked for again while they
//! matter, and dropped if no response comes.

use core::time::Duration;

use super::{ConnectionLimits, LimitedAccount};
use crate::types::{AccountId, Time};

/// How long a server has to confirm its counts.
const TIMEOUT: Duration = Duration::from_secs(2);

impl LimitedAccount {
    pub(super) fn awaits_confirmation(&self) -> bool {
        self.reports.values().any(|report| report.is_in_doubt)
    }
}

impl ConnectionLimits {
    /// Polls the account `id`, if servers in other clusters have connections in it.
    pub(super) fn confirm(&mut self, id: AccountId, now: Time) {
        let reports = self.accounts.get_mut(&id).into_iter().flat_map(|it| it.reports.values_mut());
        for report in reports.filter(|it| it.is_from_other_cluster && !it.is_in_doubt) {
            if report.connections + report.leaves > 0 {
                (report.is_in_doubt, report.expires) = (true, now + TIMEOUT);
                self.next_sweep = self.next_sweep.into_iter().chain([report.expires]).min();
                self.to_confirm.insert(id);
            }
        }
    }
}
