//! Pull consumers: the requests that wait for messages.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::format;
use alloc::string::{String, ToString};
use core::time::Duration;

use super::priority::{Claim, Pin};
use super::{Consumer, Mode};
use crate::jetstream::agenda::earliest;
use crate::jetstream::api::{self, Body, ConsumerConfig, Nanos, Pull};
use crate::jetstream::context::Context;
use crate::jetstream::header;
use crate::jetstream::post::Post;
use crate::protocol::Message;
use crate::types::{AccountId, Time};

#[derive(Debug, Default)]
pub(super) struct Pulls {
    /// In the order in which they are served. One that got a message goes behind its equals.
    pub(super) waiting: VecDeque<Request>,
    pub(super) pin: Option<Pin>,
}

#[derive(Debug)]
pub(super) struct Request {
    pub(super) reply: Box<[u8]>,
    /// How many more messages and bytes it takes.
    messages: u64,
    bytes: Option<u64>,
    expires: Option<Time>,
    /// Whether it ends as soon as there is nothing to send.
    no_wait: bool,
    was_served: bool,
    heartbeat: Option<Duration>,
    last_sent: Time,
    /// The step in which its client was last known to listen.
    heard: Option<Time>,
    pub(super) claim: Claim,
}

impl Request {
    /// Ends it with `status`, and says how much of it was left.
    pub(super) fn end(&self, account: AccountId, status: &str, post: &mut Post) {
        post.status_with(account, &self.reply, status, |fields| {
            fields
                .add("Nats-Pending-Messages", self.messages)
                .add("Nats-Pending-Bytes", self.bytes.unwrap_or(0))
        });
    }

    /// Whether its client still listens. The router is asked once in each step.
    #[inline]
    pub(super) fn is_heard(&mut self, account: AccountId, cx: &Context) -> bool {
        let is_heard =
            self.heard == Some(cx.now) || cx.router.has_interest(account, &self.reply, cx.now);
        self.heard = is_heard.then_some(cx.now);
        is_heard
    }

    fn heartbeat_due(&self) -> Option<Time> {
        self.heartbeat.map(|interval| self.last_sent + interval)
    }
}

impl Pulls {
    pub(super) fn len(&self) -> usize {
        self.waiting.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// How many requests have a client that still listens.
    pub(super) fn count_heard(&self, account: AccountId, cx: &Context) -> usize {
        self.waiting
            .iter()
            .filter(|request| cx.router.has_interest(account, &request.reply, cx.now))
            .count()
    }

    pub(super) fn drop_unheard(&mut self, account: AccountId, cx: &Context) {
        self.waiting.retain_mut(|request| request.is_heard(account, cx));
    }

    /// Sends `message` to the first request, or ends that if it has no room for `size` bytes.
    #[inline]
    pub(super) fn serve(
        &mut self,
        account: AccountId,
        message: Message<'_>,
        size: u64,
        now: Time,
        post: &mut Post,
    ) -> bool {
        let is_alone = self.waiting.len() == 1;
        let request = self.waiting.front_mut().expect("a request was chosen");
        if request.bytes.is_some_and(|room| size > room) {
            request.end(account, "409 Message Size Exceeds MaxBytes", post);
            self.waiting.pop_front();
            return false;
        }
        post.mail.deliver(account, &request.reply, message);
        request.messages -= 1;
        request.bytes = request.bytes.map(|room| room - size);
        (request.was_served, request.last_sent) = (true, now);
        match (request.messages, request.bytes) {
            (0, Some(1..)) => {
                request.end(account, "409 Batch Completed", post);
                self.waiting.pop_front();
            }
            (0, _) | (_, Some(0)) => drop(self.waiting.pop_front()),
            _ if is_alone => {}
            _ => self.waiting.pop_front().into_iter().for_each(|request| self.enqueue(request)),
        }
        true
    }

    fn enqueue(&mut self, request: Request) {
        let place =
            self.waiting.partition_point(|other| other.claim.priority <= request.claim.priority);
        self.waiting.insert(place, request);
    }
}

/// Reads a request, which is JSON, a bare count or nothing. An error is a status.
fn parse(payload: &[u8]) -> Result<Pull, String> {
    let pull: Pull = match payload.trim_ascii() {
        bytes @ [b'{', ..] => {
            // Being as lax as Go needs a tree, which is too slow for the usual request.
            let is_usual = !bytes.iter().any(u8::is_ascii_uppercase);
            let usual = is_usual.then(|| serde_json::from_slice(bytes).ok()).flatten();
            let pull = usual.map_or_else(|| Body { bytes, strict: false }.parse(), Ok);
            pull.map_err(|error| format!("400 Bad Request - {}", error.description.escape_debug()))?
        }
        count => Pull { batch: header::parse(count).unwrap_or(1), ..Pull::default() },
    };
    if pull.idle_heartbeat.duration() * 2 > pull.expires.duration() {
        return Err("400 Bad Request - heartbeat value too large".into());
    }
    Ok(pull)
}

fn check_limits(pull: &Pull, config: &ConsumerConfig) -> Result<(), String> {
    let exceeds = |wanted: i64, limit: i64| limit > 0 && wanted > limit;
    let (name, limit) = match () {
        () if exceeds(pull.batch, config.max_batch) => ("Batch", config.max_batch.to_string()),
        () if exceeds(pull.expires.0, config.max_expires.0) => {
            ("Expires", config.max_expires.to_string())
        }
        () if exceeds(pull.max_bytes, config.max_bytes) => {
            ("MaxBytes", config.max_bytes.to_string())
        }
        () => return Ok(()),
    };
    Err(format!("409 Exceeded MaxRequest{name} of {limit}"))
}

/// The shortest time between heartbeats, so that no request can keep the server busy.
const SHORTEST_HEARTBEAT: Duration = Duration::from_millis(1);

impl Consumer {
    pub(in crate::jetstream) fn handle_pull(&mut self, message: Message<'_>, cx: &mut Context) {
        if let Some(reply) = message.reply
            && let Err(status) = self.accept_pull(message, reply, cx)
        {
            cx.post.status(self.home.account, reply, status);
        }
    }

    fn accept_pull(
        &mut self,
        message: Message<'_>,
        reply: &[u8],
        cx: &mut Context,
    ) -> Result<(), String> {
        if self.config().is_push() {
            return Err("409 Consumer is push based".into());
        }
        self.note_use(cx);
        if header::needs_newer_api(message.headers) {
            return Err("412 Required Api Level".into());
        }
        let pull = parse(message.payload)?;
        check_limits(&pull, self.config())?;
        // Requests that come together are served together, so that priorities count. Only one that
        // might be refused for those before it has them served first.
        let most = self.config().max_waiting as usize;
        if pull.no_wait || matches!(&self.mode, Mode::Pull(pulls) if pulls.len() >= most) {
            self.expire_acks(cx);
            self.expire_pulls(cx);
            self.deliver(self.paused_until(cx), cx);
            self.tend_pulls(cx);
        }
        let (available, account, config) =
            (self.available(), self.home.account, &self.definition.config);
        let Mode::Pull(pulls) = &mut self.mode else {
            return Ok(());
        };
        let claim = pulls.admit(&pull, config, cx.now)?;

        let is_full = |pulls: &Pulls| pulls.len() >= most;
        if pull.no_wait || is_full(pulls) {
            pulls.drop_unheard(account, cx);
        }
        if pull.no_wait {
            let promised =
                pulls.waiting.iter().fold(0, |sum: u64, other| sum.saturating_add(other.messages));
            match available {
                0 if pull.expires == Nanos::ZERO => return Err("404 No Messages".into()),
                1.. if available < promised => return Err("408 Requests Pending".into()),
                _ => {}
            }
        }
        if is_full(pulls) {
            // A client that asked for heartbeats finds out by missing them, and so retries slowly.
            let is_told = pull.idle_heartbeat == Nanos::ZERO;
            return if is_told { Err("409 Exceeded MaxWaiting".into()) } else { Ok(()) };
        }
        pulls.enqueue(Request {
            reply: reply.into(),
            messages: api::limit(pull.batch).unwrap_or(1),
            bytes: api::limit(pull.max_bytes),
            expires: (pull.expires != Nanos::ZERO).then(|| cx.now + pull.expires.duration()),
            no_wait: pull.no_wait,
            was_served: false,
            heartbeat: pull
                .idle_heartbeat
                .positive()
                .map(|interval| interval.max(SHORTEST_HEARTBEAT)),
            last_sent: cx.now,
            heard: None,
            claim,
        });
        Ok(())
    }

    pub(in crate::jetstream) fn end_pulls(&mut self, status: &str, cx: &mut Context) {
        if let Mode::Pull(pulls) = &mut self.mode {
            pulls
                .waiting
                .drain(..)
                .for_each(|request| request.end(self.home.account, status, &mut cx.post));
        }
    }

    /// Ends the requests, and the pin, whose time is over.
    pub(super) fn expire_pulls(&mut self, cx: &mut Context) {
        self.expire_pin(cx);
        if let Mode::Pull(pulls) = &mut self.mode {
            pulls.waiting.retain(|request| {
                let is_over = request.expires.is_some_and(|expires| expires <= cx.now);
                if is_over {
                    request.end(self.home.account, "408 Request Timeout", &mut cx.post);
                    self.last_use = cx.now;
                }
                !is_over
            });
        }
    }

    /// Tells the requests that are left after the deliveries how things stand, and says when they
    /// next need a look.
    pub(super) fn tend_pulls(&mut self, cx: &mut Context) -> Option<Time> {
        let is_drained = self.available() == 0 || self.paused_until(cx).is_some();
        let (account, heartbeat) = (self.home.account, self.heartbeat());
        let Mode::Pull(pulls) = &mut self.mode else {
            return None;
        };
        let mut due = pulls.pin.as_ref().map(|pin| pin.expires);
        pulls.waiting.retain_mut(|request| {
            let is_idle = request.heartbeat_due().is_some_and(|due| due <= cx.now);
            if (is_drained || is_idle)
                && request.no_wait
                && (request.was_served || request.expires.is_none())
            {
                cx.post.status(account, &request.reply, "404 No Messages");
                return false;
            }
            if is_idle {
                if !request.is_heard(account, cx) {
                    return false;
                }
                heartbeat.send(account, &request.reply, None, &mut cx.post);
                request.last_sent = cx.now;
            }
            due = earliest([due, request.expires, request.heartbeat_due()]);
            true
        });
        due
    }
}
