//! A client's permissions on the member of a JetStream cluster that handles its request.
//!
//! The member that the client is connected to decides whether the reply subject is allowed, and
//! sends that verdict with the rules that the request may need. No member keeps any state about
//! another's clients. The encoding is JSON without whitespace, so that it fits in a control line.

use alloc::borrow::Cow;
use alloc::string::String;
use alloc::vec::Vec;

use memchr::memmem;
use serde::{Deserialize, Serialize};

use super::{Peer, Publisher, Router};
use crate::protocol::Message;
use crate::protocol::json::{self, is_default};
use crate::subject;
use crate::types::AccountId;
#[cfg(feature = "jetstream")]
use {
    super::imports::all_imported,
    super::permissions::CompiledPermissions,
    super::request_permissions::RequestPermissions,
    crate::config::{Permissions, Responses, Rules},
    crate::subject::Transform,
    crate::types::{ConnectionId, Kind, LinkKind},
};

/// The longest encoding. Longer rules are left out, so each check that needs them fails.
const MAX_ENCODED: usize = 128 << 10;

/// The starts of the headers for which a stream checks the publisher's publish permission. An
/// atomic batch is checked as a whole, against the publisher of its commit.
const CHECKED_HEADERS: [&[u8]; 2] = [b"Nats-Schedule", b"Nats-Batch-Commit"];

/// An allow list and a deny list.
type Lists<'a> = [Cow<'a, [String]>; 2];

/// The encoded form. A check fails if the rules that it needs are absent.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
struct Encoded<'a> {
    /// Whether the request's reply subject is allowed.
    #[serde(skip_serializing_if = "is_default")]
    reply: bool,
    /// Whether the permissions are those of a leaf connection or route.
    #[serde(skip_serializing_if = "is_default")]
    link: bool,
    #[serde(skip_serializing_if = "is_default")]
    publish: Option<Lists<'a>>,
    /// Whether `allow_responses` is set, with which an empty allow list allows no publish.
    #[serde(skip_serializing_if = "is_default")]
    responses: bool,
    /// Has its allow list only together with `publish`.
    #[serde(skip_serializing_if = "is_default")]
    subscribe: Option<Lists<'a>>,
    /// If the request passed a service import: the subject and the local subject of each stream
    /// import back to the client's account, which the other member may not have loaded.
    #[serde(skip_serializing_if = "is_default")]
    imports: Option<Vec<[Cow<'a, str>; 2]>>,
}

/// The checks that a request may lead to, besides that of its reply subject.
#[derive(Debug, Clone, Copy)]
struct Checks {
    publish: bool,
    read: bool,
}

/// The encoding that has no rules.
fn verdict_only(allows_reply: bool) -> Cow<'static, [u8]> {
    Cow::Borrowed(if allows_reply { br#"{"reply":true}"# } else { b"{}" })
}

impl<'a> Publisher<'a> {
    /// Whether the sender may have an internal client respond on `reply`.
    pub(super) fn may_use_reply(&self, reply: &[u8]) -> bool {
        let permissions = self.router.peer(self.sender.id).request_permissions();
        permissions
            .is_none_or(|it| subject::is_literal(reply) && it.may_use_as_destination(reply, None))
    }

    /// What another member needs to check `message`, which is in `account`, against the sender's
    /// permissions. `None` if every check would pass.
    #[inline]
    pub(super) fn permissions_to_send(
        &self,
        account: AccountId,
        message: &Message<'_>,
    ) -> Option<Cow<'a, [u8]>> {
        // A gateway leads to one member of this cluster, which need not have the stream.
        if let Some(ingress) = self.ingress.filter(|ingress| !ingress.permissions.is_empty()) {
            return Some(ingress.permissions.into());
        }
        let sender = self.router.peer(self.sender.id);
        let denies_reads = sender.request_permissions()?.rules.denies_anything();
        let allows_reply = message.reply.map(|reply| match self.import_hops.is_empty() {
            true => self.may_use_reply(reply),
            false => self.may_use_replaced_reply,
        });
        // An import on the other member may turn any request into a get. That one is then denied.
        let may_be_get = denies_reads && allows_reply == Some(true);
        let is_present = |name: &&[u8]| memmem::find(message.headers, name).is_some();
        let checks = Checks {
            publish: !message.headers.is_empty() && CHECKED_HEADERS.iter().any(is_present),
            read: may_be_get
                && message.subject.starts_with(b"$JS.")
                && memmem::find(message.subject, b".DIRECT.GET.").is_some(),
        };
        if checks.publish || checks.read {
            Some(self.router.encode_permissions(
                sender,
                account,
                allows_reply == Some(true),
                checks,
            ))
        } else {
            (may_be_get || allows_reply == Some(false)).then(|| verdict_only(may_be_get))
        }
    }
}

impl Router {
    /// The permissions of `sender`, for a request in `account` that another member handles. Empty
    /// if it has none. A closed connection fails every check but that of its reply subject.
    #[cfg(feature = "jetstream")]
    pub(crate) fn export_permissions(
        &self,
        sender: ConnectionId,
        account: AccountId,
        allows_reply: bool,
    ) -> Vec<u8> {
        let all = Checks { publish: true, read: true };
        match self.peer_if_open(sender) {
            Some(peer) if peer.request_permissions().is_none() => Vec::new(),
            Some(peer) => self.encode_permissions(peer, account, allows_reply, all).into(),
            None => verdict_only(allows_reply).into(),
        }
    }

    fn encode_permissions(
        &self,
        sender: &Peer,
        account: AccountId,
        allows_reply: bool,
        checks: Checks,
    ) -> Cow<'static, [u8]> {
        let grant = sender.compiled_grant.as_ref();
        let Some(permissions) = grant.and_then(|it| it.grant.permissions.as_ref()) else {
            return verdict_only(allows_reply);
        };
        let (publish, subscribe) = (&permissions.publish, &permissions.subscribe);
        let subscribe_allow = if checks.publish { &subscribe.allow[..] } else { &[] };
        let imports = || {
            let imports = self.stream_imports(sender.account, account);
            imports.map(|(import, _)| [&import.subject, &import.to].map(Cow::from)).collect()
        };
        let json = json::to_vec(&Encoded {
            reply: allows_reply,
            link: sender.kind.link().is_some(),
            publish: checks.publish.then(|| [&publish.allow, &publish.deny].map(Cow::from)),
            responses: permissions.responses.is_some(),
            subscribe: checks.read.then(|| [subscribe_allow, &subscribe.deny].map(Cow::from)),
            imports: (checks.publish && !sender.carries(account)).then(imports),
        });
        // JSON escapes all other whitespace.
        let encoded = json.split(|&byte| byte == b' ').collect::<Vec<_>>().join(&br"\u0020"[..]);
        if encoded.len() <= MAX_ENCODED { encoded.into() } else { verdict_only(allows_reply) }
    }
}

/// The permissions that another member has sent with a request.
#[cfg(feature = "jetstream")]
#[derive(Debug)]
pub(crate) struct RemotePermissions {
    encoded: Vec<u8>,
    allows_reply: bool,
    has_publish_rules: bool,
    has_subscribe_rules: bool,
    rules: CompiledPermissions,
    kind: Kind,
    imports: Option<Vec<Transform>>,
}

#[cfg(feature = "jetstream")]
impl RemotePermissions {
    /// Compiles `encoded`, with hash tables of the given `seed`. If it is malformed or too long,
    /// every check fails.
    pub(crate) fn decode(encoded: &[u8], seed: u64) -> Self {
        let Encoded { reply, link, publish, responses, subscribe, imports } = Some(encoded)
            .filter(|encoded| encoded.len() <= MAX_ENCODED)
            .and_then(|encoded| serde_json::from_slice(encoded).ok())
            .unwrap_or_default();
        let (has_publish_rules, has_subscribe_rules) = (publish.is_some(), subscribe.is_some());
        let [publish, subscribe] = [publish, subscribe].map(|lists| {
            let [allow, deny] = lists.unwrap_or_default().map(Cow::into_owned);
            Rules { allow, deny }
        });
        let permissions =
            Permissions { publish, subscribe, responses: responses.then(Responses::default) };
        let transform =
            |[subject, to]: &[Cow<'_, str>; 2]| Transform::of_stream_import(subject, to).ok();
        Self {
            encoded: encoded.into(),
            allows_reply: reply,
            has_publish_rules,
            has_subscribe_rules,
            rules: CompiledPermissions::new(&permissions, seed),
            kind: if link { Kind::Link(LinkKind::Leaf) } else { Kind::Client },
            imports: imports.map(|imports| imports.iter().filter_map(transform).collect()),
        }
    }

    pub(crate) fn encoded(&self) -> &[u8] {
        &self.encoded
    }

    /// Whether the request's own reply subject is allowed.
    pub(crate) fn allows_reply(&self) -> bool {
        self.allows_reply
    }

    /// As [`Router::may_publish`].
    pub(crate) fn may_publish(&self, pattern: &[u8]) -> bool {
        self.has_publish_rules && self.check_as_imported(pattern, |it| self.rules().may_publish(it))
    }

    /// As [`Router::may_deliver`].
    pub(crate) fn may_deliver(&self, subject: &[u8], queue: Option<&[u8]>) -> bool {
        self.has_publish_rules
            && self.has_subscribe_rules
            && self.check_as_imported(subject, |it| self.rules().may_use_as_destination(it, queue))
    }

    /// As [`Router::may_read`].
    pub(crate) fn may_read(&self, subject: &[u8]) -> bool {
        self.has_subscribe_rules && self.rules().may_read(subject)
    }

    fn rules(&self) -> RequestPermissions<'_> {
        RequestPermissions { rules: &self.rules, kind: self.kind }
    }

    fn check_as_imported(&self, pattern: &[u8], test: impl Fn(&[u8]) -> bool) -> bool {
        match &self.imports {
            None => test(pattern),
            Some(transforms) => all_imported(transforms.iter(), pattern, test),
        }
    }
}
