//! Push consumers: whether a client listens, heartbeats, and flow control.

use alloc::format;
use alloc::string::String;

use super::progress::Position;
use super::{Consumer, Mode};
use crate::jetstream::address::Tag;
use crate::jetstream::api::{AckPolicy, ConsumerConfig};
use crate::jetstream::context::Context;
use crate::jetstream::header;
use crate::jetstream::post::Post;
use crate::protocol::Message;
use crate::types::{AccountId, Time};

/// How many bytes may be unconfirmed. The window doubles with each answer of the client.
const FIRST_WINDOW: u64 = 2 << 20;
const WIDEST_WINDOW: u64 = 32 << 20;

#[derive(Debug)]
pub(super) struct Push {
    /// Whether anyone subscribes to the deliver subject.
    pub(super) is_bound: bool,
    /// The step in which the router last confirmed that.
    confirmed: Option<Time>,
    last_sent: Time,
    flow: Option<Flow>,
}

#[derive(Debug)]
struct Flow {
    window: u64,
    unconfirmed: u64,
    /// The subject on which the client is to answer, and the bytes that its answer confirms.
    request: Option<(String, u64)>,
}

impl Push {
    pub(super) fn new(config: &ConsumerConfig, now: Time) -> Self {
        let flow = config.flow_control.then_some(Flow {
            window: FIRST_WINDOW,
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
    pub(super) fn note_sent(&mut self, size: u64, now: Time) {
        self.last_sent = now;
        if let Some(flow) = &mut self.flow {
            flow.unconfirmed += size;
        }
    }
}

/// Tells an idle client how far the consumer is, so that it can see if it has missed something.
#[derive(Debug, Clone, Copy)]
pub(super) struct Heartbeat {
    consumer_seq: u64,
    stream_seq: u64,
}

impl Heartbeat {
    /// `stalled` is the subject of a flow control request that is still unanswered.
    pub(super) fn send(
        self,
        account: AccountId,
        to: &[u8],
        stalled: Option<&str>,
        post: &mut Post,
    ) {
        post.status_with(account, to, "100 Idle Heartbeat", |fields| {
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

    /// One who merely overhears the deliver subject does not count, as it would use up deliveries.
    pub(super) fn has_listener(&self, cx: &Context) -> bool {
        let (subject, queue) = (self.config().deliver_subject.as_bytes(), self.config().queue());
        cx.router.read(|router| router.has_exact_interest(self.home.account, subject, queue))
    }

    pub(super) fn watch_listener(&mut self, cx: &mut Context) {
        if self.config().is_push() {
            let (subject, tag) = self.watch();
            cx.post.mail.watch_exactly(self.home.account, subject, self.config().queue(), tag);
        }
    }

    pub(super) fn unwatch_listener(&mut self, cx: &mut Context) {
        if let Mode::Push(push) = &mut self.mode {
            push.is_bound = false;
            let (subject, tag) = self.watch();
            cx.post.unwatch(self.home.account, subject, tag);
        }
    }

    fn watch(&self) -> (&[u8], u64) {
        (
            self.config().deliver_subject.as_bytes(),
            Tag::Listener(self.home.stream_key, self.home.key).into(),
        )
    }

    pub(in crate::jetstream) fn handle_interest(&mut self, present: bool, cx: &mut Context) {
        let Mode::Push(push) = &mut self.mode else {
            return;
        };
        if present && !push.is_bound {
            // A new client knows of no request that its predecessor left unanswered.
            *push = Push::new(&self.definition.config, cx.now);
        }
        push.is_bound = present;
        self.note_use(cx);
    }

    /// Asks the router, once in each step, since word of a client's leaving may be on its way.
    #[inline]
    pub(super) fn confirm_listener(&mut self, cx: &Context) -> bool {
        let is_there = matches!(&self.mode, Mode::Push(push) if push.confirmed == Some(cx.now))
            || self.has_listener(cx);
        if let Mode::Push(push) = &mut self.mode {
            push.confirmed = is_there.then_some(cx.now);
        }
        is_there
    }

    /// Sends a heartbeat if one is due, and says when the next is.
    pub(super) fn tend_listener(&mut self, cx: &mut Context) -> Option<Time> {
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
        heartbeat.send(self.home.account, to, stalled, &mut cx.post);
        if self.acks_by_flow_control() && self.progress.pending_count() > 0 {
            self.request_flow_control(cx);
        }
        Some(cx.now + interval)
    }

    pub(super) fn request_flow_control_if_due(&mut self, cx: &mut Context) {
        let is_half_full = |flow: &Flow| flow.unconfirmed > flow.window / 2;
        if matches!(&self.mode, Mode::Push(push) if push.flow.as_ref().is_some_and(is_half_full))
            || (self.acks_by_flow_control() && self.is_at_max_ack_pending())
        {
            self.request_flow_control(cx);
        }
    }

    /// Takes a client's answer to a flow control request.
    pub(in crate::jetstream) fn handle_flow_control(
        &mut self,
        message: Message<'_>,
        cx: &mut Context,
    ) {
        let Mode::Push(Push { flow: Some(flow), .. }) = &mut self.mode else {
            return;
        };
        let Some((_, confirmed)) =
            flow.request.take_if(|(subject, _)| subject.as_bytes() == message.subject)
        else {
            return;
        };
        flow.unconfirmed -= confirmed;
        flow.window = WIDEST_WINDOW.min(flow.window * 2);
        // Without a new request, a window that is still full would never open.
        if flow.unconfirmed > flow.window {
            self.request_flow_control(cx);
        }
        let number = |name| header::get(message.headers, name).and_then(header::parse);
        if let Some(stream) = number(header::LAST_STREAM).filter(|_| self.acks_by_flow_control()) {
            self.last_ack = Some(cx.now);
            self.acknowledge(Position {
                consumer: number(header::LAST_CONSUMER).unwrap_or(0),
                stream,
            });
        }
        self.note_use(cx);
    }

    fn acks_by_flow_control(&self) -> bool {
        self.config().ack_policy == AckPolicy::FlowControl
    }

    fn request_flow_control(&mut self, cx: &mut Context) {
        let Mode::Push(Push { flow: Some(flow @ Flow { request: None, .. }), .. }) = &mut self.mode
        else {
            return;
        };
        let reply = format!("{}.{}", self.ack_subjects.flow_control_prefix(cx), cx.random_name(4));
        let request = Message::new(self.definition.config.deliver_subject.as_bytes(), b"")
            .with_reply(reply.as_bytes())
            .with_headers(b"NATS/1.0 100 FlowControl Request\r\n\r\n");
        cx.post.mail.publish(self.home.account, request);
        flow.request = Some((reply, flow.unconfirmed));
    }
}
