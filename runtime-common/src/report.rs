//! Monitoring reports for a program that embeds the server, and for the monitoring port.

use std::sync::Arc;

use futures_lite::future;
use nats_core::parts::{self, Query, QueryError, ReportBuilder, RuntimeStats, steps};
use serde::{Serialize, Serializer};

use crate::shared::Shared;

/// A monitoring report. Serializes to the fields of its page on the monitoring port.
#[derive(Debug)]
pub struct Report(parts::Report);

impl Serialize for Report {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(serializer)
    }
}

/// Why there is no [`Report`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ReportError {
    /// No report has this path.
    #[error("there is no report {path:?}: expected a path such as \"/varz\"")]
    #[non_exhaustive]
    NotFound {
        /// The path, without its query.
        path: String,
    },
    /// A query parameter is invalid.
    #[error("{cause}")]
    #[non_exhaustive]
    Parameter {
        /// What is wrong with the parameter.
        cause: String,
    },
    /// The server has stopped, or is stopping.
    #[error("the server has stopped")]
    Stopped,
}

/// The report at `target`, which is a path with an optional query.
pub(crate) async fn find(shared: &Arc<Shared>, target: &str) -> Result<Report, ReportError> {
    let invalid = |error: QueryError| ReportError::Parameter { cause: error.to_string() };
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let found = Query::from_url(path, &parameters(query));
    let query =
        found.ok_or_else(|| ReportError::NotFound { path: path.into() })?.1.map_err(invalid)?;
    let jetstream_query = query.jetstream_query();
    let report = async {
        let work = |shared: &Shared, runtime_stats| build(shared, &runtime_stats, query);
        Some(shared.with_runtime_stats(jetstream_query, work).await)
    };
    // A stopping server would leave JetStream out of the report.
    let stopping = async {
        shared.tasks.stopping().await;
        None
    };
    future::or(stopping, report).await.ok_or(ReportError::Stopped)?.map(Report).map_err(invalid)
}

/// The decoded names and values in a URL's query.
pub(crate) fn parameters(query: &str) -> Vec<(String, String)> {
    form_urlencoded::parse(query.as_bytes()).into_owned().collect()
}

/// Builds a report. This is slow on a busy server, so call it on a blocking thread.
pub(crate) fn build(
    shared: &Shared,
    runtime_stats: &RuntimeStats,
    query: Query,
) -> Result<parts::Report, QueryError> {
    let builder = shared
        .read(|state, _, now| ReportBuilder::start(query, &state.server, runtime_stats, now))?;
    Ok(shared.drive(|driver| steps::finish_report(builder, driver)))
}
