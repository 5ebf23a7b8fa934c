//! From a request to its response.

use std::sync::Arc;

use nats_core::parts::{Metric, Query, QueryError, Survey, Vitals};

use super::http::{Request, Response, TEXT};
use super::{dashboard, metrics, password, target};
use crate::shared::Shared;

/// What a request has turned out to ask for.
pub(super) enum Page {
    Ready(Response),
    Metrics,
    Report {
        query: Query,
        /// Whether scripts of other sites may read it.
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
        let parameters: Vec<_> =
            form_urlencoded::parse(request.target.query.as_bytes()).into_owned().collect();
        // Probes seldom have a way to send a password, and learn nothing from this page unless
        // they name an account.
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
            (_, Some((name, Err(error)))) => (name, Self::Ready(refusal(&error))),
            (_, None) => return Self::not_found(),
        };
        *shared.meters.http_requests.lock().entry(name).or_default() += 1;
        page
    }

    pub(super) fn is_listing(&self) -> bool {
        matches!(self, Self::Report { query, .. } if query.is_listing())
    }

    pub(super) async fn render(self, shared: &Arc<Shared>) -> Response {
        match self {
            Self::Ready(response) => response,
            Self::Metrics => {
                shared.with_vitals(Some(Query::jetstream_details()), collect_metrics).await
            }
            Self::Report { query, is_public } => {
                let part = query.for_jetstream();
                let response =
                    shared.with_vitals(part, |shared, vitals| report(shared, vitals, query)).await;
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

fn collect_metrics(shared: &Shared, vitals: Vitals) -> Response {
    let figures = Metric::collect(&shared.state.read().server, &vitals);
    metrics::page(&figures)
}

fn report(shared: &Shared, vitals: Vitals, query: Query) -> Response {
    match shared.read(|state, _, now| Survey::start(query, &state.server, &vitals, now)) {
        Ok(survey) => {
            let (status, body) = shared.complete(survey).into_http();
            Response::new(status, "application/json", body)
        }
        Err(error) => refusal(&error),
    }
}

fn refusal(error: &QueryError) -> Response {
    Response::new(400, TEXT, error.to_string().into_bytes())
}
