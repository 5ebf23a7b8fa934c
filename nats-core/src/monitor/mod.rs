//! What a server reports of itself, over HTTP and in the system account alike.
//!
//! A [`Query`] names a report. A [`Survey`] copies what that needs out of the router, a slice at a
//! time, and then makes the [`Report`] with no borrow held. Each report has a file, which holds
//! its options and its fields under the names that the Go server gives them.

mod accounts;
mod connz;
mod format;
mod gatewayz;
mod healthz;
#[cfg(feature = "jetstream")]
mod jetstream;
mod jsz;
mod leafz;
mod metrics;
mod parameters;
mod routez;
mod subsz;
mod survey;
mod varz;
mod vitals;
mod volume;

use alloc::boxed::Box;
use alloc::string::String;
use alloc::vec::Vec;

use serde::Serialize;

pub(crate) use accounts::{AccountInfo, AccstatzOptions};
pub(crate) use connz::ConnzOptions;
pub(crate) use healthz::HealthzOptions;
pub(crate) use jsz::{JetStreamReport, JetStreamScope, JetStreamVarz};
pub(crate) use leafz::LeafzOptions;
pub use metrics::{Metric, MetricKind};
pub(crate) use routez::RouteStat;
pub(crate) use subsz::SubszOptions;
pub use survey::Survey;
pub(crate) use varz::ByKind;
pub use vitals::{Expiries, Vitals};

use self::parameters::Parameters;
use crate::router::Router;
use crate::types::{Date, Time};

/// A request for a report.
#[derive(Debug, Clone)]
pub struct Query(pub(crate) Topic);

#[derive(Debug, Clone)]
pub(crate) enum Topic {
    Varz,
    Connz(ConnzOptions),
    Subsz(SubszOptions),
    Accountz(accounts::AccountzOptions),
    Accstatz(AccstatzOptions),
    Routez(routez::RoutezOptions),
    Leafz(LeafzOptions),
    Gatewayz,
    Jsz(JetStreamScope),
    Healthz(HealthzOptions),
}

impl Query {
    /// Reads a request for the page at `path`, with its decoded parameters. Also returns the
    /// page's name in `http_req_stats`. `None` means that there is no such page.
    pub fn from_url(
        path: &str,
        parameters: &[(String, String)],
    ) -> Option<(&'static str, Result<Self, QueryError>)> {
        let url = Parameters(parameters);
        let (page, topic) = match path {
            "/varz" => ("/varz", Ok(Topic::Varz)),
            "/connz" => ("/connz", ConnzOptions::read(url).map(Topic::Connz)),
            "/subsz" | "/subscriptionsz" => ("/subsz", SubszOptions::read(url).map(Topic::Subsz)),
            "/accountz" => ("/accountz", Ok(Topic::Accountz(accounts::AccountzOptions::read(url)))),
            "/accstatz" => ("/accstatz", AccstatzOptions::read(url).map(Topic::Accstatz)),
            "/routez" => ("/routez", routez::RoutezOptions::read(url).map(Topic::Routez)),
            "/leafz" => ("/leafz", LeafzOptions::read(url).map(Topic::Leafz)),
            "/gatewayz" => ("/gatewayz", Ok(Topic::Gatewayz)),
            "/jsz" => ("/jsz", JetStreamScope::read(url).map(Topic::Jsz)),
            "/healthz" => ("/healthz", HealthzOptions::read(url).map(Topic::Healthz)),
            _ => return None,
        };
        Some((page, topic.map(Self)))
    }

    /// What JetStream must be asked for the [`Vitals`] of this report, if anything.
    pub fn for_jetstream(&self) -> Option<Self> {
        let scope = match &self.0 {
            Topic::Varz => Some(JetStreamScope::default()),
            Topic::Jsz(scope) => Some(scope.clone()),
            Topic::Healthz(options) => options.jetstream_scope(),
            Topic::Accountz(options) => Some(JetStreamScope::of_account(&options.account)),
            _ => None,
        };
        scope.map(|scope| Self(Topic::Jsz(scope)))
    }

    /// What JetStream must be asked for the [`Vitals`] of the heartbeat.
    pub fn jetstream_totals() -> Self {
        Self(Topic::Jsz(JetStreamScope::default()))
    }

    /// The same for the metrics, which cover every stream and consumer.
    pub fn jetstream_details() -> Self {
        Self(Topic::Jsz(JetStreamScope {
            consumer: true,
            limit: i64::MAX,
            ..JetStreamScope::default()
        }))
    }

    /// Whether the report grows with the server's load, so that few should be made at once.
    pub fn is_listing(&self) -> bool {
        !matches!(self.0, Topic::Varz | Topic::Gatewayz | Topic::Healthz(_))
    }
}

/// Why a report cannot be made.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum QueryError {
    /// A parameter is not of its type.
    #[error("Error decoding {kind} for '{name}': invalid syntax in {value:?}")]
    Parameter {
        /// The type.
        kind: &'static str,
        /// The parameter.
        name: &'static str,
        /// What was given.
        value: String,
    },
    /// There is no such state of a connection.
    #[error("Error decoding state for {0}")]
    State(String),
    /// There is no such order.
    #[error("invalid sorting option: {0}")]
    Sort(String),
    /// The order is by something that open connections lack.
    #[error("sort by {0} only valid on closed connections")]
    SortNeedsClosed(String),
    /// A subject means nothing without its account.
    #[error("filter by subject only valid with account filtering")]
    FilterNeedsAccount,
    /// The subject to test is not one that can be published to.
    #[error("invalid test subject, must be valid publish subject: {0}")]
    TestSubject(String),
    /// There is no account of that name.
    #[error("Account {0} does not exist")]
    NoAccount(String),
}

/// The answer to a [`Query`]. It serialises as the Go server's JSON.
#[derive(Debug, Serialize)]
#[serde(transparent)]
pub struct Report(pub(crate) Body);

#[derive(Debug, Serialize)]
#[serde(untagged)]
pub(crate) enum Body {
    Varz(Box<varz::Varz>),
    Connz(connz::Connz),
    Subsz(subsz::Subsz),
    Accountz(Box<accounts::Accountz>),
    Accstatz(accounts::Accstatz),
    Routez(routez::Routez),
    Leafz(leafz::Leafz),
    Gatewayz(gatewayz::Gatewayz),
    Jsz(Box<jsz::Jsz>),
    Healthz(healthz::Healthz),
}

impl Report {
    /// The status and the body of an HTTP response.
    pub fn into_http(mut self) -> (u16, Vec<u8>) {
        if let Body::Healthz(health) = &mut self.0 {
            // Probes compare this page byte for byte, so it has no blanks.
            let status = core::mem::take(&mut health.status_code);
            return (status, crate::protocol::json::to_vec(health));
        }
        (200, serde_json::to_vec_pretty(&self).expect("reports have string keys"))
    }
}

/// Who made a report, and when.
#[derive(Debug, Serialize)]
struct Origin {
    server_id: String,
    now: Date,
}

impl Origin {
    fn new(router: &Router, now: Time) -> Self {
        Self { server_id: router.id().into(), now: router.date(now) }
    }
}

/// The part of a long list that is asked for.
#[derive(Debug, Clone, Copy, Serialize)]
pub(crate) struct Page {
    offset: usize,
    limit: usize,
}

impl Page {
    const DEFAULT_LIMIT: usize = 1024;

    /// Numbers that make no sense mean the defaults.
    pub(crate) fn new(offset: i64, limit: i64) -> Self {
        let limit = usize::try_from(limit).ok().filter(|&limit| limit > 0);
        Self { offset: offset.try_into().unwrap_or(0), limit: limit.unwrap_or(Self::DEFAULT_LIMIT) }
    }

    pub(crate) fn of<T>(self, all: Vec<T>) -> impl Iterator<Item = T> {
        all.into_iter().skip(self.offset).take(self.limit)
    }

    fn holds(self, index: usize) -> bool {
        index.checked_sub(self.offset).is_some_and(|index| index < self.limit)
    }
}
