//! `/gatewayz`: the links to other clusters, and the interest that those clusters have sent.

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use super::connz::ConnInfo;
use super::gateway_stats::GatewayListener;
use super::{Parameters, QueryError, ReportHeader};
use crate::cluster::gateway::GatewayInfo;
use crate::protocol::json::is_default;
use crate::router::{
    ConnectionReport, ListCursor, Peer, Relation, Router, SubDetail, SubscriptionReport,
};
use crate::state::ServerState;
use crate::types::{ConnectionId, Time, WallClock};

/// The only mode of natsd: a message crosses a gateway only if the remote cluster has asked for it.
const INTEREST_MODE: &str = "Interest-Only";

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub(crate) struct GatewayzOptions {
    /// The remote cluster whose links are listed. Empty means all clusters.
    name: String,
    accounts: bool,
    /// The only account that is listed. Implies `accounts`.
    account_name: String,
    subscriptions: bool,
    subscriptions_detail: bool,
}

impl GatewayzOptions {
    pub(super) fn from_url(url: Parameters<'_>) -> Result<Self, QueryError> {
        let (subscriptions, subscriptions_detail) = url.subs()?;
        Ok(Self {
            name: url.text("gw_name").into(),
            accounts: url.flag("accs")?,
            account_name: url.text("acc_name").into(),
            subscriptions,
            subscriptions_detail,
        })
    }

    fn lists_accounts(&self) -> bool {
        self.accounts || !self.account_name.is_empty()
    }

    fn covers_account(&self, name: &str) -> bool {
        self.account_name.is_empty() || self.account_name == name
    }
}

#[derive(Debug, Serialize)]
pub(crate) struct Gatewayz {
    #[serde(flatten)]
    header: ReportHeader,
    #[serde(flatten)]
    listener: Option<GatewayListener>,
    /// `None`, as in the Go server, if the options name a cluster that has no outbound link.
    outbound_gateways: Option<BTreeMap<String, LinkEntry>>,
    inbound_gateways: BTreeMap<String, Vec<LinkEntry>>,
}

#[derive(Debug, Serialize)]
struct LinkEntry {
    configured: bool,
    connection: ConnInfo,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    accounts: Vec<AccountEntry>,
}

#[derive(Debug, Serialize)]
struct AccountEntry {
    name: String,
    interest_mode: &'static str,
    #[serde(flatten)]
    interest: Interest,
}

/// The subscriptions of a remote cluster in one account.
#[derive(Debug, Default, Serialize)]
struct Interest {
    #[serde(skip_serializing_if = "is_default")]
    num_subs: usize,
    #[serde(skip_serializing_if = "is_default")]
    num_queue_subs: usize,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    subscriptions_list: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    subscriptions_list_detail: Vec<SubDetail>,
}

impl Interest {
    fn add(&mut self, subscription: SubscriptionReport<'_>, options: &GatewayzOptions) {
        self.num_subs += 1;
        self.num_queue_subs += usize::from(!subscription.queue.is_empty());
        if options.subscriptions {
            self.subscriptions_list.push(String::from_utf8_lossy(subscription.pattern).into());
        } else if options.subscriptions_detail {
            self.subscriptions_list_detail.push(subscription.into());
        }
    }
}

/// A link's data as copied from the router, before formatting.
#[derive(Debug)]
struct LinkRow {
    cluster: String,
    server_id: String,
    is_outbound: bool,
    is_configured: bool,
    report: ConnectionReport,
    pending: usize,
    /// By account name.
    interest: BTreeMap<String, Interest>,
}

impl LinkRow {
    fn new(link: &Peer, remote: &GatewayInfo, state: &ServerState) -> Self {
        let relation = link.remote.as_ref().map(|remote| remote.relation);
        let is_outbound = matches!(relation, Some(Relation::OutboundGateway));
        let cluster = link.gateway_name().unwrap_or_default();
        Self {
            cluster: cluster.into(),
            server_id: remote.id().into(),
            is_outbound,
            is_configured: is_outbound && state.router.options().gateway.remote(cluster).is_some(),
            report: state.router.report(link),
            pending: 0,
            interest: BTreeMap::new(),
        }
    }

    /// Formats the row. Lists `accounts`, and any others that the remote cluster has interest in.
    fn into_entry(mut self, accounts: &[String], clock: WallClock, now: Time) -> LinkEntry {
        for name in accounts {
            self.interest.entry(name.clone()).or_default();
        }
        let accounts = (self.interest.into_iter()).map(|(name, interest)| AccountEntry {
            name,
            interest_mode: INTEREST_MODE,
            interest,
        });
        LinkEntry {
            configured: self.is_configured,
            connection: ConnInfo::of_link(self.report, self.server_id, self.pending, clock, now),
            accounts: accounts.collect(),
        }
    }
}

/// Collects the links for a `/gatewayz` report.
#[derive(Debug)]
pub(super) struct GatewayzBuilder {
    options: GatewayzOptions,
    header: ReportHeader,
    listener: Option<GatewayListener>,
    clock: WallClock,
    now: Time,
    rows: BTreeMap<ConnectionId, LinkRow>,
    /// The names of this server's accounts that the options select.
    account_names: Vec<String>,
    /// The cursors of two passes, which run in this order. A cursor is `None` if its pass is
    /// finished or not needed.
    accounts: Option<ListCursor>,
    subscriptions: Option<ListCursor>,
    is_complete: bool,
}

impl GatewayzBuilder {
    pub(super) fn new(options: GatewayzOptions, state: &ServerState, now: Time) -> Self {
        let router = &state.router;
        let rows: BTreeMap<_, _> = (state.cluster.gateways.open_links())
            .filter_map(|(id, remote)| Some((router.peer_if_open(id)?, remote)))
            .filter(|(link, _)| {
                options.name.is_empty() || link.gateway_name() == Some(&options.name)
            })
            .map(|(link, remote)| (link.id, LinkRow::new(link, remote, state)))
            .collect();
        let cursor = (options.lists_accounts() && !rows.is_empty()).then(ListCursor::default);
        Self {
            options,
            header: ReportHeader::new(router, now),
            listener: GatewayListener::advertised(state),
            clock: router.clock(),
            now,
            is_complete: rows.is_empty(),
            rows,
            account_names: Vec::new(),
            accounts: cursor,
            subscriptions: cursor,
        }
    }

    pub(super) fn is_complete(&self) -> bool {
        self.is_complete
    }

    pub(super) fn advance(&mut self, router: &Router, pending: &dyn Fn(ConnectionId) -> usize) {
        if self.accounts.is_some() {
            let names = router.next_account_names(&mut self.accounts);
            let selected = names.filter(|name| self.options.covers_account(name));
            self.account_names.extend(selected.map(String::from));
        } else if self.subscriptions.is_some() {
            for subscription in router.next_remote_interest(&mut self.subscriptions) {
                let account = router.account_name(subscription.account);
                if let Some(row) = self.rows.get_mut(&subscription.owner)
                    && self.options.covers_account(account)
                {
                    row.interest
                        .entry(account.into())
                        .or_default()
                        .add(subscription, &self.options);
                }
            }
        } else {
            let open = self.rows.iter_mut().filter(|(id, _)| router.peer_if_open(**id).is_some());
            open.for_each(|(&id, row)| row.pending = pending(id));
            self.is_complete = true;
        }
    }

    pub(super) fn finish(self) -> Gatewayz {
        let Self { options, header, listener, clock, now, rows, account_names, .. } = self;
        let (mut outbound, mut inbound) = (BTreeMap::new(), BTreeMap::<_, Vec<_>>::new());
        for row in rows.into_values() {
            let (cluster, is_outbound) = (row.cluster.clone(), row.is_outbound);
            let entry = row.into_entry(&account_names, clock, now);
            match is_outbound {
                true => drop(outbound.insert(cluster, entry)),
                false => inbound.entry(cluster).or_default().push(entry),
            }
        }
        let is_missing = listener.is_some() && !options.name.is_empty() && outbound.is_empty();
        Gatewayz {
            header,
            listener,
            outbound_gateways: (!is_missing).then_some(outbound),
            inbound_gateways: inbound,
        }
    }
}
