//! The checks on the certificates of a path, other than their signatures.

use super::name_constraints::Budget;
use super::{Cause, Certificate, Rejection, policy};

/// 2.5.29.37.0
const ANY_PURPOSE: &[u8] = b"\x55\x1d\x25\x00";

/// The peer's side of the handshake.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Role {
    Client,
    Server,
}

impl Role {
    /// The extended key usage for this side, by name and by object identifier.
    fn purpose(self) -> (&'static str, &'static [u8]) {
        match self {
            Self::Server => ("serverAuth", b"\x2b\x06\x01\x05\x05\x07\x03\x01"),
            Self::Client => ("clientAuth", b"\x2b\x06\x01\x05\x05\x07\x03\x02"),
        }
    }
}

/// The checks that apply to every certificate on a path.
pub(super) fn check_certificate(
    certificate: &Certificate,
    role: Role,
    now: i64,
) -> Result<(), Cause> {
    let (extensions, (name, purpose)) = (&certificate.extensions, role.purpose());
    let allows = |listed: &Vec<Vec<u8>>| listed.iter().any(|it| it == purpose || it == ANY_PURPOSE);
    if let Some(oid) = &extensions.unhandled {
        Err(Cause::CriticalExtension(oid.clone()))
    } else if now < certificate.not_before {
        Err(Cause::NotYetValid(certificate.not_before))
    } else if now > certificate.not_after {
        Err(Cause::Expired(certificate.not_after))
    } else if !extensions.extended_key_usages.as_ref().is_none_or(allows) {
        Err(Cause::Purpose(name))
    } else {
        Ok(())
    }
}

/// The checks that apply to the issuers on `path`, which runs from the peer's certificate to a
/// root.
pub(super) fn check_path(
    path: &[&Certificate],
    role: Role,
    now: i64,
    budget: &mut Budget,
) -> Result<(), Rejection> {
    for (at, issuer) in path.iter().enumerate().skip(1).rev() {
        check_issuer(issuer, at - 1, at + 1 == path.len())
            .and_then(|()| check_certificate(issuer, role, now))
            .map_err(|cause| cause.for_certificate(issuer))?;
        if let Some(constraints) = &issuer.extensions.name_constraints {
            for below in &path[..at] {
                constraints.check(below, budget).map_err(|cause| cause.for_certificate(below))?;
            }
        }
    }
    if policy::is_satisfied(path) { Ok(()) } else { Err(Cause::NoPolicy.for_certificate(path[0])) }
}

fn check_issuer(issuer: &Certificate, intermediates: usize, is_root: bool) -> Result<(), Cause> {
    let extensions = &issuer.extensions;
    // Before version 3 there are no basic constraints, so such a certificate is a CA only as a
    // root.
    if !extensions.is_ca.unwrap_or(is_root && issuer.version < 3) {
        return Err(Cause::NotAuthority);
    } else if extensions.signs_certificates == Some(false) {
        return Err(Cause::NoKeyCertSign);
    }
    match extensions.max_path_length {
        Some(max) if intermediates as u64 > max => Err(Cause::PathLengthConstraint(max)),
        _ => Ok(()),
    }
}
