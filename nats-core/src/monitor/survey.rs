use alloc::boxed::Box;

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
use crate::{ConnectionId, Time};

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
        router: &Router,
        vitals: &Vitals,
        now: Time,
    ) -> Result<Self, QueryError> {
        let origin = Origin::new(router, now);
        let body = match query.0 {
            Topic::Connz(options) => {
                let list = ConnectionList::new(options, router, now)?;
                return Ok(Self(Box::new(Progress::Connections(list.into()))));
            }
            Topic::Subsz(options) => {
                return Ok(Self(Box::new(Progress::Subscriptions(Subsz::new(
                    options, origin, router,
                )?))));
            }
            Topic::Varz => Body::Varz(Varz::new(router, vitals, now).into()),
            Topic::Accountz(options) => {
                Body::Accountz(Accountz::new(&options, origin, router, vitals)?.into())
            }
            Topic::Accstatz(options) => Body::Accstatz(Accstatz::new(&options, origin, router)),
            Topic::Routez(options) => {
                return Ok(Self(Box::new(Progress::Routes(Routez::new(options, origin, router)))));
            }
            Topic::Leafz(options) => {
                return Ok(Self(Box::new(Progress::Leaves(Leafz::new(&options, origin, router)))));
            }
            Topic::Gatewayz => Body::Gatewayz(Gatewayz::new(origin)),
            Topic::Jsz(_) => Body::Jsz(Jsz::new(origin, vitals.jetstream.clone()).into()),
            Topic::Healthz(options) => Body::Healthz(Healthz::new(&options, router, vitals)),
        };
        Ok(Self(Box::new(Progress::Complete(body))))
    }

    /// Whether all that the report needs is copied.
    pub fn is_complete(&self) -> bool {
        match &*self.0 {
            Progress::Connections(list) => list.is_complete(),
            Progress::Subscriptions(subsz) => subsz.is_complete(),
            Progress::Routes(routez) => routez.is_complete(),
            Progress::Leaves(leafz) => leafz.is_complete(),
            Progress::Complete(_) => true,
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
            Progress::Connections(list) => list.advance(router, &pending, out, now),
            Progress::Subscriptions(subsz) => subsz.advance(router),
            Progress::Routes(routez) => routez.advance(router, &pending),
            Progress::Leaves(leafz) => leafz.advance(router),
            Progress::Complete(_) => {}
        }
    }

    /// The report.
    pub fn finish(self) -> Report {
        Report(match *self.0 {
            Progress::Connections(list) => Body::Connz(list.finish()),
            Progress::Subscriptions(subsz) => Body::Subsz(subsz),
            Progress::Routes(routez) => Body::Routez(routez),
            Progress::Leaves(leafz) => Body::Leafz(leafz),
            Progress::Complete(body) => body,
        })
    }
}
