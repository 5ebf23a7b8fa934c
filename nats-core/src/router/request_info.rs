//! The `Nats-Request-Info` header, which identifies the requester to a service in another account.

use alloc::string::{String, ToString};
use alloc::vec::Vec;

use serde::Serialize;

use super::Principal;
use super::Router;
use super::imports::ResolvedImport;
use crate::protocol::header::{Builder, REQUEST_INFO};
use crate::protocol::{FAST_BATCH_SUFFIX, json};
use crate::types::ConnectionId;

#[derive(Debug, Default, Serialize)]
pub(super) struct RequestInfo<'a> {
    #[serde(flatten)]
    details: Option<Details<'a>>,
    acc: &'a str,
    #[serde(skip_serializing_if = "str::is_empty")]
    svc: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    rtt: Option<u64>,
    #[serde(skip_serializing_if = "str::is_empty")]
    reply: &'a str,
}

/// The fields that are sent only if the import has `share` set.
#[derive(Debug, Serialize)]
struct Details<'a> {
    start: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    host: Option<String>,
    id: u64,
    #[serde(skip_serializing_if = "str::is_empty")]
    user: &'a str,
    #[serde(skip_serializing_if = "str::is_empty")]
    name: &'a str,
    #[serde(skip_serializing_if = "str::is_empty")]
    lang: &'a str,
    #[serde(skip_serializing_if = "str::is_empty")]
    ver: &'a str,
    server: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    cluster: Option<&'a str>,
    kind: &'static str,
    #[serde(flatten)]
    principal: Option<&'a Principal>,
    #[serde(skip_serializing_if = "Option::is_none")]
    name_tag: Option<&'a str>,
}

impl<'a> RequestInfo<'a> {
    /// `import` is the first service import that the request passed through.
    pub(super) fn of(router: &'a Router, id: ConnectionId, import: &ResolvedImport) -> Self {
        let peer = router.peer(id);
        let details = peer.identity.as_deref().filter(|_| import.share).map(|identity| Details {
            start: router.date(peer.started).to_string(),
            host: peer.address.map(|address| address.ip().to_canonical().to_string()),
            id: id.cid(),
            user: peer.user(),
            name: &identity.name,
            lang: &identity.lang,
            ver: &identity.version,
            server: router.name(),
            cluster: router.cluster_name(),
            principal: peer.principal().map(|it| &**it),
            name_tag: peer.principal().map(|it| &*it.name),
            kind: peer.kind.rules().event_name,
        });
        Self {
            details,
            acc: router.account_name(import.importer),
            svc: "",
            reply: "",
            rtt: peer.rtt().map(|rtt| rtt.as_nanos() as u64),
        }
    }

    /// Records the account that forwarded the request through a further import.
    pub(super) fn set_forwarding_account(&mut self, account: &'a str) {
        self.svc = account;
    }

    /// Keeps the reply subject of a fast batch message, which encodes its position in the batch.
    pub(super) fn keep_batch_reply(&mut self, reply: Option<&'a [u8]>) {
        let reply = reply.filter(|reply| reply.ends_with(FAST_BATCH_SUFFIX));
        self.reply = reply.and_then(|reply| str::from_utf8(reply).ok()).unwrap_or_default();
    }

    /// Returns `headers` with `Nats-Request-Info` added, replacing any that the sender forged.
    pub(super) fn add_to_headers(&self, headers: &[u8]) -> Vec<u8> {
        let json = json::to_vec(self);
        // The rest of the new line, and a version line, take less than 64 bytes.
        let mut block = Vec::with_capacity(headers.len() + json.len() + 64);
        Builder::without(&mut block, headers, &[REQUEST_INFO])
            .add_bytes(REQUEST_INFO, &json)
            .finish();
        block
    }
}
