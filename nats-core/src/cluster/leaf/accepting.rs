//! The side of a leaf connection that listens.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::wire::{LeafConnect, LeafInfo, NO_COMPRESSION, SAME_CLUSTER, TOO_OLD};
use super::{Counterpart, Side, opening};
use crate::auth::Credentials;
use crate::cluster::route::add_new;
use crate::cluster::{Call, Dismissal, Verdict};
use crate::config::{Permissions, Tls, Version, advertise};
use crate::output::Outbox;
use crate::protocol::{Connect, Info, ParseError, ServerOp, Verb, json};
use crate::router::{Grant, Router};
use crate::types::{CloseReason, ConnectionId, Level};

impl Router {
    /// Sends an accepted leaf connection its first INFO, unless it has had that.
    ///
    /// Call it before a TLS handshake that does not come first.
    pub fn greet_leaf(&mut self, id: ConnectionId, out: &mut Outbox) {
        let link = self.linking.leaves.links.get_mut(&id);
        if link.is_some_and(|link| !core::mem::replace(&mut link.is_greeted, true)) {
            out.send(id, ServerOp::Info(&self.leaf_info(id).to_json()));
        }
    }

    /// The `host:port` at which leaves reach this server, if they do.
    pub(crate) fn leafnode_address(&self) -> Option<String> {
        let leafnodes = &self.options().leafnodes;
        let (host, port) =
            advertise::apply(leafnodes.advertise.as_deref(), &leafnodes.host, leafnodes.port?);
        self.addresses_of(host, port).into_iter().next()
    }

    pub(super) fn leaf_info(&self, id: ConnectionId) -> LeafInfo {
        let leafnodes = &self.options().leafnodes;
        let of_cluster = self.linking.mesh.urls();
        let mut addresses = Vec::from_iter(self.leafnode_address());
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
                nonce: self.peer(id).nonce_to_sign().into(),
                cluster: self.cluster_for_leaves().into(),
                connect_urls: Vec::new(),
                ..self.info()
            },
            leafnode_urls: Some(addresses),
            ws_connect_urls: of_cluster.websocket.clone(),
            info_on_connect: true,
            compression: NO_COMPRESSION.into(),
            ..LeafInfo::default()
        }
    }

    /// Notes what a leaf's credentials are good for, and tells whether it can stay with that. An
    /// open link cannot change its terms, as the leaf holds itself to those that it was told.
    pub(crate) fn grant_leaf(&mut self, id: ConnectionId, grant: Grant) -> bool {
        self.peer_mut(id).account = grant.account;
        match self.linking.leaves.links.get_mut(&id).map(|link| &mut link.side) {
            Some(Side::Accepted(known)) => *known.get_or_insert_with(|| grant.clone()) == grant,
            _ => false,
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
    call.router.log_in(call.id, Credentials::new(&connect, None), call.out, call.now);
    Ok(())
}

/// Looks for the faults that no credentials would mend.
fn check_connect(router: &Router, connect: &Connect, leaf: &LeafConnect) -> Verdict {
    let oldest = router.options().leafnodes.min_version.as_deref();
    let unmet = oldest.filter(|oldest| Version::parse(&connect.version) < Version::parse(oldest));
    if !connect.lang.is_empty() || !leaf.gateway.is_empty() {
        Err(Dismissal::told(CloseReason::WrongPort, "attempted to connect to leaf node port"))
    } else if !leaf.cluster.is_empty() && leaf.cluster == router.cluster_for_leaves() {
        Err(Dismissal::told(CloseReason::ClusterNamesIdentical, SAME_CLUSTER))
    } else if let Some(oldest) = unmet {
        Err(Dismissal::told(CloseReason::MinimumVersionRequired, format!("{TOO_OLD} {oldest:?}")))
    } else {
        Ok(())
    }
}

pub(super) fn handle_admitted(call: &mut Call<'_>) -> Verdict {
    let link = call.leaf();
    let Side::Accepted(Some(grant)) = &link.side else {
        unreachable!("a leaf is admitted by `grant_leaf`");
    };
    let (mut grant, refused) = (grant.clone(), link.other.refuses.clone());
    let answer = answer(call.router, call.id, &grant);
    if !refused.is_empty() {
        grant.permissions.get_or_insert_default().subscribe.deny.extend(refused);
    }
    replace_duplicate(call, &grant);
    opening::open(call, grant, Some(&answer))
}

/// The INFO that tells a leaf its account and permissions.
fn answer(router: &Router, id: ConnectionId, grant: &Grant) -> LeafInfo {
    let Permissions { mut publish, subscribe, responses } =
        grant.permissions.clone().unwrap_or_default();
    if responses.is_some() {
        // Only this server knows which replies are due, so the leaf must not hold any back.
        publish.allow.clear();
    }
    let mut info = router.leaf_info(id);
    info.server.connect_info = true;
    info.server.remote_account = router.account_name(grant.account).into();
    info.server.is_system_account = router.system_account() == Some(grant.account);
    LeafInfo { import: (&subscribe).into(), export: (&publish).into(), ..info }
}

/// A leaf may come back before this server has noticed that it was gone.
fn replace_duplicate(call: &mut Call<'_>, grant: &Grant) {
    let new = call.leaf().other.clone();
    let old = call.router.leaves_of(grant.account).map(|peer| peer.id).find(|id| {
        let old = &call.router.linking.leaves.links[id];
        matches!(old.side, Side::Accepted(_))
            && (&old.other.name, &old.other.cluster) == (&new.name, &new.cluster)
            && old.other.account == new.account
    });
    if let Some(old) = old.filter(|_| !new.name.is_empty() && !new.account.is_empty()) {
        call.log(Level::Warn, format_args!("Replacing connection from same server"));
        call.router.cut_link(old);
        call.out.close(old, CloseReason::DuplicateLeafnode);
    }
}
