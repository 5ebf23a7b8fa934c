//! Defaults and validation of a stream config. The order of the checks decides which error a client
//! gets.

use alloc::format;
use alloc::string::String;
use core::fmt::Display;

use super::pattern_list::PatternList;
use crate::config::JetStream as Settings;
use crate::jetstream::api::{
    self, ApiError, ApiResult, Discard, Nanos, PersistMode, Placement, Retention, Storage,
    StreamConfig, require,
};
use crate::subject::{self, Transform};

const MAX_REPLICAS: i64 = 5;
const DEFAULT_WINDOW: Nanos = Nanos::millis(120_000);
const MIN_AGE: Nanos = Nanos::millis(100);

/// Returns an "invalid config" error with the text `otherwise`, unless `condition` is true.
pub(crate) fn require_config(condition: bool, otherwise: impl Display) -> ApiResult {
    if condition { Ok(()) } else { Err(ApiError::invalid_config(otherwise)) }
}

pub(crate) fn overlap(one: &str, other: &str) -> bool {
    subject::overlaps(one.as_bytes(), other.as_bytes())
}

/// Compiles the subject transform from `source` to `destination`. An empty `source` means `>`.
pub(crate) fn transform(
    source: &str,
    destination: &str,
) -> Result<Transform, impl Display + use<>> {
    Transform::new(if source.is_empty() { ">" } else { source }, destination)
}

/// A change of the servers that have a stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reconfiguration {
    Move,
    Scale,
}

impl Reconfiguration {
    /// Checks that this change may start while `under_way` is unfinished.
    pub(crate) fn check_start(self, under_way: Option<Self>) -> ApiResult {
        match (self, under_way) {
            (_, Some(Self::Move)) => Err(ApiError::MOVE_IN_PROGRESS),
            (Self::Move, Some(Self::Scale)) => Err(ApiError::RECONFIGURATION_IN_PROGRESS),
            (Self::Scale, Some(Self::Scale)) | (_, None) => Ok(()),
        }
    }
}

impl StreamConfig {
    /// Fills in the defaults, and runs all checks that do not depend on other streams.
    pub(crate) fn normalize(&mut self, settings: &Settings) -> ApiResult {
        self.check_name_and_metadata()?;
        self.normalize_limits()?;
        self.normalize_window(settings)?;
        self.normalize_features()?;
        self.check_sourcing()?;
        self.normalize_subjects()?;
        self.normalize_transforms()?;
        require_config(
            self.placement.preferred.is_empty(),
            "preferred server not permitted in placement",
        )?;
        match settings.is_clustered() {
            true => api::check_length("placement tags", &self.placement.tags)?,
            false => require(self.num_replicas == 1, ApiError::REPLICAS_NOT_SUPPORTED)?,
        }
        self.metadata.set_required_level(self.required_level());
        self.pedantic = false;
        Ok(())
    }

    /// Checks that this normalized config is a valid update of `old`, and applies the settings that
    /// `sealed` implies.
    pub(crate) fn check_update(&mut self, old: &Self) -> ApiResult {
        let check = |condition, what| {
            require_config(condition, format_args!("stream configuration update can not {what}"))
        };
        let is_queue = |config: &Self| config.retention == Retention::Workqueue;
        check(self.storage == old.storage, "change storage type")?;
        check(is_queue(self) == is_queue(old), "change retention policy to/from workqueue")?;
        check(self.sealed || !old.sealed, "unseal a sealed stream")?;
        check(self.deny_delete || !old.deny_delete, "cancel deny message deletes")?;
        check(self.deny_purge || !old.deny_purge, "cancel deny purge")?;
        require(self.mirror.is_none() || self.mirror == old.mirror, ApiError::MIRROR_CHANGED)?;
        require_config(
            self.allow_msg_ttl || !old.allow_msg_ttl,
            "message TTL status can not be disabled",
        )?;
        check(self.allow_msg_counter == old.allow_msg_counter, "change message counter setting")?;
        require_config(
            self.allow_msg_schedules || !old.allow_msg_schedules,
            "message schedules can not be disabled",
        )?;
        check(self.persist_mode == old.persist_mode, "change persist mode")?;
        require(
            !self.moves_from(old) || self.num_replicas == old.num_replicas,
            ApiError::MOVE_AND_SCALE,
        )?;
        self.apply_seal();
        Ok(())
    }

    /// Applies the settings that `sealed` implies, if it is set.
    pub(crate) fn apply_seal(&mut self) {
        if self.sealed {
            (self.max_age, self.discard) = (Nanos::ZERO, Discard::New);
            (self.deny_delete, self.deny_purge, self.allow_rollup_hdrs) = (true, true, false);
        }
    }

    /// How this update of `old` changes the stream's servers, if it does.
    pub(crate) fn reconfiguration(&self, old: &Self) -> Option<Reconfiguration> {
        match self.moves_from(old) {
            true => Some(Reconfiguration::Move),
            false => (self.num_replicas != old.num_replicas).then_some(Reconfiguration::Scale),
        }
    }

    /// Removing the placement is no move, since the present servers then fit.
    fn moves_from(&self, old: &Self) -> bool {
        self.placement != old.placement && self.placement != Placement::default()
    }

    /// Whether any of the stream's subjects overlaps `pattern`.
    pub(crate) fn overlaps(&self, pattern: &str) -> bool {
        self.subjects.iter().any(|own| overlap(own, pattern))
    }

    fn check_name_and_metadata(&self) -> ApiResult {
        require_config(
            api::is_valid_name(&self.name),
            r"stream name is required and can not contain '.', '*', '>', '\', '/'",
        )?;
        for (what, text, max) in [
            ("name", &self.name, api::MAX_NAME),
            ("description", &self.description, api::MAX_DESCRIPTION),
        ] {
            require_config(
                text.len() <= max,
                format_args!("stream {what} is too long, maximum allowed is {max}"),
            )?;
        }
        require_config(
            self.metadata.size() <= api::MAX_METADATA,
            format_args!("stream metadata exceeds maximum size of {} bytes", api::MAX_METADATA),
        )
    }

    fn normalize_limits(&mut self) -> ApiResult {
        require_config(
            self.num_replicas <= MAX_REPLICAS,
            format_args!("maximum replicas is {MAX_REPLICAS}"),
        )?;
        require(self.num_replicas >= 0, ApiError::REPLICAS_NEGATIVE)?;
        self.num_replicas = self.num_replicas.max(1);
        for (name, limit) in [
            ("max_msgs", &mut self.max_msgs),
            ("max_msgs_per_subject", &mut self.max_msgs_per_subject),
            ("max_bytes", &mut self.max_bytes),
            ("max_msg_size", &mut self.max_msg_size),
            ("max_consumers", &mut self.max_consumers),
        ] {
            if self.pedantic && *limit < -1 {
                return Err(ApiError::pedantic(format!("{name} must be set to -1")));
            }
            if *limit <= 0 {
                *limit = -1;
            }
        }
        require_config(self.max_age >= Nanos::ZERO, "max age can not be negative")?;
        require_config(!self.max_age.is_under(MIN_AGE), "max age needs to be >= 100ms")
    }

    fn normalize_window(&mut self, settings: &Settings) -> ApiResult {
        let server_limit = settings.max_duplicate_window.map(Nanos::from);
        let max_age = self.max_age.positive().map(Nanos::from);
        if self.duplicate_window == Nanos::ZERO && self.mirror.is_none() && self.sources.is_empty()
        {
            self.duplicate_window = DEFAULT_WINDOW;
            for (limit, reason) in [
                (server_limit, "duplicate window limits are higher than current limits"),
                (max_age, "duplicate window cannot be bigger than max age"),
            ] {
                if let Some(limit) = limit.filter(|&limit| limit < self.duplicate_window) {
                    require(!self.pedantic, ApiError::pedantic(reason))?;
                    self.duplicate_window = limit;
                }
            }
        }
        let window = self.duplicate_window;
        require_config(window >= Nanos::ZERO, "duplicates window can not be negative")?;
        require_config(
            max_age.is_none_or(|age| window <= age),
            "duplicates window can not be larger then max age",
        )?;
        if let Some(limit) = server_limit {
            require_config(
                window <= limit,
                format_args!("duplicates window can not be larger then server limit of {limit}"),
            )?;
        }
        require_config(!window.is_under(MIN_AGE), "duplicates window needs to be >= 100ms")
    }

    fn normalize_features(&mut self) -> ApiResult {
        require_config(
            !(self.deny_purge && self.allow_rollup_hdrs),
            "roll-ups require the purge permission",
        )?;
        if self.allow_msg_counter {
            self.check_counters()?;
        }
        if self.discard_new_per_subject {
            let needs = |condition, what| {
                require_config(condition, format_args!("discard new per subject requires {what}"))
            };
            needs(self.discard == Discard::New, "discard new policy to be set")?;
            needs(self.max_msgs_per_subject > 0, "max msgs per subject > 0")?;
        }
        let marker_ttl = self.subject_delete_marker_ttl;
        require_config(
            marker_ttl >= Nanos::ZERO,
            "subject delete marker TTL must not be negative",
        )?;
        if marker_ttl > Nanos::ZERO {
            require_config(
                marker_ttl >= Nanos::SECOND,
                "subject delete marker TTL must be at least 1 second",
            )?;
            for (allowed, what) in
                [(self.allow_msg_ttl, "message TTLs"), (self.allow_rollup_hdrs, "roll-ups")]
            {
                require_config(
                    allowed || !self.pedantic,
                    format_args!("subject delete marker cannot be set if {what} are disabled"),
                )?;
            }
            (self.allow_msg_ttl, self.allow_rollup_hdrs, self.deny_purge) = (true, true, false);
        }
        if self.allow_msg_schedules {
            self.normalize_schedules()?;
        }
        if self.persist_mode == PersistMode::Async {
            let mode = |condition, what| {
                require_config(condition, format_args!("async persist mode is {what}"))
            };
            mode(self.storage == Storage::File, "only supported on file storage")?;
            mode(self.num_replicas == 1, "not supported on replicated streams")?;
            mode(!self.allow_atomic, "not supported with atomic batch publish")?;
        }
        Ok(())
    }

    fn check_counters(&self) -> ApiResult {
        let check =
            |condition, what| require_config(condition, format_args!("counter stream {what}"));
        check(self.discard != Discard::New, "cannot use discard new")?;
        check(!self.allow_msg_ttl, "cannot use message TTLs")?;
        check(!self.allow_msg_schedules, "cannot use message schedules")?;
        check(self.retention == Retention::Limits, "can only use limits retention")
    }

    fn normalize_schedules(&mut self) -> ApiResult {
        let check = |condition, what| {
            require_config(condition, format_args!("message scheduling cannot {what}"))
        };
        check(self.discard != Discard::New, "use discard new")?;
        check(self.allow_rollup_hdrs || !self.pedantic, "be set if roll-ups are disabled")?;
        (self.allow_rollup_hdrs, self.deny_purge) = (true, false);
        Ok(())
    }

    fn normalize_subjects(&mut self) -> ApiResult {
        if self.subjects.is_empty() && self.mirror.is_none() && self.sources.is_empty() {
            self.subjects.push(self.name.clone());
        }
        api::check_length("subjects", &self.subjects)?;
        let list = PatternList::new(&self.subjects);
        for (index, pattern) in self.subjects.iter().enumerate() {
            require_config(subject::is_well_formed(pattern), "invalid subject")?;
            if !self.no_ack {
                check_no_api_overlap(pattern)?;
            }
            if let Some(other) = list.find_collision(index, index, |other| overlap(pattern, other))
            {
                return Err(ApiError::invalid_config(format!(
                    "subject {pattern:?} overlaps with {other:?}"
                )));
            }
        }
        Ok(())
    }

    fn normalize_transforms(&mut self) -> ApiResult {
        if let Some(api::SubjectTransform { src, dest }) = &self.subject_transform {
            if !src.is_empty() && !subject::is_well_formed(src) {
                return Err(ApiError::transform_source(format!("invalid subject {src}")));
            }
            if !dest.is_empty() {
                transform(src, dest).map_err(ApiError::transform_destination)?;
            }
        }
        let Some(api::Republish { src, dest, .. }) = &mut self.republish else {
            return Ok(());
        };
        if src.is_empty() {
            require(!self.pedantic, ApiError::pedantic("republish source can not be empty"))?;
            *src = String::from(">");
        }
        // If the subject transform covers all of the stream's subjects, a republish from `>` to `>`
        // means the transformed subjects.
        if let Some(subject_transform) = &self.subject_transform
            && (src.as_str(), dest.as_str()) == (">", ">")
            && self.subjects == [subject_transform.src.as_str()]
        {
            require(
                !self.pedantic,
                ApiError::pedantic("implicit republish based on subject transform"),
            )?;
            (*src, *dest) = (subject_transform.dest.clone(), subject_transform.dest.clone());
        }
        let built = transform(src, dest);
        // A token computed by a mapping function can be anything, so it counts as a wildcard.
        let dest_pattern =
            built.as_ref().map_or_else(|_| dest.clone(), Transform::destination_pattern);
        require_config(
            !self.subjects.iter().any(|own| overlap(own, &dest_pattern)),
            "stream configuration for republish destination forms a cycle",
        )?;
        require_config(
            built.is_ok(),
            format_args!(
                "stream configuration for republish with transform from '{src}' to '{dest}' not valid"
            ),
        )
    }

    fn required_level(&self) -> u32 {
        let level_2 = self.allow_msg_counter
            || self.allow_atomic
            || self.allow_msg_schedules
            || self.persist_mode == PersistMode::Async;
        match () {
            () if self.allow_batched => 4,
            () if level_2 => 2,
            () => self.allow_msg_ttl.into(),
        }
    }
}

/// Rejects a subject that overlaps the server's APIs, because the stream would send publish acks in
/// response to API requests.
fn check_no_api_overlap(pattern: &str) -> ApiResult {
    let within = |events: &str| subject::covers(events.as_bytes(), pattern.as_bytes());
    require_config(pattern != ">", "capturing all subjects requires no-ack to be true")?;
    require_config(
        within("$JS.EVENT.>")
            || !["$JS.>", "$JSC.>", "$NRG.>"].iter().any(|api| overlap(api, pattern)),
        "subjects that overlap with jetstream api require no-ack to be true",
    )?;
    require_config(
        within("$SYS.ACCOUNT.>") || !overlap("$SYS.>", pattern),
        "subjects that overlap with system api require no-ack to be true",
    )
}
