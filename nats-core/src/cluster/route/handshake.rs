//! The route protocol: the handshake, INFO updates and the close.
//!
//! The dialling server sends CONNECT and INFO, and the accepting server sends INFO. Each opens the
//! route when it has read the other's INFO. A later INFO is an update, or gossip if it has a third
//! server's id.

use alloc::format;
use alloc::string::ToString;
use core::time::Duration;

use super::info::{RouteConnect, route_url};
use super::membership::{must_reconnect, permissions, relation};
use super::name::{self, ClusterName};
use super::{Route, RouteInfo, discovery};
use crate::auth::Credentials;
use crate::cluster::membership::JetStreamRelation;
use crate::cluster::{Dial, LinkContext, LinkError, LinkProtocol, LinkTimeouts, gateway};
use crate::config::{Cluster, Options, Secret, ServerUrl};
use crate::output::Signals;
use crate::protocol::{Connect, ParseError, Verb, json};
use crate::router::{NameHash, OriginSupport, Relation, Remote};
use crate::types::{CloseReason, ConnectionId, Level};

/// A dead member loses its share of each queue group's messages, so it must be detected soon.
const MAX_PING_INTERVAL: Duration = Duration::from_secs(30);

/// The error with which the Go server closes the extra route that it dials for its system account.
const NO_DEDICATED_ROUTE: &str = "Not possible to have a dedicated route";

pub(in crate::cluster) struct RouteProtocol;

impl LinkProtocol for RouteProtocol {
    fn timeouts(&self, options: &Options) -> LinkTimeouts {
        let cluster = &options.cluster;
        let ping_interval = cluster.ping_interval.unwrap_or(options.ping_interval);
        LinkTimeouts {
            handshake_timeout: cluster.effective_auth_timeout(),
            ping_interval: ping_interval.min(MAX_PING_INTERVAL),
            ping_max: cluster.ping_max.unwrap_or(options.ping_max),
            write_deadline: cluster.write_deadline.unwrap_or(options.write_deadline),
            write_timeout: cluster.write_timeout,
        }
    }

    fn handle_created(
        &self,
        cx: &mut LinkContext<'_>,
        dial: Option<&Dial>,
    ) -> Result<(), LinkError> {
        let route = Route { dial: dial.map(|it| (it.id, it.url.clone())), ..Route::default() };
        cx.cluster.mesh.routes.insert(cx.id, route);
        if dial.is_some_and(|dial| !cx.cluster.dials.targets.contains_key(&dial.id)) {
            return Err(debug_level_error(CloseReason::RouteRemoved));
        }
        Ok(())
    }

    fn begin(&self, cx: &mut LinkContext<'_>) -> Result<(), LinkError> {
        if let Some((dial, url)) = &route(cx).dial {
            let (info, cluster) = (cx.router.base_info(), &cx.router.options().cluster);
            let target = cx.cluster.dials.targets.get(dial);
            let (user, pass) = match target.is_some_and(|target| target.is_configured()) {
                true => credentials_in(url),
                false => own_credentials(cluster),
            };
            cx.send_connect(&json::to_vec(&RouteConnect {
                echo: true,
                user,
                pass,
                tls_required: cluster.tls.is_some(),
                headers: info.headers,
                name: info.server_id,
                cluster: info.cluster,
                cluster_dynamic: cx.cluster.has_dynamic_name(),
                lnoc: true,
                lnocu: true,
                ..RouteConnect::default()
            }));
        }
        send_info_if_changed(cx);
        Ok(())
    }

    fn handle_connect(&self, cx: &mut LinkContext<'_>, json: &[u8]) -> Result<(), LinkError> {
        let connect: RouteConnect =
            json::from_object(json).ok_or(ParseError::BadJson(Verb::Connect))?;
        if !connect.lang.is_empty() || !connect.gateway.is_empty() {
            return Err(LinkError::sent_to_remote(
                CloseReason::WrongPort,
                "attempted to connect to route port",
            ));
        }
        let claimed = ClusterName { text: connect.cluster, is_dynamic: connect.cluster_dynamic };
        route_mut(cx).claimed_name = Some(claimed);
        let (user, pass) = (connect.user.expose().into(), connect.pass);
        let credentials = Credentials::new(&Connect { user, pass, ..Connect::default() }, None);
        cx.log_in(credentials);
        Ok(())
    }

    fn handle_admitted(&self, cx: &mut LinkContext<'_>) -> Result<(), LinkError> {
        let claimed =
            route_mut(cx).claimed_name.take().expect("a route is admitted only after its CONNECT");
        name::negotiate(cx, claimed)
    }

    fn handle_info(&self, cx: &mut LinkContext<'_>, json: &[u8]) -> Result<(), LinkError> {
        let info = RouteInfo::from_json(json)?;
        match route(cx).member.as_ref().map(RouteInfo::id) {
            // A dedicated route for one account. The Go server closes it, and would redial if this
            // server did.
            _ if !info.route_account.is_empty() => {}
            // The route was replaced by a duplicate, and is about to close.
            None if cx.peer().remote.is_some() => {}
            None => return handle_first_info(cx, info),
            Some(_) if !info.gateway.is_empty() => {
                return gateway::handle_gossip_from_route(cx, json);
            }
            Some(id) if id == info.id() => return update(cx, info),
            Some(_) => discovery::handle_gossip(cx, &info),
        }
        Ok(())
    }

    fn handle_error(&self, _: &mut LinkContext<'_>, text: &str) -> Result<(), LinkError> {
        let level = if text.starts_with(NO_DEDICATED_ROUTE) { Level::Debug } else { Level::Error };
        Err(LinkError::log_only(
            CloseReason::ProtocolViolation,
            level,
            format!("Route Error {text:?}"),
        ))
    }

    fn handle_change(&self, cx: &mut LinkContext<'_>) -> Result<(), LinkError> {
        cx.cluster.update_routes_answered(cx.router);
        if let Some(member) = &route(cx).member {
            check_membership(cx, member)?;
            let permissions = permissions(cx.router, member);
            cx.router.set_link_permissions(cx.id, permissions, cx.out);
            send_info_if_changed(cx);
        }
        Ok(())
    }

    fn handle_close(&self, cx: &mut LinkContext<'_>, reason: CloseReason) {
        let route =
            cx.cluster.mesh.routes.remove(&cx.id).expect("`handle_created` has added the route");
        let is_remote_close = matches!(reason, CloseReason::ClientClosed | CloseReason::ReadError);
        if let Some(member) = &route.member {
            cx.log(Level::Info, format_args!("Router connection closed: {reason}"));
            discovery::handle_member_left(cx, member);
            cx.cluster.announce_urls(cx.router, cx.out);
        } else if is_remote_close && route.dial.is_some() {
            let text = "Route closed before its INFO: is that the right port, and TLS setting?";
            cx.log(Level::Error, format_args!("{text}"));
        } else {
            cx.log(Level::Debug, format_args!("Router connection closed: {reason}"));
        }
        if let Some((dial, _)) = route.dial {
            discovery::schedule_redial(cx, dial, is_confirmed(cx, cx.id));
        }
    }
}

fn route<'a>(cx: &'a LinkContext<'_>) -> &'a Route {
    cx.cluster.mesh.route(cx.id)
}

fn route_mut<'a>(cx: &'a mut LinkContext<'_>) -> &'a mut Route {
    cx.cluster.mesh.route_mut(cx.id)
}

fn debug_level_error(reason: CloseReason) -> LinkError {
    LinkError::log_only(reason, Level::Debug, reason)
}

/// Whether the remote server has opened the route too. Only then does it answer the first PING.
fn is_confirmed(cx: &LinkContext<'_>, route: ConnectionId) -> bool {
    cx.router.peer(route).rtt().is_some()
}

fn credentials_in(url: &ServerUrl) -> (Secret, Secret) {
    (url.user.clone(), url.password.clone().unwrap_or_default())
}

/// The credentials for a server that was discovered by gossip. If the cluster's password is a
/// bcrypt hash, the plain password is taken from a configured route URL.
fn own_credentials(cluster: &Cluster) -> (Secret, Secret) {
    let user = Secret::from(cluster.user.clone().unwrap_or_default());
    let password = cluster.password.clone().unwrap_or_default();
    let in_url = cluster.routes.iter().find(|url| password.is_hashed() && url.user == user);
    in_url.map_or((user, password), credentials_in)
}

/// Sends INFO, unless it equals the last INFO on this route.
fn send_info_if_changed(cx: &mut LinkContext<'_>) {
    let info = RouteInfo::of(cx.cluster, cx.router);
    if route(cx).last_sent_info.as_ref() != Some(&info) {
        cx.send_info(&json::to_vec(&info));
        route_mut(cx).last_sent_info = Some(info);
    }
}

/// Validates the remote server's first INFO, resolves a duplicate route, and opens the route.
fn handle_first_info(cx: &mut LinkContext<'_>, info: RouteInfo) -> Result<(), LinkError> {
    let server = &info.server;
    if server.client_id != 0 || info.id().is_empty() || !info.gateway.is_empty() {
        let cause = "Wrong port: that is not the route port of a server";
        return Err(LinkError::log_only(CloseReason::WrongPort, Level::Error, cause));
    }
    discovery::record_server_id(cx, info.id());
    if info.id() == cx.router.id() {
        return Err(LinkError::log_only(
            CloseReason::DuplicateRoute,
            Level::Debug,
            "Route to self",
        ));
    }
    if route(cx).dial.is_some() {
        let (text, is_dynamic) = (server.cluster.clone(), info.cluster_dynamic);
        name::negotiate(cx, ClusterName { text, is_dynamic })?;
    }
    if server.server_name == cx.router.name() {
        let cause = format!("Remote server has a duplicate name: {:?}", server.server_name);
        return Err(LinkError::sent_to_remote(CloseReason::DuplicateServerName, cause));
    }
    if let Some(existing) = cx.cluster.mesh.route_to(info.id()) {
        if !replaces_existing(cx, existing, &info) {
            // The remote server may have lost the existing route, which a write detects.
            cx.router.peer(existing).ping(cx.out, cx.now);
            return Err(debug_level_error(CloseReason::DuplicateRoute));
        }
        cx.cluster.mesh.route_mut(existing).member = None;
        cx.router.replace_link(existing, cx.out);
        cx.out.close(existing, CloseReason::DuplicateRoute);
    }
    open(cx, info);
    Ok(())
}

/// Whether this route replaces the `existing` route to the same server. Normally the existing route
/// stays. If the servers dialled each other at once, they may disagree on which route came first,
/// so the route dialled by the server with the lower id wins. The Go server has no such rule: both
/// routes may close, and are dialled again after a random delay.
fn replaces_existing(cx: &LinkContext<'_>, existing: ConnectionId, info: &RouteInfo) -> bool {
    let has_dialled = route(cx).dial.is_some();
    let is_simultaneous = has_dialled != cx.cluster.mesh.route(existing).dial.is_some()
        && !is_confirmed(cx, existing);
    info.is_natsd() && is_simultaneous && has_dialled == (cx.router.id() < info.id())
}

fn open(cx: &mut LinkContext<'_>, mut info: RouteInfo) {
    if let (true, Some(address)) = (info.ip.is_empty(), cx.peer().address) {
        info.ip = route_url(&address.ip().to_canonical().to_string(), info.server.port);
    }
    let (options, name) = (cx.router.options(), &info.server.server_name);
    let (permissions, headers) = (permissions(cx.router, &info), options.headers);
    let member = match relation(cx.router, &info) {
        JetStreamRelation::None => None,
        JetStreamRelation::Members => Some(name.as_str().into()),
        JetStreamRelation::Separate(cause) => {
            let text =
                "runs JetStream too: streams are not replicated, and each serves its own clients";
            cx.log(Level::Warn, format_args!("Server {name:?} {text}, because {cause}"));
            None
        }
    };
    cx.log(Level::Info, format_args!("Route connection created to {name:?}"));
    cx.router.peer_mut(cx.id).supports_headers = headers && info.server.headers;
    cx.router.set_link_permissions(cx.id, permissions, cx.out);
    send_info_if_changed(cx);
    let origin_support = match (info.lnoc, info.lnocu) {
        (true, true) => OriginSupport::Separate { accepts_no_origin: info.ln },
        (true, false) => OriginSupport::Merged,
        (false, _) => OriginSupport::None,
    };
    let remote = Remote::new(Relation::Route, &info.server.server_name, info.server.proto);
    let reply_hash = Some(NameHash::of(&info.server.server_id));
    let remote = Remote { origin_support, member, reply_hash, ..remote };
    cx.open_link(remote);
    discovery::handle_member_joined(cx, &info);
    gateway::send_clusters_to_member(cx, !info.gateway_url.is_empty());
    route_mut(cx).member = Some(info);
    cx.cluster.announce_urls(cx.router, cx.out);
}

fn update(cx: &mut LinkContext<'_>, mut info: RouteInfo) -> Result<(), LinkError> {
    check_membership(cx, &info)?;
    let known = route_mut(cx).member.take().expect("only a member updates its INFO");
    if info.ip.is_empty() {
        info.ip.clone_from(&known.ip);
    }
    if info.export != known.export {
        // The Go server has discarded the interest in subjects that it did not export.
        cx.router.send_all_interest(cx.id);
    }
    if relation(cx.router, &info) != relation(cx.router, &known) {
        // Other subjects are denied now.
        cx.out.signal(cx.id, Signals::INFO_CHANGED);
    }
    route_mut(cx).member = Some(info);
    cx.cluster.announce_urls(cx.router, cx.out);
    Ok(())
}

fn check_membership(cx: &LinkContext<'_>, info: &RouteInfo) -> Result<(), LinkError> {
    if !must_reconnect(cx.router, cx.id, info) {
        return Ok(());
    }
    let cause = "Reconnecting, as JetStream has been turned on or off";
    Err(LinkError::log_only(CloseReason::RouteRemoved, Level::Info, cause))
}
