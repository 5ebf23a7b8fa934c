//! `ocsp_peer`: checks each certificate of a peer's chain with the responder that it names.
//!
//! A chain is checked only after it has been verified, so the URLs come from a trusted CA.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use async_lock::OnceCell;
use nats_core::config::OcspPeer;
use nats_core::parts::{EventCertificate, LinkKind, OcspEvent, TlsSession, go_name_text};
use parking_lot::Mutex;

use super::super::certificate::{attributes, sha256};
use super::super::x509::ocsp::{Response, Status};
use super::super::x509::{Certificate, Path, Role};
use super::responder::{Method, Subject};
use super::unix_now;
use crate::shared::Shared;

type Answer = OnceCell<Result<Vec<u8>, String>>;

/// The requests under way, so that many connections with one certificate share one request.
#[derive(Default)]
pub(super) struct Requests(Mutex<HashMap<[u8; 32], Weak<Answer>>>);

impl Requests {
    fn join(&self, subject: &Subject) -> Arc<Answer> {
        let mut requests = self.0.lock();
        let running = requests.get(&subject.sha256).and_then(Weak::upgrade);
        running.filter(|answer| !answer.is_initialized()).unwrap_or_else(|| {
            if requests.len() == requests.capacity() {
                requests.retain(|_, answer| answer.strong_count() > 0);
            }
            let answer = Arc::default();
            requests.insert(subject.sha256, Arc::downgrade(&answer));
            answer
        })
    }
}

/// Passes if every certificate of one verified chain passes. `kind` is `None` for a client.
pub(crate) async fn check(
    shared: &Arc<Shared>,
    session: &TlsSession,
    settings: &OcspPeer,
    (kind, role): (Option<LinkKind>, Role),
) -> Result<(), String> {
    let reason = match role {
        Role::Client => "client not OCSP valid",
        Role::Server => "server not OCSP valid",
    };
    let Some([peer, ..]) = session.verified_chains.first().map(Vec::as_slice) else {
        return Err(format!("{reason}: its certificate was not verified"));
    };
    let publish = |event| {
        shared.write(|state, out, now| state.server.publish_ocsp_event(event, out, now));
    };
    for chain in &session.verified_chains {
        let Some((link, reason)) = first_invalid_link(shared, chain, settings).await? else {
            return Ok(());
        };
        publish(OcspEvent::invalid_link(describe(link)?, describe(peer)?, reason));
    }
    publish(OcspEvent::rejected(kind, describe(peer)?, reason.into()));
    Err(reason.into())
}

/// The first certificate of `chain` that fails, and the reason.
async fn first_invalid_link<'a>(
    shared: &Arc<Shared>,
    chain: &'a Path,
    settings: &OcspPeer,
) -> Result<Option<(&'a [u8], String)>, String> {
    for (link, issuer) in chain.iter().zip(chain.iter().skip(1)) {
        let subject = Subject::new(link, issuer)?;
        if subject.certificate.extensions.ocsp_urls.is_empty() {
            continue;
        }
        let name = go_name_text(&attributes(&subject.certificate.subject));
        let check = LinkCheck { shared, settings, subject, name };
        match check.run().await {
            Ok(()) => {}
            Err(_) if settings.warn_only => check.warn("failed, but warn_only allows it"),
            Err(reason) => return Ok(Some((link, reason))),
        }
    }
    Ok(None)
}

/// The check of one certificate.
struct LinkCheck<'a> {
    shared: &'a Arc<Shared>,
    settings: &'a OcspPeer,
    subject: Subject,
    name: String,
}

impl LinkCheck<'_> {
    /// An error is the reason that the event gives.
    async fn run(&self) -> Result<(), String> {
        let Self { shared, settings, subject, name } = self;
        let cache = shared.transports.ocsp.cache.lock().clone();
        let cached = cache.as_ref().and_then(|cache| cache.get(&subject.sha256));
        let cached = cached.and_then(|der| subject.parse(shared, &der).ok());
        let cached = cached.filter(|response| response.is_authorized);
        if let Some(response) = cached.as_ref().filter(|response| self.is_current(response)) {
            cache.iter().for_each(|cache| cache.count_hit());
            return self.check_status(response);
        }
        cache.iter().for_each(|cache| cache.count_miss(&subject.sha256));

        let answer = shared.transports.ocsp.peer_requests.join(subject);
        let ask = || subject.ask(shared, &[], Method::Get, settings.ca_timeout);
        let der = match answer.get_or_init(ask).await {
            Ok(der) => der,
            Err(cause) => {
                self.warn(&format!("got no response: {cause}"));
                let was_revoked = cached.is_some_and(|it| it.status == Status::Revoked);
                if !settings.allow_when_ca_unreachable || was_revoked {
                    return Err("Failed OCSP response fetch".into());
                }
                self.warn("is skipped, as allow_when_ca_unreachable is set");
                return Ok(());
            }
        };
        let response = subject.parse(shared, der).map_err(|cause| {
            self.warn(&format!("got an invalid response: {cause}"));
            "Failed OCSP response parse"
        })?;
        if !response.is_authorized {
            self.warn("got a response whose signer has no valid certificate for OCSPSigning");
            return Err(format!("Invalid OCSP response delegation: {name}"));
        } else if !self.is_current(&response) {
            self.warn("got a response that is not current");
            return Err("OCSP response not in effectivity window".into());
        }
        cache
            .iter()
            .for_each(|cache| cache.put(&subject.sha256, name, &response, unix_now(shared)));
        self.check_status(&response)
    }

    fn is_current(&self, response: &Response) -> bool {
        let OcspPeer { allowed_clockskew, cache_ttl_when_next_update_unset: ttl, .. } =
            *self.settings;
        response.is_current(unix_now(self.shared), allowed_clockskew, ttl)
    }

    fn check_status(&self, response: &Response) -> Result<(), String> {
        match response.status {
            Status::Good => Ok(()),
            Status::Unknown if self.settings.unknown_is_good => Ok(()),
            status @ (Status::Unknown | Status::Revoked) => {
                self.warn(&format!("found the status {status}"));
                Err(format!("Invalid OCSP response status: {status}"))
            }
        }
    }

    fn warn(&self, text: &str) {
        log::warn!(target: &self.shared.log_target, "OCSP check of {:?} {text}", self.name);
    }
}

fn describe(der: &[u8]) -> Result<EventCertificate, String> {
    let certificate = Certificate::parse(der).map_err(|error| error.to_string())?;
    let [subject, issuer] =
        [certificate.subject, certificate.issuer].map(|name| go_name_text(&attributes(&name)));
    Ok(EventCertificate::new(subject, issuer, &sha256(der), der))
}
