//! Asking an origin for a consumer, and what to make of its answer.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use super::{Feed, INBOX_LENGTH, News, SILENCE, State, inbox};
use crate::jetstream::address::Tag;
use crate::jetstream::api::{
    self, AckPolicy, ApiError, ApiResult, ConsumerConfig, DeliverPolicy, Nanos, StreamSource,
    require,
};
use crate::jetstream::context::Context;
use crate::jetstream::header::{self, Builder};
use crate::jetstream::stream::sourcing::place::is_identity;
use crate::jetstream::stream::sourcing::wire::{Answer, Position, Request};
use crate::protocol::{Message, json};

/// The wait for an answer doubles, from the first to the longest.
const FIRST_PATIENCE: Duration = Duration::from_secs(1);
const LONGEST_PATIENCE: Duration = Duration::from_secs(8);

/// How long an origin keeps a consumer that is not durable, once nobody listens.
const INACTIVITY: Nanos = Nanos::millis(10_000);

/// The level of the API that knows `sourcing` consumers.
const SOURCING_LEVEL: u32 = 4;

impl Feed {
    fn listen(&mut self, subject: &str, cx: &mut Context) {
        self.hang_up(cx);
        let number = *self.number.insert(cx.new_feed_number());
        cx.post.subscribe(self.owner.account, subject, Tag::Feed(self.owner.key, number));
    }

    /// Asks for a consumer that starts past `copied`, or has the user's own start again.
    pub(super) fn ask(&mut self, copied: u64, cx: &mut Context) {
        let origin = &self.source.name;
        let (subject, body, deliver) = match &self.source.consumer {
            Some(own) => {
                let subject = format!("CONSUMER.RESET.{origin}.{}", own.name);
                (subject, Vec::new(), own.deliver_subject.clone())
            }
            None => {
                let config = self.consumer_config(copied, cx);
                // With the filter in the subject, an export or a permission can require it.
                let subject = match config.filter_subject.as_str() {
                    "" => format!("CONSUMER.CREATE.{origin}"),
                    filter => format!("CONSUMER.CREATE.{origin}.{}.{filter}", config.name),
                };
                let deliver = config.deliver_subject.clone();
                (subject, json::to_vec(&Request { stream_name: origin, config }), deliver)
            }
        };
        let (subject, inbox) = (self.source.api_subject(&subject), inbox("$JSC.R", cx));
        self.listen(&inbox, cx);
        self.state = State::Asking(deliver);
        self.deadline = cx.now + self.backed_off(FIRST_PATIENCE, LONGEST_PATIENCE);

        let mut headers = Builder::extending(&mut cx.header_buffer, b"");
        if !self.is_origin_old {
            headers = headers.add(header::REQUIRED_LEVEL, SOURCING_LEVEL);
        }
        if let Some(bookmark) = &self.bookmark {
            headers = headers.add(header::STREAM_IDENTITY, bookmark.identity());
        }
        let request = Message::new(subject.as_bytes(), &body).with_reply(inbox.as_bytes());
        cx.post.mail.publish(self.owner.account, request.with_headers(headers.finish()));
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
            inactive_threshold: INACTIVITY,
            direct: true,
            sourcing: !self.is_origin_old,
            metadata: labels.into_iter().filter_map(label).collect(),
            ..ConsumerConfig::default()
        }
    }

    pub(super) fn handle_answer(
        &mut self,
        message: Message<'_>,
        deliver: &str,
        cx: &mut Context,
    ) -> ApiResult<News> {
        let failed = self.by_kind(ApiError::mirror_failed as fn(_) -> _, ApiError::source_failed);
        if message.payload.is_empty() {
            return Err(failed("no responders"));
        }
        let answer: Answer = serde_json::from_slice(message.payload).unwrap_or_default();
        if let Some(error) = answer.error {
            return self.adapt(error, cx).map(|()| News::Nothing);
        }
        let acks = answer.config.filter(|_| api::is_valid_name(&answer.name));
        let acks = acks.ok_or_else(|| failed("invalid consumer create response"))?;
        require(
            self.source.consumer.is_none() || acks.ack_policy == AckPolicy::FlowControl,
            self.by_kind(ApiError::MIRROR_NEEDS_FLOW_ACKS, ApiError::SOURCE_NEEDS_FLOW_ACKS),
        )?;
        let identity = header::get(message.headers, header::STREAM_IDENTITY);
        let identity = identity.filter(|text| is_identity(text));
        if let (Some(bookmark), Some(identity)) = (&mut self.bookmark, identity) {
            bookmark.identify(&String::from_utf8_lossy(identity));
        }
        // The origin sends nothing until it sees this subscription.
        self.listen(deliver, cx);
        self.state = State::Flowing(Position::default());
        (self.heard, self.deadline) = (Some(cx.now), cx.now + SILENCE);
        (self.granted, self.lag) = (Some(answer.name), answer.num_pending);
        self.error.take_if(|_| answer.num_pending == 0);
        Ok(match answer.delivered {
            Position { consumer_seq: 0, stream_seq } if self.bookmark.is_none() => {
                News::StartsAfter(stream_seq)
            }
            _ => News::Nothing,
        })
    }

    /// Asks again at once if the origin's error says how to ask better.
    fn adapt(&mut self, error: ApiError, cx: &mut Context) -> ApiResult {
        let is = |other: ApiError| error.err_code == other.err_code;
        let is_too_new = is(ApiError::API_LEVEL_TOO_LOW) || is(ApiError::invalid_json(""));
        match &mut self.bookmark {
            Some(bookmark) if is(ApiError::other_stream("")) && !bookmark.identity().is_empty() => {
                bookmark.identify("")
            }
            _ if is_too_new && !self.is_origin_old => self.is_origin_old = true,
            _ => {
                // It may have been upgraded by the next attempt.
                self.is_origin_old = false;
                return Err(error);
            }
        }
        self.hang_up(cx);
        Ok(())
    }

    /// One of two things, for a mirror and for a source.
    fn by_kind<T>(&self, mirror: T, source: T) -> T {
        if self.bookmark.is_none() { mirror } else { source }
    }
}
