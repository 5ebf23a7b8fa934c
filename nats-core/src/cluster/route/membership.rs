//! What the JetStreams at the two ends of a route mean for that route.

use super::RouteInfo;
use crate::cluster::membership::{JetStreamRelation, RemoteJetStream};
use crate::config::Permissions;
use crate::router::Router;
use crate::types::ConnectionId;

fn jetstream_of(remote: &RouteInfo) -> RemoteJetStream<'_> {
    RemoteJetStream {
        is_enabled: remote.runs_jetstream(),
        is_natsd: remote.is_natsd(),
        member_versions: remote.natsd_member,
        domain: &remote.server.domain,
    }
}

pub(super) fn relation(router: &Router, remote: &RouteInfo) -> JetStreamRelation {
    JetStreamRelation::between(router, jetstream_of(remote))
}

/// Whether the open route `link` to `remote` has to connect again, because a reload at either end
/// has changed whether they are members. Only its handshake makes a route one between members.
pub(super) fn must_reconnect(router: &Router, link: ConnectionId, remote: &RouteInfo) -> bool {
    let were_members = router.peer(link).remote.as_ref().is_some_and(|it| it.member.is_some());
    were_members != (relation(router, remote) == JetStreamRelation::Members)
}

/// The configured permissions of the route to `remote`, and the deny rules that JetStream needs.
pub(super) fn permissions(router: &Router, remote: &RouteInfo) -> Option<Permissions> {
    let configured = router.options().cluster.permissions.clone();
    relation(router, remote).add_deny_rules(configured, router, jetstream_of(remote))
}
