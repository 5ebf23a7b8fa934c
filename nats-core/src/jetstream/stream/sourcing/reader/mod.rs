//! Reads one origin through a push consumer there, whose deliveries must have no gaps. After any
//! failure the reader creates a new consumer, starting after the last message that was stored.

mod setup;

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use super::saved_position::SavedPosition;
use super::wire::{DeliveryMetadata, SequencePair};
use crate::jetstream::api::{ApiError, ApiResult, Nanos, SourceInfo, StreamSource, transform};
use crate::jetstream::context::Context;
use crate::jetstream::header::{self, Builder};
use crate::jetstream::keys::{StreamKey, SubscriptionTag};
use crate::protocol::Message;
use crate::protocol::hash::short_hash;
use crate::subject::Transform;
use crate::types::{AccountId, Level, Time};

/// The retry delay doubles with each failure, from the initial to the maximum.
const INITIAL_BACKOFF: Duration = Duration::from_millis(50);
const MAX_BACKOFF: Duration = Duration::from_secs(5);

/// The consumer is recreated if the origin sends nothing for this long. Heartbeats come every
/// second.
const IDLE_TIMEOUT: Duration = Duration::from_secs(5);

const INBOX_LENGTH: usize = 12;

/// The stream that stores the reader's messages.
#[derive(Debug, Clone)]
pub(super) struct Owner {
    pub(super) account: AccountId,
    pub(super) key: StreamKey,
    pub(super) name: String,
}

#[derive(Debug)]
pub(super) struct SourceReader {
    owner: Owner,
    pub(super) source: StreamSource,
    pub(super) transforms: Vec<Transform>,
    /// `None` for a mirror.
    pub(super) saved_position: Option<SavedPosition>,
    /// The consumer name that is requested, and the name that the origin assigned.
    consumer: String,
    assigned_name: Option<String>,
    /// Whether the origin's server predates `sourcing` consumers.
    is_origin_old: bool,
    state: State,
    /// The number in the subscription's tag. Each attempt has a new one, so that late messages from
    /// an earlier attempt are dropped.
    number: Option<u32>,
    /// When the current state times out.
    deadline: Time,
    failures: u32,
    last_received: Option<Time>,
    lag: u64,
    error: Option<ApiError>,
}

#[derive(Debug)]
enum State {
    Idle,
    /// Waiting for the response to a request for a consumer with this deliver subject.
    Requesting(String),
    /// Receiving messages. All deliveries through these sequences have been handled.
    Receiving(SequencePair),
}

/// The action that the stream must take for a message from the origin.
#[derive(Debug)]
pub(super) enum SourceEvent {
    Nothing,
    /// The mirror's first message will come after this sequence.
    StartsAfter(u64),
    /// The next message to store. The result must be passed to
    /// [`SourceReader::handle_store_result`].
    Message(DeliveryMetadata),
}

impl SourceReader {
    pub(super) fn new(
        owner: Owner,
        source: &StreamSource,
        consumer: String,
        saved_position: Option<SavedPosition>,
    ) -> Self {
        let entries = source.subject_transforms.iter().filter(|it| !it.dest.is_empty());
        Self {
            owner,
            source: source.clone(),
            transforms: entries.filter_map(|it| transform(&it.src, &it.dest).ok()).collect(),
            consumer: saved_position.as_ref().map_or(consumer, |it| it.consumer().into()),
            saved_position,
            assigned_name: None,
            is_origin_old: false,
            state: State::Idle,
            number: None,
            deadline: Time::UNIX_EPOCH,
            failures: 0,
            last_received: None,
            lag: 0,
            error: None,
        }
    }

    /// Applies a new config with the same origin and subjects.
    pub(super) fn with_source(mut self, source: &StreamSource, cx: &mut Context) -> Self {
        if self.source != *source {
            self.source = source.clone();
            self.disconnect(cx);
        }
        self
    }

    /// Stops the reader, and deletes its consumer on the origin unless the user supplied that.
    pub(super) fn delete(mut self, cx: &mut Context) {
        self.disconnect(cx);
        if self.source.consumer.is_none() {
            let name = self.assigned_name.as_ref().unwrap_or(&self.consumer);
            let subject = format!("CONSUMER.DELETE.{}.{name}", self.source.name);
            let (subject, inbox) = (self.source.api_subject(&subject), self.api_inbox(name, cx));
            let request = Message::new(subject.as_bytes(), b"").with_reply(inbox.as_bytes());
            cx.output.queue().publish(self.owner.account, request);
        }
    }

    /// A reply subject for a request about `consumer` on the origin.
    fn api_inbox(&self, consumer: &str, cx: &mut Context) -> String {
        if !cx.settings.api_replies_v2 {
            return inbox("$JSC.R", cx);
        }
        let account = short_hash(&cx.accounts[self.owner.account].name);
        inbox(&format!("$JSC.R.API.{account}.{}.{consumer}", self.source.name), cx)
    }

    /// The number in the tag of the reader's subscription, if it has one.
    pub(super) fn subscription(&self) -> Option<u32> {
        self.number
    }

    pub(super) fn deadline(&self) -> Time {
        self.deadline
    }

    pub(super) fn has_lag_below(&self, lag: u64) -> bool {
        matches!(self.state, State::Receiving(_)) && self.lag < lag
    }

    pub(super) fn info(&self, now: Time) -> SourceInfo {
        SourceInfo {
            name: self.source.name.clone(),
            external: self.source.external.clone(),
            lag: self.lag,
            active: self
                .last_received
                .map_or(Nanos(-1), |last_received| (now - last_received).into()),
            error: self.error.clone(),
            filter_subject: self.source.filter_subject.clone(),
            subject_transforms: self.source.subject_transforms.clone(),
        }
    }

    /// Retries after the deadline. `last_seq` is the last sequence of the reader's own stream.
    pub(super) fn handle_timeout(&mut self, last_seq: u64, cx: &mut Context) {
        self.failures += u32::from(matches!(self.state, State::Requesting(_)));
        self.request_consumer(self.copied(last_seq), cx);
    }

    pub(super) fn disconnect(&mut self, cx: &mut Context) {
        if let Some(number) = self.number.take() {
            cx.output.unsubscribe(SubscriptionTag::Source(self.owner.key, number));
        }
        (self.state, self.deadline) = (State::Idle, cx.now);
    }

    pub(super) fn handle(
        &mut self,
        message: Message<'_>,
        last_seq: u64,
        cx: &mut Context,
    ) -> SourceEvent {
        let result = match &self.state {
            State::Idle => Ok(SourceEvent::Nothing),
            State::Requesting(deliver) => self.handle_response(message, &deliver.clone(), cx),
            &State::Receiving(sequences) => {
                Ok(self.handle_delivery(message, sequences, last_seq, cx))
            }
        };
        result.unwrap_or_else(|error| {
            self.fail(Some(error), cx);
            SourceEvent::Nothing
        })
    }

    /// Handles the result of storing a message. A rejected message is requested again.
    pub(super) fn handle_store_result(
        &mut self,
        delivery: DeliveryMetadata,
        result: ApiResult,
        cx: &mut Context,
    ) {
        if let Err(error) = result {
            self.lag += 1;
            return self.fail(Some(error), cx);
        }
        if let Some(saved_position) = &mut self.saved_position {
            saved_position.advance_to(delivery);
        }
        (self.failures, self.error) = (0, None);
    }

    /// The origin's sequence of the last copied message.
    fn copied(&self, last_seq: u64) -> u64 {
        self.saved_position.as_ref().map_or(last_seq, SavedPosition::seq)
    }

    fn backoff(&self, initial: Duration, max: Duration) -> Duration {
        max.min(initial * (1 << self.failures.min(16)))
    }

    fn fail(&mut self, error: Option<ApiError>, cx: &mut Context) {
        self.disconnect(cx);
        self.deadline = cx.now + self.backoff(INITIAL_BACKOFF, MAX_BACKOFF);
        self.failures += 1;
        // A gap has no error, because the retry repairs it. A repeated error is logged only once.
        if let Some(error) = error.filter(|error| self.error.as_ref() != Some(error)) {
            let (own, origin) = (&self.owner.name, &self.source.name);
            cx.output.log(Level::Warn, format!("Stream {own:?} cannot copy {origin:?}: {error}"));
            self.error = Some(error);
        }
    }

    fn handle_delivery(
        &mut self,
        message: Message<'_>,
        sequences: SequencePair,
        last_seq: u64,
        cx: &mut Context,
    ) -> SourceEvent {
        (self.last_received, self.deadline) = (Some(cx.now), cx.now + IDLE_TIMEOUT);
        let Some(delivery) = message.reply.and_then(DeliveryMetadata::parse) else {
            self.handle_status(message, sequences, cx);
            return SourceEvent::Nothing;
        };
        let DeliveryMetadata { consumer_seq, seq, pending, .. } = delivery;
        if consumer_seq != sequences.consumer_seq + 1 {
            self.fail(None, cx);
            return SourceEvent::Nothing;
        }
        (self.state, self.lag) =
            (State::Receiving(SequencePair { consumer_seq, stream_seq: seq }), pending);
        // A durable consumer restarts from its ack floor, which may be far behind.
        if seq <= self.copied(last_seq) {
            return SourceEvent::Nothing;
        }
        if self
            .saved_position
            .as_ref()
            .is_some_and(|saved_position| saved_position.has_copied(delivery))
        {
            self.handle_store_result(delivery, Ok(()), cx);
            return SourceEvent::Nothing;
        }
        SourceEvent::Message(delivery)
    }

    fn handle_status(&mut self, message: Message<'_>, sequences: SequencePair, cx: &mut Context) {
        let sent =
            header::get(message.headers, header::LAST_CONSUMER).and_then(header::parse::<u64>);
        if message.headers.starts_with(b"NATS/1.0 4")
            || sent.is_some_and(|it| it != sequences.consumer_seq)
        {
            return self.fail(None, cx);
        }
        if sent.is_some() {
            (self.failures, self.error) = (0, None);
        }
        // Any client can publish to the deliver subject, and must not be able to choose an
        // arbitrary subject for this response.
        let request = message.reply.or(header::get(message.headers, header::STALLED));
        let is_flow_control =
            |it: &&[u8]| it.starts_with(b"$JS.FC.") && it.iter().all(|&byte| byte > b' ');
        if let Some(subject) = request.filter(is_flow_control) {
            // This response lets a work queue remove the messages. Like all output, it is sent
            // after the commit.
            let headers = Builder::extending(&mut cx.header_buffer, b"")
                .add(header::LAST_CONSUMER, sequences.consumer_seq)
                .add(header::LAST_STREAM, sequences.stream_seq);
            let response = Message::new(subject, b"").with_headers(headers.finish());
            cx.output.queue().publish(self.owner.account, response);
        }
    }
}

fn inbox(prefix: &str, cx: &mut Context) -> String {
    format!("{prefix}.{}", cx.random_name(INBOX_LENGTH))
}
