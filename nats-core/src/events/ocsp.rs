//! The events for a TLS peer that fails its OCSP check.

use alloc::format;
use alloc::string::String;

use data_encoding::BASE64;
use serde::Serialize;

use super::{Advisory, EventPublisher};
use crate::output::Outbox;
use crate::protocol::json::is_default;
use crate::router::Router;
use crate::types::{LinkKind, Time};

/// A failed OCSP check.
#[derive(Debug, Serialize)]
pub struct OcspEvent {
    #[serde(skip_serializing_if = "Option::is_none")]
    kind: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    link: Option<EventCertificate>,
    peer: EventCertificate,
    reason: String,
}

impl OcspEvent {
    /// The connection of `peer` was refused. `kind` is `None` for a client.
    pub fn rejected(kind: Option<LinkKind>, peer: EventCertificate, reason: String) -> Self {
        let kind = kind.map_or("Client", LinkKind::ocsp_name);
        Self { kind: Some(kind), link: None, peer, reason }
    }

    /// The certificate `link`, in a chain of `peer`, has failed its check.
    pub fn invalid_link(link: EventCertificate, peer: EventCertificate, reason: String) -> Self {
        Self { kind: None, link: Some(link), peer, reason }
    }
}

/// A certificate, as an [`OcspEvent`] shows it.
#[derive(Debug, Serialize)]
pub struct EventCertificate {
    #[serde(skip_serializing_if = "is_default")]
    subject: String,
    #[serde(skip_serializing_if = "is_default")]
    issuer: String,
    fingerprint: String,
    raw: String,
}

impl EventCertificate {
    /// `sha256` is the digest of `der`.
    pub fn new(subject: String, issuer: String, sha256: &[u8; 32], der: &[u8]) -> Self {
        Self { subject, issuer, fingerprint: BASE64.encode(sha256), raw: BASE64.encode(der) }
    }
}

impl EventPublisher {
    pub(crate) fn publish_ocsp_event(
        &self,
        event: OcspEvent,
        router: &mut Router,
        out: &mut Outbox,
        now: Time,
    ) {
        let (name, kind) = match event.link {
            Some(_) => ("LINK.INVALID", "ocsp_peer_link_invalid"),
            None => ("CONN.REJECT", "ocsp_peer_reject"),
        };
        let subject = format!("$SYS.SERVER.{}.OCSP.PEER.{name}", router.id());
        self.publish(&subject, router, out, now, |router| Advisory::new(kind, event, router, now));
    }
}
