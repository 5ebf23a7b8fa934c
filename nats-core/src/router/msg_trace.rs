//! Message tracing: reports where a message with `Nats-Trace-*` headers goes on this server.

use alloc::borrow::Cow;
use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;
use core::mem;

use serde::Serialize;

use super::ServerInfo;
use super::peer::PeerIndex;
use super::subscription::{Role, Subscription};
use super::{Matches, Peer, Publisher};
use crate::output::Frame;
use crate::protocol::{Message, header, json};
use crate::subject;
use crate::types::{Date, SubscriptionKey};

/// The `Nats-Trace-*` headers of a message.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct TraceHeaders<'a> {
    /// `Nats-Trace-Dest`: the subject that the report is published on.
    pub(crate) destination: Option<&'a [u8]>,
    /// `Nats-Trace-Only`: whether to report without delivering the message.
    trace_only: bool,
}

impl<'a> TraceHeaders<'a> {
    #[inline]
    pub(crate) fn of(headers: &'a [u8]) -> Option<Self> {
        let is_trace_header = |end: usize| headers[end + 1..].starts_with(b"Nats-Trace-");
        if headers.is_empty() || !memchr::memchr_iter(b'\n', headers).any(is_trace_header) {
            return None;
        }
        let value = |key: &[u8]| Some(fields(headers).find(|(name, _)| *name == key)?.1);
        let is_on = |value: &[u8]| {
            ["1", "true", "on"].iter().any(|word| value.eq_ignore_ascii_case(word.as_bytes()))
        };
        let is_subject =
            |to: &&[u8]| subject::is_literal(to) && !to.iter().any(u8::is_ascii_whitespace);
        let destination = value(b"Nats-Trace-Dest").filter(is_subject);
        let trace_headers =
            Self { destination, trace_only: value(b"Nats-Trace-Only").is_some_and(is_on) };
        (trace_headers != Self::default()).then_some(trace_headers)
    }
}

/// The header fields, with no white space at the end of their values.
fn fields(headers: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    header::fields(headers).map(|(name, value)| (name, value.trim_ascii_end()))
}

#[derive(Serialize)]
struct TraceReport<'a> {
    server: ServerInfo,
    request: TraceRequest<'a>,
    events: Vec<TraceEvent<'a>>,
}

#[derive(Serialize)]
struct TraceRequest<'a> {
    header: BTreeMap<Cow<'a, str>, Vec<Cow<'a, str>>>,
    msgsize: usize,
}

impl<'a> TraceRequest<'a> {
    fn new(message: &Message<'a>) -> Self {
        let mut header = BTreeMap::<_, Vec<_>>::new();
        for (name, value) in fields(message.headers) {
            header.entry(text(name)).or_default().push(text(value));
        }
        Self { header, msgsize: message.size() }
    }
}

#[derive(Serialize)]
struct TraceEvent<'a> {
    ts: Date,
    #[serde(flatten)]
    step: TraceStep<'a>,
}

#[derive(Serialize)]
#[serde(tag = "type")]
enum TraceStep<'a> {
    #[serde(rename = "in")]
    Ingress {
        #[serde(flatten)]
        from: TracePeer<'a>,
        acc: &'a str,
        subj: Cow<'a, str>,
    },
    #[serde(rename = "sm")]
    Mapping { to: Cow<'a, str> },
    #[serde(rename = "se")]
    StreamExport { acc: &'a str, to: String },
    #[serde(rename = "si")]
    ServiceImport { acc: &'a str, from: String, to: String },
    #[serde(rename = "eg")]
    Egress {
        #[serde(flatten)]
        to: TracePeer<'a>,
        sub: Cow<'a, str>,
        #[serde(skip_serializing_if = "Option::is_none")]
        queue: Option<Cow<'a, str>>,
    },
}

#[derive(Serialize)]
struct TracePeer<'a> {
    /// The connection kind, as `nats-server` numbers it.
    kind: u8,
    cid: u64,
    #[serde(skip_serializing_if = "str::is_empty")]
    name: &'a str,
}

impl<'a> TracePeer<'a> {
    fn new(peer: &'a Peer) -> Self {
        let kind = peer.kind.rules().trace_kind;
        Self { kind, cid: peer.id.cid(), name: peer.identity.as_ref().map_or("", |it| &it.name) }
    }
}

fn text(bytes: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(bytes)
}

impl<'a> Publisher<'a> {
    /// Like [`deliver`](Self::deliver), for a client's message with trace headers. `published_to`
    /// is the subject before any mapping.
    #[cold]
    pub(crate) fn deliver_traced(
        &mut self,
        matches: &Matches<'_>,
        message: Message<'_>,
        published_to: &[u8],
        trace_headers: TraceHeaders<'_>,
    ) -> bool {
        let recipients = self.deliver_and_list_recipients(
            matches,
            &Frame::new(message, None),
            trace_headers.trace_only,
        );
        if let Some(destination) = trace_headers.destination {
            let report = self.report(&message, published_to, &recipients);
            let account = self.router.peer(self.sender.id).account;
            // The server sends the report, so the client's echo setting does not apply.
            let no_echo_owner = mem::replace(&mut self.no_echo_owner, PeerIndex::NONE);
            self.match_and_deliver(account, Frame::new(Message::new(destination, &report), None));
            self.no_echo_owner = no_echo_owner;
        }
        !recipients.is_empty()
    }

    /// Delivers `frame`, unless `trace_only` is set. Returns the subscriptions that receive it, or
    /// would.
    fn deliver_and_list_recipients(
        &mut self,
        matches: &Matches<'_>,
        frame: &Frame<'_>,
        trace_only: bool,
    ) -> Vec<SubscriptionKey> {
        let ungrouped = matches.plain().chain(matches.remote.iter().copied().flatten().copied());
        let mut recipients: Vec<_> =
            ungrouped.filter(|&key| self.deliver_or_simulate(key, frame, trace_only)).collect();
        for group in matches.queues.chunk_by(|a, b| a.name == b.name) {
            let mut members: Vec<_> = group.iter().flat_map(|queue| queue.members).collect();
            self.rng.shuffle(&mut members);
            members.extend(group.iter().flat_map(|queue| queue.remote));
            recipients.extend(
                members.into_iter().find(|&&key| self.deliver_or_simulate(key, frame, trace_only)),
            );
        }
        self.send_to_targets(frame);
        recipients
    }

    fn deliver_or_simulate(
        &mut self,
        key: SubscriptionKey,
        frame: &Frame<'_>,
        trace_only: bool,
    ) -> bool {
        let subscription = &self.router.subscriptions[key];
        match subscription.role() {
            _ if subscription.owner == self.no_echo_owner => false,
            _ if !trace_only => self.try_deliver_slow(key, frame),
            Role::Client => {
                let permissions = self.router.peers[subscription.owner.get()].permissions();
                let queue = subscription.queue().map(|queue| &**queue);
                !subscription.has_reached_max()
                    && !permissions
                        .is_some_and(|it| it.denies_delivery(frame.routing_subject(), queue))
            }
            Role::Remote { .. } => self.may_forward(subscription, frame),
            Role::InterestOnly => false,
            Role::Internal
            | Role::Shadow { .. }
            | Role::ServiceImport(_)
            | Role::ServiceResponse => true,
        }
    }

    fn report(
        &mut self,
        message: &Message<'_>,
        published_to: &[u8],
        recipients: &[SubscriptionKey],
    ) -> Vec<u8> {
        let (router, now) = (self.router, self.sender.now);
        let peer = router.peer(self.sender.id);
        let (acc, subj) = (router.account_name(peer.account), text(published_to));
        let mut steps = alloc::vec![TraceStep::Ingress { from: TracePeer::new(peer), acc, subj }];
        if published_to != message.subject {
            steps.push(TraceStep::Mapping { to: text(message.subject) });
        }
        for &key in recipients {
            steps.extend(self.step_to(&router.subscriptions[key], message.subject));
        }
        let events =
            steps.into_iter().map(|step| TraceEvent { ts: router.date(now), step }).collect();
        let server = ServerInfo::next(router, now);
        json::to_vec(&TraceReport { server, request: TraceRequest::new(message), events })
    }

    /// The trace event for one recipient. Deliveries beyond an import are private to the other
    /// account, and are not reported.
    fn step_to(&mut self, subscription: &'a Subscription, subject: &[u8]) -> Option<TraceStep<'a>> {
        let router = self.router;
        let mut renamed = |transform: &subject::Transform| {
            let mut to = Vec::new();
            transform.apply(subject, &mut self.rng, &mut to);
            text(&to).into_owned()
        };
        Some(match subscription.role() {
            Role::Client | Role::Remote { .. } => TraceStep::Egress {
                to: TracePeer::new(&router.peers[subscription.owner.get()]),
                sub: text(router.pattern(subscription)),
                queue: subscription.queue().map(|queue| text(queue)),
            },
            Role::Shadow { import, .. } => TraceStep::StreamExport {
                acc: router.account_name(import.importer),
                to: renamed(&import.transform),
            },
            Role::ServiceImport(import) => TraceStep::ServiceImport {
                acc: router.account_name(import.exporter),
                from: text(subject).into_owned(),
                to: renamed(&import.transform),
            },
            Role::Internal | Role::ServiceResponse | Role::InterestOnly => return None,
        })
    }
}
