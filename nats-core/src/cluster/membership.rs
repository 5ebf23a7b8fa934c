//! Whether the two ends of a route or gateway share their JetStream, and which subjects that denies.

use alloc::format;

use crate::config::Permissions;
use crate::protocol::{API_SUBJECTS, MEMBER_VERSIONS, SYSTEM_API_SUBJECTS, have_common_version};
use crate::router::Router;

/// The subjects that are denied between two separate JetStreams, since both would respond.
const JETSTREAM_SUBJECTS: &[&str] = &["$JS.API.>", "$KV.>"];

/// Further subjects that are denied if the two servers have the same JetStream domain. With
/// different domains, a client of one server needs these subjects to use the other.
const DOMAIN_SUBJECTS: &[&str] = &["$JS.ACK.>", "$JS.FC.>", "$O.>"];

/// What the other end of a link has said of its JetStream.
#[derive(Debug, Clone, Copy)]
pub(super) struct RemoteJetStream<'a> {
    pub(super) is_enabled: bool,
    pub(super) is_natsd: bool,
    /// The versions of the protocol between members that it speaks, if it is a member.
    pub(super) member_versions: Option<(u32, u32)>,
    pub(super) domain: &'a str,
}

/// How this server's JetStream relates to that of the other end of a link. Both ends come to the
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
    pub(super) fn between(router: &Router, remote: RemoteJetStream<'_>) -> Self {
        Self::Separate(match remote.member_versions {
            _ if !router.options().jetstream.enabled || !remote.is_enabled => {
                return Self::None;
            }
            _ if !remote.is_natsd => "it is a nats-server, whose replication differs from natsd's",
            _ if !has_same_domain(router, remote) => "their domains differ",
            _ if !router.is_member() => "this server's JetStream is not clustered",
            None => "its JetStream is not clustered",
            Some(versions) if !have_common_version(MEMBER_VERSIONS, versions) => {
                "they have no version of the replication protocol in common"
            }
            Some(_) => return Self::Members,
        })
    }

    /// Adds the deny rules that JetStream needs on the link to `remote`.
    pub(super) fn add_deny_rules(
        self,
        mut permissions: Option<Permissions>,
        router: &Router,
        remote: RemoteJetStream<'_>,
    ) -> Option<Permissions> {
        let mut deny = |subject: &str| {
            let Permissions { publish, subscribe, .. } = permissions.get_or_insert_default();
            publish.deny.push(subject.into());
            subscribe.deny.push(subject.into());
        };
        match self {
            Self::None => {}
            Self::Members if !router.is_isolated() => {
                API_SUBJECTS
                    .iter()
                    .chain(&SYSTEM_API_SUBJECTS)
                    .for_each(|subject| deny(&format!("$JS.API.{subject}")));
                router
                    .options()
                    .jetstream
                    .domain
                    .iter()
                    .for_each(|name| deny(&format!("$JS.{name}.API.>")));
            }
            Self::Members | Self::Separate(_) => {
                let of_domain = DOMAIN_SUBJECTS.iter().filter(|_| has_same_domain(router, remote));
                JETSTREAM_SUBJECTS.iter().chain(of_domain).for_each(|subject| deny(subject));
            }
        }
        permissions
    }
}

fn has_same_domain(router: &Router, remote: RemoteJetStream<'_>) -> bool {
    router.options().jetstream.domain.as_deref().unwrap_or("") == remote.domain
}
