use alloc::collections::BTreeMap;
use alloc::string::String;
use core::time::Duration;

/// The settings of JetStream, the persistence layer.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct JetStream {
    /// Whether it runs.
    pub enabled: bool,
    /// The folder that holds the store's own folder, `jetstream`. Without one, `nats` in the
    /// system's temporary folder, which outlasts the server and serves only one at a time.
    pub store_dir: Option<String>,
    /// The most bytes in memory streams. Without a limit, three quarters of the machine's memory.
    pub max_memory: Option<u64>,
    /// The most bytes in file streams. Without a limit, three quarters of the free disk space.
    pub max_storage: Option<u64>,
    /// The name under which clients of other servers reach this one's JetStream.
    pub domain: Option<String>,
    /// How long acknowledged data may stay unsynced. Without one, it is synced first.
    pub sync_interval: Option<Duration>,
    /// Whether a request with an unknown field is refused.
    pub strict: bool,
    /// The most unacknowledged messages that a consumer may be set to allow.
    pub max_ack_pending: Option<u64>,
    /// The largest batch that a pull consumer may be set to allow.
    pub max_request_batch: Option<u64>,
    /// The most consumers of a stream for which neither it nor its account sets a limit.
    pub default_max_consumers: Option<u64>,
    /// The longest duplicate window that a stream may have.
    pub max_duplicate_window: Option<Duration>,
    /// The most messages in an atomic batch. Without a limit, 1,000.
    pub max_batch_messages: Option<u64>,
    /// The most unfinished batches of each kind. Without a limit, 1,000 atomic and 50,000 fast ones.
    pub max_batches: Option<u64>,
    /// The same for one stream. Without a limit, 50 atomic and 1,000 fast ones.
    pub max_batches_per_stream: Option<u64>,
    /// How long a batch may go without a message. Without one, 10 seconds.
    pub batch_timeout: Option<Duration>,
    /// Whether ack and flow control subjects name the domain and the account. Without a choice, an
    /// ack subject does only where another server's consumer would otherwise take the ack too.
    pub ack_subjects_v2: Option<bool>,
    /// The most replicated streams and consumers. There are none, so reports alone show it.
    pub(crate) max_ha_assets: Option<u64>,
}

impl Default for JetStream {
    fn default() -> Self {
        Self {
            enabled: false,
            store_dir: None,
            max_memory: None,
            max_storage: None,
            domain: None,
            sync_interval: None,
            strict: true,
            max_ack_pending: None,
            max_request_batch: None,
            default_max_consumers: Some(1000),
            max_duplicate_window: None,
            max_batch_messages: None,
            max_batches: None,
            max_batches_per_stream: None,
            batch_timeout: None,
            ack_subjects_v2: None,
            max_ha_assets: None,
        }
    }
}

/// What one account may keep in JetStream. The default sets no limit.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct AccountJetStream {
    /// The most bytes in all its memory streams.
    pub max_memory: Option<u64>,
    /// The most bytes in all its file streams.
    pub max_storage: Option<u64>,
    /// The most streams.
    pub max_streams: Option<u64>,
    /// The most consumers of one stream.
    pub max_consumers: Option<u64>,
    /// The most unacknowledged messages that a consumer may be set to allow.
    pub max_ack_pending: Option<u64>,
    /// The highest `max_bytes` of a memory stream.
    pub memory_max_stream_bytes: Option<u64>,
    /// The highest `max_bytes` of a file stream.
    pub storage_max_stream_bytes: Option<u64>,
    /// Whether each stream must set `max_bytes`.
    pub max_bytes_required: bool,
    /// Whether a JWT gave these as the limits of streams with one replica.
    pub(crate) is_tiered: bool,
    /// The limits as a JWT states them, by tier. Those that are for no tier have an empty name.
    pub(crate) claimed: BTreeMap<String, StatedLimits>,
}

/// An account's limits as `$JS.API.INFO` gives them, where -1 means none.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize)]
pub(crate) struct StatedLimits {
    pub(crate) max_memory: i64,
    pub(crate) max_storage: i64,
    pub(crate) max_streams: i64,
    pub(crate) max_consumers: i64,
    pub(crate) max_ack_pending: i64,
    pub(crate) memory_max_stream_bytes: i64,
    pub(crate) storage_max_stream_bytes: i64,
    pub(crate) max_bytes_required: bool,
}

impl AccountJetStream {
    /// What a JWT calls the limits of streams with one replica.
    pub(crate) const TIER: &str = "R1";
}
