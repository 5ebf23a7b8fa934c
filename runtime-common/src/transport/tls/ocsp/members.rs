//! Checks the status of the other end of a route or gateway link. A server that staples on the
//! listener for that kind requires a good status of every member at the other end.
//!
//! A dialled member must send a staple. rustls has no staples for client certificates, so the
//! status of a member that dials comes from a responder.

use std::sync::Arc;
use std::time::Duration;

use nats_core::config::OcspPeer;
use nats_core::parts::{LinkKind, TlsSession};

use super::super::x509::ocsp::{Response, Status};
use super::responder::{Method, Subject};
use super::{StaplePolicy, unix_now};
use crate::shared::Shared;

/// How long the responders may take in all. The member waits for INFO meanwhile.
const TIMEOUT: Duration = Duration::from_millis(1500);

/// Checks the staple that a dialled member has sent, which is empty if it has sent none.
pub(crate) fn check_staple(
    shared: &Shared,
    session: &TlsSession,
    staple: &[u8],
    kind: LinkKind,
) -> Result<(), String> {
    let kind = kind.ocsp_name();
    if staple.is_empty() {
        return Err(format!("{kind} peer missing OCSP Staple"));
    }
    let response = read(shared, &subject(session, kind)?, staple, kind)?;
    check(shared, &response, kind)
}

/// Checks a member that has dialled. If no responder answers, its last status applies while that is
/// current.
pub(crate) async fn check_with_responder(
    shared: &Arc<Shared>,
    session: &TlsSession,
    policy: &StaplePolicy,
    kind: LinkKind,
) -> Result<(), String> {
    let kind = kind.ocsp_name();
    let subject = subject(session, kind)?;
    let ask = subject.ask(shared, &policy.urls, Method::PostOrGet, TIMEOUT);
    let answer = shared.timeout(TIMEOUT, ask).await.unwrap_or(Err("timed out".into()));
    let response = (answer.map_err(|cause| format!("no OCSP status for {kind} peer: {cause}")))
        .and_then(|der| read(shared, &subject, &der, kind))
        .or_else(|cause| shared.transports.ocsp.recall(&subject).ok_or(cause))?;
    check(shared, &response, kind)
}

fn subject(session: &TlsSession, kind: &str) -> Result<Subject, String> {
    match session.verified_chains.first().map(Vec::as_slice) {
        Some([certificate, issuer, ..]) => Subject::new(certificate, issuer),
        Some(_) => Err(format!("failed to get issuer certificate for {kind} peer")),
        None => Err(format!("{kind} peer missing TLS verified chains")),
    }
}

fn read(
    shared: &Shared,
    subject: &Subject,
    der: &[u8],
    kind: &str,
) -> Result<Arc<Response>, String> {
    let response = (subject.parse(shared, der).map(Arc::new))
        .map_err(|cause| format!("failed to parse OCSP response from {kind} peer: {cause}"))?;
    if response.is_authorized {
        shared.transports.ocsp.remember(subject, &response);
    }
    Ok(response)
}

fn check(shared: &Shared, response: &Response, kind: &str) -> Result<(), String> {
    let OcspPeer { allowed_clockskew, cache_ttl_when_next_update_unset: ttl, .. } =
        OcspPeer::default();
    if !response.is_authorized {
        Err("OCSP staple's signer missing authorization by CA to act as OCSP signer".into())
    } else if !response.is_current(unix_now(shared), allowed_clockskew, ttl) {
        Err(format!("OCSP staple from {kind} peer not current"))
    } else if response.status != Status::Good {
        Err(format!("bad status for OCSP Staple from {kind} peer: {}", response.status))
    } else {
        Ok(())
    }
}
