//! The events that a server publishes in the system account.

use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde::Serialize;

use super::messages::ServerInfo;
use crate::auth::Principal;
use crate::config::Account;
use crate::monitor::{AccountStat, DataStats};
use crate::output::Outbox;
use crate::protocol::json::{self, is_default};
use crate::protocol::{Message, Nanos};
use crate::router::{ConnectionReport, Matches, Publisher, Router, Sender};
use crate::types::{AccountId, CloseReason, ConnectionId, Date, Time};

/// What a server needs in order to speak of itself.
#[derive(Debug, Default)]
pub(crate) struct Voice {
    /// The service that events come from. Without one there are none.
    pub(super) sender: Option<ConnectionId>,
    messages: AtomicU64,
}

impl Voice {
    pub(super) fn next_number(&self) -> u64 {
        self.messages.fetch_add(1, Relaxed) + 1
    }
}

#[derive(Debug, Serialize)]
pub(super) struct Advisory<Detail> {
    #[serde(rename = "type")]
    kind: String,
    id: String,
    timestamp: Date,
    server: ServerInfo,
    #[serde(flatten)]
    detail: Detail,
}

impl<Detail> Advisory<Detail> {
    fn new(kind: &str, detail: Detail, router: &Router, now: Time) -> Self {
        let server = ServerInfo::next(router, now);
        // 22 characters, as a NUID has. The end of the server's key is random.
        let id = format!("{}{:010}", &router.id()[router.id().len() - 12..], server.seq);
        let kind = format!("io.nats.server.advisory.v1.{kind}");
        Self { kind, id, timestamp: router.date(now), server, detail }
    }
}

impl Advisory<AccountStat> {
    pub(super) fn of_account(account: AccountId, router: &Router, now: Time) -> Self {
        let stat = AccountStat::new(router.account_state(account), router);
        Self::new("account_connections", stat, router, now)
    }
}

#[derive(Debug, Serialize)]
struct ClientEvent {
    client: ClientInfo,
    #[serde(flatten)]
    end: Option<End>,
}

/// How a connection ended. The traffic is as the client sees it.
#[derive(Debug, Serialize)]
struct End {
    sent: DataStats,
    received: DataStats,
    reason: &'static str,
}

#[derive(Debug, Serialize)]
pub(crate) struct ClientInfo {
    start: Date,
    #[serde(skip_serializing_if = "is_default")]
    host: String,
    id: u64,
    acc: String,
    #[serde(skip_serializing_if = "is_default")]
    user: String,
    #[serde(skip_serializing_if = "is_default")]
    name: String,
    #[serde(skip_serializing_if = "is_default")]
    lang: String,
    #[serde(skip_serializing_if = "is_default")]
    ver: String,
    #[serde(skip_serializing_if = "is_default")]
    rtt: Option<Nanos>,
    #[serde(skip_serializing_if = "is_default")]
    stop: Option<Date>,
    name_tag: String,
    #[serde(flatten)]
    principal: Option<Arc<Principal>>,
    kind: &'static str,
    client_type: &'static str,
}

impl ClientInfo {
    pub(crate) fn new(report: &ConnectionReport, router: &Router) -> Self {
        Self {
            start: router.date(report.started),
            host: report.host(),
            id: report.id.cid(),
            acc: report.account().into(),
            user: report.claimed_user().into(),
            name: report.name().into(),
            lang: report.lang().into(),
            ver: report.version().into(),
            rtt: report.closed.and(report.rtt).map(Into::into),
            stop: report.closed.map(|(stop, _)| router.date(stop)),
            name_tag: report.account_tag().into(),
            principal: report.principal.clone(),
            kind: report.kind.name(),
            client_type: report.client_type(),
        }
    }
}

impl Advisory<ClientEvent> {
    fn of_client(report: &ConnectionReport, router: &Router, now: Time) -> Self {
        let client = ClientInfo::new(report, router);
        let (sent, received) = (report.received.into(), report.sent.into());
        let end = report.closed.map(|(_, reason)| End { sent, received, reason: reason.name() });
        let kind = if end.is_some() { "client_disconnect" } else { "client_connect" };
        Self::new(kind, ClientEvent { client, end }, router, now)
    }
}

/// Where an account's counters are published: the old subject and the new. `$G` has none.
pub(super) fn connections_subjects(name: &str) -> impl Iterator<Item = String> + use<> {
    let subjects = (name != Account::GLOBAL).then(|| {
        [format!("$SYS.SERVER.ACCOUNT.{name}.CONNS"), format!("$SYS.ACCOUNT.{name}.SERVER.CONNS")]
    });
    subjects.into_iter().flatten()
}

impl Router {
    /// Tells of a client whose CONNECT was accepted.
    pub(crate) fn publish_connect(&mut self, id: ConnectionId, out: &mut Outbox, now: Time) {
        let account = self.peer(id).account;
        self.publish_account_connections(account, out, now);
        let subject = format!("$SYS.ACCOUNT.{}.CONNECT", self.account_name(account));
        self.publish_event(&subject, out, now, |router| {
            Advisory::of_client(&router.report(router.peer(id)), router, now)
        });
    }

    /// Tells of a client of `account` that has been removed.
    pub(crate) fn publish_disconnect(
        &mut self,
        report: &ConnectionReport,
        account: Option<AccountId>,
        out: &mut Outbox,
        now: Time,
    ) {
        let event = |router: &Self| Advisory::of_client(report, router, now);
        if let Some((_, CloseReason::AuthenticationFailure)) = report.closed {
            let subject = format!("$SYS.SERVER.{}.CLIENT.AUTH.ERR", self.id());
            self.publish_event(&subject, out, now, event);
        }
        let subject = format!("$SYS.ACCOUNT.{}.DISCONNECT", report.account());
        self.publish_event(&subject, out, now, event);
        if let Some(account) = account {
            self.publish_account_connections(account, out, now);
        }
    }

    /// Tells of a change in the server's life: `LAMEDUCK` or `SHUTDOWN`.
    pub(crate) fn publish_farewell(&mut self, stage: &str, out: &mut Outbox, now: Time) {
        let subject = format!("$SYS.SERVER.{}.{stage}", self.id());
        self.publish_event(&subject, out, now, |router| ServerInfo::next(router, now));
    }

    fn publish_account_connections(&mut self, account: AccountId, out: &mut Outbox, now: Time) {
        for subject in connections_subjects(self.account_name(account)) {
            self.publish_event(&subject, out, now, |it| Advisory::of_account(account, it, now));
        }
    }

    /// Makes an event and publishes it, if anyone would get it.
    fn publish_event<Event: Serialize>(
        &mut self,
        subject: &str,
        out: &mut Outbox,
        now: Time,
        event: impl FnOnce(&Self) -> Event,
    ) {
        let (Some(id), Some(system)) = (self.voice.sender, self.system_account()) else {
            return;
        };
        let mut matches = Matches::of(self.account_state(system), subject.as_bytes());
        if matches.is_empty() || self.is_stopping() {
            return;
        }
        let payload = json::to_vec(&event(self));
        let message = Message::new(subject.as_bytes(), &payload);
        let sender = Sender { id, echo: true, exclusive: true, now };
        let rng = fastrand::Rng::with_seed(self.voice.messages.load(Relaxed));
        Publisher::new(self, out, sender, rng).publish_for_service(
            system,
            None,
            message,
            (&mut matches, true),
        );
        drop(matches);
        self.catch_up(out, now);
        self.count_sent(out, now);
    }
}
