use alloc::boxed::Box;

use self::BuildState::{Complete, Connections, Gateways, Leaves, Routes, Subscriptions};
use super::accounts::{Accountz, Accstatz};
use super::connz::ConnzBuilder;
use super::gatewayz::GatewayzBuilder;
use super::healthz::Healthz;
use super::jsz::Jsz;
use super::leafz::Leafz;
use super::raftz::Raftz;
use super::routez::Routez;
use super::subsz::Subsz;
use super::varz::Varz;
use super::{Query, QueryError, QueryKind, Report, ReportBody, ReportHeader, RuntimeStats};
use crate::output::Outbox;
use crate::router::Router;
use crate::state::ServerState;
use crate::types::{ConnectionId, Time};

/// Builds a report in bounded steps.
///
/// After [`start`](Self::start), call [`advance`](Self::advance) until
/// [`is_complete`](Self::is_complete), and release the lock between calls. Each call is short,
/// however long the list is. Then call [`finish`](Self::finish), which sorts and needs no lock.
///
/// A connection or subscription that exists from start to finish is listed exactly once.
#[derive(Debug)]
pub struct ReportBuilder(Box<BuildState>);

#[derive(Debug)]
enum BuildState {
    Connections(Box<ConnzBuilder>),
    Subscriptions(Subsz),
    Routes(Routez),
    Leaves(Leafz),
    Gateways(GatewayzBuilder),
    Complete(ReportBody),
}

impl ReportBuilder {
    /// Starts the report for `query`.
    pub fn start(
        query: Query,
        state: &ServerState,
        runtime_stats: &RuntimeStats,
        now: Time,
    ) -> Result<Self, QueryError> {
        let router = &state.router;
        let header = ReportHeader::new(router, now);
        let build_state = match query.0 {
            QueryKind::Connz(options) => {
                Connections(ConnzBuilder::new(options, router, now)?.into())
            }
            QueryKind::Subsz(options) => Subscriptions(Subsz::new(options, header, router)?),
            QueryKind::Routez(options) => Routes(Routez::new(options, header, state)),
            QueryKind::Leafz(options) => Leaves(Leafz::new(&options, header, state)),
            QueryKind::Gatewayz(options) => Gateways(GatewayzBuilder::new(options, state, now)),
            QueryKind::Varz => {
                Complete(ReportBody::Varz(Varz::new(state, runtime_stats, now).into()))
            }
            QueryKind::Accountz(options) => Complete(ReportBody::Accountz(
                Accountz::new(&options, header, state, runtime_stats)?.into(),
            )),
            QueryKind::Accstatz(options) => {
                Complete(ReportBody::Accstatz(Accstatz::new(&options, header, router)))
            }
            QueryKind::Jsz(options)
                if options.leader_only
                    && runtime_stats.jetstream.as_ref().is_none_or(|it| !it.is_leader()) =>
            {
                return Err(QueryError::NotLeader);
            }
            QueryKind::Raftz(_) => Complete(ReportBody::Raftz(Raftz(
                runtime_stats.jetstream.clone().unwrap_or_default(),
            ))),
            QueryKind::Jsz(_) => {
                Complete(ReportBody::Jsz(Jsz::new(header, runtime_stats.jetstream.clone()).into()))
            }
            QueryKind::Healthz(options) => {
                Complete(ReportBody::Healthz(Healthz::new(&options, router, runtime_stats)))
            }
        };
        Ok(Self(Box::new(build_state)))
    }

    /// Whether all data for the report has been copied.
    pub fn is_complete(&self) -> bool {
        match &*self.0 {
            Connections(list) => list.is_complete(),
            Subscriptions(subsz) => subsz.is_complete(),
            Routes(routez) => routez.is_complete(),
            Leaves(leafz) => leafz.is_complete(),
            Gateways(list) => list.is_complete(),
            Complete(_) => true,
        }
    }

    /// Copies the next part of the list, and sends a PING to each client in it that has no RTT
    /// measurement yet. `pending` returns the number of bytes in a connection's outbound queue.
    pub fn advance(
        &mut self,
        router: &Router,
        pending: impl Fn(ConnectionId) -> usize,
        out: &mut Outbox,
        now: Time,
    ) {
        match &mut *self.0 {
            Connections(list) => list.advance(router, &pending, out, now),
            Subscriptions(subsz) => subsz.advance(router),
            Routes(routez) => routez.advance(router, &pending),
            Leaves(leafz) => leafz.advance(router),
            Gateways(list) => list.advance(router, &pending),
            Complete(_) => {}
        }
    }

    /// Returns the finished report.
    pub fn finish(self) -> Report {
        Report(match *self.0 {
            Connections(list) => ReportBody::Connz(list.finish()),
            Subscriptions(subsz) => ReportBody::Subsz(subsz),
            Routes(routez) => ReportBody::Routez(routez),
            Leaves(leafz) => ReportBody::Leafz(leafz),
            Gateways(list) => ReportBody::Gatewayz(list.finish()),
            Complete(body) => body,
        })
    }
}
