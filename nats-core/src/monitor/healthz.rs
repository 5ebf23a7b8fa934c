//! `/healthz`: the health check.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use super::{JszOptions, Parameters, QueryError, RuntimeStats};
use crate::protocol::json::is_default;
use crate::router::Router;

/// What keeps a member of a JetStream cluster from being healthy. The default is healthy.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClusterHealth {
    /// Why the member does not know the cluster's streams, or cannot change them.
    pub meta_fault: Option<&'static str>,
    /// The number of its replicas that are behind or have no leader.
    pub faulty_replicas: usize,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct HealthzOptions {
    js_enabled: bool,
    js_enabled_only: bool,
    js_server_only: bool,
    js_meta_only: bool,
    account: String,
    stream: String,
    consumer: String,
    details: bool,
}

impl HealthzOptions {
    pub(super) fn from_url(url: Parameters<'_>) -> Result<Self, QueryError> {
        Ok(Self {
            js_enabled: url.flag("js-enabled")?,
            js_enabled_only: url.flag("js-enabled-only")?,
            js_server_only: url.flag("js-server-only")?,
            js_meta_only: url.flag("js-meta-only")?,
            account: url.text("account").into(),
            stream: url.text("stream").into(),
            consumer: url.text("consumer").into(),
            details: url.flag("details")?,
        })
    }

    /// The JetStream details that the check needs, if any. Streams are opened before the server
    /// listens, and a cluster's health is kept up to date, so a check that names no account does
    /// not wait for JetStream.
    pub(crate) fn jsz_options(&self) -> Option<JszOptions> {
        (!self.skips_jetstream() && !self.js_meta_only && !self.account.is_empty()).then(|| {
            JszOptions {
                is_health_check: true,
                only_stream: self.stream.clone(),
                only_consumer: self.consumer.clone(),
                ..JszOptions::for_account(&self.account)
            }
        })
    }

    fn skips_jetstream(&self) -> bool {
        self.js_enabled || self.js_enabled_only || self.js_server_only
    }

    /// The first failed check, with its HTTP status.
    fn first_error(
        &self,
        router: &Router,
        runtime_stats: &RuntimeStats,
    ) -> Option<(u16, HealthzError)> {
        let ClusterHealth { meta_fault, faulty_replicas } = runtime_stats.cluster_health;
        let (status, kind, error) = if self.account.is_empty() && !self.stream.is_empty() {
            (400, "BAD_REQUEST", r#""account" must not be empty when checking stream health"#)
        } else if self.stream.is_empty() && !self.consumer.is_empty() {
            (400, "BAD_REQUEST", r#""stream" must not be empty when checking consumer health"#)
        } else if !router.is_accepting() {
            (500, "CONNECTION", "failed to be ready for connections after 1ms: server")
        } else if self.skips_jetstream() {
            return None;
        } else if let Some(fault) = runtime_stats.jetstream_fault.as_deref().or(meta_fault) {
            (503, "JETSTREAM", fault)
        } else if self.js_meta_only {
            return None;
        } else if !self.account.is_empty() {
            return runtime_stats.jetstream.as_ref()?.health_error.clone();
        } else {
            // This page needs no password, so it names no stream.
            let error = format!("JetStream streams that are not current: {faulty_replicas}");
            return (faulty_replicas > 0).then_some((503, HealthzError { kind: "STREAM", error }));
        };
        Some((status, HealthzError { kind, error: error.into() }))
    }
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct Healthz {
    status: &'static str,
    #[serde(skip_serializing_if = "is_default")]
    pub(super) status_code: u16,
    #[serde(skip_serializing_if = "is_default")]
    error: String,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    errors: Vec<HealthzError>,
}

#[derive(Debug, Clone, PartialEq, Serialize)]
pub(super) struct HealthzError {
    #[serde(rename = "type")]
    pub(super) kind: &'static str,
    pub(super) error: String,
}

impl Healthz {
    pub(super) fn new(
        options: &HealthzOptions,
        router: &Router,
        runtime_stats: &RuntimeStats,
    ) -> Self {
        let Some((status_code, fault)) = options.first_error(router, runtime_stats) else {
            return Self { status: "ok", status_code: 200, ..Self::default() };
        };
        let failed = Self { status: "error", status_code, ..Self::default() };
        match (options.details, status_code) {
            (true, _) => Self { errors: alloc::vec![fault], ..failed },
            (false, 404 | 503) => Self { status: "unavailable", error: fault.error, ..failed },
            (false, _) => Self { error: fault.error, ..failed },
        }
    }
}
