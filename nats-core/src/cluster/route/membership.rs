//! Whether the two ends of a route share their JetStream, and which subjects that denies.

use alloc::format;

use super::RouteInfo;
use crate::config::Permissions;
use crate::protocol::{API_SUBJECTS, SYSTEM_API_SUBJECTS};
use crate::router::Router;
use crate::types::ConnectionId;

/// The lowest and highest version of the protocol between members that this server speaks.
pub(in crate::cluster) const MEMBER_VERSIONS: (u32, u32) = (1, 1);

/// The subjects that are denied between two separate JetStreams, since both would respond.
const JETSTREAM_SUBJECTS: &[&str] = &["$JS.API.>", "$KV.>"];

/// Further subjects that are denied if the two servers have the same JetStream domain. With
/// different domains, a client of one server needs these subjects to use the other.
const DOMAIN_SUBJECTS: &[&str] = &["$JS.ACK.>", "$JS.FC.>", "$O.>"];

/// How this server's JetStream relates to that of the other end of a route. Both ends come to the
/// same result.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum JetStreamRelation {
    /// At most one of the two runs JetStream.
    None,
    /// The two are members of one JetStream cluster.
    Members,
    /// Each has its own streams, for the given reason.
    Separate(&'static str),
}

impl JetStreamRelation {
    pub(super) fn between(router: &Router, remote: &RouteInfo) -> Self {
        let (lowest, highest) = MEMBER_VERSIONS;
        Self::Separate(match remote.natsd_member {
            _ if !router.options().jetstream.enabled || !remote.runs_jetstream() => {
                return Self::None;
            }
            _ if !remote.is_natsd() => {
                "it is a nats-server, whose replication differs from natsd's"
            }
            _ if !has_same_domain(router, remote) => "their domains differ",
            _ if !router.is_member() => "this server's JetStream is not clustered",
            None => "its JetStream is not clustered",
            Some((from, to)) if from.max(lowest) > to.min(highest) => {
                "they have no version of the replication protocol in common"
            }
            Some(_) => return Self::Members,
        })
    }
}

/// Whether the open route `link` to `remote` has to connect again, because a reload at either end
/// has changed whether they are members. Only its handshake makes a route one between members.
pub(super) fn must_reconnect(router: &Router, link: ConnectionId, remote: &RouteInfo) -> bool {
    let were_members = router.peer(link).remote.as_ref().is_some_and(|it| it.member.is_some());
    were_members != (JetStreamRelation::between(router, remote) == JetStreamRelation::Members)
}

fn has_same_domain(router: &Router, remote: &RouteInfo) -> bool {
    router.options().jetstream.domain.as_deref().unwrap_or("") == remote.server.domain
}

/// The configured permissions of the route to `remote`, and the deny rules that JetStream needs.
pub(super) fn permissions(router: &Router, remote: &RouteInfo) -> Option<Permissions> {
    let options = router.options();
    let mut permissions = options.cluster.permissions.clone();
    let mut deny = |subject: &str| {
        let Permissions { publish, subscribe, .. } = permissions.get_or_insert_default();
        publish.deny.push(subject.into());
        subscribe.deny.push(subject.into());
    };
    match JetStreamRelation::between(router, remote) {
        JetStreamRelation::None => {}
        JetStreamRelation::Members if !router.is_isolated() => {
            API_SUBJECTS
                .iter()
                .chain(&SYSTEM_API_SUBJECTS)
                .for_each(|subject| deny(&format!("$JS.API.{subject}")));
            options.jetstream.domain.iter().for_each(|name| deny(&format!("$JS.{name}.API.>")));
        }
        JetStreamRelation::Members | JetStreamRelation::Separate(_) => {
            let of_domain = DOMAIN_SUBJECTS.iter().filter(|_| has_same_domain(router, remote));
            JETSTREAM_SUBJECTS.iter().chain(of_domain).for_each(|subject| deny(subject));
        }
    }
    permissions
}
