//! Reading X.509 certificates, and deciding whether a peer's is trusted.
//!
//! The verifier of rustls does not fit a stand-in for `nats-server`. It takes only a name and a key
//! from a root, so an expired root or one that is no authority still vouches for others. It also
//! refuses version 1, an authority's certificate as a peer's own, and URI name constraints.
//!
//! A path must pass the checks of RFC 5280, section 6, and those of Go's `crypto/x509`, which
//! holds the root to the rules for any other issuer. One rule is Go's alone: a name constraint on
//! URIs or email addresses covers subdomains too. Libraries decode DER and check signatures.

mod certificate;
pub(super) mod der;
mod extensions;
mod host;
mod name;
mod name_constraints;
mod path;
mod policy;
mod pool;
mod rejection;
mod rules;
mod signature;
#[cfg(test)]
mod tests;

pub(super) use self::certificate::Certificate;
pub(super) use self::path::{Path, verified_paths};
pub(super) use self::pool::Pool;
pub(super) use self::rejection::{Cause, Rejection};
pub(super) use self::rules::Role;
pub(super) use self::signature::{Algorithm, Curve, Hash, PublicKey};
