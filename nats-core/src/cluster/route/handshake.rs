//! The route protocol: the handshake, INFO updates and the close.
//!
//! The dialling server sends CONNECT and INFO, and the accepting server sends INFO. Each opens the
//! route when it has read the other's INFO. A later INFO is an update, or gossip if it has a third
//! server's id.

use alloc::format;
use alloc::string::ToString;
use core::time::Duration;

use super::info::{RouteConnect, route_url};
use super::name::{self, ClusterName};
use super::{Route, RouteInfo, discovery};
use crate::auth::Credentials;
use crate::cluster::{Call, Dial, Dismissal, Protocol, Terms, Verdict};
use crate::config::{Cluster, Options, Permissions, Secret, ServerUrl};
use crate::protocol::{Connect, ParseError, Verb, json};
use crate::router::{OriginSupport, Relation, Remote};
use crate::types::{CloseReason, ConnectionId, Level};

/// A dead member loses its share of each queue group's messages, so it must be detected soon.
const LONGEST_PING_INTERVAL: Duration = Duration::from_secs(30);

/// The error with which the Go server closes the extra route that it dials for its system account.
const NO_DEDICATED_ROUTE: &str = "Not possible to have a dedicated route";

/// The subjects that are denied on a route between two JetStream servers, since both would respond.
const JETSTREAM_SUBJECTS: &[&str] = &["$JS.API.>", "$KV.>"];

/// Further subjects that are denied if the two servers have the same JetStream domain. With
/// different domains, a client of one server needs these subjects to use the other.
const DOMAIN_SUBJECTS: &[&str] = &["$JS.ACK.>", "$JS.FC.>", "$O.>"];

pub(in crate::cluster) struct RouteProtocol;

impl Protocol for RouteProtocol {
    fn terms(&self, options: &Options) -> Terms {
        let cluster = &options.cluster;
        let ping_interval = cluster.ping_interval.unwrap_or(options.ping_interval);
        Terms {
            handshake_timeout: cluster.effective_auth_timeout(),
            ping_interval: ping_interval.min(LONGEST_PING_INTERVAL),
            ping_max: cluster.ping_max.unwrap_or(options.ping_max),
            write_deadline: cluster.write_deadline.unwrap_or(options.write_deadline),
        }
    }

    fn handle_created(&self, call: &mut Call<'_>, dial: Option<&Dial>) -> Verdict {
        let route = Route { dial: dial.map(|it| (it.id, it.url.clone())), ..Route::default() };
        call.cluster.mesh.routes.insert(call.id, route);
        if dial.is_some_and(|dial| !call.cluster.dials.targets.contains_key(&dial.id)) {
            return Err(quietly(CloseReason::RouteRemoved));
        }
        Ok(())
    }

    fn begin(&self, call: &mut Call<'_>) -> Verdict {
        if let Some((dial, url)) = &route(call).dial {
            let (info, cluster) = (call.router.base_info(), &call.router.options().cluster);
            let target = call.cluster.dials.targets.get(dial);
            let (user, pass) = match target.is_some_and(|target| target.is_configured()) {
                true => credentials_in(url),
                false => own_credentials(cluster),
            };
            call.send_connect(&json::to_vec(&RouteConnect {
                echo: true,
                user,
                pass,
                tls_required: cluster.tls.is_some(),
                headers: info.headers,
                name: info.server_id,
                cluster: info.cluster,
                cluster_dynamic: call.cluster.has_dynamic_name(),
                lnoc: true,
                lnocu: true,
                ..RouteConnect::default()
            }));
        }
        tell_info(call);
        Ok(())
    }

    fn handle_connect(&self, call: &mut Call<'_>, json: &[u8]) -> Verdict {
        let connect: RouteConnect =
            json::from_object(json).ok_or(ParseError::BadJson(Verb::Connect))?;
        if !connect.lang.is_empty() || !connect.gateway.is_empty() {
            return Err(Dismissal::told(
                CloseReason::WrongPort,
                "attempted to connect to route port",
            ));
        }
        let claimed = ClusterName { text: connect.cluster, is_dynamic: connect.cluster_dynamic };
        route_mut(call).claimed_name = Some(claimed);
        let (user, pass) = (connect.user.expose().into(), connect.pass);
        let credentials = Credentials::new(&Connect { user, pass, ..Connect::default() }, None);
        call.log_in(credentials);
        Ok(())
    }

    fn handle_admitted(&self, call: &mut Call<'_>) -> Verdict {
        let claimed = route_mut(call).claimed_name.take().expect("CONNECT came first");
        name::agree_on(call, claimed)
    }

    fn handle_info(&self, call: &mut Call<'_>, json: &[u8]) -> Verdict {
        let info = RouteInfo::from_json(json)?;
        match route(call).member.as_ref().map(RouteInfo::id) {
            // A dedicated route for one account. The Go server closes it, and would redial if this
            // server did.
            _ if !info.route_account.is_empty() => {}
            // The route was replaced by a duplicate, and is about to close.
            None if call.peer().remote.is_some() => {}
            None => return meet(call, info),
            Some(_) if !info.gateway.is_empty() => {
                let text = format_args!("Gateway {:?} is out of this server's reach", info.gateway);
                call.log(Level::Warn, text);
            }
            Some(id) if id == info.id() => update(call, info),
            Some(_) => discovery::follow_gossip(call, &info),
        }
        Ok(())
    }

    fn handle_error(&self, _: &mut Call<'_>, text: &str) -> Verdict {
        let level = if text.starts_with(NO_DEDICATED_ROUTE) { Level::Debug } else { Level::Error };
        Err(Dismissal::logged(
            CloseReason::ProtocolViolation,
            level,
            format!("Route Error {text:?}"),
        ))
    }

    fn handle_change(&self, call: &mut Call<'_>) -> Verdict {
        if let Some(member) = &route(call).member {
            let permissions = permissions(call.router.options(), member);
            call.router.set_link_permissions(call.id, permissions, call.out);
            tell_info(call);
        }
        Ok(())
    }

    fn handle_close(&self, call: &mut Call<'_>, reason: CloseReason) {
        let route = call.cluster.mesh.routes.remove(&call.id).expect("it was created");
        let hung_up = matches!(reason, CloseReason::ClientClosed | CloseReason::ReadError);
        if let Some(member) = &route.member {
            call.log(Level::Info, format_args!("Router connection closed: {reason}"));
            discovery::miss(call, member);
            call.cluster.announce_urls(call.router, call.out);
        } else if hung_up && route.dial.is_some() {
            let text = "Route closed before its INFO: is that the right port, and TLS setting?";
            call.log(Level::Error, format_args!("{text}"));
        } else {
            call.log(Level::Debug, format_args!("Router connection closed: {reason}"));
        }
        if let Some((dial, _)) = route.dial {
            discovery::dial_again(call, dial, is_confirmed(call, call.id));
        }
    }
}

fn route<'a>(call: &'a Call<'_>) -> &'a Route {
    call.cluster.mesh.route(call.id)
}

fn route_mut<'a>(call: &'a mut Call<'_>) -> &'a mut Route {
    call.cluster.mesh.route_mut(call.id)
}

fn quietly(reason: CloseReason) -> Dismissal {
    Dismissal::logged(reason, Level::Debug, reason)
}

/// Whether the remote server has opened the route too. Only then does it answer the first PING.
fn is_confirmed(call: &Call<'_>, route: ConnectionId) -> bool {
    call.router.peer(route).rtt().is_some()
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
fn tell_info(call: &mut Call<'_>) {
    let info = RouteInfo::of(call.cluster, call.router);
    if route(call).told.as_ref() != Some(&info) {
        call.send_info(&json::to_vec(&info));
        route_mut(call).told = Some(info);
    }
}

/// Validates the remote server's first INFO, resolves a duplicate route, and opens the route.
fn meet(call: &mut Call<'_>, info: RouteInfo) -> Verdict {
    let server = &info.server;
    if server.client_id != 0 || info.id().is_empty() || !info.gateway.is_empty() {
        let cause = "Wrong port: that is not the route port of a server";
        return Err(Dismissal::logged(CloseReason::WrongPort, Level::Error, cause));
    }
    discovery::identify(call, info.id());
    if info.id() == call.router.id() {
        return Err(Dismissal::logged(CloseReason::DuplicateRoute, Level::Debug, "Route to self"));
    }
    if route(call).dial.is_some() {
        let (text, is_dynamic) = (server.cluster.clone(), info.cluster_dynamic);
        name::agree_on(call, ClusterName { text, is_dynamic })?;
    }
    if server.server_name == call.router.name() {
        let cause = format!("Remote server has a duplicate name: {:?}", server.server_name);
        return Err(Dismissal::told(CloseReason::DuplicateServerName, cause));
    }
    if let Some(rival) = call.cluster.mesh.route_to(info.id()) {
        if !prevails(call, rival, &info) {
            // The remote server may have lost the existing route, which a write detects.
            call.router.peer(rival).ping(call.out, call.now);
            return Err(quietly(CloseReason::DuplicateRoute));
        }
        call.cluster.mesh.route_mut(rival).member = None;
        call.router.remove_link_interest(rival);
        call.out.close(rival, CloseReason::DuplicateRoute);
    }
    open(call, info);
    Ok(())
}

/// Whether this route replaces the `existing` route to the same server. Normally the existing route
/// stays. If the servers dialled each other at once, they may disagree on which route came first,
/// so the route dialled by the server with the lower id wins. The Go server has no such rule: both
/// routes may close, and are dialled again after a random delay.
fn prevails(call: &Call<'_>, rival: ConnectionId, info: &RouteInfo) -> bool {
    let has_dialled = route(call).dial.is_some();
    let have_crossed =
        has_dialled != call.cluster.mesh.route(rival).dial.is_some() && !is_confirmed(call, rival);
    info.is_natsd() && have_crossed && has_dialled == (call.router.id() < info.id())
}

fn open(call: &mut Call<'_>, mut info: RouteInfo) {
    if let (true, Some(address)) = (info.ip.is_empty(), call.peer().address) {
        info.ip = route_url(&address.ip().to_canonical().to_string(), info.server.port);
    }
    let (options, name) = (call.router.options(), &info.server.server_name);
    let (permissions, headers) = (permissions(options, &info), options.headers);
    if options.jetstream.enabled && info.runs_jetstream() {
        let text =
            "runs JetStream too: streams are not replicated, and each serves its own clients";
        call.log(Level::Warn, format_args!("Server {name:?} {text}"));
    }
    call.log(Level::Info, format_args!("Route connection created to {name:?}"));
    call.router.peer_mut(call.id).supports_headers = headers && info.server.headers;
    call.router.set_link_permissions(call.id, permissions, call.out);
    tell_info(call);
    let origin_support = match (info.lnoc, info.lnocu) {
        (true, true) => OriginSupport::Separate { accepts_no_origin: info.ln },
        (true, false) => OriginSupport::Merged,
        (false, _) => OriginSupport::None,
    };
    let remote = Remote { origin_support, ..Remote::new(Relation::Route) };
    call.open_link(remote);
    discovery::welcome(call, &info);
    route_mut(call).member = Some(info);
    call.cluster.announce_urls(call.router, call.out);
}

fn update(call: &mut Call<'_>, mut info: RouteInfo) {
    let known = route_mut(call).member.take().expect("only a member updates its INFO");
    if info.ip.is_empty() {
        info.ip = known.ip;
    }
    if info.export != known.export {
        // The Go server has discarded the interest in subjects that it did not export.
        call.router.send_all_interest(call.id, call.out);
    }
    route_mut(call).member = Some(info);
    call.cluster.announce_urls(call.router, call.out);
}

fn permissions(options: &Options, member: &RouteInfo) -> Option<Permissions> {
    let mut permissions = options.cluster.permissions.clone();
    if options.jetstream.enabled && member.runs_jetstream() {
        let Permissions { publish, subscribe, .. } = permissions.get_or_insert_default();
        let is_one_domain =
            options.jetstream.domain.as_deref().unwrap_or("") == member.server.domain;
        for &subject in
            JETSTREAM_SUBJECTS.iter().chain(DOMAIN_SUBJECTS.iter().filter(|_| is_one_domain))
        {
            publish.deny.push(subject.into());
            subscribe.deny.push(subject.into());
        }
    }
    permissions
}
