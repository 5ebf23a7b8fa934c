//! The accepting side of the leaf handshake.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::wire::{LeafConnect, LeafInfo, SAME_CLUSTER, TOO_OLD};
use super::{RemoteInfo, Side, cluster_for_leaves, compression, opening};
use crate::auth::{Authenticator, Credentials};
use crate::cluster::route::add_new;
use crate::cluster::{ClusterState, LinkContext, LinkError};
use crate::config::{Leafnodes, Permissions, Tls, Version, advertise};
use crate::output::Outbox;
use crate::protocol::{Connect, Info, MSG_TRACE_PROTOCOL, ParseError, ServerOp, Verb, json};
use crate::router::{Grant, Router};
use crate::types::{CloseReason, ConnectionId, Level};

impl ClusterState {
    /// Sends an accepted leaf connection its first INFO, unless that was sent already.
    ///
    /// Call this before a TLS handshake that follows INFO.
    pub(crate) fn send_first_leaf_info(
        &mut self,
        id: ConnectionId,
        auth: &Authenticator,
        router: &Router,
        out: &mut Outbox,
    ) {
        let link = self.leaves.links.get_mut(&id);
        if link.is_some_and(|link| !core::mem::replace(&mut link.is_first_info_done, true)) {
            out.send(id, ServerOp::Info(&self.leaf_info(id, auth, router).to_json()));
        }
    }

    /// The advertised `host:port` of the leaf listener, if there is one.
    pub(crate) fn leafnode_address(&self, leafnodes: &Leafnodes) -> Option<String> {
        let (host, port) =
            advertise::apply(leafnodes.advertise.as_deref(), &leafnodes.host, leafnodes.port?);
        self.addresses_of(host, port).into_iter().next()
    }

    pub(super) fn leaf_info(
        &self,
        id: ConnectionId,
        auth: &Authenticator,
        router: &Router,
    ) -> LeafInfo {
        let leafnodes = &router.options().leafnodes;
        let of_cluster = self.mesh.urls();
        let mut addresses = Vec::from_iter(self.leafnode_address(leafnodes));
        add_new(&mut addresses, &of_cluster.leaves);
        LeafInfo {
            server: Info {
                host: leafnodes.host.clone(),
                port: leafnodes.port.unwrap_or_default(),
                proto: MSG_TRACE_PROTOCOL,
                auth_required: true,
                tls_required: leafnodes.tls.is_some(),
                tls_verify: leafnodes.tls.as_ref().is_some_and(Tls::verifies),
                tls_available: false,
                client_id: id.cid(),
                nonce: auth.nonce_to_sign(id).into(),
                cluster: cluster_for_leaves(router).into(),
                ..router.base_info()
            },
            leafnode_urls: Some(addresses),
            ws_connect_urls: of_cluster.websocket.clone(),
            info_on_connect: true,
            // An older Go server would start S2 on top of WebSocket's compression if offered.
            compression: match &router.peer(id).transport {
                Some(transport) if transport.is_compressed => String::new(),
                _ => self.leaves.links[&id].compression.offer(),
            },
            natsd_s2: true,
            ..LeafInfo::default()
        }
    }
}

/// Handles the INFO with which a leaf asks for compression.
pub(super) fn handle_info(cx: &mut LinkContext<'_>, info: &LeafInfo) -> Result<(), LinkError> {
    if let Some(encoding) = compression::negotiate(cx, info)? {
        cx.out.batch(cx.id).set_encoding(encoding);
        cx.send_info(&cx.cluster.leaf_info(cx.id, cx.auth, cx.router).to_json());
    }
    Ok(())
}

pub(super) fn handle_connect(cx: &mut LinkContext<'_>, json: &[u8]) -> Result<(), LinkError> {
    let connect = Connect::from_json(json)?;
    let leaf: LeafConnect = json::from_object(json).ok_or(ParseError::BadJson(Verb::Connect))?;
    check_connect(cx.router, &connect, &leaf)?;
    cx.leaf().compression.handle_connect(&leaf.compress_mode);
    let remote_info = RemoteInfo {
        id: leaf.server_id,
        name: connect.name.clone(),
        cluster: leaf.cluster,
        account: leaf.remote_account,
        is_hub: leaf.is_hub,
        requests_isolation: leaf.isolate,
        protocol: connect.protocol.try_into().unwrap_or_default(),
        denied_subjects: leaf.deny_pub,
    };
    opening::record_remote_info(cx, remote_info, &connect.version, connect.headers)?;
    cx.log_in(Credentials::new(&connect, None));
    Ok(())
}

/// Checks the parts of CONNECT that do not depend on credentials.
fn check_connect(router: &Router, connect: &Connect, leaf: &LeafConnect) -> Result<(), LinkError> {
    let min_version = router.options().leafnodes.min_version.as_deref();
    let unmet = min_version
        .filter(|min_version| Version::parse(&connect.version) < Version::parse(min_version));
    if !connect.lang.is_empty() || !leaf.gateway.is_empty() {
        Err(LinkError::sent_to_remote(
            CloseReason::WrongPort,
            "attempted to connect to leaf node port",
        ))
    } else if !leaf.cluster.is_empty() && leaf.cluster == cluster_for_leaves(router) {
        Err(LinkError::sent_to_remote(CloseReason::ClusterNamesIdentical, SAME_CLUSTER))
    } else if let Some(min_version) = unmet {
        Err(LinkError::sent_to_remote(
            CloseReason::MinimumVersionRequired,
            format!("{TOO_OLD} {min_version:?}"),
        ))
    } else {
        Ok(())
    }
}

pub(super) fn handle_admitted(cx: &mut LinkContext<'_>) -> Result<(), LinkError> {
    let mut grant = cx.auth.fixed_grant(cx.id).expect("an authenticated leaf has a grant").clone();
    let denied = cx.leaf().remote_info.denied_subjects.clone();
    let account_info = account_info(cx, &grant);
    if !denied.is_empty() {
        grant.permissions.get_or_insert_default().subscribe.deny.extend(denied);
    }
    replace_duplicate(cx, &grant);
    opening::open(cx, grant, Some(&account_info))
}

/// The second INFO, which carries the leaf's account and permissions.
fn account_info(cx: &LinkContext<'_>, grant: &Grant) -> LeafInfo {
    let router = &*cx.router;
    let Permissions { mut publish, subscribe, responses } =
        grant.permissions.clone().unwrap_or_default();
    if responses.is_some() {
        // Only this server tracks response permissions, so the leaf must not filter by the allow
        // list.
        publish.allow.clear();
    }
    let mut info = cx.cluster.leaf_info(cx.id, cx.auth, router);
    info.server.connect_info = true;
    info.server.remote_account = router.account_name(grant.account).into();
    info.server.is_system_account = router.system_account() == Some(grant.account);
    LeafInfo { import: (&subscribe).into(), export: (&publish).into(), ..info }
}

/// Closes an older connection from the same leaf, which may reconnect before this server has
/// noticed the disconnect.
fn replace_duplicate(cx: &mut LinkContext<'_>, grant: &Grant) {
    let new = cx.leaf().remote_info.clone();
    let old = cx.router.leaves_of(grant.account).map(|peer| peer.id).find(|id| {
        let old = &cx.cluster.leaves.links[id];
        matches!(old.side, Side::Accepted)
            && (&old.remote_info.name, &old.remote_info.cluster) == (&new.name, &new.cluster)
            && old.remote_info.account == new.account
    });
    if let Some(old) = old.filter(|_| !new.name.is_empty() && !new.account.is_empty()) {
        cx.log(Level::Warn, format_args!("Replacing connection from same server"));
        cx.router.replace_link(old, cx.out);
        cx.out.close(old, CloseReason::DuplicateLeafnode);
    }
}
