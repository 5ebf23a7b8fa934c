//! What the driver adds to the reports.

use alloc::collections::BTreeMap;
use alloc::string::String;

use super::JetStreamReport;
use crate::types::Time;

/// What only the driver can know of a server.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Vitals {
    /// The resident memory of the process, in bytes.
    pub memory: u64,
    /// The recent use of the processor, in percent of one core.
    pub cpu: f64,
    /// The processor time that the process has used, in seconds.
    pub cpu_seconds: f64,
    /// How many cores the process may use.
    pub cores: usize,
    /// How often a publisher was paused for a subscriber that was behind.
    pub stalls: u64,
    /// How often each monitoring page was asked for.
    pub http_requests: BTreeMap<&'static str, u64>,
    /// When the certificates in use run out.
    pub expiries: Expiries,
    /// What JetStream said, if it runs and the report has a scope for it.
    pub(crate) jetstream: Option<JetStreamReport>,
    /// Why JetStream takes no messages for its file streams, if it does not.
    pub jetstream_fault: Option<String>,
}

/// The end of the validity of each listener's first certificate.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Expiries {
    /// That of the client port.
    pub client: Option<Time>,
    /// That of the WebSocket port.
    pub websocket: Option<Time>,
    /// That of the route port.
    pub route: Option<Time>,
    /// That of the leaf node port.
    pub leaf: Option<Time>,
}
