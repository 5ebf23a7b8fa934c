//! The `server` object in `$SYS` events, in their responses and in message traces.

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use serde::Serialize;

use super::Router;
use crate::COMPATIBLE_VERSION;
use crate::protocol::json::is_default;
use crate::types::{Date, Time};

/// The response to `IDZ`.
#[derive(Debug, Serialize)]
pub(crate) struct ServerId {
    name: String,
    host: String,
    id: String,
}

impl ServerId {
    pub(crate) fn new(router: &Router) -> Self {
        let host = router.options().host.clone();
        Self { name: router.name().into(), host, id: router.id().into() }
    }
}

/// Identifies the server that sent an event or response.
#[derive(Debug, Serialize)]
pub(crate) struct ServerInfo {
    #[serde(flatten)]
    id: ServerId,
    #[serde(skip_serializing_if = "is_default")]
    cluster: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    domain: Option<String>,
    ver: &'static str,
    #[serde(skip_serializing_if = "is_default")]
    tags: Vec<String>,
    #[serde(skip_serializing_if = "is_default")]
    metadata: BTreeMap<String, String>,
    feature_flags: BTreeMap<&'static str, bool>,
    jetstream: bool,
    /// The lowest bit repeats `jetstream`. The other bits describe JetStream replication.
    flags: u64,
    pub(crate) seq: u64,
    time: Date,
}

impl ServerInfo {
    /// Builds the info with the next event sequence number.
    pub(crate) fn next(router: &Router, now: Time) -> Self {
        let options = router.options();
        Self {
            id: ServerId::new(router),
            cluster: router.cluster_name().map(Into::into),
            domain: options.jetstream.domain.clone(),
            ver: COMPATIBLE_VERSION,
            tags: options.monitoring.tags.clone(),
            metadata: options.monitoring.metadata.clone(),
            feature_flags: options.feature_flags(),
            jetstream: options.jetstream.enabled,
            flags: options.jetstream.enabled.into(),
            seq: router.event_sequence.fetch_add(1, Relaxed) + 1,
            time: router.date(now),
        }
    }
}

impl Router {
    /// The `seq` of the last [`ServerInfo`] that was made.
    pub(crate) fn event_sequence(&self) -> u64 {
        self.event_sequence.load(Relaxed)
    }
}
