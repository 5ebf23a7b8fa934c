//! The JSON of one connection in `/connz` and `/gatewayz`.

use alloc::string::{String, ToString};
use alloc::sync::Arc;
use alloc::vec::Vec;

use data_encoding::HEXLOWER;
use serde::Serialize;

use super::{ConnRow, ConnzOptions};
use crate::config::Account;
use crate::monitor::format::{format_rtt, uptime};
use crate::monitor::proxy::ProxyInfo;
use crate::monitor::traffic::ConnectionTraffic;
use crate::protocol::json::is_default;
use crate::router::{ConnectionReport, Principal, SubDetail};
use crate::transport::{Certificate, TlsSession};
use crate::types::{Date, Time, WallClock};

#[derive(Debug, Serialize)]
pub(in crate::monitor) struct ConnInfo {
    cid: u64,
    kind: &'static str,
    #[serde(rename = "type", skip_serializing_if = "is_default")]
    client_type: &'static str,
    ip: String,
    port: u16,
    start: Date,
    last_activity: Date,
    #[serde(skip_serializing_if = "Option::is_none")]
    stop: Option<Date>,
    #[serde(skip_serializing_if = "is_default")]
    reason: &'static str,
    rtt: String,
    uptime: String,
    idle: String,
    pending_bytes: usize,
    #[serde(flatten)]
    traffic: ConnectionTraffic,
    #[serde(skip_serializing_if = "is_default")]
    name: String,
    #[serde(skip_serializing_if = "is_default")]
    lang: String,
    #[serde(skip_serializing_if = "is_default")]
    version: String,
    #[serde(flatten)]
    tls: Option<TlsInfo>,
    #[serde(flatten)]
    auth: Option<AuthInfo>,
    #[serde(skip_serializing_if = "Option::is_none")]
    proxy: Option<ProxyInfo>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    subscriptions_list: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    subscriptions_list_detail: Vec<SubDetail>,
}

impl ConnInfo {
    /// The entry of an open link, which has the remote server's id as its name, and no client type.
    pub(in crate::monitor) fn of_link(
        report: ConnectionReport,
        server_id: String,
        pending: usize,
        clock: WallClock,
        now: Time,
    ) -> Self {
        let row = ConnRow { report, pending, subscriptions: Vec::new(), passes_filter: true };
        let info = Self::new(row, &ConnzOptions::default(), clock, now);
        Self { client_type: "", name: server_id, ..info }
    }

    pub(super) fn new(row: ConnRow, options: &ConnzOptions, clock: WallClock, now: Time) -> Self {
        let (reason, age, idle) = (row.reason(), row.uptime(now), row.idle(now));
        let ConnRow { report, pending, subscriptions, .. } = row;
        let (subjects, details) = match options.subscriptions_detail {
            true => (Vec::new(), subscriptions),
            false => (subscriptions.into_iter().map(|it| it.subject).collect(), Vec::new()),
        };
        Self {
            cid: report.id.cid(),
            kind: report.kind.rules().event_name,
            client_type: report.client_type(),
            ip: report.host(),
            port: report.address.map_or(0, |address| address.port()),
            start: clock.date(report.started),
            last_activity: clock.date(report.last_active),
            stop: report.closed.map(|(stop, _)| clock.date(stop)),
            reason,
            rtt: format_rtt(report.rtt.unwrap_or_default()),
            uptime: uptime(age),
            idle: uptime(idle),
            pending_bytes: pending,
            traffic: ConnectionTraffic::from(&report),
            name: report.name().into(),
            lang: report.lang().into(),
            version: report.version().into(),
            tls: report.tls().map(|session| TlsInfo::new(session, options.auth)),
            auth: options.auth.then(|| AuthInfo::new(&report)),
            proxy: ProxyInfo::of(&report),
            subscriptions_list: subjects,
            subscriptions_list_detail: details,
        }
    }
}

/// The fields that `auth=true` adds.
#[derive(Debug, Serialize)]
struct AuthInfo {
    #[serde(skip_serializing_if = "is_default")]
    authorized_user: String,
    #[serde(skip_serializing_if = "is_default")]
    account: String,
    #[serde(skip_serializing_if = "is_default")]
    name_tag: String,
    #[serde(flatten)]
    principal: Option<Arc<Principal>>,
}

impl AuthInfo {
    fn new(report: &ConnectionReport) -> Self {
        let account = Some(report.account()).filter(|&name| name != Account::GLOBAL);
        let has_tag = account.is_some() || report.closed.is_none();
        Self {
            authorized_user: report.claimed_user().into(),
            account: account.unwrap_or_default().into(),
            name_tag: if has_tag { report.account_tag().into() } else { String::new() },
            principal: report.principal.clone(),
        }
    }
}

#[derive(Debug, Serialize)]
struct TlsInfo {
    tls_version: String,
    tls_cipher_suite: &'static str,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    tls_peer_certs: Vec<PeerCertificate>,
    #[serde(skip_serializing_if = "is_default")]
    tls_first: bool,
}

impl TlsInfo {
    fn new(session: &TlsSession, with_certificates: bool) -> Self {
        let certificates = session.peer_certificates.iter().filter(|_| with_certificates);
        Self {
            tls_version: session.version.to_string(),
            tls_cipher_suite: session.cipher_suite,
            tls_peer_certs: certificates.map(PeerCertificate::new).collect(),
            tls_first: session.handshake_first,
        }
    }
}

#[derive(Debug, Serialize)]
struct PeerCertificate {
    #[serde(skip_serializing_if = "is_default")]
    subject: String,
    spki_sha256: String,
    cert_sha256: String,
}

impl PeerCertificate {
    fn new(certificate: &Certificate) -> Self {
        Self {
            subject: certificate.subject_text.clone(),
            spki_sha256: HEXLOWER.encode(&certificate.public_key_sha256),
            cert_sha256: HEXLOWER.encode(&certificate.sha256),
        }
    }
}
