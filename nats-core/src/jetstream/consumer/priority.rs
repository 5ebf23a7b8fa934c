//! Which of the waiting pull requests gets the next message.

use alloc::string::String;
use alloc::vec::Vec;

use super::pull::Pulls;
use super::{Consumer, Mode};
use crate::jetstream::api::{
    self, ApiError, ApiResult, ConsumerConfig, PinEvent, PriorityGroupState, PriorityPolicy, Pull,
    Topic, require,
};
use crate::jetstream::context::{Context, ID_LENGTH};
use crate::types::{Date, Time};

/// The client that alone gets messages, for as long as it keeps pulling.
#[derive(Debug)]
pub(super) struct Pin {
    id: String,
    group: String,
    since: Date,
    pub(super) expires: Time,
}

/// What a request says about its turn.
#[derive(Debug)]
pub(super) struct Claim {
    group: String,
    pin_id: String,
    min_pending: Option<u64>,
    min_ack_pending: Option<u64>,
    /// Lower numbers are served first.
    pub(super) priority: i64,
}

/// How far behind a consumer is.
#[derive(Debug, Clone, Copy)]
pub(super) struct Backlog {
    pub(super) pending: u64,
    pub(super) ack_pending: u64,
}

enum Turn {
    Now,
    Later,
    /// It names a pin that is no more.
    Never,
}

impl Claim {
    #[inline]
    fn turn(&self, pin: Option<&Pin>, backlog: Backlog) -> Turn {
        let thresholds =
            [(self.min_pending, backlog.pending), (self.min_ack_pending, backlog.ack_pending)];
        let mut reached =
            thresholds.into_iter().filter_map(|(least, count)| Some(count >= least?)).peekable();
        match pin {
            Some(pin) if pin.id == self.pin_id => Turn::Now,
            _ if !self.pin_id.is_empty() => Turn::Never,
            None if reached.peek().is_none() || reached.any(|is_reached| is_reached) => Turn::Now,
            _ => Turn::Later,
        }
    }
}

impl Pulls {
    #[inline]
    pub(super) fn pin_id(&self) -> Option<&str> {
        self.pin.as_ref().map(|pin| pin.id.as_str())
    }

    /// Checks a request against the priority policy. An error is a status.
    pub(super) fn admit(
        &mut self,
        pull: &Pull,
        config: &ConsumerConfig,
        now: Time,
    ) -> Result<Claim, &'static str> {
        let policy = config.priority_policy;
        let demand = |holds: bool, otherwise| holds.then_some(()).ok_or(otherwise);
        demand(
            policy == PriorityPolicy::Overflow
                || (pull.min_pending, pull.min_ack_pending) == (0, 0),
            "400 Bad Request - Not a Overflow Priority consumer",
        )?;
        demand(
            policy == PriorityPolicy::PinnedClient || pull.id.is_empty(),
            "400 Bad Request - Not a Pinned Client Priority consumer",
        )?;
        demand(
            (0..=9).contains(&pull.priority),
            "400 Bad Request - Priority must be between 0 and 9",
        )?;
        if policy != PriorityPolicy::None {
            demand(!pull.group.is_empty(), "400 Bad Request - Priority Group missing")?;
            demand(
                config.priority_groups.contains(&pull.group),
                "400 Bad Request - Invalid Priority Group",
            )?;
        }
        if let Some(pin) = self.pin.as_mut().filter(|_| !pull.id.is_empty()) {
            demand(pin.id == pull.id, "423 Nats-Pin-Id mismatch")?;
            pin.expires = now + config.priority_timeout.duration();
        }
        Ok(Claim {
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
    /// Moves the request whose turn it is to the front, and says whether there is one.
    #[inline]
    pub(super) fn choose_pull(&mut self, backlog: Backlog, cx: &mut Context) -> bool {
        let Mode::Pull(Pulls { waiting, pin }) = &mut self.mode else {
            return false;
        };
        for _ in 0..waiting.len() {
            let request = &mut waiting[0];
            match request.claim.turn(pin.as_ref(), backlog) {
                Turn::Now if request.is_heard(self.home.account, cx) => {
                    if pin.is_none()
                        && self.definition.config.priority_policy == PriorityPolicy::PinnedClient
                    {
                        self.pin_first_request(cx);
                    }
                    return true;
                }
                Turn::Now => drop(waiting.pop_front()),
                Turn::Later => waiting.rotate_left(1),
                Turn::Never => {
                    request.end(self.home.account, "423 Nats-Wrong-Pin-Id", &mut cx.post);
                    waiting.pop_front();
                }
            }
        }
        false
    }

    /// Lets another client of `group` be pinned.
    pub(in crate::jetstream) fn unpin(&mut self, group: &str, cx: &mut Context) -> ApiResult {
        require(
            self.config().priority_groups.iter().any(|own| own == group),
            ApiError::GROUP_NOT_FOUND,
        )?;
        if let Mode::Pull(pulls) = &mut self.mode {
            pulls.pin = None;
        }
        self.advise_pin(Topic::UNPINNED, group, "", "admin", cx);
        self.alarm.wake(&mut cx.agenda);
        Ok(())
    }

    pub(super) fn expire_pin(&mut self, cx: &mut Context) {
        let is_pinning = self.config().priority_policy == PriorityPolicy::PinnedClient;
        if let Mode::Pull(pulls) = &mut self.mode
            && let Some(pin) = pulls.pin.take_if(|pin| pin.expires <= cx.now || !is_pinning)
        {
            self.advise_pin(Topic::UNPINNED, &pin.group, "", "timeout", cx);
        }
    }

    fn pin_first_request(&mut self, cx: &mut Context) {
        let Mode::Pull(Pulls { waiting, pin }) = &mut self.mode else {
            return;
        };
        let claim = &mut waiting[0].claim;
        let (id, group) = (cx.random_name(ID_LENGTH), claim.group.clone());
        let expires = cx.now + self.definition.config.priority_timeout.duration();
        claim.pin_id.clone_from(&id);
        *pin = Some(Pin { id: id.clone(), group: group.clone(), since: cx.date(), expires });
        self.advise_pin(Topic::PINNED, &group, &id, "", cx);
    }

    fn advise_pin(
        &self,
        topic: Topic,
        group: &str,
        pinned_id: &str,
        reason: &str,
        cx: &mut Context,
    ) {
        let account = &cx.accounts[self.home.account].name.clone();
        self.advise(topic, PinEvent { account, group, pinned_id, reason }, cx);
    }
}
