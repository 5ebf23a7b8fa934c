//! The counters that a server publishes at intervals, while anyone listens.

use alloc::collections::BTreeSet;
use alloc::format;
use alloc::string::String;
use core::time::Duration;

use super::messages::Statsz;
use crate::events::{Advisory, connections_subjects};
use crate::internal::SendQueue;
use crate::monitor::Vitals;
use crate::protocol::{Message, json};
use crate::router::Router;
use crate::state::ServerState;
use crate::types::{AccountId, Time};

const SERVER_INTERVAL: Duration = Duration::from_secs(10);
const ACCOUNT_INTERVAL: Duration = Duration::from_secs(30);

/// The tag of the watch on the server's subject. The two subjects of account `n` have `2n` and `2n + 1`.
const SERVER_TAG: u64 = u64::MAX;

#[derive(Debug, Default)]
pub(super) struct Heartbeats {
    server_due: Option<Time>,
    accounts_due: Option<Time>,
    /// The tags of the accounts' subjects that have a subscriber.
    heard: BTreeSet<u64>,
}

impl Heartbeats {
    /// Asks to be told who listens to the heartbeats of `account`.
    pub(super) fn watch(
        account: AccountId,
        system: AccountId,
        router: &Router,
        mail: &mut SendQueue,
    ) {
        if account == system {
            mail.watch(system, statsz_subject(router).as_bytes(), SERVER_TAG);
        }
        for (subject, tag) in tagged_subjects(account, router.account_name(account)) {
            mail.watch(system, subject.as_bytes(), tag);
        }
    }

    /// Undoes [`watch`](Self::watch), for an account other than the system's.
    pub(super) fn unwatch(
        &mut self,
        (account, name): (AccountId, &str),
        system: AccountId,
        mail: &mut SendQueue,
    ) {
        for (subject, tag) in tagged_subjects(account, name) {
            mail.unwatch(system, subject.as_bytes(), tag);
            self.forget(tag);
        }
    }

    pub(super) fn handle_interest(&mut self, tag: u64, present: bool, now: Time) {
        if tag == SERVER_TAG {
            self.server_due = present.then(|| now + SERVER_INTERVAL);
        } else if present {
            self.heard.insert(tag);
            self.accounts_due.get_or_insert(now + ACCOUNT_INTERVAL);
        } else {
            self.forget(tag);
        }
    }

    fn forget(&mut self, tag: u64) {
        self.heard.remove(&tag);
        self.accounts_due.take_if(|_| self.heard.is_empty());
    }

    pub(super) fn poll_timeout(&self) -> Option<Time> {
        self.server_due.into_iter().chain(self.accounts_due).min()
    }

    pub(super) fn handle_timeout(
        &mut self,
        state: &ServerState,
        vitals: &Vitals,
        mail: &mut SendQueue,
        now: Time,
    ) {
        let router = &state.router;
        if let Some(due) = self.server_due.as_mut().filter(|due| **due <= now) {
            *due = now + SERVER_INTERVAL;
            publish_statsz(state, vitals, mail, now);
        }
        if let Some(due) = self.accounts_due.as_mut().filter(|due| **due <= now) {
            *due = now + ACCOUNT_INTERVAL;
            self.heard.iter().for_each(|&tag| publish_account(tag, router, mail, now));
        }
    }
}

fn tagged_subjects(account: AccountId, name: &str) -> impl Iterator<Item = (String, u64)> {
    connections_subjects(name).zip(u64::from(account.0) * 2..)
}

/// The account that a watch is for, unless it is for the server.
pub(super) fn account_of(tag: u64) -> Option<AccountId> {
    (tag != SERVER_TAG).then_some(AccountId((tag / 2) as u32))
}

fn statsz_subject(router: &Router) -> String {
    format!("$SYS.SERVER.{}.STATSZ", router.id())
}

pub(super) fn publish_statsz(
    state: &ServerState,
    vitals: &Vitals,
    mail: &mut SendQueue,
    now: Time,
) {
    let router = &state.router;
    if let Some(system) = router.system_account() {
        let payload = json::to_vec(&Statsz::new(state, vitals, now));
        mail.publish(system, Message::new(statsz_subject(router).as_bytes(), &payload));
    }
}

fn publish_account(tag: u64, router: &Router, mail: &mut SendQueue, now: Time) {
    if let Some(system) = router.system_account()
        && let Some(account) = account_of(tag)
        && let Some(subject) =
            connections_subjects(router.account_name(account)).nth((tag % 2) as usize)
        && router.account_state(account).connections > 0
    {
        let payload = json::to_vec(&Advisory::of_account(account, router, now));
        mail.publish(system, Message::new(subject.as_bytes(), &payload));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::connection::Connection;
    use crate::output::Outbox;
    use crate::router::Access;

    #[test]
    fn an_account_beats_only_while_it_is_heard_and_has_a_client() {
        let start = Time::UNIX_EPOCH;
        let options = "accounts { A { users: [{user: a, password: a}] } }".parse().unwrap();
        let mut state = ServerState::new(options, [0; 32], start).unwrap();
        let tag = u64::from(state.router.account_id("A").unwrap().0) * 2;
        let mut beats = Heartbeats::default();
        assert_eq!(beats.poll_timeout(), None);
        beats.handle_interest(tag, true, start);

        let mut publishes_after = |seconds, state: &ServerState| {
            let (mut mail, now) = (SendQueue::default(), start + Duration::from_secs(seconds));
            beats.handle_timeout(state, &Vitals::default(), &mut mail, now);
            !mail.is_empty()
        };
        assert!(!publishes_after(30, &state));
        let out = &mut Outbox::new();
        let mut input = &b"CONNECT {\"user\":\"a\",\"pass\":\"a\"}\r\n"[..];
        let mut client = Connection::accept(&mut state, None, out, start);
        let _ = client.handle_input(&mut input, Access::Exclusive(&mut state), out, start);
        assert!(!publishes_after(59, &state));
        assert!(publishes_after(60, &state));

        beats.handle_interest(tag, false, start);
        assert_eq!(beats.poll_timeout(), None);
    }
}
