//! Rate limits the log lines about exceeded resource limits, so that a publisher cannot flood the
//! log.

use alloc::collections::BTreeMap;
use core::time::Duration;

use super::api::Storage;
use crate::types::{AccountId, Time};

/// The minimum time between two log lines about one limit.
const INTERVAL: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Limit {
    Server(Storage),
    Account(AccountId, Storage),
}

/// For each recently logged limit, the time from which it may be logged again.
#[derive(Debug, Default)]
pub(super) struct LimitLog(BTreeMap<Limit, Time>);

impl LimitLog {
    /// Whether `limit` may be logged at `now`. If so, starts its next interval.
    pub(super) fn should_log(&mut self, limit: Limit, now: Time) -> bool {
        let Self(quiet_until) = self;
        if quiet_until.get(&limit).is_some_and(|&until| until > now) {
            return false;
        }
        quiet_until.retain(|_, until| *until > now);
        quiet_until.insert(limit, now + INTERVAL);
        true
    }
}
