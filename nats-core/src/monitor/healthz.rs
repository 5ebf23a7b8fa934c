//! `/healthz`: whether the server can do its job.

use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use super::{Parameters, QueryError};
use crate::protocol::json::is_default;
use crate::router::Router;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct HealthzOptions {
    account: String,
    stream: String,
    consumer: String,
    details: bool,
}

impl HealthzOptions {
    pub(super) fn read(url: Parameters<'_>) -> Result<Self, QueryError> {
        // These narrow the checks of JetStream.
        for scope in ["js-enabled", "js-enabled-only", "js-server-only", "js-meta-only"] {
            url.flag(scope)?;
        }
        Ok(Self {
            account: url.text("account").into(),
            stream: url.text("stream").into(),
            consumer: url.text("consumer").into(),
            details: url.flag("details")?,
        })
    }

    /// The first thing that is wrong, and the HTTP status for it.
    fn fault(&self, router: &Router) -> Option<(u16, Fault)> {
        let (status, kind, error) = if self.account.is_empty() && !self.stream.is_empty() {
            (400, "BAD_REQUEST", r#""account" must not be empty when checking stream health"#)
        } else if self.stream.is_empty() && !self.consumer.is_empty() {
            (400, "BAD_REQUEST", r#""stream" must not be empty when checking consumer health"#)
        } else if !router.is_accepting() {
            (500, "CONNECTION", "failed to be ready for connections after 1ms: server")
        } else {
            return None;
        };
        Some((status, Fault { kind, error: error.into() }))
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
    pub(super) fn new(options: &HealthzOptions, router: &Router) -> Self {
        let Some((status_code, fault)) = options.fault(router) else {
            return Self { status: "ok", status_code: 200, ..Self::default() };
        };
        let failed = Self { status: "error", status_code, ..Self::default() };
        match options.details {
            true => Self { errors: alloc::vec![fault], ..failed },
            false => Self { error: fault.error, ..failed },
        }
    }
}
