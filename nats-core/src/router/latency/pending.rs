//! The sampled requests that have no metric yet.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::time::Duration;

use super::metric::{ClientInfo, Ended, RemoteMeasurement, Request, Response, Status};
use crate::router::gateway_replies::ReplyPrefix;
use crate::subject;
use crate::types::{AccountId, Time};

/// The most memory for the pending requests to one account. Further requests get no metric.
const MAX_SIZE_PER_EXPORTER: usize = 64 << 20;

/// How long a response from another server waits for that server's measurement. None comes from a
/// leaf that lacks the export or the system account.
const MEASUREMENT_WAIT: Duration = Duration::from_secs(2);

/// A generated reply subject, which identifies its request.
type Key = Arc<[u8]>;

/// The requester's account and reply subject.
type Reply = (AccountId, Arc<[u8]>);

#[derive(Debug, Default)]
pub(in crate::router) struct PendingRequests {
    entries: BTreeMap<Key, Entry>,
    by_deadline: BTreeSet<(Time, Key)>,
    /// The requests that are neither answered nor abandoned.
    by_reply: BTreeSet<(Reply, Key)>,
    size_by_exporter: BTreeMap<AccountId, usize>,
    /// When [`take_due`](Self::take_due) will be called next.
    wake_up: Option<Time>,
}

#[derive(Debug)]
struct Entry {
    /// The request's end, if nothing more happens until `deadline`.
    end: Ended,
    reply: Reply,
    deadline: Time,
    size: usize,
}

impl PendingRequests {
    pub(super) fn insert(&mut self, key: Key, reply: Reply, request: Request, deadline: Time) {
        let size = request.size() + reply.1.len();
        let used = self.size_by_exporter.entry(request.exporter).or_default();
        if *used + size > MAX_SIZE_PER_EXPORTER {
            return;
        }
        *used += size;
        self.by_deadline.insert((deadline, key.clone()));
        self.by_reply.insert((reply.clone(), key.clone()));
        let end = Ended { request, status: Status::TimedOut, response: None, remote: None };
        self.entries.insert(key, Entry { end, reply, deadline, size });
    }

    /// Returns the ended request, unless it still waits for the measurement of a remote responder.
    pub(super) fn handle_response(
        &mut self,
        key: &[u8],
        sender: Option<ClientInfo>,
        is_remote: bool,
        now: Time,
    ) -> Option<Ended> {
        let end =
            &mut self.entries.get_mut(key).filter(|it| it.end.status == Status::TimedOut)?.end;
        (end.status, end.response) = (Status::Responded, Some(Response { arrived: now, sender }));
        if !is_remote {
            end.remote = None;
        } else if end.remote.is_none() {
            self.stop_awaiting_reply(key, now + MEASUREMENT_WAIT);
            return None;
        }
        self.remove(key)
    }

    /// Returns the ended request if its response has come. The two take different connections.
    pub(super) fn handle_measurement(
        &mut self,
        exporter: AccountId,
        RemoteMeasurement { req_id, m2, .. }: RemoteMeasurement,
    ) -> Option<Ended> {
        // A Go server names the reply subject as it has received it.
        let (_, reply) = ReplyPrefix::split(req_id.as_bytes());
        let entry = self.entries.get_mut(reply);
        let end = &mut entry.filter(|it| it.end.request.exporter == exporter)?.end;
        end.remote.get_or_insert(m2);
        if end.response.is_some() { self.remove(reply) } else { None }
    }

    pub(in crate::router) fn awaits_reply_in(&self, account: AccountId) -> bool {
        !self.by_reply.is_empty() && self.replies_from(account, b"").next().is_some()
    }

    /// Makes the requests due whose reply subject matches `pattern` and `is_abandoned`. Returns the
    /// number of requests that were checked.
    pub(super) fn abandon(
        &mut self,
        account: AccountId,
        pattern: &[u8],
        is_abandoned: impl Fn(&[u8]) -> bool,
    ) -> usize {
        let prefix = pattern.split(|byte| b"*>".contains(byte)).next().unwrap_or_default();
        let (is_literal, mut checked) = (prefix == pattern, 0);
        let abandoned: Vec<_> = (self.replies_from(account, prefix))
            .take_while(
                |(reply, _)| if is_literal { *reply == prefix } else { reply.starts_with(prefix) },
            )
            .inspect(|_| checked += 1)
            .filter(|(reply, _)| subject::matches(pattern, reply) && is_abandoned(reply))
            .map(|(_, key)| key.clone())
            .collect();
        for key in abandoned {
            let entry = self.entries.get_mut(&key).expect("`by_reply` lists only entries");
            entry.end.status = Status::Abandoned;
            self.stop_awaiting_reply(&key, Time::UNIX_EPOCH);
        }
        checked
    }

    /// Removes at most `max` requests whose deadline has passed. Also returns the next deadline.
    pub(super) fn take_due(&mut self, max: usize, now: Time) -> (Vec<Ended>, Option<Time>) {
        let due = self.by_deadline.iter().take_while(|(deadline, _)| *deadline <= now).take(max);
        let keys: Vec<_> = due.map(|(_, key)| key.clone()).collect();
        let ended = keys.iter().filter_map(|key| self.remove(key)).collect();
        self.wake_up = self.next_deadline();
        (ended, self.wake_up)
    }

    /// Returns true, once, if a deadline has come before the next planned
    /// [`take_due`](Self::take_due).
    pub(super) fn advance_wake_up(&mut self) -> bool {
        let next = self.next_deadline();
        let is_sooner = next.is_some_and(|next| self.wake_up.is_none_or(|planned| next < planned));
        if is_sooner {
            self.wake_up = next;
        }
        is_sooner
    }

    fn next_deadline(&self) -> Option<Time> {
        self.by_deadline.first().map(|(deadline, _)| *deadline)
    }

    /// The awaited reply subjects of `account` from `first` on, each with its request's key.
    fn replies_from(
        &self,
        account: AccountId,
        first: &[u8],
    ) -> impl Iterator<Item = (&[u8], &Key)> + use<'_> {
        let all = self.by_reply.range(((account, first.into()), Key::default())..);
        all.take_while(move |((id, _), _)| *id == account).map(|((_, reply), key)| (&**reply, key))
    }

    fn stop_awaiting_reply(&mut self, key: &[u8], deadline: Time) {
        let (key, entry) = (Key::from(key), self.entries.get_mut(key));
        let entry = entry.expect("the callers have just changed the entry");
        self.by_reply.remove(&(entry.reply.clone(), key.clone()));
        self.by_deadline.remove(&(entry.deadline, key.clone()));
        entry.deadline = deadline;
        self.by_deadline.insert((deadline, key));
    }

    fn remove(&mut self, key: &[u8]) -> Option<Ended> {
        let (key, Entry { end, reply, deadline, size }) = self.entries.remove_entry(key)?;
        self.by_deadline.remove(&(deadline, key.clone()));
        self.by_reply.remove(&(reply, key));
        let used = self.size_by_exporter.entry(end.request.exporter).or_default();
        *used -= size;
        if *used == 0 {
            self.size_by_exporter.remove(&end.request.exporter);
        }
        Some(end)
    }
}
