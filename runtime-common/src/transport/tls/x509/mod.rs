//! Parses X.509 certificates and verifies a peer's certificate chain.
//!
//! The rustls verifier is not compatible with `nats-server`. It uses only the name and key of a
//! root, so it trusts a root that has expired or is not a CA. It also rejects version 1
//! certificates, a CA certificate used as a peer's certificate, and URI name constraints.
//!
//! A path must pass the checks of RFC 5280, section 6, and those of Go's `crypto/x509`, which
//! applies the rules for issuers to the root as well. One rule follows Go and not the RFC: a name
//! constraint on URIs or email addresses also covers subdomains. DER decoding and signature
//! verification are done by libraries.

mod certificate;
pub(super) mod der;
mod extensions;
mod host;
mod name;
mod name_constraints;
pub(super) mod ocsp;
mod path;
mod policy;
mod pool;
mod rejection;
mod rules;
mod signature;
#[cfg(test)]
mod tests;

pub(super) use self::certificate::Certificate;
pub(super) use self::name::Name;
pub(super) use self::path::{Path, verified_paths};
pub(super) use self::pool::Pool;
pub(super) use self::rejection::{Cause, Rejection};
pub(super) use self::rules::Role;
pub(super) use self::signature::{Algorithm, Curve, Hash, PublicKey};
