use alloc::collections::BTreeMap;
use alloc::string::String;
use core::fmt;
use core::time::Duration;

use super::validate::{CheckResult, require};
use super::{ImportChoice, Secret};

/// The settings of JetStream, the persistence layer.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct JetStream {
    /// Whether JetStream is enabled.
    pub enabled: bool,
    /// The parent of the store's folder, `jetstream`. The default is `nats` in the system's
    /// temporary folder, which persists after the server exits and can be used by only one server
    /// at a time.
    pub store_dir: Option<String>,
    /// Where file streams are kept.
    pub store: Store,
    /// The key with which the store's files are encrypted. A store without encryption is converted
    /// at the start.
    pub key: Option<Secret>,
    /// The key that the store had before [`key`](Self::key). A store that is still encrypted with
    /// it is converted at the start.
    pub prev_key: Option<Secret>,
    /// The cipher for [`key`](Self::key). A store with another cipher is converted at the start.
    pub cipher: Cipher,
    /// What to do if the store's folder has streams of both natsd and nats-server, and they differ.
    /// The error of such a start gives the two values to choose from.
    pub import: Option<ImportChoice>,
    /// The maximum bytes in all memory streams. The default is three quarters of the machine's
    /// memory.
    pub max_memory: Option<u64>,
    /// The maximum bytes in all file streams. The default is three quarters of the free disk space.
    pub max_storage: Option<u64>,
    /// The JetStream domain, by which clients of other servers address this server's JetStream.
    pub domain: Option<String>,
    /// Whether this server and the others of its cluster share one set of streams. With `None` they
    /// do if the server has a name, a cluster port and a route, and its store is empty or already a
    /// member's. `Some(true)` also brings the streams of an existing store into the cluster. Needs
    /// the Cargo feature `replication`.
    pub clustered: Option<bool>,
    /// A prefix of server tags, in lower case, such as `az:`. The replicas of a stream are placed
    /// on servers that differ in their tag with this prefix.
    pub unique_tag: Option<String>,
    /// How long acknowledged data may stay unsynced. With `None`, data is synced before it is
    /// acknowledged.
    pub sync_interval: Option<Duration>,
    /// Whether a request with an unknown field is refused.
    pub strict: bool,
    /// The upper limit on a consumer's `max_ack_pending`.
    pub max_ack_pending: Option<u64>,
    /// The upper limit on a pull consumer's `max_batch`.
    pub max_request_batch: Option<u64>,
    /// The maximum number of consumers per stream, if neither the stream nor its account sets a
    /// limit.
    pub default_max_consumers: Option<u64>,
    /// The longest duplicate window that a stream may have.
    pub max_duplicate_window: Option<Duration>,
    /// The maximum number of messages in an atomic batch. The default is 1,000.
    pub max_batch_messages: Option<u64>,
    /// The maximum number of unfinished batches on the server. The default is 1,000 atomic batches
    /// and 50,000 fast batches.
    pub max_batches: Option<u64>,
    /// The maximum number of unfinished batches per stream. The default is 50 atomic batches and
    /// 1,000 fast batches.
    pub max_batches_per_stream: Option<u64>,
    /// How long an unfinished batch may be idle. The default is 10 seconds.
    pub batch_timeout: Option<Duration>,
    /// Whether ack and flow control subjects use the v2 format, which includes the domain and the
    /// account. With `None`, an ack subject uses v2 only if another server's consumer would
    /// otherwise process the ack too.
    pub ack_subjects_v2: Option<bool>,
    /// Whether the reply subjects of a mirror's or source's requests name the account, the origin
    /// and the consumer, so that a permission can be limited to them.
    pub(crate) api_replies_v2: bool,
    /// The bytes that may wait for a stream before it refuses publishes from other servers. The
    /// default is 64 MiB.
    pub(crate) max_buffered_size: Option<u64>,
    /// The number of messages that may wait for a stream before it refuses publishes from other
    /// servers. By default only their size is limited.
    pub(crate) max_buffered_messages: Option<u64>,
    /// The maximum number of replicated streams that are placed on this server.
    pub(crate) max_ha_assets: Option<u64>,
}

impl Default for JetStream {
    fn default() -> Self {
        Self {
            enabled: false,
            store_dir: None,
            store: Store::Persistent,
            key: None,
            prev_key: None,
            cipher: Cipher::default(),
            import: None,
            max_memory: None,
            max_storage: None,
            domain: None,
            clustered: None,
            unique_tag: None,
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
            api_replies_v2: false,
            max_buffered_size: None,
            max_buffered_messages: None,
            max_ha_assets: None,
        }
    }
}

#[cfg(feature = "jetstream")]
impl JetStream {
    /// Whether streams may be replicated. JetStream's own copy of the settings has the effective
    /// value of `clustered`.
    pub(crate) fn is_clustered(&self) -> bool {
        self.clustered == Some(true)
    }
}

#[cfg(feature = "jetstream")]
impl super::Options {
    /// Whether the server has what a member of a JetStream cluster needs.
    pub(crate) fn can_join_jetstream_cluster(&self) -> bool {
        self.server_name.is_some() && (self.cluster.port.is_some() || self.has_gateways())
    }
}

/// The cipher of an encrypted store.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cipher {
    /// ChaCha20-Poly1305.
    #[default]
    ChaCha,
    /// AES-256-GCM.
    Aes,
}

impl fmt::Display for Cipher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ChaCha => "ChaCha20-Poly1305",
            Self::Aes => "AES-GCM",
        })
    }
}

/// Where JetStream keeps its file streams. No key of a configuration file sets this.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Store {
    /// In the folder that [`JetStream::store_dir`] describes, which outlives the server.
    #[default]
    Persistent,
    /// In a new folder for each server, which is removed when that server stops. If
    /// [`JetStream::store_dir`] is set, that folder is used instead, and is kept.
    Temporary,
    /// In memory, until the server stops. Nothing is created on the file system.
    Memory {
        /// The most bytes that the store's files may have together, at least
        /// [`MIN_CAPACITY`](Self::MIN_CAPACITY). Three quarters of that are the default of
        /// [`JetStream::max_storage`]. Memory is taken only as the files fill.
        capacity: u64,
    },
}

impl Store {
    /// The lowest capacity of a store in memory, which leaves room for its logs and its reserve.
    pub const MIN_CAPACITY: u64 = 64 << 20;
}

impl JetStream {
    pub(super) fn check_store(&self) -> CheckResult {
        let Store::Memory { capacity } = self.store else { return Ok(()) };
        require(self.store_dir.is_none(), "a store in memory cannot have a store_dir")?;
        require(capacity >= Store::MIN_CAPACITY, "a store in memory needs at least 64 MiB")
    }
}

/// An account's JetStream limits. The default sets no limit.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct AccountJetStream {
    /// The maximum bytes in all of the account's memory streams.
    pub max_memory: Option<u64>,
    /// The maximum bytes in all of the account's file streams.
    pub max_storage: Option<u64>,
    /// The maximum number of streams.
    pub max_streams: Option<u64>,
    /// The maximum number of consumers per stream.
    pub max_consumers: Option<u64>,
    /// The upper limit on a consumer's `max_ack_pending`.
    pub max_ack_pending: Option<u64>,
    /// The highest `max_bytes` of a memory stream.
    pub memory_max_stream_bytes: Option<u64>,
    /// The highest `max_bytes` of a file stream.
    pub storage_max_stream_bytes: Option<u64>,
    /// Whether each stream must set `max_bytes`.
    pub max_bytes_required: bool,
    /// The limits by number of replicas, if the account's JWT has tiers. The fields above are then
    /// those of the tier `R1`.
    pub(crate) tiers: Option<BTreeMap<i64, Self>>,
    /// The limits in the account JWT, by tier name. Limits without a tier have an empty name.
    pub(crate) jwt_limits: BTreeMap<String, ReportedLimits>,
}

/// An account's limits as `$JS.API.INFO` reports them, where -1 means unlimited.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize)]
pub(crate) struct ReportedLimits {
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
    /// The names of the JWT tiers for streams with one replica, two replicas and so on.
    pub(crate) const TIERS: [&str; 5] = ["R1", "R2", "R3", "R4", "R5"];
}
