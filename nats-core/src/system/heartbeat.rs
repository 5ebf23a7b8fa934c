//! Periodic server and account statistics, published only while they have a subscriber.

use alloc::collections::BTreeSet;
use alloc::format;
use alloc::string::String;
use core::time::Duration;

use super::messages::Statsz;
use crate::events::{Advisory, account_connections_subjects};
use crate::internal::SendQueue;
use crate::monitor::RuntimeStats;
use crate::protocol::{Message, json};
use crate::router::Router;
use crate::state::ServerState;
use crate::types::{AccountId, Time};

const SERVER_INTERVAL: Duration = Duration::from_secs(10);
const ACCOUNT_INTERVAL: Duration = Duration::from_secs(30);

/// The tag of the watch on the server's `STATSZ` subject. The two subjects of account `n` have the
/// tags `2n` and `2n + 1`.
const SERVER_TAG: u64 = u64::MAX;

#[derive(Debug, Default)]
pub(super) struct Heartbeats {
    server_due: Option<Time>,
    accounts_due: Option<Time>,
    /// The tags of the account subjects that have a subscriber.
    subscribed_tags: BTreeSet<u64>,
}

impl Heartbeats {
    /// Watches for interest in the heartbeat subjects of `account`.
    pub(super) fn watch(
        account: AccountId,
        system: AccountId,
        router: &Router,
        send_queue: &mut SendQueue,
    ) {
        if account == system {
            send_queue.watch(system, statsz_subject(router).as_bytes(), SERVER_TAG);
        }
        for (subject, tag) in tagged_subjects(account, router.account_name(account)) {
            send_queue.watch(system, subject.as_bytes(), tag);
        }
    }

    /// Undoes [`watch`](Self::watch), for an account other than the system account.
    pub(super) fn unwatch(
        &mut self,
        (account, name): (AccountId, &str),
        system: AccountId,
        send_queue: &mut SendQueue,
    ) {
        for (subject, tag) in tagged_subjects(account, name) {
            send_queue.unwatch(system, subject.as_bytes(), tag);
            self.remove_interest(tag);
        }
    }

    pub(super) fn handle_interest(&mut self, tag: u64, present: bool, now: Time) {
        if tag == SERVER_TAG {
            self.server_due = present.then(|| now + SERVER_INTERVAL);
        } else if present {
            self.subscribed_tags.insert(tag);
            self.accounts_due.get_or_insert(now + ACCOUNT_INTERVAL);
        } else {
            self.remove_interest(tag);
        }
    }

    fn remove_interest(&mut self, tag: u64) {
        self.subscribed_tags.remove(&tag);
        self.accounts_due.take_if(|_| self.subscribed_tags.is_empty());
    }

    pub(super) fn poll_timeout(&self) -> Option<Time> {
        self.server_due.into_iter().chain(self.accounts_due).min()
    }

    pub(super) fn handle_timeout(
        &mut self,
        state: &ServerState,
        runtime_stats: &RuntimeStats,
        send_queue: &mut SendQueue,
        now: Time,
    ) {
        let router = &state.router;
        if let Some(due) = self.server_due.as_mut().filter(|due| **due <= now) {
            *due = now + SERVER_INTERVAL;
            publish_statsz(state, runtime_stats, send_queue, now);
        }
        if let Some(due) = self.accounts_due.as_mut().filter(|due| **due <= now) {
            *due = now + ACCOUNT_INTERVAL;
            self.subscribed_tags
                .iter()
                .for_each(|&tag| publish_account(tag, router, send_queue, now));
        }
    }
}

fn tagged_subjects(account: AccountId, name: &str) -> impl Iterator<Item = (String, u64)> {
    account_connections_subjects(name).zip(u64::from(account.0) * 2..)
}

/// The account of a watch's tag, or `None` for [`SERVER_TAG`].
pub(super) fn account_of(tag: u64) -> Option<AccountId> {
    (tag != SERVER_TAG).then_some(AccountId((tag / 2) as u32))
}

fn statsz_subject(router: &Router) -> String {
    format!("$SYS.SERVER.{}.STATSZ", router.id())
}

pub(super) fn publish_statsz(
    state: &ServerState,
    runtime_stats: &RuntimeStats,
    send_queue: &mut SendQueue,
    now: Time,
) {
    let router = &state.router;
    if let Some(system) = router.system_account() {
        let payload = json::to_vec(&Statsz::new(state, runtime_stats, now));
        send_queue.publish(system, Message::new(statsz_subject(router).as_bytes(), &payload));
    }
}

fn publish_account(tag: u64, router: &Router, send_queue: &mut SendQueue, now: Time) {
    if let Some(system) = router.system_account()
        && let Some(account) = account_of(tag)
        && let Some(subject) =
            account_connections_subjects(router.account_name(account)).nth((tag % 2) as usize)
        && router.account_state(account).is_in_use()
    {
        let payload = json::to_vec(&Advisory::of_account(account, router, now));
        send_queue.publish(system, Message::new(subject.as_bytes(), &payload));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::connection::Connection;
    use crate::output::Outbox;
    use crate::router::Access;

    #[test]
    fn account_heartbeat_needs_a_subscriber_and_a_client() {
        let start = Time::UNIX_EPOCH;
        let options = "accounts { A { users: [{user: a, password: a}] } }".parse().unwrap();
        let mut state = ServerState::new(options, [0; 32], start).unwrap();
        let tag = u64::from(state.router.account_id("A").unwrap().0) * 2;
        let mut heartbeats = Heartbeats::default();
        assert_eq!(heartbeats.poll_timeout(), None);
        heartbeats.handle_interest(tag, true, start);

        let mut publishes_after = |seconds, state: &ServerState| {
            let (mut send_queue, now) =
                (SendQueue::default(), start + Duration::from_secs(seconds));
            heartbeats.handle_timeout(state, &RuntimeStats::default(), &mut send_queue, now);
            !send_queue.is_empty()
        };
        assert!(!publishes_after(30, &state));
        let out = &mut Outbox::new();
        let mut input = &b"CONNECT {\"user\":\"a\",\"pass\":\"a\"}\r\n"[..];
        let mut client = Connection::accept(&mut state, None, out, start);
        let _ = client.handle_input(&mut input, Access::Exclusive(&mut state), out, start);
        assert!(!publishes_after(59, &state));
        assert!(publishes_after(60, &state));

        heartbeats.handle_interest(tag, false, start);
        assert_eq!(heartbeats.poll_timeout(), None);
    }
}
