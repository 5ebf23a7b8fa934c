//! `/routez`, and the cluster sections of `/varz` and the heartbeat.

use alloc::string::{String, ToString};
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use super::format::{format_rtt, uptime};
use super::traffic::ConnectionTraffic;
use super::{Parameters, QueryError, ReportHeader};
use crate::cluster::route::{RouteInfo, SubjectRules};
use crate::config::ServerUrl;
use crate::events::DataStats;
use crate::protocol::Nanos;
use crate::protocol::json::is_default;
use crate::router::{ListCursor, Router, SubDetail};
use crate::state::ServerState;
use crate::types::{ConnectionId, Date, Time};

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub(crate) struct RoutezOptions {
    subscriptions: bool,
    subscriptions_detail: bool,
}

impl RoutezOptions {
    pub(super) fn from_url(url: Parameters<'_>) -> Result<Self, QueryError> {
        let (subscriptions, subscriptions_detail) = url.subs()?;
        Ok(Self { subscriptions, subscriptions_detail })
    }
}

#[derive(Debug, Serialize)]
pub(crate) struct Routez {
    #[serde(flatten)]
    header: ReportHeader,
    server_name: String,
    #[serde(skip_serializing_if = "is_default")]
    import: SubjectRules,
    #[serde(skip_serializing_if = "is_default")]
    export: SubjectRules,
    num_routes: usize,
    /// Sorted by connection id.
    routes: Vec<RouteEntry>,
    #[serde(skip)]
    options: RoutezOptions,
    /// The position in the subscription listing. `None` once the listing is complete.
    #[serde(skip)]
    cursor: Option<ListCursor>,
}

#[derive(Debug, Serialize)]
struct RouteEntry {
    #[serde(skip)]
    id: ConnectionId,
    rid: u64,
    remote_id: String,
    remote_name: String,
    did_solicit: bool,
    is_configured: bool,
    ip: String,
    port: u16,
    start: Date,
    last_activity: Date,
    #[serde(skip_serializing_if = "Option::is_none")]
    rtt: Option<String>,
    uptime: String,
    idle: String,
    #[serde(skip_serializing_if = "is_default")]
    import: SubjectRules,
    #[serde(skip_serializing_if = "is_default")]
    export: SubjectRules,
    pending_size: usize,
    #[serde(flatten)]
    traffic: ConnectionTraffic,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    subscriptions_list: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    subscriptions_list_detail: Vec<SubDetail>,
    compression: &'static str,
}

impl Routez {
    pub(super) fn new(options: RoutezOptions, header: ReportHeader, state: &ServerState) -> Self {
        let router = &state.router;
        let members = state.cluster.mesh.members();
        let routes: Vec<_> = members
            .map(|(id, member)| RouteEntry::new(id, member, state, router.clock().time(header.now)))
            .collect();
        let (import, export) = SubjectRules::of(&router.options().cluster);
        let (server_name, cursor) = (router.name().into(), Some(ListCursor::default()));
        Self {
            header,
            server_name,
            import,
            export,
            num_routes: routes.len(),
            routes,
            options,
            cursor,
        }
    }

    pub(super) fn is_complete(&self) -> bool {
        self.cursor.is_none()
    }

    pub(super) fn advance(&mut self, router: &Router, pending: &impl Fn(ConnectionId) -> usize) {
        let RoutezOptions { subscriptions, subscriptions_detail } = self.options;
        self.cursor.take_if(|_| !subscriptions && !subscriptions_detail);
        for interest in router.next_remote_interest(&mut self.cursor) {
            let Ok(at) = self.routes.binary_search_by_key(&interest.owner, |it| it.id) else {
                continue;
            };
            match subscriptions_detail {
                true => self.routes[at]
                    .subscriptions_list_detail
                    .push(SubDetail::with_account(interest, router)),
                false => self.routes[at]
                    .subscriptions_list
                    .push(String::from_utf8_lossy(interest.pattern).to_string()),
            }
        }
        if self.is_complete() {
            let open = self.routes.iter_mut().filter(|it| router.peer_if_open(it.id).is_some());
            open.for_each(|route| route.pending_size = pending(route.id));
        }
    }
}

impl RouteEntry {
    fn new(id: ConnectionId, member: &RouteInfo, state: &ServerState, now: Time) -> Self {
        let router = &state.router;
        let (report, cluster) = (router.report(router.peer(id)), &state.cluster);
        let mut targets = cluster.dials.targets.values();
        Self {
            id,
            rid: id.cid(),
            remote_id: member.id().into(),
            remote_name: member.server.server_name.clone(),
            did_solicit: cluster.mesh.route(id).dial.is_some(),
            is_configured: targets.any(|it| it.is_configured() && it.is_route_to(member.id())),
            ip: report.host(),
            port: report.address.map_or(0, |address| address.port()),
            start: router.date(report.started),
            last_activity: router.date(report.last_active),
            rtt: report.rtt.map(format_rtt),
            uptime: uptime(now - report.started),
            idle: uptime(now - report.last_active),
            import: member.import.clone(),
            export: member.export.clone(),
            pending_size: 0,
            traffic: ConnectionTraffic::from(&report),
            subscriptions_list: Vec::new(),
            subscriptions_list_detail: Vec::new(),
            compression: "not supported",
        }
    }
}

/// The `cluster` section of `/varz`. Empty on a standalone server.
#[derive(Debug, Serialize)]
pub(super) struct ClusterVarz {
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<String>,
    #[serde(flatten)]
    listener: Option<ListenerVarz>,
}

#[derive(Debug, Serialize)]
struct ListenerVarz {
    addr: String,
    cluster_port: u16,
    auth_timeout: f64,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    urls: Vec<String>,
    tls_timeout: f64,
    #[serde(skip_serializing_if = "is_default")]
    tls_required: bool,
    #[serde(skip_serializing_if = "is_default")]
    tls_verify: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    write_deadline: Option<Nanos>,
    #[serde(skip_serializing_if = "Option::is_none")]
    write_timeout: Option<&'static str>,
}

impl ClusterVarz {
    pub(super) fn new(router: &Router) -> Self {
        let cluster = &router.options().cluster;
        let listener = cluster.port.map(|cluster_port| ListenerVarz {
            addr: cluster.host.clone(),
            cluster_port,
            auth_timeout: cluster.effective_auth_timeout().as_secs_f64(),
            urls: cluster.routes.iter().map(ServerUrl::address).collect(),
            tls_timeout: cluster.tls.clone().unwrap_or_default().timeout.as_secs_f64(),
            tls_required: cluster.tls.is_some(),
            tls_verify: cluster.tls.is_some(),
            write_deadline: cluster.write_deadline.map(Into::into),
            write_timeout: cluster.write_timeout.map(|policy| policy.name()),
        });
        Self { name: router.cluster_name().map(Into::into), listener }
    }
}

/// One route's statistics in the heartbeat.
#[derive(Debug, Serialize)]
pub(crate) struct RouteStat {
    rid: u64,
    name: String,
    sent: DataStats,
    received: DataStats,
}

impl RouteStat {
    pub(crate) fn for_all_routes(state: &ServerState) -> Vec<Self> {
        let router = &state.router;
        let stats = state.cluster.mesh.members().map(|(id, member)| {
            let (report, name) =
                (router.report(router.peer(id)), member.server.server_name.clone());
            Self { rid: id.cid(), name, sent: report.sent.into(), received: report.received.into() }
        });
        stats.collect()
    }
}
