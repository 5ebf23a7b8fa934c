//! Applies an account's limits on clients and leaf connections to the sum over all servers that
//! share the system account.
//!
//! Each server publishes an account's counts when they change and every 30 s, if the subject has a
//! subscriber. This server subscribes only for the accounts that have a limit, and only once it has
//! had a link. The router refuses new connections by the sums that it is given here.
//!
//! - `polls` asks for the counts that were published before this server subscribed.
//! - `excess` closes connections when the sum is above the limit.
//! - `confirmation` drops the counts of servers in other clusters that no longer answer.

mod confirmation;
mod excess;
mod polls;

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use serde::Deserialize;

use self::polls::Polls;
use super::{LIMIT_TAGS, ReceivedMessage, StepContext};
use crate::events::account_connections_subjects;
use crate::router::{AccountState, Services};
use crate::types::{AccountId, ConnectionId, Time};

/// The tags of accounts are their ids plus [`LIMIT_TAGS`]. The other subscriptions follow.
const SHUTDOWN_TAG: u64 = LIMIT_TAGS + (1 << 32);
const POLL_TAG: u64 = SHUTDOWN_TAG + 1;

/// How long counts are valid: three heartbeats, and some time for the last to arrive.
const REPORT_LIFETIME: Duration = Duration::from_secs(100);
const SWEEP_INTERVAL: Duration = Duration::from_secs(10);

/// The most servers whose counts are kept for one account.
const MAX_SERVERS: usize = 1 << 12;

/// The most changed accounts, and the most accounts above their limit, that one step handles.
const ACCOUNTS_PER_STEP: usize = 100;

#[derive(Default)]
pub(super) struct ConnectionLimits {
    /// The accounts that have a limit.
    accounts: BTreeMap<AccountId, LimitedAccount>,
    /// The accounts whose settings have changed, and have yet to be looked at.
    changed: BTreeSet<AccountId>,
    /// When the accounts that are above a limit are looked at again.
    checks: BTreeSet<(Time, AccountId)>,
    /// The accounts whose counts are to be asked for again.
    to_confirm: BTreeSet<AccountId>,
    /// The open links that carry the system account.
    links: BTreeSet<ConnectionId>,
    has_had_link: bool,
    /// Set with the first subscription to an account's counts.
    polls: Option<Polls>,
    next_sweep: Option<Time>,
    /// From when on a sweep has the counts of the full accounts confirmed.
    next_confirmation: Option<Time>,
}

#[derive(Default)]
struct LimitedAccount {
    is_subscribed: bool,
    /// By server id.
    reports: BTreeMap<String, Report>,
    exceeded_since: Option<Time>,
    /// The connections that were last closed as too many. They are counted until they have closed.
    closing: BTreeSet<ConnectionId>,
}

/// The counts of one account on one other server.
struct Report {
    connections: usize,
    leaves: usize,
    /// The sequence number of the server's message. A poll's response may arrive after a later
    /// event.
    sequence: u64,
    /// The connection that the message came in on.
    link: ConnectionId,
    expires: Time,
    is_from_other_cluster: bool,
    /// Whether the server has been asked to confirm the counts.
    is_in_doubt: bool,
}

#[derive(Deserialize)]
struct Sender {
    id: String,
    seq: u64,
    cluster: Option<String>,
}

#[derive(Deserialize)]
struct Counts {
    acc: String,
    conns: u32,
    #[serde(default)]
    leafnodes: u32,
}

#[derive(Deserialize)]
struct CountsEvent {
    server: Sender,
    #[serde(flatten)]
    counts: Counts,
}

impl ConnectionLimits {
    /// Takes note that an account was added, changed or removed.
    pub(super) fn handle_account(&mut self, id: AccountId) {
        self.changed.insert(id);
    }

    pub(super) fn handle_link_opened(&mut self, link: ConnectionId, step: &mut StepContext<'_>) {
        self.links.insert(link);
        if !core::mem::replace(&mut self.has_had_link, true) {
            for id in Vec::from_iter(self.accounts.keys().copied()) {
                self.subscribe(id, step);
            }
        }
        self.polls.iter_mut().for_each(|polls| polls.await_link(link, step));
    }

    /// The clients of a server that has died or is cut off must be able to connect elsewhere.
    pub(super) fn handle_link_closed(&mut self, link: ConnectionId, step: &mut StepContext<'_>) {
        if self.links.remove(&link) {
            // The link may have been the way to another cluster, or only one of several.
            for id in Vec::from_iter(self.accounts.keys().copied()) {
                self.confirm(id, step.cx.now);
            }
            self.drop_reports(|_, report| report.link == link, step);
        }
    }

    pub(super) fn handle_message(
        &mut self,
        tag: u64,
        message: &ReceivedMessage,
        step: &mut StepContext<'_>,
    ) {
        let ReceivedMessage { sender: link, subject, payload, .. } = message;
        if Some(*link) == step.cx.events.sender || !step.cx.router.is_open(*link) {
            return;
        }
        match tag {
            SHUTDOWN_TAG => {
                let id = subject.split(|&byte| byte == b'.').nth(2).unwrap_or_default();
                self.drop_reports(|server, _| server.as_bytes() == id, step);
            }
            POLL_TAG => self.handle_poll_response(message, step),
            _ => {
                if let Ok(CountsEvent { server, counts }) = serde_json::from_slice(payload) {
                    self.record(&server, &counts, *link, step);
                }
            }
        }
    }

    pub(super) fn has_work(&self) -> bool {
        !self.changed.is_empty() || !self.to_confirm.is_empty()
    }

    /// Does a slice of the work that is due. Returns when to call this again.
    pub(super) fn advance(&mut self, step: &mut StepContext<'_>) -> Option<Time> {
        let now = step.cx.now;
        let changed = core::iter::from_fn(|| self.changed.pop_first()).take(ACCOUNTS_PER_STEP);
        let mut to_poll = Vec::from_iter(changed);
        to_poll.retain(|&id| self.update_account(id, step));
        for _ in 0..ACCOUNTS_PER_STEP {
            let Some(&(due, id)) = self.checks.first().filter(|(due, _)| *due <= now) else {
                break;
            };
            self.checks.remove(&(due, id));
            self.enforce(id, step);
        }
        if self.next_sweep.take_if(|due| *due <= now).is_some() {
            self.sweep(step);
        }
        let polls = self.advance_polls(to_poll, step);
        [self.checks.first().map(|(due, _)| *due), self.next_sweep, polls]
            .into_iter()
            .flatten()
            .min()
    }

    /// Drops the counts that have expired.
    fn sweep(&mut self, step: &mut StepContext<'_>) {
        let now = step.cx.now;
        self.drop_reports(|_, report| report.expires <= now, step);
        let reports = self.accounts.values().flat_map(|account| account.reports.values());
        self.next_sweep = reports.map(|it| it.sweep_time(now)).min();
        if self.next_confirmation.is_none_or(|due| due <= now) {
            self.next_confirmation = Some(now + SWEEP_INTERVAL);
            for id in Vec::from_iter(self.accounts.keys().copied()) {
                if is_full(step.cx.router.account_state(id)) {
                    self.confirm(id, now);
                }
            }
        }
    }

    /// Follows a change of an account's limits. Returns true if its counts must be polled.
    fn update_account(&mut self, id: AccountId, step: &mut StepContext<'_>) -> bool {
        let limits = step.cx.router.account(id).map(|account| &account.limits);
        let mut is_new = false;
        if limits.is_some_and(|it| it.max_connections.or(it.max_leafnodes).is_some()) {
            self.accounts.entry(id).or_default();
            is_new = self.has_had_link && self.subscribe(id, step);
            self.enforce(id, step);
        } else if self.accounts.remove(&id).is_some() {
            step.send_queue.unsubscribe(tag_of(id));
            step.cx.router.set_remote_counts(id, 0, 0);
        }
        if !is_new {
            step.cx.router.confirm_account(id, Services::CONNECTION_LIMITS, step.cx.out);
        }
        is_new
    }

    /// Subscribes to the counts of a limited account. Returns false if that was done before, or
    /// cannot be done.
    fn subscribe(&mut self, id: AccountId, step: &mut StepContext<'_>) -> bool {
        let account = self.accounts.get_mut(&id).filter(|account| !account.is_subscribed);
        // Every release of `nats-server` publishes on the first subject.
        let subject = account_connections_subjects(step.cx.router.account_name(id)).next();
        let (Some(account), Some(subject), Some(system)) =
            (account, subject, step.cx.router.system_account())
        else {
            return false;
        };
        account.is_subscribed = true;
        step.send_queue.subscribe(system, subject.as_bytes(), None, tag_of(id));
        if self.polls.is_none() {
            let polls = self.polls.insert(Polls::new(step));
            let responses = format!("{}.*", polls.inbox);
            step.send_queue.subscribe(system, responses.as_bytes(), None, POLL_TAG);
            step.send_queue.subscribe(system, b"$SYS.SERVER.*.SHUTDOWN", None, SHUTDOWN_TAG);
            self.links.iter().for_each(|&link| polls.await_link(link, step));
        }
        true
    }

    fn record(
        &mut self,
        server: &Sender,
        counts: &Counts,
        link: ConnectionId,
        step: &mut StepContext<'_>,
    ) {
        let Some(id) = step.cx.router.account_id(&counts.acc) else { return };
        let Some(LimitedAccount { reports, .. }) = self.accounts.get_mut(&id) else { return };
        let is_accepted = match reports.get(&server.id) {
            Some(last) => last.sequence <= server.seq,
            None => reports.len() < MAX_SERVERS && server.id != step.cx.router.id(),
        };
        if is_accepted {
            let (connections, leaves) = (counts.conns as usize, counts.leafnodes as usize);
            let (router, received) = (&*step.cx.router, step.cx.now);
            let report = Report {
                connections,
                leaves,
                sequence: server.seq,
                link,
                expires: received + REPORT_LIFETIME,
                is_from_other_cluster: router.options().has_gateways()
                    && server.cluster.as_deref() != router.cluster_name(),
                is_in_doubt: false,
            };
            reports.insert(server.id.clone(), report);
            self.next_sweep.get_or_insert(received + SWEEP_INTERVAL);
            self.enforce(id, step);
        }
    }

    fn drop_reports(
        &mut self,
        is_dropped: impl Fn(&str, &Report) -> bool,
        step: &mut StepContext<'_>,
    ) {
        for (&id, account) in &mut self.accounts {
            if account.reports.extract_if(.., |server, it| is_dropped(server, it)).count() > 0 {
                account.update_router(id, step);
            }
        }
    }

    /// Gives the router an account's sums, and closes the connections that are too many.
    fn enforce(&mut self, id: AccountId, step: &mut StepContext<'_>) {
        if let Some(account) = self.accounts.get_mut(&id) {
            account.update_router(id, step);
            let was_exceeded = account.exceeded_since.is_some();
            self.checks.extend(account.close_excess(id, step).map(|due| (due, id)));
            if !was_exceeded && account.exceeded_since.is_some() {
                self.confirm(id, step.cx.now);
            }
        }
    }
}

impl Report {
    /// When a sweep must next look at these counts.
    fn sweep_time(&self, now: Time) -> Time {
        if self.is_in_doubt { self.expires } else { now + SWEEP_INTERVAL }
    }
}

/// Whether an account has reached one of its limits.
fn is_full(account: &AccountState) -> bool {
    let limits = &account.config.limits;
    limits
        .max_connections
        .is_some_and(|max| account.connections + account.remote_connections >= max)
        || limits.max_leafnodes.is_some_and(|max| account.leaves + account.remote_leaves >= max)
}

impl LimitedAccount {
    fn update_router(&self, id: AccountId, step: &mut StepContext<'_>) {
        let connections = self.reports.values().map(|report| report.connections).sum();
        let leaves = self.reports.values().map(|report| report.leaves).sum();
        step.cx.router.set_remote_counts(id, connections, leaves);
    }
}

fn tag_of(account: AccountId) -> u64 {
    LIMIT_TAGS + u64::from(account.0)
}
