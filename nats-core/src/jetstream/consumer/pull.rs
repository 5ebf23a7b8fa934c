//! Pull consumers: the queue of waiting pull requests.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::format;
use alloc::string::{String, ToString};
use core::time::Duration;

use super::priority::{Pin, PriorityRequest};
use super::{Consumer, Mode};
use crate::jetstream::api::{self, Body, ConsumerConfig, Nanos, Pull};
use crate::jetstream::context::Context;
use crate::jetstream::output::StepOutput;
use crate::jetstream::run_queue::earliest;
use crate::jetstream::{budget, header};
use crate::protocol::Message;
use crate::types::{AccountId, Time};

/// The work of asking the router whether a request's reply subject has interest.
pub(super) const INTEREST_CHECK: u64 = 3;

#[derive(Debug, Default)]
pub(super) struct PullQueue {
    /// In serving order. A request that got a message moves behind the others of the same priority.
    pub(super) waiting: VecDeque<PullRequest>,
    pub(super) pin: Option<Pin>,
    /// No request expires or needs a heartbeat before this.
    due: Option<Time>,
    /// False if no request [ends when drained](PullRequest::ends_when_drained).
    may_end_when_drained: bool,
}

#[derive(Debug)]
pub(super) struct PullRequest {
    pub(super) reply: Box<[u8]>,
    /// The remaining messages and bytes of the request.
    messages: u64,
    bytes: Option<u64>,
    expires: Option<Time>,
    /// Whether the request ends as soon as there is nothing to deliver.
    no_wait: bool,
    was_served: bool,
    heartbeat: Option<Duration>,
    last_sent: Time,
    /// The time of the last step in which the reply subject was found to have interest.
    interest_checked: Option<Time>,
    pub(super) priority_request: PriorityRequest,
}

impl PullRequest {
    /// Ends the request with `status`, and headers with its remaining messages and bytes.
    pub(super) fn end(&self, account: AccountId, status: &str, output: &mut StepOutput) {
        output.status_with(account, &self.reply, status, |fields| {
            fields
                .add("Nats-Pending-Messages", self.messages)
                .add("Nats-Pending-Bytes", self.bytes.unwrap_or(0))
        });
    }

    /// Whether the reply subject has interest. A positive result is cached for the step.
    #[inline]
    pub(super) fn has_interest(&mut self, account: AccountId, cx: &Context) -> bool {
        let has_interest = self.interest_checked == Some(cx.now)
            || cx.router.has_interest(account, &self.reply, cx.now);
        self.interest_checked = has_interest.then_some(cx.now);
        has_interest
    }

    /// Whether the request ends once the consumer has nothing to deliver.
    fn ends_when_drained(&self) -> bool {
        self.no_wait && (self.was_served || self.expires.is_none())
    }

    fn heartbeat_due(&self) -> Option<Time> {
        self.heartbeat.map(|interval| self.last_sent + interval)
    }
}

impl PullQueue {
    pub(super) fn len(&self) -> usize {
        self.waiting.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// The number of requests whose reply subject has interest.
    pub(super) fn count_with_interest(&self, account: AccountId, cx: &Context) -> usize {
        let has_interest = |it: &&PullRequest| cx.router.has_interest(account, &it.reply, cx.now);
        self.waiting.iter().filter(has_interest).count()
    }

    fn is_due(&self, now: Time) -> bool {
        self.due.is_some_and(|due| due <= now)
    }

    pub(super) fn remove_without_interest(&mut self, account: AccountId, cx: &mut Context) {
        cx.spend(INTEREST_CHECK * self.len() as u64);
        self.waiting.retain_mut(|request| request.has_interest(account, cx));
    }

    /// Delivers `message` to the first request and returns true, or ends that request if `size`
    /// exceeds its remaining bytes.
    #[inline]
    pub(super) fn serve(
        &mut self,
        account: AccountId,
        message: Message<'_>,
        size: u64,
        now: Time,
        output: &mut StepOutput,
    ) -> bool {
        let is_only_request = self.waiting.len() == 1;
        let request =
            self.waiting.front_mut().expect("`choose_pull` has put a request at the front");
        if request.bytes.is_some_and(|remaining| size > remaining) {
            request.end(account, "409 Message Size Exceeds MaxBytes", output);
            self.waiting.pop_front();
            return false;
        }
        output.queue().deliver(account, &request.reply, message);
        request.messages -= 1;
        request.bytes = request.bytes.map(|remaining| remaining - size);
        (request.was_served, request.last_sent) = (true, now);
        self.may_end_when_drained |= request.no_wait;
        match (request.messages, request.bytes) {
            (0, Some(1..)) => {
                request.end(account, "409 Batch Completed", output);
                self.waiting.pop_front();
            }
            (0, _) | (_, Some(0)) => drop(self.waiting.pop_front()),
            _ if is_only_request => {}
            _ => self.waiting.pop_front().into_iter().for_each(|request| self.enqueue(request)),
        }
        true
    }

    fn enqueue(&mut self, request: PullRequest) {
        self.due = earliest([self.due, request.expires, request.heartbeat_due()]);
        self.may_end_when_drained |= request.ends_when_drained();
        let index = self.waiting.partition_point(|other| {
            other.priority_request.priority <= request.priority_request.priority
        });
        self.waiting.insert(index, request);
    }
}

/// Parses a pull request: JSON, a bare batch size, or an empty payload. The error is the status to
/// send.
fn parse(payload: &[u8]) -> Result<Pull, String> {
    let pull: Pull = match payload.trim_ascii() {
        bytes @ [b'{', ..] => {
            // Go-compatible lenient parsing builds a JSON tree, which is too slow for the common
            // case.
            let is_lowercase = !bytes.iter().any(u8::is_ascii_uppercase);
            let fast_parsed = is_lowercase.then(|| serde_json::from_slice(bytes).ok()).flatten();
            let pull = fast_parsed.map_or_else(|| Body { bytes, strict: false }.parse(), Ok);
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
    let exceeds = |requested: i64, limit: i64| limit > 0 && requested > limit;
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

/// The minimum heartbeat interval, so that a request cannot keep the server busy.
const MIN_HEARTBEAT: Duration = Duration::from_millis(1);

impl Consumer {
    pub(in crate::jetstream) fn handle_pull(&mut self, message: Message<'_>, cx: &mut Context) {
        if let Some(reply) = message.reply
            && let Err(status) = self.accept_pull(message, reply, cx)
        {
            cx.output.status(self.location.account, reply, status);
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
        self.record_activity(cx);
        if header::needs_newer_api(message.headers) {
            return Err("412 Required Api Level".into());
        }
        let pull = parse(message.payload)?;
        check_limits(&pull, self.config())?;
        // Requests that arrive in one step are served together, so that priorities apply. Earlier
        // requests are served right now only if they could cause this one to be rejected.
        let max = self.config().max_waiting as usize;
        if pull.no_wait || matches!(&self.mode, Mode::Pull(pulls) if pulls.len() >= max) {
            self.expire_acks(cx);
            self.expire_pulls(cx);
            // The earlier requests get their remaining messages when the consumer runs.
            let _ = self.deliver(self.paused_until(cx), cx);
            self.maintain_pulls(cx);
        }
        let (available, account, config) =
            (self.available(), self.location.account, &self.definition.config);
        let Mode::Pull(pulls) = &mut self.mode else {
            return Ok(());
        };
        let priority_request = pulls.check_priority(&pull, config, cx.now)?;

        let is_full = |pulls: &PullQueue| pulls.len() >= max;
        if pull.no_wait || is_full(pulls) {
            pulls.remove_without_interest(account, cx);
        }
        if pull.no_wait {
            let requested =
                pulls.waiting.iter().fold(0, |sum: u64, other| sum.saturating_add(other.messages));
            match available {
                0 if pull.expires == Nanos::ZERO => return Err("404 No Messages".into()),
                1.. if available < requested => return Err("408 Requests Pending".into()),
                _ => {}
            }
        }
        if is_full(pulls) {
            // A client that requested heartbeats gets no status. It notices the missing heartbeats
            // instead, and so retries slowly.
            let sends_status = pull.idle_heartbeat == Nanos::ZERO;
            return if sends_status { Err("409 Exceeded MaxWaiting".into()) } else { Ok(()) };
        }
        pulls.enqueue(PullRequest {
            reply: reply.into(),
            messages: api::limit(pull.batch).unwrap_or(1),
            bytes: api::limit(pull.max_bytes),
            expires: (pull.expires != Nanos::ZERO).then(|| cx.now + pull.expires.duration()),
            no_wait: pull.no_wait,
            was_served: false,
            heartbeat: pull.idle_heartbeat.positive().map(|interval| interval.max(MIN_HEARTBEAT)),
            last_sent: cx.now,
            interest_checked: None,
            priority_request,
        });
        Ok(())
    }

    pub(in crate::jetstream) fn end_pulls(&mut self, status: &str, cx: &mut Context) {
        if let Mode::Pull(pulls) = &mut self.mode {
            cx.spend(budget::MESSAGE * pulls.len() as u64);
            pulls
                .waiting
                .drain(..)
                .for_each(|request| request.end(self.location.account, status, &mut cx.output));
        }
    }

    /// Ends the expired pull requests, and an expired pin.
    pub(super) fn expire_pulls(&mut self, cx: &mut Context) {
        self.expire_pin(cx);
        if let Mode::Pull(pulls) = &mut self.mode
            && pulls.is_due(cx.now)
        {
            pulls.waiting.retain(|request| {
                let is_expired = request.expires.is_some_and(|expires| expires <= cx.now);
                if is_expired {
                    request.end(self.location.account, "408 Request Timeout", &mut cx.output);
                    cx.spend(budget::MESSAGE);
                    self.last_activity = cx.now;
                }
                !is_expired
            });
        }
    }

    /// Sends heartbeats and `404` statuses to the requests that remain after delivery. Returns the
    /// next expiry or heartbeat time.
    pub(super) fn maintain_pulls(&mut self, cx: &mut Context) -> Option<Time> {
        let is_drained = self.available() == 0 || self.paused_until(cx).is_some();
        let (account, heartbeat) = (self.location.account, self.heartbeat());
        let Mode::Pull(pulls) = &mut self.mode else {
            return None;
        };
        let pin_expires = pulls.pin.as_ref().map(|pin| pin.expires);
        let may_end = is_drained && pulls.may_end_when_drained;
        if !pulls.is_empty() && !pulls.is_due(cx.now) && !may_end {
            return earliest([pin_expires, pulls.due]);
        }
        cx.spend(budget::scan(2 * pulls.len()));
        (pulls.due, pulls.may_end_when_drained) = (None, false);
        pulls.waiting.retain_mut(|request| {
            let is_idle = request.heartbeat_due().is_some_and(|due| due <= cx.now);
            if (is_drained || is_idle) && request.ends_when_drained() {
                cx.spend(budget::MESSAGE);
                cx.output.status(account, &request.reply, "404 No Messages");
                return false;
            }
            if is_idle {
                cx.spend(budget::MESSAGE + INTEREST_CHECK);
                if !request.has_interest(account, cx) {
                    return false;
                }
                heartbeat.send(account, &request.reply, None, &mut cx.output);
                request.last_sent = cx.now;
            }
            pulls.due = earliest([pulls.due, request.expires, request.heartbeat_due()]);
            pulls.may_end_when_drained |= request.ends_when_drained();
            true
        });
        earliest([pin_expires, pulls.due])
    }
}
