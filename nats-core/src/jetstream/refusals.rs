//! Log lines about messages that a limit has refused, at a rate that no publisher can raise.

use alloc::collections::BTreeMap;
use core::time::Duration;

use super::api::Storage;
use crate::types::{AccountId, Time};

/// The least time between two lines about one limit.
const INTERVAL: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Limit {
    Server(Storage),
    Account(AccountId, Storage),
}

/// When each limit that was logged lately may be logged again.
#[derive(Debug, Default)]
pub(super) struct Refusals(BTreeMap<Limit, Time>);

impl Refusals {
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
