//! The gateway protocol: the handshake, INFO updates and the close.
//!
//! The accepting server sends INFO, and the dialling server answers with CONNECT and INFO. Each
//! opens the link when it has read the other's INFO. Nothing acknowledges the CONNECT, so the
//! dialling server knows that it was accepted only by the first PONG.

use alloc::format;
use alloc::string::String;
use core::time::Duration;

use super::info::{GOSSIP, GatewayConnect};
use super::{GatewayInfo, GatewayLink, discovery, gossip, permissions};
use crate::auth::Credentials;
use crate::cluster::{Dial, LinkContext, LinkError, LinkProtocol, LinkTimeouts};
use crate::config::gateway::check_name;
use crate::config::{Gateway, Options, Secret, ServerUrl};
use crate::output::Signals;
use crate::protocol::{Connect, ParseError, Verb, json};
use crate::router::{Relation, Remote};
use crate::types::{CloseReason, Level};

/// The round-trip times decide which cluster serves a queue group, so they must be recent.
const MAX_PING_INTERVAL: Duration = Duration::from_secs(15);

pub(in crate::cluster) struct GatewayProtocol;

impl LinkProtocol for GatewayProtocol {
    fn timeouts(&self, options: &Options) -> LinkTimeouts {
        let gateway = &options.gateway;
        LinkTimeouts {
            handshake_timeout: gateway.effective_auth_timeout(),
            ping_interval: options.ping_interval.min(MAX_PING_INTERVAL),
            ping_max: options.ping_max,
            write_deadline: gateway.write_deadline.unwrap_or(options.write_deadline),
            write_timeout: gateway.write_timeout,
        }
    }

    fn handle_created(
        &self,
        cx: &mut LinkContext<'_>,
        dial: Option<&Dial>,
    ) -> Result<(), LinkError> {
        let link = GatewayLink {
            cluster: dial.and_then(|dial| dial.gateway.clone()).unwrap_or_default(),
            dial: dial.map(|dial| (dial.id, dial.url.clone())),
            last_sent_info: None,
            jetstream: None,
            remote: None,
        };
        cx.cluster.gateways.links.insert(cx.id, link);
        check_still_wanted(cx)
    }

    fn begin(&self, cx: &mut LinkContext<'_>) -> Result<(), LinkError> {
        if link(cx).dial.is_none() {
            send_info_if_changed(cx);
        }
        Ok(())
    }

    fn handle_connect(&self, cx: &mut LinkContext<'_>, json: &[u8]) -> Result<(), LinkError> {
        let connect: GatewayConnect =
            json::from_object(json).ok_or(ParseError::BadJson(Verb::Connect))?;
        if connect.gateway.is_empty() {
            let cause = "attempted to connect to gateway port";
            return Err(LinkError::sent_to_remote(CloseReason::WrongPort, cause));
        }
        check_name(&connect.gateway).map_err(wrong_gateway)?;
        link_mut(cx).cluster = connect.gateway;
        let (user, pass) = (connect.user.expose().into(), connect.pass);
        cx.log_in(Credentials::new(&Connect { user, pass, ..Connect::default() }, None));
        Ok(())
    }

    fn handle_admitted(&self, cx: &mut LinkContext<'_>) -> Result<(), LinkError> {
        check_inbound_cluster(cx)
    }

    fn handle_info(&self, cx: &mut LinkContext<'_>, json: &[u8]) -> Result<(), LinkError> {
        let info = GatewayInfo::from_json(json)?;
        let link = link(cx);
        match (&link.remote, info.gateway_cmd) {
            (None, _) => return handle_first_info(cx, info),
            (Some(_), 0) => return update(cx, info),
            (Some(_), GOSSIP) if link.dial.is_some() => discovery::learn(cx, &info),
            (Some(_), _) => {}
        }
        Ok(())
    }

    fn handle_error(&self, cx: &mut LinkContext<'_>, text: &str) -> Result<(), LinkError> {
        let cause = match &*link(cx).cluster {
            "" => format!("Gateway Error {text:?}"),
            cluster => format!("Gateway Error from {cluster:?}: {text:?}"),
        };
        Err(LinkError::log_only(CloseReason::ProtocolViolation, Level::Error, cause))
    }

    fn check_interest(
        &self,
        cx: &mut LinkContext<'_>,
        (account, pattern): (Option<&[u8]>, &[u8]),
        _weight: u32,
    ) -> Result<(), LinkError> {
        permissions::detect_go_jetstream(cx, account, pattern);
        Ok(())
    }

    fn handle_change(&self, cx: &mut LinkContext<'_>) -> Result<(), LinkError> {
        check_still_wanted(cx)?;
        let Some(remote) = link(cx).remote.clone() else { return Ok(()) };
        match link(cx).dial {
            Some(_) => check_pins(cx)?,
            None => {
                check_inbound_cluster(cx)?;
                // The cluster may have a new URL, or a reload may have removed its entry.
                discovery::learn(cx, &remote);
            }
        }
        permissions::apply(cx, &remote);
        send_info_if_changed(cx);
        Ok(())
    }

    fn handle_close(&self, cx: &mut LinkContext<'_>, reason: CloseReason) {
        let links = &mut cx.cluster.gateways.links;
        let link = links.remove(&cx.id).expect("`handle_created` has added the link");
        let (name, was_confirmed) = (&link.cluster, cx.peer().rtt().is_some());
        let is_remote_close = matches!(reason, CloseReason::ClientClosed | CloseReason::ReadError);
        let direction = if link.dial.is_some() { "to" } else { "from" };
        if !was_confirmed && is_remote_close && link.dial.is_some() {
            let hint = "are the port, the TLS settings and the credentials right?";
            cx.log(Level::Error, format_args!("Gateway {name:?} closed in the handshake: {hint}"));
        } else {
            let level = if was_confirmed { Level::Info } else { Level::Debug };
            cx.log(level, format_args!("Gateway connection {direction} {name:?} closed: {reason}"));
        }
        if let Some((dial, _)) = link.dial {
            discovery::schedule_redial(cx, name, dial, was_confirmed);
        }
    }
}

fn link<'a>(cx: &'a LinkContext<'_>) -> &'a GatewayLink {
    &cx.cluster.gateways.links[&cx.id]
}

fn link_mut<'a>(cx: &'a mut LinkContext<'_>) -> &'a mut GatewayLink {
    let link = cx.cluster.gateways.links.get_mut(&cx.id);
    link.expect("a gateway link is listed from its creation to its close")
}

fn wrong_gateway(cause: impl core::fmt::Display) -> LinkError {
    LinkError::sent_to_remote(CloseReason::WrongGateway, cause)
}

/// Fails if a reload has removed the cluster that the link was dialled for.
fn check_still_wanted(cx: &LinkContext<'_>) -> Result<(), LinkError> {
    match &link(cx).dial {
        Some((dial, _)) if !cx.cluster.dials.targets.contains_key(dial) => {
            let cause = format!("Gateway {:?} is no longer configured", link(cx).cluster);
            Err(LinkError::log_only(CloseReason::WrongGateway, Level::Info, cause))
        }
        Some(_) | None => Ok(()),
    }
}

/// Fails if a reload has removed the key of the dialled server from the pinned certificates.
fn check_pins(cx: &LinkContext<'_>) -> Result<(), LinkError> {
    let name = &link(cx).cluster;
    match (cx.peer().tls(), cx.router.options().gateway.tls_for(name)) {
        (Some(session), Some(tls)) if !session.satisfies_pins(&tls.pinned_certs) => {
            let cause = format!("The certificate of gateway {name:?} is no longer pinned");
            Err(LinkError::log_only(CloseReason::TlsHandshakeFailure, Level::Info, cause))
        }
        _ => Ok(()),
    }
}

/// Fails unless the cluster that an authenticated inbound link has named may connect.
fn check_inbound_cluster(cx: &LinkContext<'_>) -> Result<(), LinkError> {
    let (name, gateway) = (&link(cx).cluster, &cx.router.options().gateway);
    let own = gateway.name.as_deref().unwrap_or_default();
    cx.cluster.gateways.check_cluster(name, gateway).map_err(|cause| {
        wrong_gateway(format!("Connection from gateway {name:?} to {own:?} rejected: {cause}"))
    })
}

/// The user name and password for `url` of `cluster`. A URL without any has those of another URL
/// of that cluster, or else this server's own. If its own password is a bcrypt hash, the plain one
/// is taken from a configured URL with the same user.
fn credentials(gateway: &Gateway, cluster: &str, url: &ServerUrl) -> (Secret, Secret) {
    let user = Secret::from(gateway.user.clone().unwrap_or_default());
    let password = gateway.password.clone().unwrap_or_default();
    let of_cluster = gateway.remote(cluster).into_iter().flat_map(|remote| &remote.urls);
    let all = gateway.remotes.iter().flat_map(|remote| &remote.urls);
    let with_own_user = all.filter(|url| password.is_hashed() && url.user == user);
    let mut urls = [url].into_iter().chain(of_cluster).chain(with_own_user);
    match urls.find(|url| !url.user.expose().is_empty()) {
        Some(url) => (url.user.clone(), url.password.clone().unwrap_or_default()),
        None => (user, password),
    }
}

/// Sends INFO, unless it equals the last INFO on this link.
fn send_info_if_changed(cx: &mut LinkContext<'_>) {
    let info = GatewayInfo::of(&cx.cluster.gateways, cx.router);
    if link(cx).last_sent_info.as_ref() != Some(&info) {
        cx.send_info(&json::to_vec(&info));
        link_mut(cx).last_sent_info = Some(info);
    }
}

/// Validates the remote server's first INFO, and opens the link.
fn handle_first_info(cx: &mut LinkContext<'_>, info: GatewayInfo) -> Result<(), LinkError> {
    check_still_wanted(cx)?;
    check_first_info(cx, &info)?;
    let (name, url) = (link(cx).cluster.clone(), link(cx).dial.clone().map(|(_, url)| url));
    if let Some(url) = &url {
        let gateway = &cx.router.options().gateway;
        let (user, pass) = credentials(gateway, &name, url);
        cx.send_connect(&json::to_vec(&GatewayConnect {
            user,
            pass,
            tls_required: cx.peer().tls().is_some(),
            name: cx.router.id().into(),
            gateway: gateway.name.clone().unwrap_or_default(),
            ..GatewayConnect::default()
        }));
    }
    send_info_if_changed(cx);
    let member = permissions::apply(cx, &info);
    let relation = if url.is_some() { Relation::OutboundGateway } else { Relation::InboundGateway };
    let remote = Remote::new(relation, &info.server.server_name, info.server.proto);
    cx.open_link(Remote { gateway: Some(name.as_str().into()), member, ..remote });
    match url {
        Some(_) => discovery::handle_outbound_info(cx, &info),
        None => handle_inbound_opened(cx, &info),
    }
    link_mut(cx).remote = Some(info);
    Ok(())
}

fn check_first_info(cx: &LinkContext<'_>, info: &GatewayInfo) -> Result<(), LinkError> {
    let (link, server) = (link(cx), &info.server.server_name);
    let (expected, found) = (&link.cluster, &info.gateway);
    if link.dial.is_some() && (found.is_empty() || info.id().is_empty()) {
        let cause = format!("Attempt to connect to gateway {expected:?} using wrong port");
        return Err(LinkError::log_only(CloseReason::WrongPort, Level::Error, cause));
    }
    if found != expected {
        let (own, found) = (cx.router.cluster_name().unwrap_or_default(), shortened(found));
        return Err(wrong_gateway(match link.dial {
            Some(_) => format!(
                "Connection from {own:?} rejected, wanted to connect to {expected:?}, this is {found:?}"
            ),
            None => format!("Gateway {expected:?} has the name {found:?} in its INFO"),
        }));
    }
    if !info.gateway_iom || !info.gateway_nrp {
        let cause = format!(
            "Gateway {expected:?} has no interest-only mode: it needs nats-server 2.9 or later"
        );
        return Err(LinkError::sent_to_remote(CloseReason::MinimumVersionRequired, cause));
    }
    let mut members = cx.cluster.mesh.members();
    if server == cx.router.name() || members.any(|(_, it)| it.server.server_name == *server) {
        let cause = format!("Remote server has a duplicate name: {server:?}");
        return Err(LinkError::sent_to_remote(CloseReason::DuplicateServerName, cause));
    }
    Ok(())
}

/// As much of a name from another server as a valid one can have.
fn shortened(name: &str) -> String {
    name.chars().take(255).collect()
}

/// Dials the remote cluster back, and tells the remote server of the other clusters.
fn handle_inbound_opened(cx: &mut LinkContext<'_>, info: &GatewayInfo) {
    let (name, id) = (&info.gateway, info.id().escape_debug());
    cx.log(Level::Info, format_args!("Inbound gateway connection from {name:?} ({id}) registered"));
    // A server has one link to a cluster, so it has lost any earlier one, which a write detects.
    for (earlier, _) in cx.cluster.gateways.inbound_links().filter(|(_, it)| it.id() == info.id()) {
        cx.router.peer(earlier).ping(cx.out, cx.now);
    }
    discovery::learn(cx, info);
    gossip::send_clusters_to_inbound(cx, name);
}

fn update(cx: &mut LinkContext<'_>, info: GatewayInfo) -> Result<(), LinkError> {
    check_still_wanted(cx)?;
    if info.gateway != link(cx).cluster {
        return Err(wrong_gateway(format!("Gateway {:?} has changed its name", link(cx).cluster)));
    }
    if link(cx).dial.is_some() {
        discovery::handle_outbound_info(cx, &info);
    }
    link_mut(cx).remote = Some(info);
    // The link's permissions may depend on the INFO.
    cx.out.signal(cx.id, Signals::INFO_CHANGED);
    Ok(())
}
