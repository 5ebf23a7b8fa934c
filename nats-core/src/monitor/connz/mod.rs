//! `/connz`: open and recently closed client connections.

mod entry;
mod options;

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use serde::Serialize;

pub(super) use entry::ConnInfo;
pub(crate) use options::ConnzOptions;

use self::options::{Comparator, ConnState};
use super::{Pagination, QueryError, ReportHeader};
use crate::output::Outbox;
use crate::router::{ConnectionReport, ListCursor, Router, SubDetail};
use crate::subject;
use crate::types::{ConnectionId, Time, WallClock};

#[derive(Debug, Serialize)]
pub(crate) struct Connz {
    #[serde(flatten)]
    header: ReportHeader,
    num_connections: usize,
    total: usize,
    #[serde(flatten)]
    page: Pagination,
    connections: Vec<ConnInfo>,
}

/// A connection's data as copied from the router, before formatting.
#[derive(Debug)]
struct ConnRow {
    report: ConnectionReport,
    pending: usize,
    subscriptions: Vec<SubDetail>,
    /// Whether one of the connection's subscriptions overlaps `filter_subject`. True if that option
    /// is not set.
    passes_filter: bool,
}

impl ConnRow {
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

/// Collects the connections for a `/connz` report.
#[derive(Debug)]
pub(super) struct ConnzBuilder {
    options: ConnzOptions,
    order: Comparator,
    header: ReportHeader,
    clock: WallClock,
    now: Time,
    /// The cursors of three passes, which run in this order. A cursor is `None` if its pass is
    /// finished or not needed.
    open: Option<ListCursor>,
    subscriptions: Option<ListCursor>,
    closed: Option<ListCursor>,
    /// A connection that closes between passes is seen twice, and the later copy is kept.
    rows: BTreeMap<ConnectionId, ConnRow>,
    /// The number of connections that match the state and account filters, but not another filter.
    filtered_out: usize,
}

impl ConnzBuilder {
    pub(super) fn new(
        options: ConnzOptions,
        router: &Router,
        now: Time,
    ) -> Result<Self, QueryError> {
        if options.filter().is_some() && options.acc.is_empty() {
            return Err(QueryError::FilterNeedsAccount);
        }
        let lists_open = options.state != ConnState::Closed;
        let needs_subscriptions =
            options.subscriptions || options.subscriptions_detail || options.filter().is_some();
        Ok(Self {
            order: options.order()?,
            header: ReportHeader::new(router, now),
            clock: router.clock(),
            now,
            open: lists_open.then(ListCursor::default),
            subscriptions: (lists_open && needs_subscriptions).then(ListCursor::default),
            closed: (options.state != ConnState::Open).then(ListCursor::default),
            rows: BTreeMap::new(),
            filtered_out: 0,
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
                self.add_subscription(subscription.owner, subscription.pattern, || {
                    subscription.into()
                });
            }
        } else {
            for closed in router.next_closed(&mut self.closed) {
                self.add(closed.report.clone());
                for detail in &closed.subscriptions {
                    self.add_subscription(closed.report.id, detail.subject.as_bytes(), || {
                        detail.clone()
                    });
                }
            }
        }
    }

    pub(super) fn finish(self) -> Connz {
        let Self { options, order, header, clock, now, rows, filtered_out, .. } = self;
        let page = Pagination::new(options.offset, if options.cid > 0 { 1 } else { options.limit });
        let total = rows.len() + filtered_out;
        let mut rows: Vec<_> = rows.into_values().filter(|row| row.passes_filter).collect();
        // A stable sort, so that equal rows stay in id order across pages.
        rows.sort_by(|a, b| order(a, b, now));
        let connections: Vec<_> =
            page.select(rows).map(|row| ConnInfo::new(row, &options, clock, now)).collect();
        Connz { header, num_connections: connections.len(), total, page, connections }
    }

    /// Adds a row for `report`, if the connection matches the filters.
    fn add(&mut self, report: ConnectionReport) -> Option<&mut ConnRow> {
        let ConnzOptions { acc, user, cid, mqtt_client, .. } = &self.options;
        let allows = |filter: &String, actual: &str| filter.is_empty() || filter == actual;
        if !allows(acc, report.account()) {
            return None;
        }
        let is_selected = [0, report.id.cid()].contains(cid) && allows(user, report.claimed_user());
        if !is_selected || !mqtt_client.is_empty() {
            self.filtered_out += 1;
            return None;
        }
        let passes_filter = self.options.filter().is_none();
        let row = ConnRow { report, pending: 0, subscriptions: Vec::new(), passes_filter };
        Some(self.rows.entry(row.report.id).insert_entry(row).into_mut())
    }

    /// Adds a subscription to the row of `owner`, if there is such a row.
    fn add_subscription(
        &mut self,
        owner: ConnectionId,
        pattern: &[u8],
        detail: impl FnOnce() -> SubDetail,
    ) {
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
