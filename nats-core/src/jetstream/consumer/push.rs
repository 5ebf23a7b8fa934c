//! Push consumers: interest in the deliver subject, heartbeats, and flow control.

use alloc::format;
use alloc::string::String;

use super::progress::SequencePair;
use super::{Consumer, Mode};
use crate::jetstream::api::{AckPolicy, ConsumerConfig, Retry};
use crate::jetstream::context::Context;
use crate::jetstream::header;
use crate::jetstream::keys::SubscriptionTag;
use crate::jetstream::output::StepOutput;
use crate::protocol::Message;
use crate::types::{AccountId, Time};

/// The flow control window: how many bytes may be unconfirmed. The window doubles with each flow
/// control response.
const INITIAL_WINDOW: u64 = 2 << 20;
const MAX_WINDOW: u64 = 32 << 20;

#[derive(Debug)]
pub(super) struct Push {
    /// Whether the deliver subject has a subscriber.
    pub(super) is_bound: bool,
    /// The time of the last step in which the router confirmed `is_bound`.
    confirmed: Option<Time>,
    last_sent: Time,
    flow: Option<FlowControl>,
}

#[derive(Debug)]
struct FlowControl {
    window: u64,
    unconfirmed: u64,
    /// The outstanding flow control request: its reply subject, and the bytes that a response
    /// confirms.
    request: Option<(String, u64)>,
}

impl Push {
    pub(super) fn new(config: &ConsumerConfig, now: Time) -> Self {
        let flow = config.flow_control.then_some(FlowControl {
            window: INITIAL_WINDOW,
            unconfirmed: 0,
            request: None,
        });
        Self { is_bound: false, confirmed: None, last_sent: now, flow }
    }

    #[inline]
    pub(super) fn is_open(&self) -> bool {
        self.is_bound && self.flow.as_ref().is_none_or(|flow| flow.unconfirmed <= flow.window)
    }

    #[inline]
    pub(super) fn record_sent(&mut self, size: u64, now: Time) {
        self.last_sent = now;
        if let Some(flow) = &mut self.flow {
            flow.unconfirmed += size;
        }
    }
}

/// An idle heartbeat. The client uses its sequences to detect missed messages.
#[derive(Debug, Clone, Copy)]
pub(super) struct Heartbeat {
    consumer_seq: u64,
    stream_seq: u64,
}

impl Heartbeat {
    /// `stalled` is the reply subject of an outstanding flow control request.
    pub(super) fn send(
        self,
        account: AccountId,
        to: &[u8],
        stalled: Option<&str>,
        output: &mut StepOutput,
    ) {
        output.status_with(account, to, "100 Idle Heartbeat", |fields| {
            let fields = fields
                .add(header::LAST_CONSUMER, self.consumer_seq)
                .add(header::LAST_STREAM, self.stream_seq);
            stalled.into_iter().fold(fields, |fields, subject| fields.add(header::STALLED, subject))
        });
    }
}

impl Consumer {
    pub(super) fn heartbeat(&self) -> Heartbeat {
        let delivered = self.progress.delivered();
        Heartbeat {
            consumer_seq: delivered.consumer,
            stream_seq: self.cursor.passed().max(delivered.stream),
        }
    }

    /// Whether the deliver subject has a literal subscription. A wildcard subscription does not
    /// count, because an observer would use up deliveries.
    pub(super) fn has_subscriber(&self, cx: &Context) -> bool {
        let (subject, queue) = (self.config().deliver_subject.as_bytes(), self.config().queue());
        cx.router.read(|router| router.has_exact_interest(self.location.account, subject, queue))
    }

    pub(super) fn watch_subscriber(&mut self, cx: &mut Context) {
        if self.config().is_push() {
            let (subject, tag) = self.watch();
            cx.output.queue().watch_exactly(
                self.location.account,
                subject,
                self.config().queue(),
                tag,
            );
        }
    }

    pub(super) fn unwatch_subscriber(&mut self, cx: &mut Context) {
        if let Mode::Push(push) = &mut self.mode {
            push.is_bound = false;
            let (subject, tag) = self.watch();
            cx.output.queue().unwatch(self.location.account, subject, tag);
        }
    }

    fn watch(&self) -> (&[u8], u64) {
        (
            self.config().deliver_subject.as_bytes(),
            SubscriptionTag::DeliverInterest(self.location.stream_key, self.location.key).into(),
        )
    }

    pub(in crate::jetstream) fn handle_interest(&mut self, present: bool, cx: &mut Context) {
        let Mode::Push(push) = &mut self.mode else {
            return;
        };
        if present && !push.is_bound {
            // Reset flow control: a new subscriber cannot respond to a request sent to the previous
            // one.
            *push = Push::new(&self.definition.config, cx.now);
        }
        push.is_bound = present;
        self.record_activity(cx);
    }

    /// Checks for a subscriber in the router, because the interest event for an unsubscribe may not
    /// have arrived yet. A positive result is cached for the step.
    #[inline]
    pub(super) fn confirm_subscriber(&mut self, cx: &Context) -> bool {
        let is_present = matches!(&self.mode, Mode::Push(push) if push.confirmed == Some(cx.now))
            || self.has_subscriber(cx);
        if let Mode::Push(push) = &mut self.mode {
            push.confirmed = is_present.then_some(cx.now);
        }
        is_present
    }

    /// Sends a heartbeat if one is due, and returns the time of the next.
    pub(super) fn send_heartbeat_if_due(&mut self, cx: &mut Context) -> Option<Time> {
        let (interval, heartbeat) = (self.config().idle_heartbeat.positive()?, self.heartbeat());
        let Mode::Push(push @ Push { is_bound: true, .. }) = &mut self.mode else {
            return None;
        };
        if cx.now < push.last_sent + interval {
            return Some(push.last_sent + interval);
        }
        push.last_sent = cx.now;
        let stalled = push.flow.as_ref().and_then(|flow| Some(flow.request.as_ref()?.0.as_str()));
        let to = self.definition.config.deliver_subject.as_bytes();
        heartbeat.send(self.location.account, to, stalled, &mut cx.output);
        if self.acks_by_flow_control() && self.progress.pending_count() > 0 {
            self.request_flow_control(cx);
        }
        Some(cx.now + interval)
    }

    pub(super) fn request_flow_control_if_due(&mut self, cx: &mut Context) {
        let is_half_full = |flow: &FlowControl| flow.unconfirmed > flow.window / 2;
        if matches!(&self.mode, Mode::Push(push) if push.flow.as_ref().is_some_and(is_half_full))
            || (self.acks_by_flow_control() && self.is_at_max_ack_pending())
        {
            self.request_flow_control(cx);
        }
    }

    /// Handles a client's flow control response.
    pub(in crate::jetstream) fn handle_flow_control(
        &mut self,
        message: Message<'_>,
        cx: &mut Context,
    ) {
        if !self.awaits_response_on(message.subject) {
            return;
        }
        let number = |name| header::get(message.headers, name).and_then(header::parse);
        let acked = number(header::LAST_STREAM).filter(|_| self.acks_by_flow_control());
        if acked.is_some_and(|seq| self.ack_backlog(seq, cx)) {
            cx.retry = Some(Retry::NextTurn);
            return self.record_activity(cx);
        }
        let Mode::Push(Push { flow: Some(flow), .. }) = &mut self.mode else {
            return;
        };
        flow.unconfirmed -= flow.request.take().map_or(0, |(_, confirmed)| confirmed);
        flow.window = MAX_WINDOW.min(flow.window * 2);
        // Without a new request, a window that is still full would block delivery forever.
        if flow.unconfirmed > flow.window {
            self.request_flow_control(cx);
        }
        if let Some(stream) = acked {
            self.last_ack = Some(cx.now);
            self.acknowledge(SequencePair {
                consumer: number(header::LAST_CONSUMER).unwrap_or(0),
                stream,
            });
        }
        self.record_activity(cx);
    }

    fn awaits_response_on(&self, subject: &[u8]) -> bool {
        let Mode::Push(Push { flow: Some(flow), .. }) = &self.mode else { return false };
        flow.request.as_ref().is_some_and(|(reply, _)| reply.as_bytes() == subject)
    }

    fn acks_by_flow_control(&self) -> bool {
        self.config().ack_policy == AckPolicy::FlowControl
    }

    fn request_flow_control(&mut self, cx: &mut Context) {
        let Mode::Push(Push { flow: Some(flow @ FlowControl { request: None, .. }), .. }) =
            &mut self.mode
        else {
            return;
        };
        let reply = format!("{}.{}", self.ack_subjects.flow_control_prefix(cx), cx.random_name(4));
        let request = Message::new(self.definition.config.deliver_subject.as_bytes(), b"")
            .with_reply(reply.as_bytes())
            .with_headers(b"NATS/1.0 100 FlowControl Request\r\n\r\n");
        cx.output.queue().publish(self.location.account, request);
        flow.request = Some((reply, flow.unconfirmed));
    }
}
