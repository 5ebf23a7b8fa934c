//! A server's report on one traced message, and its JSON.

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;

use memchr::memmem;
use serde::Serialize;

use super::headers;
use crate::protocol::header::Builder;
use crate::protocol::json::{self, is_default};
use crate::protocol::{HEADER_ALLOWANCE, Message};
use crate::router::internal_clients::ServerMessage;
use crate::router::{Matches, Peer, Router, ServerInfo};
use crate::s2;
use crate::types::{AccountId, Date, Time};

/// The most events about single subscriptions in one report.
const MAX_SUBSCRIPTION_EVENTS: usize = 10_000;

/// The memory that a report's events may take before those about subscriptions are left out.
const MAX_EVENTS_SIZE: usize = 4 << 20;

/// The compression that `Accept-Encoding` asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Encoding {
    None,
    /// The header names no compression that the server has.
    Identity,
    Gzip,
    Snappy,
}

impl Encoding {
    pub(super) fn accepted_by(value: &[u8]) -> Self {
        let value = value.to_ascii_lowercase();
        let has = |name: &str| memmem::find(&value, name.as_bytes()).is_some();
        if has("snappy") || has("s2") {
            Self::Snappy
        } else if has("gzip") {
            Self::Gzip
        } else {
            Self::Identity
        }
    }

    /// The header block and the payload of a message with `json`.
    fn encode(self, json: Vec<u8>) -> (Vec<u8>, Vec<u8>) {
        let (name, payload) = match self {
            Self::None => return (Vec::new(), json),
            Self::Identity => ("identity", json),
            Self::Gzip => ("gzip", gzip(&json)),
            Self::Snappy => ("snappy", s2::encode_snappy(&json)),
        };
        let mut headers = Vec::new();
        Builder::extending(&mut headers, &[]).add("Content-Encoding", name).finish();
        (headers, payload)
    }
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    // Adding 16 to the window size selects gzip's framing, which is 12 bytes longer than zlib's.
    let config = zlib_rs::DeflateConfig { window_bits: 15 + 16, ..Default::default() };
    let mut out = alloc::vec![0; zlib_rs::compress_bound(bytes.len()) + 12];
    let len = zlib_rs::compress_slice(&mut out, bytes, config).0.len();
    out.truncate(len);
    out
}

#[derive(Debug, Serialize)]
pub(super) struct Report {
    #[serde(skip)]
    account: AccountId,
    #[serde(skip)]
    destination: Vec<u8>,
    #[serde(skip)]
    encoding: Encoding,
    #[serde(skip)]
    subscription_events: usize,
    #[serde(skip)]
    events_size: usize,
    server: Option<ServerInfo>,
    request: Request,
    /// The number of links that the message was routed to.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) hops: usize,
    events: Vec<DatedEvent>,
    /// Whether headers or events were left out, to keep the report within its limits.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) truncated: bool,
}

#[derive(Debug, Serialize)]
struct Request {
    header: BTreeMap<String, Vec<String>>,
    msgsize: usize,
}

#[derive(Debug, Serialize)]
struct DatedEvent {
    #[serde(flatten)]
    event: Event,
    ts: Date,
}

#[derive(Debug, Serialize)]
#[serde(tag = "type")]
pub(super) enum Event {
    #[serde(rename = "in")]
    Ingress {
        #[serde(flatten)]
        from: TracePeer,
        acc: String,
        subj: String,
        #[serde(skip_serializing_if = "is_default")]
        error: Option<String>,
    },
    #[serde(rename = "sm")]
    Mapping { to: String },
    #[serde(rename = "se")]
    StreamExport { acc: String, to: String },
    #[serde(rename = "si")]
    ServiceImport { acc: String, from: String, to: String },
    #[cfg(feature = "jetstream")]
    #[serde(rename = "js")]
    Stream(StreamEvent),
    #[serde(rename = "eg")]
    Egress(Egress),
}

impl Event {
    /// Whether a report may have one such event for each matching subscription.
    fn is_per_subscription(&self) -> bool {
        match self {
            Self::StreamExport { .. } => true,
            Self::Egress(egress) => !egress.sub.is_empty(),
            Self::Ingress { .. } | Self::Mapping { .. } | Self::ServiceImport { .. } => false,
            #[cfg(feature = "jetstream")]
            Self::Stream(_) => false,
        }
    }

    /// Roughly the memory that the event takes in a report.
    pub(super) fn size(&self) -> usize {
        let texts: &[&String] = match self {
            Self::Ingress { from, acc, subj, .. } => &[&from.name, acc, subj],
            Self::Mapping { to } => &[to],
            Self::StreamExport { acc, to } => &[acc, to],
            Self::ServiceImport { acc, from, to } => &[acc, from, to],
            #[cfg(feature = "jetstream")]
            Self::Stream(event) => &[&event.stream, &event.subject],
            Self::Egress(it) => &[&it.to.name, &it.hop, &it.acc, &it.sub, &it.queue],
        };
        size_of::<DatedEvent>() + texts.iter().map(|text| text.len()).sum::<usize>()
    }
}

/// What a stream did with a traced message.
#[cfg(feature = "jetstream")]
#[derive(Debug, Default, Serialize)]
pub(crate) struct StreamEvent {
    pub(crate) stream: String,
    /// The subject after the stream's transform. Empty if the message failed a check.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) subject: String,
    /// Whether interest retention drops the message at once.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) nointerest: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) error: Option<String>,
}

#[derive(Debug, Serialize)]
pub(super) struct Egress {
    #[serde(flatten)]
    pub(super) to: TracePeer,
    #[serde(skip_serializing_if = "is_default")]
    pub(super) hop: String,
    /// Set if the connection is in another account than the one that the message arrived in.
    #[serde(skip_serializing_if = "is_default")]
    pub(super) acc: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(super) sub: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(super) queue: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(super) error: Option<&'static str>,
}

#[derive(Debug, Serialize)]
pub(super) struct TracePeer {
    /// The connection kind, as `nats-server` numbers it.
    kind: u8,
    cid: u64,
    #[serde(skip_serializing_if = "is_default")]
    name: String,
}

impl From<&Peer> for TracePeer {
    fn from(peer: &Peer) -> Self {
        let name = match (&peer.remote, &peer.identity) {
            (Some(remote), _) => &*remote.name,
            (None, Some(identity)) => &identity.name,
            (None, None) => "",
        };
        Self { kind: peer.kind.rules().trace_kind, cid: peer.id.cid(), name: name.into() }
    }
}

pub(super) fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

impl Report {
    pub(super) fn new(
        (account, destination): (AccountId, &[u8]),
        message: &Message<'_>,
        encoding: Encoding,
    ) -> Self {
        let mut header = BTreeMap::<_, Vec<_>>::new();
        for (name, value) in headers::fields(message.headers) {
            header.entry(text(name)).or_default().push(text(value));
        }
        Self {
            account,
            destination: destination.into(),
            encoding,
            subscription_events: 0,
            events_size: 0,
            server: None,
            request: Request { header, msgsize: message.size() },
            hops: 0,
            events: Vec::new(),
            truncated: false,
        }
    }

    /// The account in which the message arrived.
    pub(super) fn account(&self) -> AccountId {
        self.account
    }

    /// Roughly the memory that the report takes.
    pub(super) fn size(&self) -> usize {
        let header = self.request.header.iter();
        let texts = header.flat_map(|(name, values)| values.iter().chain([name]));
        let header_size: usize = texts.map(|text| 4 * size_of::<String>() + text.len()).sum();
        1024 + self.destination.len() + header_size + self.events_size
    }

    pub(super) fn add(&mut self, event: Event, ts: Date) {
        if event.is_per_subscription() {
            if self.subscription_events == MAX_SUBSCRIPTION_EVENTS
                || self.events_size > MAX_EVENTS_SIZE
            {
                self.truncated = true;
                return;
            }
            self.subscription_events += 1;
        }
        self.events_size += event.size();
        self.events.push(DatedEvent { event, ts });
    }

    pub(super) fn set_refusal(&mut self, size: usize, refusal: &str) {
        self.request.msgsize = size;
        if let Some(DatedEvent { event: Event::Ingress { error, .. }, .. }) =
            self.events.first_mut()
        {
            *error = Some(refusal.into());
        }
    }

    /// The message to publish, unless it has no subscriber or cannot be made small enough.
    pub(super) fn finish(mut self, router: &Router, now: Time) -> Option<ServerMessage> {
        let account = router.account_state(self.account);
        if Matches::of(account, &self.destination).is_empty() {
            return None;
        }
        self.server = Some(ServerInfo::next(router, now));
        // A leaf connection is closed for a message that is too large.
        let max_payload = account.config.limits.max_payload.unwrap_or(usize::MAX);
        let max_size = max_payload.min(router.options().max_payload).max(HEADER_ALLOWANCE / 2);
        let mut json = json::to_vec(&self);
        while json.len() > max_size {
            self.shrink(max_size)?;
            json = json::to_vec(&self);
        }
        let (headers, payload) = self.encoding.encode(json);
        Some(ServerMessage { account: self.account, subject: self.destination, headers, payload })
    }

    /// Leaves out the application's headers if they take much of `max_size`, or else half of the
    /// events about subscriptions. Returns `None` if there is nothing to leave out.
    fn shrink(&mut self, max_size: usize) -> Option<()> {
        self.truncated = true;
        let (header, count) = (&mut self.request.header, self.subscription_events);
        if count == 0 || json::to_vec(header).len() > max_size / 2 {
            let before = header.len();
            header.retain(|name, _| name.starts_with("Nats-Trace-"));
            if header.len() < before {
                return Some(());
            }
        }
        self.subscription_events = count / 2;
        let mut seen = 0;
        self.events.retain(|it| {
            seen += usize::from(it.event.is_per_subscription());
            !it.event.is_per_subscription() || seen <= count / 2
        });
        (count > 0).then_some(())
    }
}
