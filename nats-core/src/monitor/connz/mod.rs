//! `/connz`: the connections of clients, open and recently closed.

mod entry;
mod options;

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use serde::Serialize;

pub(crate) use options::ConnzOptions;

use self::entry::ConnInfo;
use self::options::{Order, State};
use super::{Origin, Page, QueryError};
use crate::output::Outbox;
use crate::router::{ConnectionReport, ListCursor, Router, SubDetail};
use crate::subject;
use crate::types::{ConnectionId, Time, WallClock};

#[derive(Debug, Serialize)]
pub(crate) struct Connz {
    #[serde(flatten)]
    origin: Origin,
    num_connections: usize,
    total: usize,
    #[serde(flatten)]
    page: Page,
    connections: Vec<ConnInfo>,
}

/// A connection as it was copied, before any text is made of it.
#[derive(Debug)]
struct Row {
    report: ConnectionReport,
    pending: usize,
    subscriptions: Vec<SubDetail>,
    /// Whether one of its subscriptions overlaps `filter_subject`, or there is no such filter.
    passes_filter: bool,
}

impl Row {
    fn end(&self, now: Time) -> Time {
        self.report.closed.map_or(now, |(stop, _)| stop)
    }

    fn uptime(&self, now: Time) -> Duration {
        self.end(now) - self.report.started
    }

    fn idle(&self, now: Time) -> Duration {
        self.end(now) - self.report.last_active
    }

    fn reason(&self) -> &'static str {
        self.report.closed.map_or("", |(_, reason)| reason.name())
    }
}

/// The connections that are copied so far.
#[derive(Debug)]
pub(super) struct ConnectionList {
    options: ConnzOptions,
    order: Order,
    origin: Origin,
    clock: WallClock,
    now: Time,
    /// Three walks, made in this order. One that is over or not needed has no cursor.
    open: Option<ListCursor>,
    subscriptions: Option<ListCursor>,
    closed: Option<ListCursor>,
    /// A connection that closes during the walks is met twice, and the later copy stays.
    rows: BTreeMap<ConnectionId, Row>,
    /// How many are in the state and account asked for, but fail another condition.
    passed_over: usize,
}

impl ConnectionList {
    pub(super) fn new(
        options: ConnzOptions,
        router: &Router,
        now: Time,
    ) -> Result<Self, QueryError> {
        if options.filter().is_some() && options.acc.is_empty() {
            return Err(QueryError::FilterNeedsAccount);
        }
        let lists_open = options.state != State::Closed;
        let needs_subscriptions =
            options.subscriptions || options.subscriptions_detail || options.filter().is_some();
        Ok(Self {
            order: options.order()?,
            origin: Origin::new(router, now),
            clock: router.clock(),
            now,
            open: lists_open.then(ListCursor::default),
            subscriptions: (lists_open && needs_subscriptions).then(ListCursor::default),
            closed: (options.state != State::Open).then(ListCursor::default),
            rows: BTreeMap::new(),
            passed_over: 0,
            options,
        })
    }

    pub(super) fn is_complete(&self) -> bool {
        self.open.or(self.subscriptions).or(self.closed).is_none()
    }

    pub(super) fn advance(
        &mut self,
        router: &Router,
        pending: &dyn Fn(ConnectionId) -> usize,
        out: &mut Outbox,
        now: Time,
    ) {
        if self.open.is_some() {
            for report in router.next_connections(&mut self.open) {
                if let Some(row) = self.add(report) {
                    row.pending = pending(row.report.id);
                    router.peer(row.report.id).ping_if_unmeasured(out, now);
                }
            }
        } else if self.subscriptions.is_some() {
            for subscription in router.next_subscriptions(&mut self.subscriptions) {
                self.attach(subscription.owner, subscription.pattern, || subscription.into());
            }
        } else {
            for closed in router.next_closed(&mut self.closed) {
                self.add(closed.report.clone());
                for detail in &closed.subscriptions {
                    self.attach(closed.report.id, detail.subject.as_bytes(), || detail.clone());
                }
            }
        }
    }

    pub(super) fn finish(self) -> Connz {
        let Self { options, order, origin, clock, now, rows, passed_over, .. } = self;
        let page = Page::new(options.offset, if options.cid > 0 { 1 } else { options.limit });
        let total = rows.len() + passed_over;
        let mut rows: Vec<_> = rows.into_values().filter(|row| row.passes_filter).collect();
        // Stable, so that equals stay in the order of their ids from page to page.
        rows.sort_by(|a, b| order(a, b, now));
        let connections: Vec<_> =
            page.of(rows).map(|row| ConnInfo::new(row, &options, clock, now)).collect();
        Connz { origin, num_connections: connections.len(), total, page, connections }
    }

    /// Makes a row of `report`, if it is asked for.
    fn add(&mut self, report: ConnectionReport) -> Option<&mut Row> {
        let ConnzOptions { acc, user, cid, mqtt_client, .. } = &self.options;
        let allows = |wanted: &String, actual: &str| wanted.is_empty() || wanted == actual;
        if !allows(acc, report.account()) {
            return None;
        }
        let is_picked = [0, report.id.cid()].contains(cid) && allows(user, report.claimed_user());
        if !is_picked || !mqtt_client.is_empty() {
            self.passed_over += 1;
            return None;
        }
        let passes_filter = self.options.filter().is_none();
        let row = Row { report, pending: 0, subscriptions: Vec::new(), passes_filter };
        Some(self.rows.entry(row.report.id).insert_entry(row).into_mut())
    }

    /// Notes a subscription of `owner`, if that has a row.
    fn attach(&mut self, owner: ConnectionId, pattern: &[u8], detail: impl FnOnce() -> SubDetail) {
        let Some(row) = self.rows.get_mut(&owner) else {
            return;
        };
        let filter = self.options.filter();
        row.passes_filter |= filter.is_some_and(|filter| subject::overlaps(filter, pattern));
        if self.options.subscriptions || self.options.subscriptions_detail {
            row.subscriptions.push(detail());
        }
    }
}
