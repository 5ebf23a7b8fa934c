//! Priority groups: which waiting pull request gets the next message.

use alloc::string::String;
use alloc::vec::Vec;

use super::pull::PullQueue;
use super::{Consumer, Mode};
use crate::jetstream::api::{
    self, AdvisoryType, ApiError, ApiResult, ConsumerConfig, PinEvent, PriorityGroupState,
    PriorityPolicy, Pull, require,
};
use crate::jetstream::budget;
use crate::jetstream::context::{Context, ID_LENGTH};
use crate::types::{Date, Time};

/// The pinned client, which gets all messages for as long as it keeps pulling.
#[derive(Debug)]
pub(super) struct Pin {
    id: String,
    group: String,
    since: Date,
    pub(super) expires: Time,
}

/// The priority group fields of a pull request.
#[derive(Debug)]
pub(super) struct PriorityRequest {
    group: String,
    pin_id: String,
    min_pending: Option<u64>,
    min_ack_pending: Option<u64>,
    /// Lower numbers are served first.
    pub(super) priority: i64,
}

/// A consumer's counts of undelivered and unacknowledged messages, for the overflow policy.
#[derive(Debug, Clone, Copy)]
pub(super) struct Backlog {
    pub(super) pending: u64,
    pub(super) ack_pending: u64,
}

enum Eligibility {
    Now,
    Later,
    /// The request has a pin id that is no longer valid.
    Never,
}

impl PriorityRequest {
    #[inline]
    fn eligibility(&self, pin: Option<&Pin>, backlog: Backlog) -> Eligibility {
        let thresholds =
            [(self.min_pending, backlog.pending), (self.min_ack_pending, backlog.ack_pending)];
        let mut reached =
            thresholds.into_iter().filter_map(|(min, count)| Some(count >= min?)).peekable();
        match pin {
            Some(pin) if pin.id == self.pin_id => Eligibility::Now,
            _ if !self.pin_id.is_empty() => Eligibility::Never,
            None if reached.peek().is_none() || reached.any(|is_reached| is_reached) => {
                Eligibility::Now
            }
            _ => Eligibility::Later,
        }
    }
}

impl PullQueue {
    #[inline]
    pub(super) fn pin_id(&self) -> Option<&str> {
        self.pin.as_ref().map(|pin| pin.id.as_str())
    }

    /// Validates a pull request against the priority policy, and renews its pin. The error is the
    /// status to send.
    pub(super) fn check_priority(
        &mut self,
        pull: &Pull,
        config: &ConsumerConfig,
        now: Time,
    ) -> Result<PriorityRequest, &'static str> {
        let policy = config.priority_policy;
        let ensure = |condition: bool, otherwise| condition.then_some(()).ok_or(otherwise);
        ensure(
            policy == PriorityPolicy::Overflow
                || (pull.min_pending, pull.min_ack_pending) == (0, 0),
            "400 Bad Request - Not a Overflow Priority consumer",
        )?;
        ensure(
            policy == PriorityPolicy::PinnedClient || pull.id.is_empty(),
            "400 Bad Request - Not a Pinned Client Priority consumer",
        )?;
        ensure(
            (0..=9).contains(&pull.priority),
            "400 Bad Request - Priority must be between 0 and 9",
        )?;
        if policy != PriorityPolicy::None {
            ensure(!pull.group.is_empty(), "400 Bad Request - Priority Group missing")?;
            ensure(
                config.priority_groups.contains(&pull.group),
                "400 Bad Request - Invalid Priority Group",
            )?;
        }
        if let Some(pin) = self.pin.as_mut().filter(|_| !pull.id.is_empty()) {
            ensure(pin.id == pull.id, "423 Nats-Pin-Id mismatch")?;
            pin.expires = now + config.priority_timeout.duration();
        }
        Ok(PriorityRequest {
            group: pull.group.clone(),
            pin_id: pull.id.clone(),
            min_pending: api::limit(pull.min_pending),
            min_ack_pending: api::limit(pull.min_ack_pending),
            priority: if policy == PriorityPolicy::Prioritized { pull.priority } else { 0 },
        })
    }

    pub(super) fn groups(&self, config: &ConsumerConfig) -> Vec<PriorityGroupState> {
        let state = |group: &String| PriorityGroupState {
            group: group.clone(),
            pinned_client_id: self.pin_id().unwrap_or_default().into(),
            pinned_ts: self.pin.as_ref().map(|pin| pin.since).into(),
        };
        config.priority_groups.first().map(state).into_iter().collect()
    }
}

impl Consumer {
    /// Moves the next eligible pull request to the front, and returns whether there is one.
    #[inline]
    pub(super) fn choose_pull(&mut self, backlog: Backlog, cx: &mut Context) -> bool {
        let Mode::Pull(PullQueue { waiting, pin, .. }) = &mut self.mode else {
            return false;
        };
        for _ in 0..waiting.len() {
            let request = &mut waiting[0];
            match request.priority_request.eligibility(pin.as_ref(), backlog) {
                Eligibility::Now if request.has_interest(self.location.account, cx) => {
                    if pin.is_none()
                        && self.definition.config.priority_policy == PriorityPolicy::PinnedClient
                    {
                        self.pin_first_request(cx);
                    }
                    return true;
                }
                Eligibility::Now => drop(waiting.pop_front()),
                Eligibility::Later => waiting.rotate_left(1),
                Eligibility::Never => {
                    request.end(self.location.account, "423 Nats-Wrong-Pin-Id", &mut cx.output);
                    waiting.pop_front();
                }
            }
            cx.spend(budget::NOTIFICATION);
        }
        false
    }

    /// Unpins the current client of `group`, so that another can be pinned.
    pub(in crate::jetstream) fn unpin(&mut self, group: &str, cx: &mut Context) -> ApiResult {
        require(
            self.config().priority_groups.iter().any(|own| own == group),
            ApiError::GROUP_NOT_FOUND,
        )?;
        if let Mode::Pull(pulls) = &mut self.mode {
            pulls.pin = None;
        }
        self.send_pin_advisory(AdvisoryType::UNPINNED, group, "", "admin", cx);
        self.timer.wake(&mut cx.run_queue);
        Ok(())
    }

    pub(super) fn expire_pin(&mut self, cx: &mut Context) {
        let is_pinning = self.config().priority_policy == PriorityPolicy::PinnedClient;
        if let Mode::Pull(pulls) = &mut self.mode
            && let Some(pin) = pulls.pin.take_if(|pin| pin.expires <= cx.now || !is_pinning)
        {
            self.send_pin_advisory(AdvisoryType::UNPINNED, &pin.group, "", "timeout", cx);
        }
    }

    fn pin_first_request(&mut self, cx: &mut Context) {
        let Mode::Pull(PullQueue { waiting, pin, .. }) = &mut self.mode else {
            return;
        };
        let priority_request = &mut waiting[0].priority_request;
        let (id, group) = (cx.random_name(ID_LENGTH), priority_request.group.clone());
        let expires = cx.now + self.definition.config.priority_timeout.duration();
        priority_request.pin_id.clone_from(&id);
        *pin = Some(Pin { id: id.clone(), group: group.clone(), since: cx.date(), expires });
        self.send_pin_advisory(AdvisoryType::PINNED, &group, &id, "", cx);
    }

    fn send_pin_advisory(
        &self,
        advisory_type: AdvisoryType,
        group: &str,
        pinned_id: &str,
        reason: &str,
        cx: &mut Context,
    ) {
        let account = &cx.accounts[self.location.account].name.clone();
        self.send_advisory(advisory_type, PinEvent { account, group, pinned_id, reason }, cx);
    }
}
