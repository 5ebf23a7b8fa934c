//! `/healthz`: whether the server can do its job.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use super::{JetStreamReport, JetStreamScope, Parameters, QueryError, Vitals};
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
    pub(super) fn read(url: Parameters<'_>) -> Result<Self, QueryError> {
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

    /// Streams are open before the server listens, so a plain probe need not wait for JetStream.
    pub(crate) fn jetstream_scope(&self) -> Option<JetStreamScope> {
        (!self.is_shallow() && !self.account.is_empty()).then(|| JetStreamScope {
            streams: !self.stream.is_empty(),
            consumer: !self.consumer.is_empty(),
            ..JetStreamScope::of_account(&self.account)
        })
    }

    fn is_shallow(&self) -> bool {
        self.js_enabled || self.js_enabled_only || self.js_server_only
    }

    /// The first thing that is wrong, and the HTTP status for it.
    fn fault(&self, router: &Router, vitals: &Vitals) -> Option<(u16, Fault)> {
        let (status, kind, error) = if self.account.is_empty() && !self.stream.is_empty() {
            (400, "BAD_REQUEST", r#""account" must not be empty when checking stream health"#)
        } else if self.stream.is_empty() && !self.consumer.is_empty() {
            (400, "BAD_REQUEST", r#""stream" must not be empty when checking consumer health"#)
        } else if !router.is_accepting() {
            (500, "CONNECTION", "failed to be ready for connections after 1ms: server")
        } else if let Some(fault) = vitals.jetstream_fault.as_ref().filter(|_| !self.is_shallow()) {
            (503, "JETSTREAM", fault.as_str())
        } else {
            return Some((404, self.missing(vitals.jetstream.as_ref()?)?));
        };
        Some((status, Fault { kind, error: error.into() }))
    }

    /// The first of the account, the stream and the consumer that is named and does not exist.
    fn missing(&self, jetstream: &JetStreamReport) -> Option<Fault> {
        let Self { account, stream, consumer, .. } = self;
        let fault = |kind, what: String| Fault { kind, error: format!("JetStream {what}") };
        let Some(detail) = jetstream.account(account) else {
            return Some(fault("ACCOUNT", format!("account {account:?} not found")));
        };
        let Some(found) = detail.stream_detail.iter().find(|it| it["name"] == **stream) else {
            let what = format!("stream {stream:?} not found on account {account:?}");
            return (!stream.is_empty()).then(|| fault("STREAM", what));
        };
        let mut consumers = found["consumer_detail"].as_array().into_iter().flatten();
        let what =
            format!("consumer {consumer:?} not found for stream {stream:?} on account {account:?}");
        (!consumer.is_empty() && !consumers.any(|it| it["name"] == **consumer))
            .then(|| fault("CONSUMER", what))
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
    errors: Vec<Fault>,
}

#[derive(Debug, Serialize)]
struct Fault {
    #[serde(rename = "type")]
    kind: &'static str,
    error: String,
}

impl Healthz {
    pub(super) fn new(options: &HealthzOptions, router: &Router, vitals: &Vitals) -> Self {
        let Some((status_code, fault)) = options.fault(router, vitals) else {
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
