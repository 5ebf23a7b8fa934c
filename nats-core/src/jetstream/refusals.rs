//! Log lines about messages that a limit has refused, at a rate that no publisher can raise.

use alloc::collections::BTreeMap;
use alloc::format;
use core::time::Duration;

use super::api::Storage;
use super::context::Context;
use crate::types::{AccountId, Level, Time};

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

impl Context {
    /// Logs that `limit` has refused a message, unless that was said lately.
    #[cold]
    pub(super) fn log_refusal(&mut self, limit: Limit) {
        let Refusals(quiet_until) = &mut self.refusals;
        if quiet_until.get(&limit).is_some_and(|&until| until > self.now) {
            return;
        }
        quiet_until.retain(|_, until| *until > self.now);
        quiet_until.insert(limit, self.now + INTERVAL);
        let (level, storage, owner) = match limit {
            Limit::Server(storage) => (Level::Error, storage, "server".into()),
            Limit::Account(id, storage) => {
                (Level::Warn, storage, format!("account: {:?}", self.accounts[id].name))
            }
        };
        let kind = match storage {
            Storage::File => "file",
            Storage::Memory => "memory",
        };
        self.post.log(level, format!("JetStream {kind} resource limits exceeded for {owner}"));
    }
}
