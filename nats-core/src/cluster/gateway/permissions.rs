//! What may cross a gateway link. The `gateway` block has no permissions, so only JetStream limits that.

use alloc::boxed::Box;

use super::GatewayInfo;
use crate::cluster::LinkContext;
use crate::cluster::membership::{JetStreamRelation, RemoteJetStream};
use crate::output::Signals;
use crate::types::Level;

/// Each nats-server with JetStream and a gateway subscribes to this in the system account. Its INFO on
/// a gateway does not mention JetStream.
const GO_META_GROUP: &[u8] = b"$NRG.AE._meta_";

/// Sets what the link to `remote` may carry. Called for both directions: before the link opens, and
/// again whenever the options or either end's INFO change. Returns the name of `remote` if it is a
/// member of this server's JetStream.
pub(super) fn apply(cx: &mut LinkContext<'_>, remote: &GatewayInfo) -> Option<Box<str>> {
    let cluster = cx.cluster.gateways.clusters.get(&remote.gateway);
    let has_go_jetstream = cluster.is_some_and(|cluster| cluster.has_go_jetstream);
    let jetstream = RemoteJetStream {
        is_enabled: remote.natsd_jetstream || has_go_jetstream,
        is_natsd: remote.natsd_jetstream,
        member_versions: remote.natsd_member,
        domain: &remote.server.domain,
    };
    let relation = JetStreamRelation::between(cx.router, jetstream);
    log_change(cx, &remote.gateway, relation);
    let member =
        (relation == JetStreamRelation::Members).then(|| (*remote.server.server_name).into());
    let has_headers = cx.router.options().headers && remote.server.headers;
    let peer = cx.router.peer_mut(cx.id);
    peer.supports_headers = has_headers;
    peer.remote.iter_mut().for_each(|open| open.member.clone_from(&member));
    let permissions = relation.add_deny_rules(None, cx.router, jetstream);
    cx.router.set_link_permissions(cx.id, permissions, cx.out);
    member
}

/// On an outbound link, logs when the cluster `name` starts or stops having a separate JetStream.
fn log_change(cx: &mut LinkContext<'_>, name: &str, relation: JetStreamRelation) {
    let link = cx.cluster.gateways.links.get_mut(&cx.id).filter(|link| link.dial.is_some());
    let Some(link) = link else { return };
    match (link.jetstream.replace(relation), relation) {
        (Some(before), _) if before == relation => {}
        (_, JetStreamRelation::Separate(cause)) => {
            let text = "runs JetStream too, and keeps its own streams";
            cx.log(Level::Warn, format_args!("Cluster {name:?} {text}, because {cause}"));
        }
        // A server is no member for a moment while a reload turns its JetStream on or off.
        (Some(JetStreamRelation::Separate(_)), _) => {
            let text = "no longer runs a separate JetStream";
            cx.log(Level::Info, format_args!("Cluster {name:?} {text}"));
        }
        _ => {}
    }
}

/// Notes that the link's cluster runs the JetStream of nats-server, if its interest shows that.
pub(super) fn detect_go_jetstream(
    cx: &mut LinkContext<'_>,
    account: Option<&[u8]>,
    pattern: &[u8],
) {
    let system = cx.router.options().system_account_name().map(str::as_bytes);
    let gateways = &mut cx.cluster.gateways;
    if pattern == GO_META_GROUP
        && account == system
        && let name = &gateways.links[&cx.id].cluster
        && let Some(cluster) = gateways.clusters.get_mut(name)
        && !core::mem::replace(&mut cluster.has_go_jetstream, true)
    {
        let links = gateways.links.iter().filter(|(_, link)| link.cluster == *name);
        links.for_each(|(&id, _)| cx.out.signal(id, Signals::INFO_CHANGED));
    }
}
