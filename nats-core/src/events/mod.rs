//! The events that a server publishes in the system account.
//!
//! An event is published during the call that causes it. So events keep their order, and the
//! shutdown event is queued before the connections close. An event with no subscriber is not built.

mod account_stat;
mod advisory;
mod ocsp;

use alloc::format;
use alloc::string::String;

use serde::Serialize;

pub(crate) use self::account_stat::{AccountStat, DataStats};
pub(crate) use self::advisory::Advisory;
#[cfg(feature = "jetstream")]
pub(crate) use self::advisory::ClientInfo;
pub use self::ocsp::{EventCertificate, OcspEvent};
use crate::config::Account;
use crate::output::Outbox;
use crate::protocol::{Message, json};
use crate::router::{
    ConnectionReport, DeferredChanges, Matches, Publisher, Router, Sender, ServerInfo,
};
use crate::types::{AccountId, ConnectionId, Time};

/// Publishes `$SYS` events.
#[derive(Debug, Default)]
pub(crate) struct EventPublisher {
    /// The internal client that events come from. Until it is set, no event is published.
    pub(crate) sender: Option<ConnectionId>,
}

impl EventPublisher {
    /// Publishes the `CONNECT` event of a client or leaf that has joined its account.
    pub(crate) fn publish_connect(
        &self,
        id: ConnectionId,
        router: &mut Router,
        out: &mut Outbox,
        now: Time,
    ) {
        let account = router.peer(id).account;
        self.publish_account_connections(account, router, out, now);
        let subject = format!("$SYS.ACCOUNT.{}.CONNECT", router.account_name(account));
        self.publish(&subject, router, out, now, |router| {
            Advisory::of_client(&router.report(router.peer(id)), router, now)
        });
    }

    /// Publishes the `DISCONNECT` event of a removed connection, which was counted in `account`.
    pub(crate) fn publish_disconnect(
        &self,
        report: &ConnectionReport,
        account: Option<AccountId>,
        router: &mut Router,
        out: &mut Outbox,
        now: Time,
    ) {
        let event = |router: &Router| Advisory::of_client(report, router, now);
        if report.closed.is_some_and(|(_, reason)| reason.is_authentication_failure()) {
            let subject = format!("$SYS.SERVER.{}.CLIENT.AUTH.ERR", router.id());
            self.publish(&subject, router, out, now, event);
        }
        let subject = format!("$SYS.ACCOUNT.{}.DISCONNECT", report.account());
        self.publish(&subject, router, out, now, event);
        if let Some(account) = account {
            self.publish_account_connections(account, router, out, now);
        }
    }

    /// Publishes the server's `LAMEDUCK` or `SHUTDOWN` event.
    pub(crate) fn publish_lifecycle_event(
        &self,
        name: &str,
        router: &mut Router,
        out: &mut Outbox,
        now: Time,
    ) {
        let subject = format!("$SYS.SERVER.{}.{name}", router.id());
        self.publish(&subject, router, out, now, |router| ServerInfo::next(router, now));
    }

    /// Publishes the connection counts of an account, after they have changed.
    pub(crate) fn publish_account_connections(
        &self,
        account: AccountId,
        router: &mut Router,
        out: &mut Outbox,
        now: Time,
    ) {
        for subject in account_connections_subjects(router.account_name(account)) {
            self.publish(&subject, router, out, now, |router| {
                Advisory::of_account(account, router, now)
            });
        }
    }

    /// Builds an event and publishes it, if `subject` has a subscriber in the system account.
    fn publish<Event: Serialize>(
        &self,
        subject: &str,
        router: &mut Router,
        out: &mut Outbox,
        now: Time,
        event: impl FnOnce(&Router) -> Event,
    ) {
        let (Some(id), Some(system)) = (self.sender, router.system_account()) else {
            return;
        };
        let mut matches = Matches::of(router.account_state(system), subject.as_bytes());
        if matches.is_empty() || router.is_stopping() {
            return;
        }
        let payload = json::to_vec(&event(router));
        let message = Message::new(subject.as_bytes(), &payload);
        let sender = Sender { id, echo: true, now };
        let rng = fastrand::Rng::with_seed(router.event_sequence());
        let mut deferred = DeferredChanges::default();
        let mut publisher = Publisher::new(router, out, sender, rng);
        publisher.publish_internal(system, None, message, (&mut matches, true));
        publisher.finish(&mut deferred);
        drop((publisher, matches));
        while !deferred.is_empty() {
            router.apply_deferred(&mut deferred, out);
        }
        router.flush_interest_changes(out);
        router.count_sent(out, now);
    }
}

/// The two subjects on which an account's counters are published. `$G` has none.
pub(crate) fn account_connections_subjects(name: &str) -> impl Iterator<Item = String> + use<> {
    let subjects = (name != Account::GLOBAL).then(|| {
        [format!("$SYS.SERVER.ACCOUNT.{name}.CONNS"), format!("$SYS.ACCOUNT.{name}.SERVER.CONNS")]
    });
    subjects.into_iter().flatten()
}
