//! Defaults and validation of a consumer config. The order of the checks decides which error a
//! client gets.

use alloc::format;
use alloc::string::String;
use core::slice;
use core::time::Duration;

use super::pattern_list::PatternList;
use crate::config::{AccountJetStream, JetStream as Settings};
use crate::jetstream::api::{
    self, AckPolicy, ApiError, ApiResult, ConsumerConfig, DeliverPolicy, Nanos, PriorityPolicy,
    Retention, StreamConfig, Timestamp, require,
};
use crate::subject;

const DEFAULT_ACK_WAIT: Nanos = Nanos::millis(30_000);
const DEFAULT_INACTIVE_THRESHOLD: Nanos = Nanos::millis(5000);
const DEFAULT_PIN_TIMEOUT: Nanos = Nanos::millis(120_000);
const DEFAULT_MAX_WAITING: i64 = 512;
const DEFAULT_MAX_ACK_PENDING: u64 = 1000;

/// The server, account and stream limits that apply to a consumer config.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ParentLimits<'a> {
    pub(crate) server: &'a Settings,
    pub(crate) account: &'a AccountJetStream,
    pub(crate) stream: &'a StreamConfig,
}

impl ParentLimits<'_> {
    fn max_ack_pending(&self) -> impl Iterator<Item = u64> {
        let stream = api::limit(self.stream.consumer_limits.max_ack_pending);
        [self.server.max_ack_pending, self.account.max_ack_pending, stream].into_iter().flatten()
    }
}

pub(crate) fn is_valid_group(name: &str) -> bool {
    (1..=16).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/_=-".contains(&byte))
}

impl ConsumerConfig {
    /// Fills in the defaults and validates the result. With `pedantic`, a value that would be
    /// adjusted is an error.
    pub(crate) fn normalize(&mut self, parent: ParentLimits<'_>, pedantic: bool) -> ApiResult {
        self.clamp_negatives(pedantic)?;
        self.fill_defaults(parent, pedantic)?;
        self.check_name_and_replicas(parent.stream)?;
        self.check_acks()?;
        match self.is_push() {
            true => self.check_push(parent.stream)?,
            false => self.check_pull(parent)?,
        }
        self.check_limits(parent)?;
        self.check_filters()?;
        self.check_start()?;
        self.check_other_fields()?;
        self.check_priority()?;
        if self.durable_name.is_empty() && self.inactive_threshold == Nanos::ZERO {
            self.inactive_threshold = DEFAULT_INACTIVE_THRESHOLD;
        }
        self.update_required_level();
        Ok(())
    }

    /// Checks that this normalized config is a valid update of `old`.
    pub(crate) fn check_update(&self, old: &Self) -> ApiResult {
        let check = |condition, what| {
            require(condition, ApiError::consumer_create(format_args!("{what} can not be updated")))
        };
        check(self.deliver_policy == old.deliver_policy, "deliver policy")?;
        check(self.mem_storage == old.mem_storage, "storage type")?;
        check(self.direct == old.direct, "direct")?;
        check(self.sourcing == old.sourcing, "sourcing")?;
        check(self.opt_start_seq == old.opt_start_seq, "start sequence")?;
        check(self.opt_start_time == old.opt_start_time, "start time")?;
        check(self.ack_policy == old.ack_policy, "ack policy")?;
        check(self.replay_policy == old.replay_policy, "replay policy")?;
        check(self.idle_heartbeat == old.idle_heartbeat, "heart beats")?;
        check(self.flow_control == old.flow_control, "flow control")?;
        match (old.is_push(), self.is_push()) {
            (false, true) => {
                Err(ApiError::consumer_create("can not update pull consumer to push based"))
            }
            (true, false) => {
                Err(ApiError::consumer_create("can not update push consumer to pull based"))
            }
            _ => check(self.max_waiting == old.max_waiting, "max waiting"),
        }
    }

    pub(crate) fn update_required_level(&mut self) {
        let has_pause = self.pause_until.is_some_and(|until| until != Timestamp::default());
        let level_1 = has_pause || self.priority_policy != PriorityPolicy::None;
        let level = if self.ack_policy == AckPolicy::FlowControl { 4 } else { level_1.into() };
        self.metadata.set_required_level(level);
    }

    pub(crate) fn is_push(&self) -> bool {
        !self.deliver_subject.is_empty()
    }

    /// The queue group that subscribers to the deliver subject must be in.
    pub(crate) fn queue(&self) -> Option<&[u8]> {
        Some(self.deliver_group.as_bytes()).filter(|name| !name.is_empty())
    }

    /// The consumer's filter subjects. Empty means all subjects.
    pub(crate) fn filters(&self) -> &[String] {
        match self.filter_subject.is_empty() {
            true => &self.filter_subjects,
            false => slice::from_ref(&self.filter_subject),
        }
    }

    /// The ack wait for a message that has been delivered `deliveries` times.
    pub(crate) fn ack_wait(&self, deliveries: u64) -> Option<Duration> {
        let step = self.backoff.get(deliveries as usize - 1).or(self.backoff.last());
        step.map(|step| step.duration()).or(self.ack_wait.positive())
    }

    /// The percentage of acks that are sampled, or `None` if `sample_freq` is malformed.
    pub(crate) fn sample_percent(&self) -> Option<u64> {
        match self.sample_freq.as_str() {
            "" => Some(0),
            text => text.strip_suffix('%').unwrap_or(text).parse().ok(),
        }
    }

    fn clamp_negatives(&mut self, pedantic: bool) -> ApiResult {
        for (name, value, min) in [
            ("max_deliver", &mut self.max_deliver, -1),
            ("max_waiting", &mut self.max_waiting, 0),
            ("max_ack_pending", &mut self.max_ack_pending, -1),
            ("max_batch", &mut self.max_batch, 0),
            ("max_expires", &mut self.max_expires.0, 0),
            ("max_bytes", &mut self.max_bytes, 0),
            ("idle_heartbeat", &mut self.idle_heartbeat.0, 0),
            ("inactive_threshold", &mut self.inactive_threshold.0, 0),
            ("priority_timeout", &mut self.priority_timeout.0, 0),
        ] {
            if pedantic && *value < min {
                let requirement = if min == 0 { "not be negative" } else { "be set to -1" };
                return Err(ApiError::pedantic(format!("{name} must {requirement}")));
            }
            *value = min.max(*value);
        }
        Ok(())
    }

    fn fill_defaults(&mut self, parent: ParentLimits<'_>, pedantic: bool) -> ApiResult {
        let check_adjustable = |reason| require(!pedantic, ApiError::pedantic(reason));
        let inherited = &parent.stream.consumer_limits;
        if self.max_deliver == 0 {
            self.max_deliver = -1;
        }
        if !self.is_push() && self.max_waiting == 0 {
            self.max_waiting = DEFAULT_MAX_WAITING;
        }
        if self.ack_wait == Nanos::ZERO
            && matches!(self.ack_policy, AckPolicy::Explicit | AckPolicy::All)
        {
            self.ack_wait = DEFAULT_ACK_WAIT;
        }
        if let Some(&first) = self.backoff.first().filter(|&&first| first != self.ack_wait) {
            check_adjustable("first backoff value has to equal batch AckWait")?;
            self.ack_wait = first;
        }
        if self.max_ack_pending == 0 && inherited.max_ack_pending > 0 {
            check_adjustable("max_ack_pending must be set if it's configured in stream limits")?;
            self.max_ack_pending = inherited.max_ack_pending;
        }
        if self.inactive_threshold == Nanos::ZERO && inherited.inactive_threshold > Nanos::ZERO {
            check_adjustable("inactive_threshold must be set if it's configured in stream limits")?;
            self.inactive_threshold = inherited.inactive_threshold;
        }
        if self.max_ack_pending == 0 && self.ack_policy != AckPolicy::None {
            self.max_ack_pending =
                parent.max_ack_pending().fold(DEFAULT_MAX_ACK_PENDING, u64::min) as i64;
        }
        if let Some(limit) =
            parent.server.max_request_batch.filter(|_| !self.is_push() && self.max_batch == 0)
        {
            check_adjustable("max_request_batch must be set if it's JetStream limits are set")?;
            self.max_batch = limit.try_into().unwrap_or(i64::MAX);
        }
        if self.priority_policy == PriorityPolicy::PinnedClient
            && self.priority_timeout == Nanos::ZERO
        {
            self.priority_timeout = DEFAULT_PIN_TIMEOUT;
        }
        if self.ack_policy == AckPolicy::FlowControl && !pedantic {
            (self.flow_control, self.idle_heartbeat) = (true, Nanos::SECOND);
        }
        Ok(())
    }

    fn check_name_and_replicas(&self, stream: &StreamConfig) -> ApiResult {
        for (what, name) in [("name", &self.name), ("durable name", &self.durable_name)] {
            let reason = format_args!(r"consumer {what} can not contain '.', '*', '>', '\', '/'");
            require(name.is_empty() || api::is_valid_name(name), ApiError::invalid_config(reason))?;
            require(name.len() <= api::MAX_NAME, ApiError::consumer_name_too_long(api::MAX_NAME))?;
        }
        require(self.num_replicas <= stream.num_replicas, ApiError::REPLICAS_EXCEED_STREAM)?;
        require(self.num_replicas >= 0, ApiError::REPLICAS_NEGATIVE)?;
        require(
            stream.retention == Retention::Limits
                || [0, stream.num_replicas].contains(&self.num_replicas),
            ApiError::REPLICAS_MUST_MATCH_STREAM,
        )
    }

    fn check_acks(&self) -> ApiResult {
        require(self.backoff.iter().all(|&step| step >= Nanos::ZERO), ApiError::BACKOFF_NEGATIVE)?;
        require(self.ack_wait >= Nanos::ZERO, ApiError::ACK_WAIT_NEGATIVE)?;
        if self.ack_policy == AckPolicy::FlowControl {
            require(self.is_push(), ApiError::FLOW_ACK_NEEDS_PUSH)?;
            require(self.flow_control, ApiError::FLOW_ACK_NEEDS_FLOW_CONTROL)?;
            require(
                self.idle_heartbeat == Nanos::SECOND,
                ApiError::invalid_config("flow control ack policy heartbeat needs to be 1s"),
            )?;
            require(self.max_ack_pending > 0, ApiError::FLOW_ACK_NEEDS_MAX_ACK_PENDING)?;
            require(self.ack_wait(1).is_none(), ApiError::FLOW_ACK_WITH_ACK_WAIT)?;
            require(self.max_deliver <= 0, ApiError::FLOW_ACK_WITH_MAX_DELIVER)?;
        }
        let steps = self.backoff.len() as u64;
        require(
            api::limit(self.max_deliver).is_none_or(|max| steps <= max),
            ApiError::BACKOFF_TOO_LONG,
        )?;
        require(
            self.description.len() <= api::MAX_DESCRIPTION,
            ApiError::consumer_description_too_long(api::MAX_DESCRIPTION),
        )
    }

    fn check_push(&self, stream: &StreamConfig) -> ApiResult {
        let target = &self.deliver_subject;
        require(!subject::has_wildcard(target.as_bytes()), ApiError::DELIVER_TO_WILDCARD)?;
        let is_usable =
            subject::is_well_formed(target) && !api::is_control_subject(target.as_bytes());
        require(is_usable, ApiError::DELIVER_SUBJECT_INVALID)?;
        require(!stream.overlaps(target), ApiError::DELIVER_CYCLE)?;
        require(self.max_waiting == 0, ApiError::PUSH_WITH_MAX_WAITING)?;
        require(
            self.max_ack_pending <= 0 || self.ack_policy != AckPolicy::None,
            ApiError::MAX_ACK_PENDING_NEEDS_ACKS,
        )?;
        require(!self.idle_heartbeat.is_under(Nanos::millis(100)), ApiError::HEARTBEAT_TOO_SHORT)
    }

    fn check_pull(&self, parent: ParentLimits<'_>) -> ApiResult {
        let is_queue = parent.stream.retention == Retention::Workqueue;
        require(!is_queue || self.ack_policy != AckPolicy::None, ApiError::QUEUE_PULL_NEEDS_ACKS)?;
        require(self.rate_limit_bps == 0, ApiError::PULL_WITH_RATE_LIMIT)?;
        require(self.idle_heartbeat == Nanos::ZERO, ApiError::PULL_WITH_HEARTBEAT)?;
        require(!self.flow_control, ApiError::PULL_WITH_FLOW_CONTROL)?;
        require(!self.max_expires.is_under(Nanos::millis(1)), ApiError::MAX_EXPIRES_TOO_SHORT)?;
        match parent.server.max_request_batch {
            Some(limit) if api::limit(self.max_batch) > Some(limit) => {
                Err(ApiError::max_batch_too_high(limit))
            }
            _ => Ok(()),
        }
    }

    fn check_limits(&self, parent: ParentLimits<'_>) -> ApiResult {
        let requested = api::limit(self.max_ack_pending);
        if let Some(limit) = parent.max_ack_pending().find(|&limit| requested > Some(limit)) {
            return Err(ApiError::max_ack_pending_too_high(limit));
        }
        let max_threshold = parent.stream.consumer_limits.inactive_threshold;
        if max_threshold > Nanos::ZERO && self.inactive_threshold > max_threshold {
            return Err(ApiError::inactive_threshold_too_long(max_threshold));
        }
        require(!self.direct || self.is_push(), ApiError::DIRECT_NEEDS_PUSH)?;
        require(!self.direct || self.durable_name.is_empty(), ApiError::DIRECT_NEEDS_EPHEMERAL)
    }

    fn check_filters(&self) -> ApiResult {
        require(
            self.filter_subject.is_empty() || self.filter_subjects.is_empty(),
            ApiError::FILTER_AND_FILTERS,
        )?;
        let filters = self.filters();
        api::check_length("filter subjects", filters)?;
        require(!filters.iter().any(String::is_empty), ApiError::FILTER_EMPTY)?;
        let list = PatternList::new(filters);
        for (index, filter) in filters.iter().enumerate() {
            if !subject::is_well_formed(filter) {
                return Err(ApiError::invalid_config("invalid subject"));
            }
            let covers = |wide: &str| subject::covers(wide.as_bytes(), filter.as_bytes());
            require(list.find_collision(index, 0, covers).is_none(), ApiError::FILTERS_OVERLAP)?;
        }
        Ok(())
    }

    fn check_start(&self) -> ApiResult {
        let sequence = ("start sequence", self.opt_start_seq > 0);
        let time = ("start time", self.opt_start_time.is_some());
        let filter = ("filter subject", !self.filters().is_empty());
        let (policy, forbidden, needed): (_, &[_], _) = match self.deliver_policy {
            DeliverPolicy::All => ("all", &[sequence, time], None),
            DeliverPolicy::Last => ("last", &[sequence, time], None),
            DeliverPolicy::New => ("new", &[sequence, time], None),
            DeliverPolicy::LastPerSubject => ("last per subject", &[sequence, time], Some(filter)),
            DeliverPolicy::ByStartSequence => ("by start sequence", &[time], Some(sequence)),
            DeliverPolicy::ByStartTime => ("by start time", &[sequence], Some(time)),
        };
        let extra = forbidden.iter().find(|(_, is_set)| *is_set).map(|(what, _)| (*what, "also"));
        let missing = needed.filter(|(_, is_set)| !is_set).map(|(what, _)| (what, "not"));
        let conflict = match self.deliver_policy {
            DeliverPolicy::LastPerSubject => extra.or(missing),
            _ => missing.or(extra),
        };
        conflict.map_or(Ok(()), |(what, how)| {
            Err(ApiError::invalid_policy(format!(
                "consumer delivery policy is deliver {policy}, but optional {what} is {how} set"
            )))
        })
    }

    fn check_other_fields(&self) -> ApiResult {
        if self.sample_percent().is_none() {
            return Err(ApiError::invalid_sampling(format!(
                "{:?} is no percentage",
                self.sample_freq
            )));
        }
        require(
            !self.flow_control || self.idle_heartbeat > Nanos::ZERO,
            ApiError::FLOW_CONTROL_NEEDS_HEARTBEAT,
        )?;
        require(
            self.durable_name.is_empty() || self.name.is_empty() || self.name == self.durable_name,
            ApiError::DURABLE_AND_NAME_DIFFER,
        )?;
        require(
            self.metadata.size() <= api::MAX_METADATA,
            ApiError::consumer_metadata_too_large("128KB"),
        )
    }

    fn check_priority(&self) -> ApiResult {
        if self.priority_policy == PriorityPolicy::None {
            require(self.priority_groups.is_empty(), ApiError::GROUP_WITHOUT_POLICY)?;
            return require(
                self.priority_timeout == Nanos::ZERO,
                ApiError::PIN_TIMEOUT_WITHOUT_POLICY,
            );
        }
        require(!self.is_push(), ApiError::PUSH_WITH_GROUPS)?;
        require(!self.priority_groups.is_empty(), ApiError::POLICY_WITHOUT_GROUP)?;
        self.priority_groups.iter().try_for_each(|group| {
            require(!group.is_empty(), ApiError::GROUP_NAME_EMPTY)?;
            require(is_valid_group(group), ApiError::GROUP_NAME_INVALID)
        })
    }
}
