//! Checks the status of the other end of a route. A server that staples on its route listener
//! requires a good status of every member.
//!
//! A dialled member must send a staple. rustls has no staples for client certificates, so the
//! status of a member that dials comes from a responder.

use std::sync::Arc;
use std::time::Duration;

use nats_core::config::OcspPeer;
use nats_core::parts::TlsSession;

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
) -> Result<(), String> {
    if staple.is_empty() {
        return Err("Router peer missing OCSP Staple".into());
    }
    let response = read(shared, &subject(session)?, staple)?;
    check(shared, &response)
}

/// Checks a member that has dialled. If no responder answers, its last status applies while that is
/// current.
pub(crate) async fn check_with_responder(
    shared: &Arc<Shared>,
    session: &TlsSession,
    policy: &StaplePolicy,
) -> Result<(), String> {
    let subject = subject(session)?;
    let ask = subject.ask(shared, &policy.urls, Method::PostOrGet, TIMEOUT);
    let answer = shared.timeout(TIMEOUT, ask).await.unwrap_or(Err("timed out".into()));
    let response = (answer.map_err(|cause| format!("no OCSP status for Router peer: {cause}")))
        .and_then(|der| read(shared, &subject, &der))
        .or_else(|cause| shared.transports.ocsp.recall(&subject).ok_or(cause))?;
    check(shared, &response)
}

fn subject(session: &TlsSession) -> Result<Subject, String> {
    match session.verified_chains.first().map(Vec::as_slice) {
        Some([certificate, issuer, ..]) => Subject::new(certificate, issuer),
        Some(_) => Err("failed to get issuer certificate for Router peer".into()),
        None => Err("Router peer missing TLS verified chains".into()),
    }
}

fn read(shared: &Shared, subject: &Subject, der: &[u8]) -> Result<Arc<Response>, String> {
    let response = (subject.parse(shared, der).map(Arc::new))
        .map_err(|cause| format!("failed to parse OCSP response from Router peer: {cause}"))?;
    if response.is_authorized {
        shared.transports.ocsp.remember(subject, &response);
    }
    Ok(response)
}

fn check(shared: &Shared, response: &Response) -> Result<(), String> {
    let OcspPeer { allowed_clockskew, cache_ttl_when_next_update_unset: ttl, .. } =
        OcspPeer::default();
    if !response.is_authorized {
        Err("OCSP staple's signer missing authorization by CA to act as OCSP signer".into())
    } else if !response.is_current(unix_now(shared), allowed_clockskew, ttl) {
        Err("OCSP staple from Router peer not current".into())
    } else if response.status != Status::Good {
        Err(format!("bad status for OCSP Staple from Router peer: {}", response.status))
    } else {
        Ok(())
    }
}
