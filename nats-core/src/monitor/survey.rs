use alloc::boxed::Box;

use self::Progress::{Complete, Connections, Leaves, Routes, Subscriptions};
use super::accounts::{Accountz, Accstatz};
use super::connz::ConnectionList;
use super::gatewayz::Gatewayz;
use super::healthz::Healthz;
use super::jsz::Jsz;
use super::leafz::Leafz;
use super::routez::Routez;
use super::subsz::Subsz;
use super::varz::Varz;
use super::{Body, Origin, Query, QueryError, Report, Topic, Vitals};
use crate::output::Outbox;
use crate::router::Router;
use crate::state::ServerState;
use crate::types::{ConnectionId, Time};

/// A report in the making.
///
/// After [`start`](Self::start), call [`advance`](Self::advance) until
/// [`is_complete`](Self::is_complete), and let go of the router between calls: each takes a short
/// time, however much there is to list. Then [`finish`](Self::finish), which sorts, needs no router.
///
/// Whatever exists from start to finish is listed exactly once.
#[derive(Debug)]
pub struct Survey(Box<Progress>);

#[derive(Debug)]
enum Progress {
    Connections(Box<ConnectionList>),
    Subscriptions(Subsz),
    Routes(Routez),
    Leaves(Leafz),
    Complete(Body),
}

impl Survey {
    /// Begins the report that `query` asks for.
    pub fn start(
        query: Query,
        state: &ServerState,
        vitals: &Vitals,
        now: Time,
    ) -> Result<Self, QueryError> {
        let router = &state.router;
        let origin = Origin::new(router, now);
        let progress = match query.0 {
            Topic::Connz(options) => Connections(ConnectionList::new(options, router, now)?.into()),
            Topic::Subsz(options) => Subscriptions(Subsz::new(options, origin, router)?),
            Topic::Routez(options) => Routes(Routez::new(options, origin, state)),
            Topic::Leafz(options) => Leaves(Leafz::new(&options, origin, state)),
            Topic::Varz => Complete(Body::Varz(Varz::new(state, vitals, now).into())),
            Topic::Accountz(options) => {
                Complete(Body::Accountz(Accountz::new(&options, origin, state, vitals)?.into()))
            }
            Topic::Accstatz(options) => {
                Complete(Body::Accstatz(Accstatz::new(&options, origin, router)))
            }
            Topic::Gatewayz => Complete(Body::Gatewayz(Gatewayz::new(origin))),
            Topic::Jsz(_) => Complete(Body::Jsz(Jsz::new(origin, vitals.jetstream.clone()).into())),
            Topic::Healthz(options) => {
                Complete(Body::Healthz(Healthz::new(&options, router, vitals)))
            }
        };
        Ok(Self(Box::new(progress)))
    }

    /// Whether all that the report needs is copied.
    pub fn is_complete(&self) -> bool {
        match &*self.0 {
            Connections(list) => list.is_complete(),
            Subscriptions(subsz) => subsz.is_complete(),
            Routes(routez) => routez.is_complete(),
            Leaves(leafz) => leafz.is_complete(),
            Complete(_) => true,
        }
    }

    /// Copies one more slice, and asks the clients in it whose round trip is not yet measured
    /// for a PONG. `pending` tells how many bytes wait in a connection's queue.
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
            Complete(_) => {}
        }
    }

    /// The report.
    pub fn finish(self) -> Report {
        Report(match *self.0 {
            Connections(list) => Body::Connz(list.finish()),
            Subscriptions(subsz) => Body::Subsz(subsz),
            Routes(routez) => Body::Routez(routez),
            Leaves(leafz) => Body::Leafz(leafz),
            Complete(body) => body,
        })
    }
}
