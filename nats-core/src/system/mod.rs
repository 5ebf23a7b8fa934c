//! The system account's requests and heartbeats, which the internal client [`System`] serves.
//!
//! No heartbeat timer runs unless its subject has a subscriber. Connect and disconnect events are
//! in `events`.

mod endpoint;

mod heartbeat;
mod messages;
mod relay;
mod request;
mod user;

use alloc::collections::BTreeMap;
use alloc::collections::btree_map::Entry;
use alloc::string::String;

pub use request::{Responder, SystemJob, SystemRequest};

use self::endpoint::EndpointTag;
use self::heartbeat::Heartbeats;
use crate::internal::{Inbound, SendQueue};
use crate::monitor::RuntimeStats;
use crate::router::{Router, Services};
use crate::state::ServerState;
use crate::types::ConnectionId;
use crate::types::{AccountId, Time};

/// The tag of the subscription to other servers' latency measurements. No [`EndpointTag`] has it.
const LATENCY_TAG: u64 = u64::MAX;

/// The internal client that answers `$SYS` requests, and publishes the latency metrics that no
/// message of a client causes.
///
/// Pass it each [`Inbound`] of its [`InternalClient`](crate::internal::InternalClient), and call
/// [`SystemRequest::execute`] on the requests that it returns. Call
/// [`handle_timeout`](Self::handle_timeout) at [`poll_timeout`](Self::poll_timeout). Send the
/// [`SendQueue`] after each call.
#[derive(Debug)]
pub(crate) struct System {
    /// The accounts in which this client has subscribed. The names are copied because the router
    /// may drop a removed account's name before this client unsubscribes.
    accounts: BTreeMap<AccountId, String>,
    heartbeats: Heartbeats,
    /// When the next request with latency tracking times out.
    latency_due: Option<Time>,
    /// The system account in which this client has subscribed to other servers' measurements.
    latency_account: Option<AccountId>,
    /// Generates the reply subjects of relayed requests. Their prefix is random already.
    rng: fastrand::Rng,
}

impl System {
    /// Creates the state for the internal client `id`, which becomes the sender of `$SYS` events.
    pub(crate) fn new(state: &mut ServerState, id: ConnectionId) -> Self {
        state.events.sender = Some(id);
        state.router.set_system_client(id);
        Self {
            accounts: BTreeMap::new(),
            heartbeats: Heartbeats::default(),
            latency_due: None,
            latency_account: None,
            rng: fastrand::Rng::with_seed(0),
        }
    }

    /// Handles one input, and returns the request if the input is one.
    pub(crate) fn handle_inbound(
        &mut self,
        inbound: Inbound<'_>,
        router: &Router,
        send_queue: &mut SendQueue,
        now: Time,
    ) -> Option<SystemRequest> {
        match inbound {
            Inbound::Message { tag: LATENCY_TAG, message, .. } => {
                if let Some(metric) = router.handle_remote_latency(message.payload, now) {
                    send_queue.publish(metric.account, metric.message());
                }
            }
            Inbound::Message { tag, account, sender, message, .. } => {
                let (endpoint, rng) = (EndpointTag(tag).endpoint(), &mut self.rng);
                if !relay::relay(
                    (endpoint, message),
                    (account, sender),
                    (router, rng),
                    send_queue,
                    now,
                ) {
                    return Some(SystemRequest::new(endpoint, account, sender, message));
                }
            }
            // The interest change was queued before its account was removed.
            Inbound::Interest { tag, .. }
                if heartbeat::account_of(tag)
                    .is_some_and(|id| !self.accounts.contains_key(&id)) => {}
            Inbound::Interest { tag, present } => {
                self.heartbeats.handle_interest(tag, present, now)
            }
            // A resolver may load the system account after other accounts.
            Inbound::Account(id) if Some(id) == router.system_account() => {
                router
                    .accounts()
                    .for_each(|account| self.update_account(account.id, router, send_queue));
            }
            Inbound::Account(id) => self.update_account(id, router, send_queue),
            Inbound::Member { .. } | Inbound::Peer { .. } => {}
        }
        None
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due.
    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        self.heartbeats.poll_timeout().into_iter().chain(self.latency_due).min()
    }

    /// Publishes the metrics of the tracked requests that have timed out or were abandoned. Call
    /// this whenever the internal client is woken.
    pub(crate) fn publish_due_metrics(
        &mut self,
        router: &Router,
        send_queue: &mut SendQueue,
        now: Time,
    ) {
        let metrics;
        (metrics, self.latency_due) = router.end_due_requests(now);
        metrics.iter().for_each(|metric| send_queue.publish(metric.account, metric.message()));
    }

    /// Publishes the server and account heartbeats and the latency metrics that are due.
    pub(crate) fn handle_timeout(
        &mut self,
        state: &ServerState,
        runtime_stats: &RuntimeStats,
        send_queue: &mut SendQueue,
        now: Time,
    ) {
        self.heartbeats.handle_timeout(state, runtime_stats, send_queue, now);
        self.publish_due_metrics(&state.router, send_queue, now);
    }

    /// Subscribes in a new account, or unsubscribes in a removed one.
    fn update_account(&mut self, account: AccountId, router: &Router, send_queue: &mut SendQueue) {
        let Some(system) = router.system_account() else {
            return;
        };
        if self.latency_account != Some(system)
            && router.account(account).is_some_and(|config| config.tracks_latency())
        {
            self.latency_account = Some(system);
            let subject = router.remote_latency_subject();
            send_queue.subscribe(system, subject.as_bytes(), None, LATENCY_TAG);
        }
        let subscriptions = || endpoint::subscriptions(account, account == system, router.id());
        if router.account(account).is_none() {
            if let Some(name) = self.accounts.remove(&account) {
                subscriptions().into_iter().for_each(|(_, tag)| send_queue.unsubscribe(tag.0));
                self.heartbeats.unwatch((account, &name), system, send_queue);
            }
        } else if let Entry::Vacant(entry) = self.accounts.entry(account) {
            entry.insert(router.account_name(account).into());
            for (subject, tag) in subscriptions() {
                send_queue.subscribe(account, subject.as_bytes(), None, tag.0);
            }
            Heartbeats::watch(account, system, router, send_queue);
        }
        if router.is_starting(account, Services::SYSTEM) {
            send_queue.confirm_account(account, Services::SYSTEM);
        }
    }
}
