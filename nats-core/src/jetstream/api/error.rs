//! The API's errors. Clients match on the codes, and some on the descriptions.

use alloc::borrow::Cow;
use alloc::format;
use core::fmt::Display;

use serde::{Deserialize, Serialize};

use super::Storage;
use crate::store::StoreError;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{description} ({err_code})")]
pub(crate) struct ApiError {
    /// The closest HTTP status code.
    pub(crate) code: u16,
    pub(crate) err_code: u16,
    pub(crate) description: Cow<'static, str>,
}

pub(crate) type ApiResult<T = ()> = Result<T, ApiError>;

pub(crate) fn require(condition: bool, otherwise: ApiError) -> ApiResult {
    if condition { Ok(()) } else { Err(otherwise) }
}

/// When to handle an input again, which could not be finished yet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Retry {
    /// In the stream's next turn. Later inputs for the stream wait.
    NextTurn,
    /// Once the store reports the stream as ready. Later inputs for the stream wait.
    WhenReady,
    /// Once the store reports the stream as ready. Later inputs go on meanwhile.
    OutOfOrder,
}

/// A retry travels up through a handler as an error does, but no client receives it. Its `code` is
/// zero, which no real error has.
impl From<Retry> for ApiError {
    fn from(retry: Retry) -> Self {
        Self { code: 0, err_code: retry as u16, description: Cow::Borrowed("") }
    }
}

impl ApiError {
    /// Whether the description has the sequence or the id of a stream's last message.
    pub(crate) fn names_last_message(&self) -> bool {
        matches!(self.err_code, 10070 | 10071)
    }

    /// The error for too many bytes of this storage type.
    pub(crate) fn storage_exceeded(storage: Storage) -> Self {
        match storage {
            Storage::Memory => Self::MEMORY_EXCEEDED,
            Storage::File => Self::STORAGE_EXCEEDED,
        }
    }

    /// The retry that this value stands for, unless it is a real error.
    #[inline]
    pub(crate) fn as_retry(&self) -> Option<Retry> {
        let all = [Retry::NextTurn, Retry::WhenReady, Retry::OutOfOrder];
        all.into_iter().find(|&retry| (self.code, self.err_code) == (0, retry as u16))
    }
}

impl From<StoreError> for ApiError {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Pending(_) => Retry::WhenReady.into(),
            error => Self::store_failed(error),
        }
    }
}

/// Declares a constant for each error with a fixed description.
macro_rules! fixed {
    ($($name:ident = $code:literal $err_code:literal $text:literal;)*) => {
        impl ApiError {$(
            pub(crate) const $name: Self =
                Self { code: $code, err_code: $err_code, description: Cow::Borrowed($text) };
        )*}
    };
}

/// Declares a constructor for each error whose description has a parameter.
macro_rules! detailed {
    ($($name:ident = $code:literal $err_code:literal $text:literal;)*) => {
        impl ApiError {$(
            pub(crate) fn $name(detail: impl Display) -> Self {
                Self { code: $code, err_code: $err_code, description: format!($text, detail).into() }
            }
        )*}
    };
}

fixed! {
    // Requests and accounts
    ACCOUNT_RESOURCES_EXCEEDED = 400 10002 "resource limits exceeded for account";
    BAD_REQUEST = 400 10003 "bad request";
    CLUSTER_REQUIRED = 503 10010 "JetStream clustering support required";
    INSUFFICIENT_RESOURCES = 503 10023 "insufficient resources";
    TOO_MANY_CONSUMERS = 400 10026 "maximum consumers limit reached";
    TOO_MANY_STREAMS = 400 10027 "maximum number of streams reached";
    MEMORY_EXCEEDED = 500 10028 "insufficient memory resources available";
    REQUEST_NOT_EMPTY = 400 10038 "expected an empty request payload";
    NOT_ENABLED_FOR_ACCOUNT = 503 10039 "JetStream not enabled for account";
    MESSAGE_DENIED = 403 10051 "no permission to read the subject of that message";
    ACCOUNT_NAME_IS_PATH = 500 10051 "account name can not contain path separators";
    STORAGE_EXCEEDED = 500 10047 "insufficient storage resources available";
    REPLICAS_NOT_SUPPORTED = 500 10074 "replicas > 1 not supported in non-clustered mode";
    MAX_BYTES_REQUIRED = 400 10113 "account requires a stream config to have max bytes set";
    MAX_BYTES_TOO_HIGH = 400 10122 "stream max bytes exceeds account limit max stream bytes";
    REPLICAS_NEGATIVE = 400 10133 "replicas count cannot be negative";
    API_LEVEL_TOO_LOW = 412 10185 "JetStream minimum api level required";
    NOT_SAVED = 503 10077 "the store could not be written";
    TOO_MANY_REQUESTS = 429 10167 "too many requests";

    // Streams
    NO_MESSAGE = 404 10037 "no message found";
    STREAM_NAME_MISMATCH = 400 10056 "stream name in subject does not match request";
    STREAM_EXISTS = 400 10058 "stream name already in use with a different configuration";
    STREAM_NOT_FOUND = 404 10059 "stream not found";
    SUBJECTS_OVERLAP = 400 10065 "subjects overlap with an existing stream";
    SEALED = 400 10109 "invalid operation on sealed stream";
    STREAM_NAME_IS_PATH = 400 10128 "Stream name can not contain path separators";

    // Clusters
    CLUSTER_UNAVAILABLE = 503 10008 "JetStream system temporarily unavailable";
    PEER_NOT_MEMBER = 400 10040 "peer not a member";
    SERVER_NOT_MEMBER = 400 10044 "server is not a member of the cluster";
    PEER_REMAP_FAILED = 503 10075 "peer remap failed";
    STREAM_OFFLINE = 500 10118 "stream is offline";
    CONSUMER_OFFLINE = 500 10119 "consumer is offline";
    NO_TIER = 400 10120 "no JetStream default or applicable tiered limit present";
    MOVE_AND_SCALE = 400 10123 "can not move and scale a stream in a single update";
    MOVE_IN_PROGRESS = 400 10124 "stream move already in progress";
    NO_RECONFIGURATION = 400 10129 "stream reconfiguration not in progress";
    RECONFIGURATION_IN_PROGRESS = 400 10226 "stream reconfiguration already in progress";

    // Backups
    SNAPSHOT_SUBJECT_INVALID = 400 10015 "deliver subject not valid";
    RESTORE_NAME_IN_USE = 400 10130 "stream name already in use, cannot restore";

    // Publishing
    MESSAGE_TOO_LARGE = 400 10054 "message size exceeds maximum allowed";
    WRONG_STREAM = 400 10060 "expected stream does not match";
    HEADERS_TOO_LARGE = 400 10097 "header size exceeds maximum allowed of 64k";
    TTL_INVALID = 400 10165 "invalid per-message TTL";
    TTL_DISABLED = 400 10166 "per-message TTL is disabled";
    COUNTERS_DISABLED = 400 10168 "message counters is disabled";
    ATOMIC_DISABLED = 400 10174 "atomic publish is disabled";
    SCHEDULES_DISABLED = 400 10188 "message schedules is disabled";
    EXPECTED_SEQUENCE_MISSING = 400 10193 "missing sequence for expected last sequence per subject";
    SOURCE_HEADER_FORBIDDEN = 400 10227 "message stream source header is not allowed";

    // Batches
    ATOMIC_SEQUENCE_MISSING = 400 10175 "atomic publish sequence is missing";
    ATOMIC_INCOMPLETE = 400 10176 "atomic publish batch is incomplete";
    ATOMIC_ID_INVALID = 400 10179 "atomic publish batch ID is invalid";
    ATOMIC_COMMIT_INVALID = 400 10200 "atomic publish batch commit is invalid";
    ATOMIC_DUPLICATE = 400 10201 "atomic publish batch contains duplicate message id";
    BATCHES_DISABLED = 400 10205 "batch publish is disabled";
    BATCH_PATTERN_INVALID = 400 10206 "batch publish pattern is invalid";
    BATCH_ID_INVALID = 400 10207 "batch publish ID is invalid";
    BATCH_UNKNOWN = 400 10208 "batch publish ID unknown";
    TOO_MANY_ATOMIC_BATCHES = 429 10210 "atomic publish too many inflight";
    TOO_MANY_BATCHES = 429 10211 "batch publish too many inflight";
    WRONG_LAST_SEQUENCE_IN_BATCH = 400 10164 "wrong last sequence";

    // Counters
    INCREMENT_MISSING = 400 10169 "message counter increment is missing";
    COUNTER_HAS_PAYLOAD = 400 10170 "message counter has payload";
    INCREMENT_INVALID = 400 10171 "message counter increment is invalid";
    COUNTER_BROKEN = 400 10172 "message counter is broken";

    // Schedules
    SCHEDULE_PATTERN_INVALID = 400 10189 "message schedules pattern is invalid";
    SCHEDULE_TARGET_INVALID = 400 10190 "message schedules target is invalid";
    SCHEDULE_TTL_INVALID = 400 10191 "message schedules invalid per-message TTL";
    SCHEDULE_ROLLUP_INVALID = 400 10192 "message schedules invalid rollup";
    SCHEDULE_SOURCE_INVALID = 400 10203 "message schedules source is invalid";
    SCHEDULER_INVALID = 400 10212 "message schedules invalid scheduler";
    SCHEDULE_ZONE_INVALID = 400 10223 "message schedules time zone is invalid";

    // Mirrors
    MIRROR_MESSAGES_TOO_LARGE = 400 10030 "stream mirror must have max message size >= source";
    MIRROR_WITH_SOURCES = 400 10031 "stream mirrors can not also contain other sources";
    MIRROR_WITH_SUBJECTS = 400 10034 "stream mirrors can not contain subjects";
    MIRROR_CHANGED = 400 10055 "stream mirror configuration can not be updated";
    MIRROR_NAME_INVALID = 400 10142 "mirrored stream name is invalid";
    MIRROR_WITH_FIRST_SEQ = 400 10143 "stream mirrors can not have first sequence configured";
    MIRROR_FILTER_AND_TRANSFORMS = 400 10150 "mirror with multiple subject transforms cannot also have a single subject filter";
    MIRROR_FILTERS_OVERLAP = 400 10152 "mirror subject filters can not overlap";
    MIRROR_WITH_COUNTERS = 400 10173 "stream mirrors can not also calculate counters";
    MIRROR_WITH_SCHEDULES = 400 10186 "stream mirrors can not also schedule messages";
    MIRROR_WITH_ATOMIC = 400 10198 "stream mirrors can not also use atomic publishing";
    MIRROR_WITH_BATCHES = 400 10209 "stream mirrors can not also use batch publishing";
    MIRROR_CONSUMER_INVALID = 400 10213 "stream mirror consumer config is invalid";
    MIRROR_NEEDS_FLOW_ACKS = 400 10214 "stream mirror consumer requires flow control ack policy";

    // Sources
    SOURCE_MESSAGES_TOO_LARGE = 400 10046 "stream source must have max message size >= target";
    SOURCE_DUPLICATE = 400 10140 "duplicate source configuration detected";
    SOURCE_NAME_INVALID = 400 10141 "sourced stream name is invalid";
    SOURCE_FILTER_AND_TRANSFORMS = 400 10144 "source with multiple subject transforms cannot also have a single subject filter";
    SOURCE_FILTERS_OVERLAP = 400 10147 "source filters can not overlap";
    SOURCE_WITH_SCHEDULES = 400 10187 "stream source can not also schedule messages";
    SOURCE_CONSUMER_INVALID = 400 10215 "stream source consumer config is invalid";
    SOURCE_CONSUMER_DUPLICATE = 400 10216 "duplicate stream source consumer detected";
    SOURCE_NEEDS_FLOW_ACKS = 400 10217 "stream source consumer requires flow control ack policy";

    // Consumer names
    CONSUMER_NAME_IN_USE = 400 10013 "consumer name already in use";
    CONSUMER_NOT_FOUND = 404 10014 "consumer not found";
    DURABLE_NAME_MISMATCH = 400 10017 "consumer name in subject does not match durable name in request";
    DURABLE_NAME_MISSING = 400 10018 "consumer expected to be durable but a durable name was not set";
    EPHEMERAL_WITH_DURABLE_NAME = 400 10020 "consumer expected to be ephemeral but a durable name was set in request";
    CONSUMER_NAME_IS_PATH = 400 10127 "Consumer name can not contain path separators";
    FILTER_MISMATCH = 400 10131 "Consumer create request did not match filtered subject from create subject";
    DURABLE_AND_NAME_DIFFER = 400 10132 "Consumer Durable and Name have to be equal if both are provided";
    FILTERS_IN_SUBJECT = 400 10137 "consumer with multiple subject filters cannot use subject based API";
    CONSUMER_EXISTS = 400 10148 "consumer already exists";
    CONSUMER_DOES_NOT_EXIST = 400 10149 "consumer does not exist";

    // Consumer config
    DELIVER_TO_WILDCARD = 400 10079 "consumer deliver subject has wildcards";
    PUSH_WITH_MAX_WAITING = 400 10080 "consumer in push mode can not set max waiting";
    DELIVER_CYCLE = 400 10081 "consumer deliver subject forms a cycle";
    MAX_ACK_PENDING_NEEDS_ACKS = 400 10082 "consumer requires ack policy for max ack pending";
    HEARTBEAT_TOO_SHORT = 400 10083 "consumer idle heartbeat needs to be >= 100ms";
    PULL_WITH_RATE_LIMIT = 400 10086 "consumer in pull mode can not have rate limit set";
    PULL_WITH_HEARTBEAT = 400 10088 "consumer idle heartbeat requires a push based consumer";
    PULL_WITH_FLOW_CONTROL = 400 10089 "consumer flow control requires a push based consumer";
    DIRECT_NEEDS_PUSH = 400 10090 "consumer direct requires a push based consumer";
    DIRECT_NEEDS_EPHEMERAL = 400 10091 "consumer direct requires an ephemeral consumer";
    FLOW_CONTROL_NEEDS_HEARTBEAT = 400 10108 "consumer with flow control also needs heartbeats";
    DELIVER_SUBJECT_INVALID = 400 10112 "invalid push consumer deliver subject";
    MAX_EXPIRES_TOO_SHORT = 400 10115 "consumer max request expires needs to be >= 1ms";
    BACKOFF_TOO_LONG = 400 10116 "max deliver is required to be > length of backoff values";
    REPLICAS_EXCEED_STREAM = 400 10126 "consumer config replica count exceeds parent stream";
    REPLICAS_MUST_MATCH_STREAM = 400 10134 "consumer config replicas must match interest retention stream's replicas";
    FILTER_AND_FILTERS = 400 10136 "consumer cannot have both FilterSubject and FilterSubjects specified";
    FILTERS_OVERLAP = 400 10138 "consumer subject filters cannot overlap";
    FILTER_EMPTY = 400 10139 "consumer filter in FilterSubjects cannot be empty";
    ACK_WAIT_NEGATIVE = 400 10183 "consumer ack wait needs to be positive";
    BACKOFF_NEGATIVE = 400 10184 "consumer backoff needs to be positive";
    FLOW_ACK_NEEDS_PUSH = 400 10218 "flow control ack policy requires a push based consumer";
    FLOW_ACK_NEEDS_FLOW_CONTROL = 400 10219 "flow control ack policy requires flow control";
    FLOW_ACK_NEEDS_MAX_ACK_PENDING = 400 10220 "flow control ack policy requires max ack pending";
    FLOW_ACK_WITH_ACK_WAIT = 400 10221 "flow control ack policy requires unset ack wait";
    FLOW_ACK_WITH_MAX_DELIVER = 400 10222 "flow control ack policy requires unset max deliver";

    // Work queues
    QUEUE_PULL_NEEDS_ACKS = 400 10084 "consumer in pull mode requires explicit ack policy on workqueue stream";
    QUEUE_NEEDS_EXPLICIT_ACKS = 400 10098 "workqueue stream requires explicit ack";
    QUEUE_NEEDS_FILTERS = 400 10099 "multiple non-filtered consumers not allowed on workqueue stream";
    QUEUE_FILTERS_OVERLAP = 400 10100 "filtered consumer not unique on workqueue stream";
    QUEUE_NEEDS_DELIVER_ALL = 400 10101 "consumer must be deliver all on workqueue stream";

    // Priority groups
    POLICY_WITHOUT_GROUP = 400 10159 "Setting PriorityPolicy requires at least one PriorityGroup to be set";
    GROUP_NOT_FOUND = 400 10160 "Provided priority group does not exist for this consumer";
    GROUP_NAME_EMPTY = 400 10161 "Group name cannot be an empty string";
    GROUP_NAME_INVALID = 400 10162 "Valid priority group name must match A-Z, a-z, 0-9, -_/=)+ and may not exceed 16 characters";
    PUSH_WITH_GROUPS = 400 10178 "priority groups can not be used with push consumers";
    GROUP_WITHOUT_POLICY = 400 10196 "consumer can not have priority groups when policy is none";
    PIN_TIMEOUT_WITHOUT_POLICY = 400 10197 "PinnedTTL cannot be set when PriorityPolicy is none";
}

detailed! {
    consumer_create = 500 10012 "{}";
    invalid_json = 400 10025 "invalid JSON: {}";
    stream_update = 500 10069 "{}";
    sequence_not_found = 400 10043 "sequence {} not found";
    stream_failed = 500 10051 "{}";
    invalid_config = 500 10052 "{}";
    delete_failed = 500 10057 "{}";
    restore_failed = 500 10062 "restore failed: {}";
    snapshot_failed = 500 10064 "snapshot failed: {}";
    wrong_last_id = 400 10070 "wrong last msg ID: {}";
    wrong_last_sequence = 400 10071 "wrong last sequence: {}";
    store_failed = 503 10077 "{}";
    invalid_policy = 400 10094 "{}";
    invalid_sampling = 400 10095 "failed to parse consumer sampling configuration: {}";
    consumer_name_too_long = 400 10102 "consumer name is too long, maximum allowed is {}";
    consumer_description_too_long = 400 10107 "consumer description is too long, maximum allowed is {}";
    purge_failed = 500 10110 "{}";
    rollup_failed = 500 10111 "{}";
    max_ack_pending_too_high = 400 10121 "consumer max ack pending exceeds system limit of {}";
    max_batch_too_high = 400 10125 "consumer max request batch exceeds server limit of {}";
    consumer_metadata_too_large = 400 10135 "consumer metadata exceeds maximum size of {}";
    inactive_threshold_too_long = 400 10153 "consumer inactive threshold exceeds system limit of {}";
    transform_source = 400 10155 "stream transform source: {}";
    transform_destination = 400 10156 "stream transform: {}";
    pedantic = 400 10157 "pedantic mode: {}";
    invalid_reset = 400 10204 "invalid reset: {}";

    // Clusters
    no_peers = 400 10005 "{}";
    raft_failed = 500 10041 "{}";
    rescue_refused = 400 10224 "JetStream system rescue not applied: {}";

    // Batches, mirrors and sources
    api_prefix_overlaps = 400 10021 "stream external api prefix {} must not overlap with $JS.API";
    deliver_prefix_overlaps = 400 10022 "stream external delivery prefix {}";
    deliver_prefix_invalid = 400 10024 "stream external delivery prefix {} must not contain wildcards";
    mirror_failed = 500 10029 "{}";
    source_failed = 500 10045 "{}";
    stream_create = 500 10049 "{}";
    source_filter = 400 10145 "source transform source: {}";
    source_destination = 400 10146 "source transform: {}";
    mirror_filter = 400 10151 "mirror transform source: {}";
    mirror_destination = 400 10154 "mirror transform: {}";
    atomic_unsupported_header = 400 10177 "atomic publish unsupported header used: {}";
    atomic_too_large = 400 10199 "atomic publish batch is too large: {}";
    stream_identity_mismatch = 400 10225 "consumer's stream identity does not match: {}";
}
