//! The JSON of the advisories about clients and accounts.

use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;

use serde::Serialize;

use super::{AccountStat, DataStats};
use crate::protocol::Nanos;
use crate::protocol::json::is_default;
use crate::router::{ConnectionReport, Principal, Router, ServerInfo};
use crate::types::{AccountId, Date, Time};

#[derive(Debug, Serialize)]
pub(crate) struct Advisory<Detail> {
    #[serde(rename = "type")]
    kind: String,
    id: String,
    timestamp: Date,
    server: ServerInfo,
    #[serde(flatten)]
    detail: Detail,
}

impl<Detail> Advisory<Detail> {
    pub(super) fn new(kind: &str, detail: Detail, router: &Router, now: Time) -> Self {
        let server = ServerInfo::next(router, now);
        // 22 characters, as a NUID has. The end of the server's key is random.
        let id = format!("{}{:010}", &router.id()[router.id().len() - 12..], server.seq);
        let kind = format!("io.nats.server.advisory.v1.{kind}");
        Self { kind, id, timestamp: router.date(now), server, detail }
    }
}

impl Advisory<AccountStat> {
    pub(crate) fn of_account(account: AccountId, router: &Router, now: Time) -> Self {
        let stat = AccountStat::new(router.account_state(account), router);
        Self::new("account_connections", stat, router, now)
    }
}

#[derive(Debug, Serialize)]
pub(super) struct ClientEvent {
    client: ClientInfo,
    #[serde(flatten)]
    end: Option<Disconnect>,
}

/// The fields of a disconnect event. `sent` and `received` are from the client's point of view.
#[derive(Debug, Serialize)]
struct Disconnect {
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
            kind: report.kind.rules().event_name,
            client_type: report.client_type(),
        }
    }
}

impl Advisory<ClientEvent> {
    pub(super) fn of_client(report: &ConnectionReport, router: &Router, now: Time) -> Self {
        let client = ClientInfo::new(report, router);
        let (sent, received) = (report.received.into(), report.sent.into());
        let end =
            report.closed.map(|(_, reason)| Disconnect { sent, received, reason: reason.name() });
        let kind = if end.is_some() { "client_disconnect" } else { "client_connect" };
        Self::new(kind, ClientEvent { client, end }, router, now)
    }
}
