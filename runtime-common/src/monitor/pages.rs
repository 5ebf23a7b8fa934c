//! Routes an HTTP request to its page, and renders the response.

use std::sync::Arc;

use nats_core::parts::steps::Queues;
use nats_core::parts::{Metric, Query, QueryError, RuntimeStats};

use super::http::{Request, Response, TEXT};
use super::{dashboard, metrics, password, target};
use crate::shared::Shared;

/// The page that a request resolves to.
pub(super) enum Page {
    Ready(Response),
    Metrics,
    Report {
        query: Query,
        /// Whether cross-origin scripts may read the response.
        is_public: bool,
    },
}

impl Page {
    pub(super) fn find(shared: &Shared, request: &Request) -> Self {
        let options = shared.with_options(|options| options.monitoring.clone());
        let Some(path) = request.target.path.strip_prefix(&target::clean(&options.base_path))
        else {
            return Self::not_found();
        };
        let parameters = crate::report::parameters(&request.target.query);
        // Health probes can seldom send a password, and this page reveals nothing unless the
        // request names an account.
        let is_probe = path == "/healthz" && parameters.iter().all(|(name, _)| name != "account");
        if !is_probe && !password::is_authorized(&options, request.authorization.as_deref()) {
            return Self::Ready(password::challenge());
        }
        if let Some(name) = path.strip_prefix("/dashboard/") {
            return dashboard::file(name).map_or_else(Self::not_found, Self::Ready);
        }
        let (name, page) = match (path, Query::from_url(path, &parameters)) {
            ("" | "/", _) => ("/", Self::Ready(dashboard::page(&request.target.last_segment))),
            ("/metrics", _) => ("/metrics", Self::Metrics),
            (_, Some((name, Ok(query)))) => {
                (name, Self::Report { query, is_public: options.password.is_none() })
            }
            (_, Some((name, Err(error)))) => (name, Self::Ready(bad_request(&error))),
            (_, None) => return Self::not_found(),
        };
        *shared.counters.http_requests.lock().entry(name).or_default() += 1;
        page
    }

    pub(super) fn is_listing(&self) -> bool {
        matches!(self, Self::Report { query, .. } if query.is_listing())
    }

    pub(super) async fn render(self, shared: &Arc<Shared>) -> Response {
        match self {
            Self::Ready(response) => response,
            Self::Metrics => {
                shared.with_runtime_stats(Some(Query::jetstream_details()), collect_metrics).await
            }
            Self::Report { query, is_public } => {
                let jetstream_query = query.jetstream_query();
                let response = shared
                    .with_runtime_stats(jetstream_query, |shared, runtime_stats| {
                        report(shared, runtime_stats, query)
                    })
                    .await;
                if is_public {
                    response.with_header("Access-Control-Allow-Origin", "*")
                } else {
                    response
                }
            }
        }
    }

    fn not_found() -> Self {
        Self::Ready(Response::new(404, TEXT, b"404 page not found\n"))
    }
}

fn collect_metrics(shared: &Shared, runtime_stats: RuntimeStats) -> Response {
    let mut collected = shared.read(|state, _, _| {
        Metric::collect(&state.server, &runtime_stats, |id| state.connections.pending(id))
    });
    collected.extend(Metric::collect_details(&runtime_stats));
    metrics::page(&collected)
}

fn report(shared: &Shared, runtime_stats: RuntimeStats, query: Query) -> Response {
    match crate::report::build(shared, &runtime_stats, query) {
        Ok(report) => {
            let (status, body) = report.into_http();
            Response::new(status, "application/json", body)
        }
        Err(error) => bad_request(&error),
    }
}

fn bad_request(error: &QueryError) -> Response {
    Response::new(400, TEXT, error.to_string().into_bytes())
}
