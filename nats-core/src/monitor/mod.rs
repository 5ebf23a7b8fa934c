//! Monitoring reports, which are served over HTTP and to `$SYS` requests.
//!
//! A [`Query`] selects a report. A [`ReportBuilder`] copies the data out of the router in bounded
//! steps, and then builds the [`Report`] with no lock held. Each report has its own file, with its
//! options and its fields under the Go server's names.

mod accounts;
mod connz;
mod format;
mod gateway_metrics;
mod gateway_stats;
mod gatewayz;
mod healthz;
#[cfg(feature = "jetstream")]
mod jetstream;
mod jsz;
mod leafz;
mod metrics;
mod parameters;
mod proxy;
mod raftz;
mod report_builder;
mod routez;
mod runtime_stats;
mod subsz;
mod traffic;
mod varz;

use alloc::boxed::Box;
use alloc::string::String;
use alloc::vec::Vec;

use serde::Serialize;

pub(crate) use accounts::{AccountInfo, AccstatzOptions};
pub(crate) use connz::ConnzOptions;
pub(crate) use gateway_stats::GatewayStat;
pub use healthz::ClusterHealth;
pub(crate) use healthz::HealthzOptions;
#[cfg(feature = "jetstream")]
pub use jetstream::JetStreamReportBuilder;
pub(crate) use jsz::{JetStreamReport, JetStreamVarz, JszOptions};
pub(crate) use leafz::LeafzOptions;
pub use metrics::{Metric, MetricKind};
pub(crate) use raftz::RaftzOptions;
pub use report_builder::ReportBuilder;
pub(crate) use routez::RouteStat;
pub use runtime_stats::{CertExpiry, OcspCacheStats, RuntimeStats};
pub(crate) use subsz::SubszOptions;
pub(crate) use varz::CountsByKind;

use self::parameters::Parameters;
use crate::router::Router;
use crate::types::{Date, Time};

/// A request for a report.
#[derive(Debug, Clone)]
pub struct Query(pub(crate) QueryKind);

#[derive(Debug, Clone)]
pub(crate) enum QueryKind {
    Varz,
    Connz(ConnzOptions),
    Subsz(SubszOptions),
    Accountz(accounts::AccountzOptions),
    Accstatz(AccstatzOptions),
    Routez(routez::RoutezOptions),
    Leafz(LeafzOptions),
    Gatewayz(gatewayz::GatewayzOptions),
    Jsz(JszOptions),
    Raftz(RaftzOptions),
    Healthz(HealthzOptions),
}

impl Query {
    /// Parses a request for the page at `path`, given its decoded query parameters. Also returns
    /// the page's name in `http_req_stats`. Returns `None` if there is no such page.
    pub fn from_url(
        path: &str,
        parameters: &[(String, String)],
    ) -> Option<(&'static str, Result<Self, QueryError>)> {
        let url = Parameters(parameters);
        let (page, kind) = match path {
            "/varz" => ("/varz", Ok(QueryKind::Varz)),
            "/connz" => ("/connz", ConnzOptions::from_url(url).map(QueryKind::Connz)),
            "/subsz" | "/subscriptionsz" => {
                ("/subsz", SubszOptions::from_url(url).map(QueryKind::Subsz))
            }
            "/accountz" => {
                ("/accountz", Ok(QueryKind::Accountz(accounts::AccountzOptions::from_url(url))))
            }
            "/accstatz" => ("/accstatz", AccstatzOptions::from_url(url).map(QueryKind::Accstatz)),
            "/routez" => ("/routez", routez::RoutezOptions::from_url(url).map(QueryKind::Routez)),
            "/leafz" => ("/leafz", LeafzOptions::from_url(url).map(QueryKind::Leafz)),
            "/gatewayz" => {
                ("/gatewayz", gatewayz::GatewayzOptions::from_url(url).map(QueryKind::Gatewayz))
            }
            "/jsz" => ("/jsz", JszOptions::from_url(url).map(QueryKind::Jsz)),
            "/raftz" => ("/raftz", Ok(QueryKind::Raftz(RaftzOptions::from_url(url)))),
            "/healthz" => ("/healthz", HealthzOptions::from_url(url).map(QueryKind::Healthz)),
            _ => return None,
        };
        Some((page, kind.map(Self)))
    }

    /// The query to send to JetStream for this report's [`RuntimeStats`], if one is needed.
    pub fn jetstream_query(&self) -> Option<Self> {
        let jsz_options = match &self.0 {
            QueryKind::Varz => Some(JszOptions::default()),
            QueryKind::Jsz(options) => Some(options.clone()),
            QueryKind::Raftz(options) => Some(options.jsz_options()),
            QueryKind::Healthz(options) => options.jsz_options(),
            QueryKind::Accountz(options) => Some(JszOptions::for_account(&options.account)),
            _ => None,
        };
        jsz_options.map(|options| Self(QueryKind::Jsz(options)))
    }

    /// The query to send to JetStream for the heartbeat's [`RuntimeStats`].
    pub fn jetstream_totals() -> Self {
        Self(QueryKind::Jsz(JszOptions::default()))
    }

    /// The query to send to JetStream for the metrics, which cover every stream and consumer.
    pub fn jetstream_details() -> Self {
        Self(QueryKind::Jsz(JszOptions {
            consumer: true,
            limit: i64::MAX,
            ..JszOptions::default()
        }))
    }

    /// Whether the report's size grows with the server's load. The driver limits how many such
    /// reports are built at once.
    pub fn is_listing(&self) -> bool {
        !matches!(self.0, QueryKind::Varz | QueryKind::Healthz(_))
    }
}

/// Why a report cannot be built.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum QueryError {
    /// A parameter's value cannot be parsed as its type.
    #[error("Error decoding {kind} for '{name}': invalid syntax in {value:?}")]
    Parameter {
        /// The expected type.
        kind: &'static str,
        /// The parameter's name.
        name: &'static str,
        /// The invalid value.
        value: String,
    },
    /// The `state` option is not a connection state.
    #[error("Error decoding state for {0}")]
    State(String),
    /// The `sort` option is not a sort order.
    #[error("invalid sorting option: {0}")]
    Sort(String),
    /// The `sort` option names a field that only closed connections have.
    #[error("sort by {0} only valid on closed connections")]
    SortNeedsClosed(String),
    /// `filter_subject` was given without an account.
    #[error("filter by subject only valid with account filtering")]
    FilterNeedsAccount,
    /// The `test` subject is not a valid publish subject.
    #[error("invalid test subject, must be valid publish subject: {0}")]
    TestSubject(String),
    /// The account does not exist.
    #[error("Account {0} does not exist")]
    NoAccount(String),
    /// Only the meta leader is to answer, and this server is not that.
    #[error("filtered response: not leader")]
    NotLeader,
}

/// The result of a [`Query`]. Serializes to the same JSON as in the Go server.
#[derive(Debug, Serialize)]
#[serde(transparent)]
pub struct Report(pub(crate) ReportBody);

#[derive(Debug, Serialize)]
#[serde(untagged)]
pub(crate) enum ReportBody {
    Varz(Box<varz::Varz>),
    Connz(connz::Connz),
    Subsz(subsz::Subsz),
    Accountz(Box<accounts::Accountz>),
    Accstatz(accounts::Accstatz),
    Routez(routez::Routez),
    Leafz(leafz::Leafz),
    Gatewayz(gatewayz::Gatewayz),
    Jsz(Box<jsz::Jsz>),
    Raftz(raftz::Raftz),
    Healthz(healthz::Healthz),
}

impl Report {
    /// Returns the status and body of the HTTP response.
    pub fn into_http(mut self) -> (u16, Vec<u8>) {
        if let ReportBody::Healthz(health) = &mut self.0 {
            // Probes compare this page byte for byte, so it is not pretty-printed.
            let status = core::mem::take(&mut health.status_code);
            return (status, crate::protocol::json::to_vec(health));
        }
        let is_absent = matches!(&self.0, ReportBody::Raftz(raftz) if !raftz.is_clustered());
        (
            if is_absent { 404 } else { 200 },
            serde_json::to_vec_pretty(&self).expect("reports have string keys"),
        )
    }
}

/// The server id and time that begin a report.
#[derive(Debug, Serialize)]
struct ReportHeader {
    server_id: String,
    now: Date,
}

impl ReportHeader {
    fn new(router: &Router, now: Time) -> Self {
        Self { server_id: router.id().into(), now: router.date(now) }
    }
}

/// The requested range of a list.
#[derive(Debug, Clone, Copy, Serialize)]
pub(crate) struct Pagination {
    offset: usize,
    limit: usize,
}

impl Pagination {
    const DEFAULT_LIMIT: usize = 1024;

    /// A negative offset, or a limit that is not positive, is replaced by its default.
    pub(crate) fn new(offset: i64, limit: i64) -> Self {
        let limit = usize::try_from(limit).ok().filter(|&limit| limit > 0);
        Self { offset: offset.try_into().unwrap_or(0), limit: limit.unwrap_or(Self::DEFAULT_LIMIT) }
    }

    pub(crate) fn select<T>(self, all: Vec<T>) -> impl Iterator<Item = T> {
        all.into_iter().skip(self.offset).take(self.limit)
    }

    fn contains(self, index: usize) -> bool {
        index.checked_sub(self.offset).is_some_and(|index| index < self.limit)
    }
}
