//! `/subsz`: the subscriptions of clients.

use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use super::{Pagination, Parameters, QueryError, ReportHeader};
use crate::router::{AccountState, ListCursor, Router, SubDetail};
use crate::subject;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub(crate) struct SubszOptions {
    offset: i64,
    limit: i64,
    pub(crate) subscriptions: bool,
    pub(crate) account: String,
    /// If set, only subscriptions that match this subject are listed.
    test: String,
}

impl SubszOptions {
    pub(super) fn from_url(url: Parameters<'_>) -> Result<Self, QueryError> {
        Ok(Self {
            subscriptions: url.flag("subs")?,
            offset: url.int("offset")?,
            limit: url.int("limit")?,
            account: url.text("acc").into(),
            test: url.text("test").into(),
        })
    }

    fn covers(&self, account: &str) -> bool {
        self.account.is_empty() || self.account == account
    }
}

#[derive(Debug, Serialize)]
pub(crate) struct Subsz {
    #[serde(flatten)]
    header: ReportHeader,
    #[serde(flatten)]
    index: IndexStats,
    total: usize,
    #[serde(flatten)]
    page: Pagination,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    subscriptions_list: Vec<SubDetail>,
    #[serde(skip)]
    options: SubszOptions,
    /// The position in the subscription listing. `None` once the listing is complete.
    #[serde(skip)]
    cursor: Option<ListCursor>,
}

impl Subsz {
    pub(super) fn new(
        options: SubszOptions,
        header: ReportHeader,
        router: &Router,
    ) -> Result<Self, QueryError> {
        if !options.test.is_empty() && !subject::is_literal(options.test.as_bytes()) {
            return Err(QueryError::TestSubject(options.test));
        }
        Ok(Self {
            header,
            index: IndexStats::new(router, |account| options.covers(&account.config.name)),
            total: 0,
            page: Pagination::new(options.offset, options.limit),
            subscriptions_list: Vec::new(),
            cursor: options.subscriptions.then(ListCursor::default),
            options,
        })
    }

    pub(super) fn is_complete(&self) -> bool {
        self.cursor.is_none()
    }

    pub(super) fn advance(&mut self, router: &Router) {
        let test = self.options.test.as_bytes();
        for subscription in router.next_subscriptions(&mut self.cursor) {
            let account = router.account_name(subscription.account);
            if !self.options.covers(account)
                || !(test.is_empty() || subject::matches(subscription.pattern, test))
            {
                continue;
            }
            if self.page.contains(self.total) {
                self.subscriptions_list.push(SubDetail::with_account(subscription, router));
            }
            self.total += 1;
        }
    }
}

/// Statistics of the subject index, which the Go server calls the sublist.
#[derive(Debug, Default, Serialize)]
pub(super) struct IndexStats {
    num_subscriptions: usize,
    num_inserts: u64,
    num_removes: u64,
    /// Each message that is published is matched once.
    num_matches: u64,
    // Statistics of the Go server's match cache. natsd has no such shared cache, so these are zero,
    // as in a Go server with its cache disabled.
    num_cache: u64,
    cache_hit_rate: f64,
    max_fanout: u64,
    avg_fanout: f64,
}

impl IndexStats {
    pub(super) fn new(router: &Router, is_included: impl Fn(&AccountState) -> bool) -> Self {
        let mut stats = Self::default();
        for account in router.accounts().filter(|account| is_included(account)) {
            stats.num_subscriptions += account.all_subscriptions();
            stats.num_inserts += account.counters.unsubscribed + account.all_subscriptions() as u64;
            stats.num_removes += account.counters.unsubscribed;
            stats.num_matches += account.counters.received.get().messages;
        }
        stats
    }
}
