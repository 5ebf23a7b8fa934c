//! The accepting side of the leaf handshake.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::wire::{LeafConnect, LeafInfo, NO_COMPRESSION, SAME_CLUSTER, TOO_OLD};
use super::{Counterpart, Side, cluster_for_leaves, opening};
use crate::auth::{Authenticator, Credentials};
use crate::cluster::route::add_new;
use crate::cluster::{Call, ClusterState, Dismissal, Verdict};
use crate::config::{Leafnodes, Permissions, Tls, Version, advertise};
use crate::output::Outbox;
use crate::protocol::{Connect, Info, ParseError, ServerOp, Verb, json};
use crate::router::{Grant, Router};
use crate::types::{CloseReason, ConnectionId, Level};

impl ClusterState {
    /// Sends an accepted leaf connection its first INFO, unless that was sent already.
    ///
    /// Call this before a TLS handshake that follows INFO.
    pub(crate) fn greet_leaf(
        &mut self,
        id: ConnectionId,
        auth: &Authenticator,
        router: &Router,
        out: &mut Outbox,
    ) {
        let link = self.leaves.links.get_mut(&id);
        if link.is_some_and(|link| !core::mem::replace(&mut link.is_greeted, true)) {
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
            compression: NO_COMPRESSION.into(),
            ..LeafInfo::default()
        }
    }
}

pub(super) fn handle_connect(call: &mut Call<'_>, json: &[u8]) -> Verdict {
    let connect = Connect::from_json(json)?;
    let leaf: LeafConnect = json::from_object(json).ok_or(ParseError::BadJson(Verb::Connect))?;
    check_connect(call.router, &connect, &leaf)?;
    let other = Counterpart {
        id: leaf.server_id,
        name: connect.name.clone(),
        cluster: leaf.cluster,
        account: leaf.remote_account,
        is_hub: leaf.is_hub,
        wants_isolation: leaf.isolate,
        refuses: leaf.deny_pub,
    };
    opening::meet(call, other, &connect.version, connect.headers)?;
    call.log_in(Credentials::new(&connect, None));
    Ok(())
}

/// Checks the parts of CONNECT that do not depend on credentials.
fn check_connect(router: &Router, connect: &Connect, leaf: &LeafConnect) -> Verdict {
    let oldest = router.options().leafnodes.min_version.as_deref();
    let unmet = oldest.filter(|oldest| Version::parse(&connect.version) < Version::parse(oldest));
    if !connect.lang.is_empty() || !leaf.gateway.is_empty() {
        Err(Dismissal::told(CloseReason::WrongPort, "attempted to connect to leaf node port"))
    } else if !leaf.cluster.is_empty() && leaf.cluster == cluster_for_leaves(router) {
        Err(Dismissal::told(CloseReason::ClusterNamesIdentical, SAME_CLUSTER))
    } else if let Some(oldest) = unmet {
        Err(Dismissal::told(CloseReason::MinimumVersionRequired, format!("{TOO_OLD} {oldest:?}")))
    } else {
        Ok(())
    }
}

pub(super) fn handle_admitted(call: &mut Call<'_>) -> Verdict {
    let mut grant =
        call.auth.fixed_grant(call.id).expect("an authenticated leaf has a grant").clone();
    let refused = call.leaf().other.refuses.clone();
    let answer = answer(call, &grant);
    if !refused.is_empty() {
        grant.permissions.get_or_insert_default().subscribe.deny.extend(refused);
    }
    replace_duplicate(call, &grant);
    opening::open(call, grant, Some(&answer))
}

/// The second INFO, which carries the leaf's account and permissions.
fn answer(call: &Call<'_>, grant: &Grant) -> LeafInfo {
    let router = &*call.router;
    let Permissions { mut publish, subscribe, responses } =
        grant.permissions.clone().unwrap_or_default();
    if responses.is_some() {
        // Only this server tracks response permissions, so the leaf must not filter by the allow
        // list.
        publish.allow.clear();
    }
    let mut info = call.cluster.leaf_info(call.id, call.auth, router);
    info.server.connect_info = true;
    info.server.remote_account = router.account_name(grant.account).into();
    info.server.is_system_account = router.system_account() == Some(grant.account);
    LeafInfo { import: (&subscribe).into(), export: (&publish).into(), ..info }
}

/// Closes an older connection from the same leaf, which may reconnect before this server has
/// noticed the disconnect.
fn replace_duplicate(call: &mut Call<'_>, grant: &Grant) {
    let new = call.leaf().other.clone();
    let old = call.router.leaves_of(grant.account).map(|peer| peer.id).find(|id| {
        let old = &call.cluster.leaves.links[id];
        matches!(old.side, Side::Accepted)
            && (&old.other.name, &old.other.cluster) == (&new.name, &new.cluster)
            && old.other.account == new.account
    });
    if let Some(old) = old.filter(|_| !new.name.is_empty() && !new.account.is_empty()) {
        call.log(Level::Warn, format_args!("Replacing connection from same server"));
        call.router.remove_link_interest(old);
        call.out.close(old, CloseReason::DuplicateLeafnode);
    }
}
