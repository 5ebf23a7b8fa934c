//! Creates or resets the consumer on the origin, and handles the response.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use super::{IDLE_TIMEOUT, INBOX_LENGTH, SourceEvent, SourceReader, State, inbox};
use crate::jetstream::api::{
    self, AckPolicy, ApiError, ApiResult, ConsumerConfig, DeliverPolicy, Nanos, StreamSource,
    require,
};
use crate::jetstream::context::Context;
use crate::jetstream::header::{self, Builder};
use crate::jetstream::keys::SubscriptionTag;
use crate::jetstream::stream::sourcing::position::is_valid_identity;
use crate::jetstream::stream::sourcing::wire::{ConsumerResponse, CreateRequest, SequencePair};
use crate::protocol::{Message, json};

/// The request timeout doubles with each failure, from the initial to the maximum.
const INITIAL_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_TIMEOUT: Duration = Duration::from_secs(8);

/// The `inactive_threshold` of an ephemeral consumer on the origin.
const INACTIVE_THRESHOLD: Nanos = Nanos::millis(10_000);

/// The API level that introduced `sourcing` consumers.
const SOURCING_LEVEL: u32 = 4;

impl SourceReader {
    fn subscribe(&mut self, subject: &str, cx: &mut Context) {
        self.disconnect(cx);
        let number = *self.number.insert(cx.new_source_number());
        cx.output.subscribe(
            self.owner.account,
            subject,
            SubscriptionTag::Source(self.owner.key, number),
        );
    }

    /// Requests a consumer that starts after the sequence `copied`, or resets the user-supplied
    /// consumer.
    pub(super) fn request_consumer(&mut self, copied: u64, cx: &mut Context) {
        let origin = &self.source.name;
        let (subject, body, deliver, inbox) = match &self.source.consumer {
            Some(own) => {
                let subject = format!("CONSUMER.RESET.{origin}.{}", own.name);
                (subject, Vec::new(), own.deliver_subject.clone(), self.api_inbox(&own.name, cx))
            }
            None => {
                let config = self.consumer_config(copied, cx);
                // With the filter in the request subject, an export or a permission can restrict
                // the filter.
                let subject = match config.filter_subject.as_str() {
                    "" => format!("CONSUMER.CREATE.{origin}"),
                    filter => format!("CONSUMER.CREATE.{origin}.{}.{filter}", config.name),
                };
                let (deliver, inbox) =
                    (config.deliver_subject.clone(), self.api_inbox(&config.name, cx));
                (
                    subject,
                    json::to_vec(&CreateRequest { stream_name: origin, config }),
                    deliver,
                    inbox,
                )
            }
        };
        let subject = self.source.api_subject(&subject);
        self.subscribe(&inbox, cx);
        self.state = State::Requesting(deliver);
        self.deadline = cx.now + self.backoff(INITIAL_TIMEOUT, MAX_TIMEOUT);

        let mut headers = Builder::extending(&mut cx.header_buffer, b"");
        if !self.is_origin_old {
            headers = headers.add(header::REQUIRED_LEVEL, SOURCING_LEVEL);
        }
        if let Some(saved_position) = &self.saved_position {
            headers = headers.add(header::STREAM_IDENTITY, saved_position.identity());
        }
        let request = Message::new(subject.as_bytes(), &body).with_reply(inbox.as_bytes());
        cx.output.queue().publish(self.owner.account, request.with_headers(headers.finish()));
    }

    fn consumer_config(&self, copied: u64, cx: &mut Context) -> ConsumerConfig {
        let StreamSource { opt_start_seq, opt_start_time, ref external, .. } = self.source;
        let (deliver_policy, opt_start_seq, opt_start_time) = match (copied, opt_start_seq) {
            (0, 0) if opt_start_time.is_some() => (DeliverPolicy::ByStartTime, 0, opt_start_time),
            (0, 0) => (DeliverPolicy::All, 0, None),
            _ => {
                (DeliverPolicy::ByStartSequence, opt_start_seq.max(copied.saturating_add(1)), None)
            }
        };
        let (filter_subject, filter_subjects) = match <[_; 1]>::try_from(self.source.filters()) {
            Ok([only]) => (only, Vec::new()),
            Err(filters) => (String::new(), filters),
        };
        let prefix = external.as_ref().map(|it| it.deliver.as_str()).filter(|it| !it.is_empty());
        let prefix = format!("{}.{}", prefix.unwrap_or("$JS"), self.by_kind("M", "S"));
        let name = match self.is_origin_old {
            true => format!("{}_{}", self.consumer, cx.random_name(INBOX_LENGTH)),
            false => self.consumer.clone(),
        };
        let deliver_subject = inbox(&prefix, cx);
        let labels = [
            ("stream", Some(&self.owner.name)),
            ("acc", Some(&cx.accounts[self.owner.account].name)),
            ("domain", cx.settings.domain.as_ref()),
        ];
        let label = |(key, value): (_, Option<&String>)| {
            Some((format!("_nats.{}.{key}", self.by_kind("mirror", "src")), value?.clone()))
        };
        ConsumerConfig {
            name,
            deliver_subject,
            deliver_policy,
            opt_start_seq,
            opt_start_time,
            filter_subject,
            filter_subjects,
            flow_control: true,
            idle_heartbeat: Nanos::SECOND,
            inactive_threshold: INACTIVE_THRESHOLD,
            direct: true,
            sourcing: !self.is_origin_old,
            metadata: labels.into_iter().filter_map(label).collect(),
            ..ConsumerConfig::default()
        }
    }

    pub(super) fn handle_response(
        &mut self,
        message: Message<'_>,
        deliver: &str,
        cx: &mut Context,
    ) -> ApiResult<SourceEvent> {
        let failed = self.by_kind(ApiError::mirror_failed as fn(_) -> _, ApiError::source_failed);
        if message.payload.is_empty() {
            return Err(failed("no responders"));
        }
        let response: ConsumerResponse =
            serde_json::from_slice(message.payload).unwrap_or_default();
        if let Some(error) = response.error {
            return self.retry_on_error(error, cx).map(|()| SourceEvent::Nothing);
        }
        let config = response.config.filter(|_| api::is_valid_name(&response.name));
        let config = config.ok_or_else(|| failed("invalid consumer create response"))?;
        require(
            self.source.consumer.is_none() || config.ack_policy == AckPolicy::FlowControl,
            self.by_kind(ApiError::MIRROR_NEEDS_FLOW_ACKS, ApiError::SOURCE_NEEDS_FLOW_ACKS),
        )?;
        let identity = header::get(message.headers, header::STREAM_IDENTITY);
        let identity = identity.filter(|text| is_valid_identity(text));
        if let (Some(saved_position), Some(identity)) = (&mut self.saved_position, identity) {
            saved_position.set_identity(&String::from_utf8_lossy(identity));
        }
        // The origin delivers nothing until it sees this subscription.
        self.subscribe(deliver, cx);
        self.state = State::Receiving(SequencePair::default());
        (self.last_received, self.deadline) = (Some(cx.now), cx.now + IDLE_TIMEOUT);
        (self.assigned_name, self.lag) = (Some(response.name), response.num_pending);
        self.error.take_if(|_| response.num_pending == 0);
        Ok(match response.delivered {
            SequencePair { consumer_seq: 0, stream_seq } if self.saved_position.is_none() => {
                SourceEvent::StartsAfter(stream_seq)
            }
            _ => SourceEvent::Nothing,
        })
    }

    /// Retries at once if the error shows how to fix the request: without the stale identity, or in
    /// the format for older servers.
    fn retry_on_error(&mut self, error: ApiError, cx: &mut Context) -> ApiResult {
        let is = |other: ApiError| error.err_code == other.err_code;
        let is_too_new = is(ApiError::API_LEVEL_TOO_LOW) || is(ApiError::invalid_json(""));
        match &mut self.saved_position {
            Some(saved_position)
                if is(ApiError::stream_identity_mismatch(""))
                    && !saved_position.identity().is_empty() =>
            {
                saved_position.set_identity("")
            }
            _ if is_too_new && !self.is_origin_old => self.is_origin_old = true,
            _ => {
                // The origin may be upgraded before the next attempt.
                self.is_origin_old = false;
                return Err(error);
            }
        }
        self.disconnect(cx);
        Ok(())
    }

    /// Returns `mirror` for a mirror, and `source` for a source.
    fn by_kind<T>(&self, mirror: T, source: T) -> T {
        if self.saved_position.is_none() { mirror } else { source }
    }
}
