//! `/healthz`: the health check.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use super::{JetStreamReport, JszOptions, Parameters, QueryError, RuntimeStats};
use crate::protocol::json::is_default;
use crate::router::Router;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct HealthzOptions {
    js_enabled: bool,
    js_enabled_only: bool,
    js_server_only: bool,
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
            account: url.text("account").into(),
            stream: url.text("stream").into(),
            consumer: url.text("consumer").into(),
            details: url.flag("details")?,
        })
    }

    /// The JetStream details that the check needs, if any. Streams are opened before the server
    /// listens, so a check that names no account does not wait for JetStream.
    pub(crate) fn jsz_options(&self) -> Option<JszOptions> {
        (!self.skips_jetstream() && !self.account.is_empty()).then(|| JszOptions {
            streams: !self.stream.is_empty(),
            consumer: !self.consumer.is_empty(),
            only_stream: self.stream.clone(),
            only_consumer: self.consumer.clone(),
            ..JszOptions::for_account(&self.account)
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
        let (status, kind, error) = if self.account.is_empty() && !self.stream.is_empty() {
            (400, "BAD_REQUEST", r#""account" must not be empty when checking stream health"#)
        } else if self.stream.is_empty() && !self.consumer.is_empty() {
            (400, "BAD_REQUEST", r#""stream" must not be empty when checking consumer health"#)
        } else if !router.is_accepting() {
            (500, "CONNECTION", "failed to be ready for connections after 1ms: server")
        } else if let Some(fault) =
            runtime_stats.jetstream_fault.as_ref().filter(|_| !self.skips_jetstream())
        {
            (503, "JETSTREAM", fault.as_str())
        } else {
            return Some((404, self.find_missing(runtime_stats.jetstream.as_ref()?)?));
        };
        Some((status, HealthzError { kind, error: error.into() }))
    }

    /// An error for the first of the requested account, stream and consumer that does not exist.
    fn find_missing(&self, jetstream: &JetStreamReport) -> Option<HealthzError> {
        let Self { account, stream, consumer, .. } = self;
        let fault = |kind, description: String| HealthzError {
            kind,
            error: format!("JetStream {description}"),
        };
        let Some(detail) = jetstream.account(account) else {
            return Some(fault("ACCOUNT", format!("account {account:?} not found")));
        };
        let Some(found) = detail.stream_detail.iter().find(|it| it["name"] == **stream) else {
            let description = format!("stream {stream:?} not found on account {account:?}");
            return (!stream.is_empty()).then(|| fault("STREAM", description));
        };
        let mut consumers = found["consumer_detail"].as_array().into_iter().flatten();
        let description =
            format!("consumer {consumer:?} not found for stream {stream:?} on account {account:?}");
        (!consumer.is_empty() && !consumers.any(|it| it["name"] == **consumer))
            .then(|| fault("CONSUMER", description))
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

#[derive(Debug, Serialize)]
struct HealthzError {
    #[serde(rename = "type")]
    kind: &'static str,
    error: String,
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
