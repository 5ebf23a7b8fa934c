//! An account's counters, as events and `/accstatz` show them.

use alloc::string::String;

use serde::Serialize;

use crate::router::{AccountState, Router};
use crate::types::Traffic;

#[derive(Debug, Clone, Serialize)]
pub(crate) struct AccountStat {
    acc: String,
    name: String,
    conns: usize,
    leafnodes: usize,
    total_conns: usize,
    num_subscriptions: usize,
    sent: TrafficByLink,
    received: TrafficByLink,
    slow_consumers: u64,
}

impl AccountStat {
    pub(crate) fn new(account: &AccountState, router: &Router) -> Self {
        let routes = router.options().cluster.port.is_none().then(DataStats::default);
        let counters = [&account.counters, &account.gateway_counters, &account.leaf_counters];
        let by_link = |[mut all, gateways, leaves]: [Traffic; 3]| {
            all += gateways;
            all += leaves;
            TrafficByLink {
                all: all.into(),
                gateways: gateways.into(),
                routes,
                leafs: leaves.into(),
            }
        };
        Self {
            acc: account.config.name.clone(),
            name: account.config.tag().into(),
            conns: account.connections,
            leafnodes: account.leaves,
            total_conns: account.connections + account.leaves,
            num_subscriptions: account.all_subscriptions(),
            sent: by_link(counters.map(|it| it.sent.get())),
            received: by_link(counters.map(|it| it.received.get())),
            slow_consumers: account.counters.slow_consumers,
        }
    }
}

/// All traffic, and the parts of it that went over links to other servers.
#[derive(Debug, Clone, Copy, Serialize)]
struct TrafficByLink {
    #[serde(flatten)]
    all: DataStats,
    gateways: DataStats,
    /// Left out in a cluster, since the traffic of routes is not counted by account.
    #[serde(skip_serializing_if = "Option::is_none")]
    routes: Option<DataStats>,
    leafs: DataStats,
}

#[derive(Debug, Clone, Copy, Default, Serialize)]
pub(crate) struct DataStats {
    msgs: u64,
    bytes: u64,
}

impl From<Traffic> for DataStats {
    fn from(Traffic { messages, bytes }: Traffic) -> Self {
        Self { msgs: messages, bytes }
    }
}
