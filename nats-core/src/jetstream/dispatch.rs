//! Finds the stream, consumer or request handler of an inbound message or event, and calls it.

use alloc::format;
use alloc::string::ToString;

use super::api::{self, ApiError, Retry};
use super::budget;
use super::context::Caller;
use super::held_output::{Scope, UNAVAILABLE};
use super::keys::{StreamKey, SubscriptionTag, TurnKey};
use super::machine::JetStream;
use super::request::{self, Routed};
use crate::internal::Inbound;
use crate::output::TraceId;
use crate::protocol::Message;
use crate::router::{StreamEvent, is_inbox};
use crate::types::AccountId;

impl JetStream {
    /// The inbox that an input goes to first. An account's requests keep their order, so they all
    /// pass through the account's inbox while that has any.
    #[inline]
    pub(super) fn first_inbox_of(&self, input: &Inbound<'_>) -> Option<TurnKey> {
        match *input {
            Inbound::Message { tag, account, .. }
                if matches!(tag.into(), SubscriptionTag::Api(..) | SubscriptionTag::Domain(_))
                    && self.inboxes.has_inputs(TurnKey::Account(account)) =>
            {
                Some(TurnKey::Account(account))
            }
            _ => self.inbox_of(input),
        }
    }

    /// The stream or account in whose turn an input is handled. `None` if it needs no turn.
    #[inline]
    pub(super) fn inbox_of(&self, input: &Inbound<'_>) -> Option<TurnKey> {
        let (tag, account, subject) = match *input {
            Inbound::Message { tag, account, message, .. } => (tag, account, message.subject),
            Inbound::Interest { .. } | Inbound::Member { .. } | Inbound::Peer { .. } => {
                return None;
            }
            Inbound::Account(id) => return Some(TurnKey::Account(id)),
        };
        let by_name = |prefix_tokens| {
            let name = request::stream_named_by(subject, prefix_tokens);
            let key = name.and_then(|name| self.find_stream(account, name).ok());
            key.map_or(TurnKey::Account(account), TurnKey::Stream)
        };
        Some(match tag.into() {
            SubscriptionTag::Api(..) => by_name(2),
            SubscriptionTag::Domain(_) => by_name(3),
            SubscriptionTag::MirrorGet(mirror, _) => {
                TurnKey::Stream(self.direct_get_target(mirror).unwrap_or(mirror))
            }
            SubscriptionTag::Publish(stream, _)
            | SubscriptionTag::DirectGet(stream, _)
            | SubscriptionTag::Source(stream, _)
            | SubscriptionTag::Pull(stream, _)
            | SubscriptionTag::Ack(stream, _)
            | SubscriptionTag::AckV2(stream, _)
            | SubscriptionTag::FlowControl(stream, _) => TurnKey::Stream(stream),
            SubscriptionTag::DeliverInterest(..)
            | SubscriptionTag::Transfer(_)
            | SubscriptionTag::Session(_)
            | SubscriptionTag::Relayed
            | SubscriptionTag::Probe(_) => return None,
        })
    }

    /// Handles an input in the turn of `key`. Returns when to do so again, if it is not finished.
    #[inline]
    pub(super) fn dispatch(&mut self, input: Inbound<'_>, key: Option<TurnKey>) -> Option<Retry> {
        match input {
            Inbound::Message { tag, account, trace, .. } => {
                let message = self.accept(input)?;
                self.cx.spend(budget::message(message.size()));
                if let Some(trace) = trace {
                    self.handle_traced(trace, (tag.into(), account), message);
                    return self.cx.retry.take();
                }
                if let SubscriptionTag::Api(..) | SubscriptionTag::Domain(_) = tag.into()
                    && !self.prepare_request(key)
                {
                    return Some(Retry::NextTurn);
                }
                if self.handle_message(tag.into(), account, message).is_none() {
                    self.handle_stale(tag.into(), account, message);
                }
            }
            Inbound::Interest { tag, present } => match tag.into() {
                SubscriptionTag::DeliverInterest(stream, key) => {
                    let stream = self.streams.get_mut(&stream)?;
                    stream
                        .with_consumer(key, &mut self.cx, |it, cx| it.handle_interest(present, cx));
                }
                SubscriptionTag::Transfer(number) => {
                    self.transfers.handle_interest(number, self.cx.now)
                }
                SubscriptionTag::Probe(number) if present => {
                    self.cluster.as_mut()?.pass_on_response(number, &mut self.cx);
                }
                _ => {}
            },
            Inbound::Account(id) => self.handle_account(id),
            Inbound::Member { .. } | Inbound::Peer { .. } => self.handle_member_input(input),
        }
        self.cx.retry.take()
    }

    /// Handles a publish whose trace waits for the stream. The report is held as the publish ack is.
    #[cold]
    fn handle_traced(
        &mut self,
        trace: TraceId,
        (tag, account): (SubscriptionTag, AccountId),
        message: Message<'_>,
    ) {
        let SubscriptionTag::Publish(key, _) = tag else {
            unreachable!("only the subjects of streams are subscribed to with `subscribe_stream`");
        };
        let event = self.streams.get_mut(&key).map(|stream| {
            self.cx.output.begin(Scope::Stream(stream.id()));
            stream.handle_traced_publish(message, trace.is_trace_only(), &mut self.cx)
        });
        if event.is_none() {
            self.handle_stale(tag, account, message);
        }
        if self.cx.retry.is_none() {
            self.finish_trace(trace, event);
        }
    }

    /// Ends the trace of an input that is not handled, if it has one. Without an `error`, the report
    /// does not name the stream.
    #[cold]
    pub(super) fn trace_unhandled(&mut self, input: Inbound<'_>, error: Option<&ApiError>) {
        if let Inbound::Message { tag, trace: Some(trace), .. } = input
            && let SubscriptionTag::Publish(key, _) = tag.into()
        {
            let event = self.streams.get(&key).zip(error).map(|(stream, error)| StreamEvent {
                stream: stream.config().name.clone(),
                error: Some(error.to_string()),
                ..StreamEvent::default()
            });
            self.cx.output.begin(Scope::Nothing);
            self.finish_trace(trace, event);
        }
    }

    fn finish_trace(&mut self, trace: TraceId, event: Option<StreamEvent>) {
        let cx = &mut self.cx;
        if let Some(report) = cx.router.read(|it| it.finish_stream_trace(trace, event, cx.now)) {
            cx.spend(budget::json(report.message().size()));
            cx.output.queue().publish(report.account, report.message());
        }
    }

    /// Handles a message whose subscription's stream, consumer or transfer no longer exists.
    #[cold]
    fn handle_stale(&mut self, tag: SubscriptionTag, account: AccountId, message: Message<'_>) {
        let output = &mut self.cx.output;
        output.begin(Scope::Nothing);
        output.unsubscribe(tag);
        // Nobody else responds to a pull, nor to a direct get, which is in a queue group. The
        // deletion may also have overtaken a get, while that waited for a read.
        let is_unanswered = match tag {
            SubscriptionTag::DirectGet(..)
            | SubscriptionTag::MirrorGet(..)
            | SubscriptionTag::Pull(..) => true,
            // The next leader had not subscribed yet, so the client can safely publish again.
            SubscriptionTag::Publish(key, _) => {
                self.cluster.as_ref().is_some_and(|it| it.handed_over.contains(&key))
            }
            _ => false,
        };
        if let Some(reply) = message.reply.filter(|_| is_unanswered) {
            output.begin(Scope::Server);
            output.status(account, reply, "503");
            output.set_status_fallback();
        }
    }

    /// Answers an input with `error`, without handling it.
    pub(super) fn refuse(&mut self, input: Inbound<'_>, error: &ApiError) {
        self.cx.spend(budget::MESSAGE);
        self.trace_unhandled(input, Some(error));
        let (Inbound::Message { tag, account, .. }, Some(message)) = (input, self.accept(input))
        else {
            return;
        };
        let Some(reply) = message.reply else { return };
        let output = &mut self.cx.output;
        output.begin(Scope::Nothing);
        let is_overload = *error == ApiError::TOO_MANY_REQUESTS;
        let status = if is_overload { "429 Too Many Requests" } else { UNAVAILABLE };
        match tag.into() {
            SubscriptionTag::Publish(key, _) => {
                let headers = is_overload.then(|| format!("NATS/1.0 {status}\r\n\r\n"));
                if let Some(stream) = self.streams.get(&key) {
                    stream.refuse_publish(
                        reply,
                        headers.unwrap_or_default().as_bytes(),
                        error,
                        output,
                    );
                }
            }
            SubscriptionTag::Api(..) | SubscriptionTag::Domain(_) => {
                output.reply(account, reply, &[&request::error_response(error)], None);
            }
            SubscriptionTag::DirectGet(..)
            | SubscriptionTag::MirrorGet(..)
            | SubscriptionTag::Pull(..) => {
                output.status(account, reply, status);
            }
            // Any reply to an ack would confirm it. Sources notice the gap.
            SubscriptionTag::Ack(..)
            | SubscriptionTag::AckV2(..)
            | SubscriptionTag::FlowControl(..)
            | SubscriptionTag::Source(..)
            | SubscriptionTag::DeliverInterest(..)
            | SubscriptionTag::Transfer(_)
            | SubscriptionTag::Session(_)
            | SubscriptionTag::Relayed
            | SubscriptionTag::Probe(_) => {}
        }
    }

    /// Makes the sender of a message the caller. Returns the message, without its reply subject if
    /// the caller may not use that.
    #[inline]
    fn accept<'a>(&mut self, input: Inbound<'a>) -> Option<Message<'a>> {
        let Inbound::Message {
            tag, account, sender, is_restricted, permissions, mut message, ..
        } = input
        else {
            return None;
        };
        self.sender = Some(sender);
        match (permissions, is_restricted) {
            ([], true) => self.cx.caller = Caller::Restricted(sender, account),
            ([], false) => self.cx.caller = Caller::Unrestricted,
            _ => self.cx.set_remote_caller(permissions),
        }
        message.reply.take_if(|reply| !self.may_reply_to(tag.into(), reply));
        Some(message)
    }

    /// Whether a message for `tag` may keep its reply subject.
    #[inline]
    fn may_reply_to(&self, tag: SubscriptionTag, reply: &[u8]) -> bool {
        match tag {
            // A source reader parses the message's sequences from the reply subject.
            SubscriptionTag::Source(..) => true,
            // Publishes are too frequent for a permission check in the router on each.
            SubscriptionTag::Publish(..) if is_inbox(reply) => true,
            _ => !api::is_control_subject(reply) && self.cx.may_reply_to(reply),
        }
    }

    /// Runs what the earlier inputs of a request's stream have made due, so that the response shows
    /// it. Returns whether the stream can take the request now.
    fn prepare_request(&mut self, key: Option<TurnKey>) -> bool {
        let Some(TurnKey::Stream(key)) = key else {
            self.cx.output.begin(Scope::Server);
            return true;
        };
        self.run_timers(key);
        self.run_consumers(key);
        // The response waits for the changes that the store knows of.
        self.save_woken();
        let stream = &self.streams[&key];
        self.cx.output.begin(Scope::Stream(stream.id()));
        !stream.has_tasks()
    }

    /// Returns `None` if the subscription is no longer needed, as when its stream has been deleted.
    #[inline]
    pub(super) fn handle_message(
        &mut self,
        tag: SubscriptionTag,
        account: AccountId,
        message: Message<'_>,
    ) -> Option<()> {
        match tag {
            SubscriptionTag::Api(_, number) => {
                self.handle_request(account, Routed::from_number(number), message)
            }
            SubscriptionTag::Domain(_) => self.handle_domain_request(account, message),
            SubscriptionTag::Transfer(number) => self.handle_transfer(number, message)?,
            SubscriptionTag::DeliverInterest(..) => {}
            SubscriptionTag::Session(_) => {
                self.cluster.as_mut()?.peers.handle_session_message(message.payload, &mut self.cx)
            }
            SubscriptionTag::Relayed => {
                _ = self.cluster.as_mut()?.handle_relayed(message, &mut self.cx)
            }
            // The member that waited for the probe has seen it.
            SubscriptionTag::Probe(_) => return None,
            SubscriptionTag::MirrorGet(mirror, number) => {
                let key = self.direct_get_target(mirror)?;
                self.handle_stream_message(key, SubscriptionTag::DirectGet(key, number), message)?;
            }
            SubscriptionTag::Publish(key, _)
            | SubscriptionTag::DirectGet(key, _)
            | SubscriptionTag::Source(key, _)
            | SubscriptionTag::Pull(key, _)
            | SubscriptionTag::Ack(key, _)
            | SubscriptionTag::AckV2(key, _)
            | SubscriptionTag::FlowControl(key, _) => {
                self.handle_stream_message(key, tag, message)?
            }
        }
        Some(())
    }

    #[inline]
    fn handle_stream_message(
        &mut self,
        key: StreamKey,
        tag: SubscriptionTag,
        message: Message<'_>,
    ) -> Option<()> {
        let (stream, cx) = (self.streams.get_mut(&key)?, &mut self.cx);
        cx.output.begin(Scope::Stream(stream.id()));
        match tag {
            SubscriptionTag::Publish(..) => stream.handle_publish(message, cx),
            SubscriptionTag::DirectGet(..) => {
                let last_on = message.subject.splitn(6, |&byte| byte == b'.').nth(5);
                stream.handle_direct_get(message, last_on, cx);
            }
            SubscriptionTag::Source(_, number) => {
                stream.handle_source_message(number, message, cx)?
            }
            SubscriptionTag::Pull(_, key) => {
                stream.with_consumer(key, cx, |consumer, cx| consumer.handle_pull(message, cx))?;
            }
            SubscriptionTag::Ack(_, key) | SubscriptionTag::AckV2(_, key) => {
                stream.with_consumer(key, cx, |consumer, cx| consumer.handle_ack(message, cx))?;
            }
            SubscriptionTag::FlowControl(_, key) => {
                stream.with_consumer(key, cx, |it, cx| it.handle_flow_control(message, cx))?;
            }
            SubscriptionTag::Api(..)
            | SubscriptionTag::Domain(_)
            | SubscriptionTag::MirrorGet(..)
            | SubscriptionTag::DeliverInterest(..)
            | SubscriptionTag::Transfer(_)
            | SubscriptionTag::Session(_)
            | SubscriptionTag::Relayed
            | SubscriptionTag::Probe(_) => unreachable!("the tag is that of a stream's message"),
        }
        Some(())
    }
}
