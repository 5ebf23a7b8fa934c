//! The system account's requests and heartbeats, which the internal client [`System`] serves.
//!
//! No heartbeat timer runs unless its subject has a subscriber. Connect and disconnect events are
//! in `events`.

mod endpoint;

mod heartbeat;
mod messages;
mod request;
mod user;

use alloc::collections::BTreeMap;
use alloc::collections::btree_map::Entry;
use alloc::string::String;

pub use request::{Reply, SystemJob, SystemRequest};

use self::endpoint::Tag;
use self::heartbeat::Heartbeats;
use crate::internal::{Inbound, SendQueue};
use crate::monitor::Vitals;
use crate::router::Router;
use crate::state::ServerState;
use crate::types::ConnectionId;
use crate::types::{AccountId, Time};

/// The service that answers `$SYS` requests.
///
/// Give it each [`Inbound`] of its [`InternalClient`](crate::internal::InternalClient), and [`carry_out`](SystemRequest::carry_out) the
/// requests that it returns. Call [`handle_timeout`](Self::handle_timeout) at
/// [`poll_timeout`](Self::poll_timeout). Send the [`SendQueue`] after each call.
#[derive(Debug)]
pub struct System {
    /// The accounts that it has subscribed in, with the names that the router may forget first.
    served: BTreeMap<AccountId, String>,
    heartbeats: Heartbeats,
}

impl System {
    /// Creates the system for the internal client `id`, which becomes the sender of `$SYS` events.
    pub fn new(state: &mut ServerState, id: ConnectionId) -> Self {
        state.events.sender = Some(id);
        Self { served: BTreeMap::new(), heartbeats: Heartbeats::default() }
    }

    /// Takes a notice, and returns the request in it, if there is one.
    pub fn handle_inbound(
        &mut self,
        notice: Inbound<'_>,
        router: &Router,
        mail: &mut SendQueue,
        now: Time,
    ) -> Option<SystemRequest> {
        match notice {
            Inbound::Message { tag, account, sender, message, .. } => {
                return Some(SystemRequest::new(Tag(tag).endpoint(), account, sender, message));
            }
            // It was on its way when its account was removed.
            Inbound::Interest { tag, .. }
                if heartbeat::account_of(tag).is_some_and(|id| !self.served.contains_key(&id)) => {}
            Inbound::Interest { tag, present } => {
                self.heartbeats.handle_interest(tag, present, now)
            }
            // The system account may come after others, from a resolver.
            Inbound::Account(id) if Some(id) == router.system_account() => {
                router.accounts().for_each(|account| self.serve(account.id, router, mail));
            }
            Inbound::Account(id) => self.serve(id, router, mail),
        }
        None
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due.
    pub fn poll_timeout(&self) -> Option<Time> {
        self.heartbeats.poll_timeout()
    }

    /// Publishes the counters of the server and of its accounts, if it is time to.
    pub fn handle_timeout(
        &mut self,
        state: &ServerState,
        vitals: &Vitals,
        mail: &mut SendQueue,
        now: Time,
    ) {
        self.heartbeats.handle_timeout(state, vitals, mail, now);
    }

    /// Subscribes in an account that is new, and leaves one that was removed.
    fn serve(&mut self, account: AccountId, router: &Router, mail: &mut SendQueue) {
        let Some(system) = router.system_account() else {
            return;
        };
        let subscriptions = || endpoint::subscriptions(account, account == system, router.id());
        if router.account(account).is_none() {
            if let Some(name) = self.served.remove(&account) {
                subscriptions().into_iter().for_each(|(_, tag)| mail.unsubscribe(tag.0));
                self.heartbeats.unwatch((account, &name), system, mail);
            }
        } else if let Entry::Vacant(entry) = self.served.entry(account) {
            entry.insert(router.account_name(account).into());
            for (subject, tag) in subscriptions() {
                mail.subscribe(account, subject.as_bytes(), None, tag.0);
            }
            Heartbeats::watch(account, system, router, mail);
        }
    }
}
