//! Validation of the config of mirrors and sources.

use alloc::collections::BTreeSet;
use alloc::format;
use alloc::string::String;

use super::pattern_list::PatternList;
use super::{overlap, require_config, transform};
use crate::jetstream::api::source::or_all;
use crate::jetstream::api::{
    self, ApiError, ApiResult, ExternalStream, Nanos, StreamConfig, StreamSource,
    is_literal_subject, require,
};
use crate::subject;

/// The errors of the checks that mirrors and sources share. Each has its own error codes.
struct Errors {
    kind: &'static str,
    name: ApiError,
    consumer: ApiError,
    filter_and_transforms: ApiError,
    filter: fn(String) -> ApiError,
    destination: fn(String) -> ApiError,
    overlap: ApiError,
}

static MIRROR_ERRORS: Errors = Errors {
    kind: "mirror",
    name: ApiError::MIRROR_NAME_INVALID,
    consumer: ApiError::MIRROR_CONSUMER_INVALID,
    filter_and_transforms: ApiError::MIRROR_FILTER_AND_TRANSFORMS,
    filter: ApiError::mirror_filter,
    destination: ApiError::mirror_destination,
    overlap: ApiError::MIRROR_FILTERS_OVERLAP,
};

static SOURCE_ERRORS: Errors = Errors {
    kind: "source",
    name: ApiError::SOURCE_NAME_INVALID,
    consumer: ApiError::SOURCE_CONSUMER_INVALID,
    filter_and_transforms: ApiError::SOURCE_FILTER_AND_TRANSFORMS,
    filter: ApiError::source_filter,
    destination: ApiError::source_destination,
    overlap: ApiError::SOURCE_FILTERS_OVERLAP,
};

impl StreamSource {
    fn check(&self, errors: &Errors) -> ApiResult {
        require(api::is_valid_name(&self.name), errors.name.clone())?;
        if let Some(consumer) = &self.consumer {
            // A consumer supplied by the user has its own start position and filter.
            let has_no_start_or_filter = (self.opt_start_seq, self.opt_start_time) == (0, None)
                && self.filter_subject.is_empty();
            let is_named =
                api::is_valid_name(&consumer.name) && is_literal_subject(&consumer.deliver_subject);
            require(is_named && has_no_start_or_filter, errors.consumer.clone())?;
        }
        require(
            self.filter_subject.is_empty() || self.subject_transforms.is_empty(),
            errors.filter_and_transforms.clone(),
        )?;
        let (filter, filters) = (&self.filter_subject, self.filters());
        let reason =
            format_args!("subject filter '{filter}' for the {}: invalid subject", errors.kind);
        require(
            filter.is_empty() || subject::is_well_formed(filter),
            ApiError::stream_create(reason),
        )?;
        api::check_length("subject transforms", &self.subject_transforms)?;
        if let Some(filter) = filters.iter().find(|filter| !subject::is_well_formed(filter)) {
            return Err((errors.filter)(format!("invalid subject {filter}")));
        }
        let list = PatternList::new(&filters);
        for (index, entry) in self.subject_transforms.iter().enumerate() {
            if !entry.dest.is_empty() {
                transform(&entry.src, &entry.dest)
                    .map_err(|reason| (errors.destination)(format!("{reason}")))?;
            }
            let collides = |other: &str| overlap(or_all(&entry.src), other);
            require(list.find_collision(index, index, collides).is_none(), errors.overlap.clone())?;
        }
        self.external.as_ref().map_or(Ok(()), ExternalStream::check)
    }
}

impl ExternalStream {
    fn check(&self) -> ApiResult {
        let Self { api, deliver } = self;
        require(
            deliver.is_empty() || is_literal_subject(deliver),
            ApiError::deliver_prefix_invalid(deliver),
        )?;
        require_config(
            api.is_empty() || is_literal_subject(api),
            format_args!(
                "stream external api prefix {api:?} must be a valid subject without wildcards"
            ),
        )?;
        // A prefix under `$JS.API` would turn the source reader's requests into other API requests.
        let is_under_local_api = subject::matches(b"$JS.API.>", format!("{api}.x").as_bytes());
        require(!is_under_local_api, ApiError::api_prefix_overlaps(api))
    }
}

impl StreamConfig {
    /// Runs the checks of the mirror or sources that do not depend on other streams.
    pub(super) fn check_sourcing(&self) -> ApiResult {
        if let Some(mirror) = &self.mirror {
            // A mirror contains only its origin's messages, with the origin's sequences.
            for (is_set, error) in [
                (self.first_seq > 0, ApiError::MIRROR_WITH_FIRST_SEQ),
                (!self.subjects.is_empty(), ApiError::MIRROR_WITH_SUBJECTS),
                (!self.sources.is_empty(), ApiError::MIRROR_WITH_SOURCES),
                (self.allow_msg_counter, ApiError::MIRROR_WITH_COUNTERS),
                (self.allow_atomic, ApiError::MIRROR_WITH_ATOMIC),
                (self.allow_batched, ApiError::MIRROR_WITH_BATCHES),
                (self.allow_msg_schedules, ApiError::MIRROR_WITH_SCHEDULES),
            ] {
                require(!is_set, error)?;
            }
            let has_markers = self.subject_delete_marker_ttl > Nanos::ZERO;
            require_config(!has_markers, "subject delete markers forbidden on mirrors")?;
            mirror.check(&MIRROR_ERRORS)?;
        }
        require(
            self.sources.is_empty() || !self.allow_msg_schedules,
            ApiError::SOURCE_WITH_SCHEDULES,
        )?;
        api::check_length("sources", &self.sources)?;
        let (mut identifiers, mut consumers) = (BTreeSet::new(), BTreeSet::new());
        for source in &self.sources {
            source.check(&SOURCE_ERRORS)?;
            require(identifiers.insert(source.identifier()), ApiError::SOURCE_DUPLICATE)?;
            if let Some(consumer) = &source.consumer {
                let api_prefix = source.external.as_ref().map(|external| &external.api);
                let is_new = consumers.insert((api_prefix, &source.name, &consumer.name));
                require(is_new, ApiError::SOURCE_CONSUMER_DUPLICATE)?;
            }
        }
        Ok(())
    }

    /// The mirror or sources that are not external, and so are in the stream's own account.
    pub(crate) fn local_sources(&self) -> impl Iterator<Item = &StreamSource> {
        self.mirror.iter().chain(&self.sources).filter(|source| source.external.is_none())
    }
}
