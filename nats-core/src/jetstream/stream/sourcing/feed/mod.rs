//! The link to one origin: a push consumer there, whose messages must come without a gap. After
//! any fault the feed asks for a new one, from just past the last message that it has stored.

mod asking;

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use super::bookmark::Bookmark;
use super::wire::{Delivery, Position};
use crate::jetstream::address::{StreamKey, Tag};
use crate::jetstream::api::{ApiError, ApiResult, Nanos, SourceInfo, StreamSource, transform};
use crate::jetstream::context::Context;
use crate::jetstream::header::{self, Builder};
use crate::protocol::Message;
use crate::subject::Transform;
use crate::types::{AccountId, Level, Time};

/// The wait after a fault doubles, from the first to the longest.
const FIRST_WAIT: Duration = Duration::from_millis(50);
const LONGEST_WAIT: Duration = Duration::from_secs(5);

/// An origin that sends not even its heartbeats, one a second, for this long is gone.
const SILENCE: Duration = Duration::from_secs(5);

const INBOX_LENGTH: usize = 12;

/// The stream that a feed fills.
#[derive(Debug, Clone)]
pub(super) struct Owner {
    pub(super) account: AccountId,
    pub(super) key: StreamKey,
    pub(super) name: String,
}

#[derive(Debug)]
pub(super) struct Feed {
    owner: Owner,
    pub(super) source: StreamSource,
    pub(super) transforms: Vec<Transform>,
    /// A mirror has none.
    pub(super) bookmark: Option<Bookmark>,
    /// The name that it asks for, and the one that the origin gave.
    consumer: String,
    granted: Option<String>,
    /// Whether the origin is from before `sourcing` consumers.
    is_origin_old: bool,
    state: State,
    /// Tags its subscription. Each attempt has a new one, so that latecomers find no feed.
    number: Option<u32>,
    /// When it gives up on its present state.
    deadline: Time,
    failures: u32,
    heard: Option<Time>,
    lag: u64,
    error: Option<ApiError>,
}

#[derive(Debug)]
enum State {
    Resting,
    /// It has asked for a consumer that delivers to this subject.
    Asking(String),
    /// It has dealt with all messages through this one.
    Flowing(Position),
}

/// What a message from the origin means for the stream.
#[derive(Debug)]
pub(super) enum News {
    Nothing,
    /// A mirror will get no message through this sequence.
    StartsAfter(u64),
    /// It is the next to store. The feed must be told how that went.
    Message(Delivery),
}

impl Feed {
    pub(super) fn new(
        owner: Owner,
        source: &StreamSource,
        consumer: String,
        bookmark: Option<Bookmark>,
    ) -> Self {
        let renamings = source.subject_transforms.iter().filter(|it| !it.dest.is_empty());
        Self {
            owner,
            source: source.clone(),
            transforms: renamings.filter_map(|it| transform(&it.src, &it.dest).ok()).collect(),
            consumer: bookmark.as_ref().map_or(consumer, |it| it.consumer().into()),
            bookmark,
            granted: None,
            is_origin_old: false,
            state: State::Resting,
            number: None,
            deadline: Time::UNIX_EPOCH,
            failures: 0,
            heard: None,
            lag: 0,
            error: None,
        }
    }

    /// Takes new settings for the same origin and subjects.
    pub(super) fn with_source(mut self, source: &StreamSource, cx: &mut Context) -> Self {
        if self.source != *source {
            self.source = source.clone();
            self.hang_up(cx);
        }
        self
    }

    /// Ends it for good, and asks the origin to delete the consumer that was made for it.
    pub(super) fn delete(mut self, cx: &mut Context) {
        self.hang_up(cx);
        if self.source.consumer.is_none() {
            let name = self.granted.as_ref().unwrap_or(&self.consumer);
            let subject = format!("CONSUMER.DELETE.{}.{name}", self.source.name);
            let (subject, inbox) = (self.source.api_subject(&subject), inbox("$JSC.R", cx));
            let request = Message::new(subject.as_bytes(), b"").with_reply(inbox.as_bytes());
            cx.post.mail.publish(self.owner.account, request);
        }
    }

    pub(super) fn listens_as(&self, number: u32) -> bool {
        self.number == Some(number)
    }

    pub(super) fn is_within(&self, lag: u64) -> bool {
        matches!(self.state, State::Flowing(_)) && self.lag < lag
    }

    pub(super) fn info(&self, now: Time) -> SourceInfo {
        SourceInfo {
            name: self.source.name.clone(),
            external: self.source.external.clone(),
            lag: self.lag,
            active: self.heard.map_or(Nanos(-1), |heard| (now - heard).into()),
            error: self.error.clone(),
            filter_subject: self.source.filter_subject.clone(),
            subject_transforms: self.source.subject_transforms.clone(),
        }
    }

    /// Does what is due, and says when to call again. `last_seq` is that of its own stream.
    pub(super) fn tend(&mut self, last_seq: u64, cx: &mut Context) -> Time {
        if let Some(bookmark) = &mut self.bookmark {
            bookmark.save(cx);
        }
        if self.deadline <= cx.now {
            self.failures += u32::from(matches!(self.state, State::Asking(_)));
            self.ask(self.copied(last_seq), cx);
        }
        self.deadline
    }

    pub(super) fn hang_up(&mut self, cx: &mut Context) {
        if let Some(number) = self.number.take() {
            cx.post.unsubscribe(Tag::Feed(self.owner.key, number));
        }
        (self.state, self.deadline) = (State::Resting, cx.now);
    }

    pub(super) fn handle(&mut self, message: Message<'_>, last_seq: u64, cx: &mut Context) -> News {
        let outcome = match &self.state {
            State::Resting => Ok(News::Nothing),
            State::Asking(deliver) => self.handle_answer(message, &deliver.clone(), cx),
            &State::Flowing(position) => Ok(self.handle_flow(message, position, last_seq, cx)),
        };
        outcome.unwrap_or_else(|error| {
            self.fail(Some(error), cx);
            News::Nothing
        })
    }

    /// Takes the outcome of storing a message. One that was refused is asked for again.
    pub(super) fn settle(&mut self, delivery: Delivery, outcome: ApiResult, cx: &mut Context) {
        if let Err(error) = outcome {
            self.lag += 1;
            return self.fail(Some(error), cx);
        }
        if let Some(bookmark) = &mut self.bookmark {
            bookmark.advance_to(delivery);
        }
        (self.failures, self.error) = (0, None);
    }

    /// The origin's sequence of the last message that was copied.
    fn copied(&self, last_seq: u64) -> u64 {
        self.bookmark.as_ref().map_or(last_seq, Bookmark::seq)
    }

    fn backed_off(&self, first: Duration, longest: Duration) -> Duration {
        longest.min(first * (1 << self.failures.min(16)))
    }

    fn fail(&mut self, error: Option<ApiError>, cx: &mut Context) {
        self.hang_up(cx);
        self.deadline = cx.now + self.backed_off(FIRST_WAIT, LONGEST_WAIT);
        self.failures += 1;
        // A gap mends itself, and a fault that lasts is logged once.
        if let Some(error) = error.filter(|error| self.error.as_ref() != Some(error)) {
            let (own, origin) = (&self.owner.name, &self.source.name);
            cx.post.log(Level::Warn, format!("Stream {own:?} cannot copy {origin:?}: {error}"));
            self.error = Some(error);
        }
    }

    fn handle_flow(
        &mut self,
        message: Message<'_>,
        position: Position,
        last_seq: u64,
        cx: &mut Context,
    ) -> News {
        (self.heard, self.deadline) = (Some(cx.now), cx.now + SILENCE);
        let Some(delivery) = message.reply.and_then(Delivery::parse) else {
            self.handle_status(message, position, cx);
            return News::Nothing;
        };
        let Delivery { consumer_seq, seq, pending, .. } = delivery;
        if consumer_seq != position.consumer_seq + 1 {
            self.fail(None, cx);
            return News::Nothing;
        }
        (self.state, self.lag) =
            (State::Flowing(Position { consumer_seq, stream_seq: seq }), pending);
        // A durable consumer starts again from its last acknowledgement, which may be far back.
        if seq <= self.copied(last_seq) {
            return News::Nothing;
        }
        if self.bookmark.as_ref().is_some_and(|bookmark| bookmark.has_copied(delivery)) {
            self.settle(delivery, Ok(()), cx);
            return News::Nothing;
        }
        News::Message(delivery)
    }

    fn handle_status(&mut self, message: Message<'_>, position: Position, cx: &mut Context) {
        let sent =
            header::get(message.headers, header::LAST_CONSUMER).and_then(header::parse::<u64>);
        if message.headers.starts_with(b"NATS/1.0 4")
            || sent.is_some_and(|it| it != position.consumer_seq)
        {
            return self.fail(None, cx);
        }
        if sent.is_some() {
            (self.failures, self.error) = (0, None);
        }
        // Anyone may publish to a deliver subject, and must not get to choose where this goes.
        let request = message.reply.or(header::get(message.headers, header::STALLED));
        let is_flow_control =
            |it: &&[u8]| it.starts_with(b"$JS.FC.") && it.iter().all(|&byte| byte > b' ');
        if let Some(subject) = request.filter(is_flow_control) {
            // This lets a work queue drop the messages. Like all mail, it waits for the commit.
            let headers = Builder::extending(&mut cx.header_buffer, b"")
                .add(header::LAST_CONSUMER, position.consumer_seq)
                .add(header::LAST_STREAM, position.stream_seq);
            let answer = Message::new(subject, b"").with_headers(headers.finish());
            cx.post.mail.publish(self.owner.account, answer);
        }
    }
}

fn inbox(prefix: &str, cx: &mut Context) -> String {
    format!("{prefix}.{}", cx.random_name(INBOX_LENGTH))
}
