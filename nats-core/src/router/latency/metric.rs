//! The JSON of a latency metric, and of the measurement that a responder's server sends.

use alloc::string::{String, ToString};
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::time::Duration;

use serde::{Deserialize, Serialize};

use super::sampling::HeaderMap;
use crate::config::Latency;
use crate::protocol::Nanos;
use crate::protocol::json::{self, is_default};
use crate::router::internal_clients::ServerMessage;
use crate::router::{Peer, Router};
use crate::transport::TransportKind;
use crate::types::{AccountId, Date, Kind, LinkKind, Time};

/// How a request has ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Status {
    Responded,
    /// The request has no reply subject.
    BadRequest,
    /// The requester has stopped listening on its reply subject.
    Abandoned,
    /// The service has no subscriber.
    Unavailable,
    /// No response came within the export's `response_threshold`.
    TimedOut,
}

impl Status {
    fn code_and_description(self) -> (u16, &'static str) {
        match self {
            Self::Responded => (200, ""),
            Self::BadRequest => (400, "Bad Request"),
            Self::Abandoned => (408, "Request Timeout"),
            Self::Unavailable => (503, "Service Unavailable"),
            Self::TimedOut => (504, "Service Timeout"),
        }
    }
}

/// A requester or responder. Without details, it has only `acc` and `rtt`.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct ClientInfo {
    #[serde(skip_serializing_if = "is_default")]
    start: String,
    #[serde(skip_serializing_if = "is_default")]
    host: String,
    #[serde(skip_serializing_if = "is_default")]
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
    rtt: Nanos,
    #[serde(skip_serializing_if = "is_default")]
    server: String,
    #[serde(skip_serializing_if = "is_default")]
    cluster: String,
    #[serde(skip_serializing_if = "is_default")]
    jwt: String,
    #[serde(skip_serializing_if = "is_default")]
    issuer_key: String,
    #[serde(skip_serializing_if = "is_default")]
    name_tag: String,
    #[serde(skip_serializing_if = "is_default")]
    tags: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    kind: String,
    #[serde(skip_serializing_if = "is_default")]
    client_type: String,
}

impl ClientInfo {
    /// Returns `None` for a connection that belongs to no single account.
    pub(super) fn of(router: &Router, peer: &Peer, with_details: bool) -> Option<Self> {
        let client_type = match (peer.kind, peer.transport_kind()) {
            (Kind::Client, TransportKind::WebSocket) => "websocket",
            (Kind::Client, _) => "nats",
            (Kind::Link(LinkKind::Leaf), _) => "",
            (Kind::Link(LinkKind::Route | LinkKind::Gateway) | Kind::Internal, _) => return None,
        };
        let mut info = Self {
            acc: router.account_name(peer.account).into(),
            rtt: peer.rtt().unwrap_or_default().into(),
            ..Self::default()
        };
        if !with_details {
            return Some(info);
        }
        if let Some(identity) = &peer.identity {
            info.name.clone_from(&identity.name);
            info.lang.clone_from(&identity.lang);
            info.ver.clone_from(&identity.version);
        }
        if let Some(principal) = peer.principal() {
            info.jwt = principal.jwt.clone().unwrap_or_default();
            info.issuer_key.clone_from(&principal.issuer_key);
            info.name_tag.clone_from(&principal.name);
            info.tags.clone_from(&principal.tags);
        }
        Some(Self {
            start: router.date(peer.started).to_string(),
            host: peer.address.map(|it| it.ip().to_canonical().to_string()).unwrap_or_default(),
            id: peer.id.cid(),
            user: peer.user().into(),
            server: peer.remote.as_ref().map_or(router.name(), |leaf| &leaf.name).into(),
            cluster: router.cluster_name().unwrap_or_default().into(),
            kind: peer.kind.rules().event_name.into(),
            client_type: client_type.into(),
            ..info
        })
    }
}

fn rtt_of(client: Option<&ClientInfo>) -> Duration {
    client.map_or(Duration::ZERO, |client| client.rtt.duration())
}

/// A sampled request.
#[derive(Debug)]
pub(super) struct Request {
    /// The id of the request's metric.
    pub(super) id: String,
    pub(super) exporter: AccountId,
    pub(super) latency: Arc<Latency>,
    pub(super) requestor: Option<ClientInfo>,
    pub(super) header: HeaderMap,
    pub(super) started: Time,
}

impl Request {
    /// Roughly the memory that the request takes while it is pending.
    pub(super) fn size(&self) -> usize {
        let values = self.header.iter().flat_map(|(name, values)| values.iter().chain([name]));
        let texts = self.requestor.iter().flat_map(|it| {
            [&it.user, &it.name, &it.lang, &it.ver, &it.jwt].into_iter().chain(&it.tags)
        });
        1024 + values.chain(texts).map(|text| size_of::<String>() + text.len()).sum::<usize>()
    }

    pub(super) fn failed(self, status: Status, router: &Router, now: Time) -> ServerMessage {
        Ended { request: self, status, response: None, remote: None }.into_metric(router, now)
    }
}

/// The response to a sampled request, as it reached the requester's server.
#[derive(Debug)]
pub(super) struct Response {
    pub(super) arrived: Time,
    pub(super) sender: Option<ClientInfo>,
}

/// A request, and all that is known of its end.
#[derive(Debug)]
pub(super) struct Ended {
    pub(super) request: Request,
    pub(super) status: Status,
    pub(super) response: Option<Response>,
    pub(super) remote: Option<ResponderShare>,
}

#[derive(Serialize)]
struct Metric<'a> {
    #[serde(rename = "type")]
    kind: &'static str,
    id: &'a str,
    timestamp: Date,
    status: u16,
    #[serde(skip_serializing_if = "str::is_empty")]
    description: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    requestor: Option<&'a ClientInfo>,
    #[serde(skip_serializing_if = "Option::is_none")]
    responder: Option<&'a ClientInfo>,
    #[serde(skip_serializing_if = "HeaderMap::is_empty")]
    header: &'a HeaderMap,
    start: Date,
    service: Nanos,
    system: Nanos,
    total: Nanos,
}

impl Ended {
    pub(super) fn into_metric(self, router: &Router, now: Time) -> ServerMessage {
        let Self { request, status, response, remote } = self;
        let requestor_rtt = rtt_of(request.requestor.as_ref());
        let (mut responder, [mut service, mut system, mut total]) = (None, [Duration::ZERO; 3]);
        if let Some(Response { arrived, sender }) = &response {
            let elapsed = *arrived - request.started;
            (responder, total) = (sender.as_ref(), requestor_rtt + elapsed);
            service = elapsed.saturating_sub(rtt_of(responder));
            if let Some(remote) = &remote {
                responder = remote.responder.as_ref();
                // Another clock has measured the responder's share, which cannot exceed the whole.
                let share = remote.service.duration().min(elapsed);
                (system, service) = (service.saturating_sub(share + rtt_of(responder)), share);
            }
        }
        let (status, description) = status.code_and_description();
        let payload = json::to_vec(&Metric {
            kind: "io.nats.server.metric.v1.service_latency",
            id: &request.id,
            timestamp: router.date(now),
            status,
            description,
            requestor: request.requestor.as_ref(),
            responder,
            header: &request.header,
            start: router.date(request.started) - requestor_rtt,
            service: service.into(),
            system: system.into(),
            total: total.into(),
        });
        let subject = request.latency.subject.as_bytes().into();
        ServerMessage { account: request.exporter, subject, headers: Vec::new(), payload }
    }
}

/// The message from the responder's server to the requester's.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct RemoteMeasurement {
    pub(super) account: String,
    /// The request's reply subject.
    pub(super) req_id: String,
    pub(super) m2: ResponderShare,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct ResponderShare {
    status: u16,
    responder: Option<ClientInfo>,
    start: String,
    service: Nanos,
    total: Nanos,
}

impl RemoteMeasurement {
    pub(super) fn new(
        router: &Router,
        responder: &Peer,
        reply: &[u8],
        (started, now): (Time, Time),
    ) -> Self {
        let elapsed = now - started;
        let m2 = ResponderShare {
            status: Status::Responded.code_and_description().0,
            responder: ClientInfo::of(router, responder, true),
            start: router.date(started).to_string(),
            service: elapsed.saturating_sub(responder.rtt().unwrap_or_default()).into(),
            total: elapsed.into(),
        };
        let account = router.account_name(responder.account).into();
        Self { account, req_id: String::from_utf8_lossy(reply).into_owned(), m2 }
    }
}
