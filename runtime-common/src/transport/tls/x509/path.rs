//! Finds the certification paths from a peer's certificate to the roots.
//!
//! Paths are built by name, and their signatures are then verified from the root down. A key is
//! therefore used only after it is known to chain to a root, and an unauthenticated peer cannot
//! supply a key that is expensive to verify with.

use std::collections::HashMap;
use std::ptr;
use std::sync::Arc;

use super::name_constraints::Budget;
use super::rules::{self, Role};
use super::{Cause, Certificate, Pool, Rejection};

/// The most certificates in a path, including the peer's certificate and the root.
const MAX_PATH_LENGTH: usize = 32;
/// The most candidate issuers tried per handshake.
const MAX_STEPS: usize = 1000;
/// The most valid paths kept. An auth callout request contains each path in full.
const MAX_PATHS: usize = 8;
/// The most signature checks per handshake. Go has the same limit.
const MAX_SIGNATURE_CHECKS: usize = 100;
/// The name constraint budget per handshake: enough for 1,000 names under 1,000 constraints.
const MAX_COMPARED_BYTES: usize = 64 << 20;

/// DER-encoded certificates, from the peer's certificate to a root.
pub(crate) type Path = Vec<Arc<[u8]>>;

/// The valid paths from `end_entity` through any of the `intermediates` to one of the `roots`. `Ok`
/// holds at least one path. `now` is Unix time in seconds.
pub(crate) fn verified_paths(
    end_entity: &Certificate,
    intermediates: &Pool,
    roots: &Pool,
    role: Role,
    now: i64,
) -> Result<Vec<Path>, Rejection> {
    rules::check_certificate(end_entity, role, now)
        .map_err(|cause| cause.for_certificate(end_entity))?;
    if roots.contains(end_entity) {
        return Ok(vec![vec![end_entity.der.clone()]]);
    }
    let mut search = PathSearch {
        intermediates,
        roots,
        role,
        now,
        path: vec![end_entity],
        signers: HashMap::new(),
        failed_signatures: HashMap::new(),
        steps: 0,
        signature_checks: 0,
        budget: Budget(MAX_COMPARED_BYTES),
        found: Vec::new(),
        rejection: None,
    };
    let result = search.extend();
    if !search.found.is_empty() {
        return Ok(search.found);
    }
    let rejection =
        result.err().map(|cause| cause.for_certificate(end_entity)).or(search.rejection);
    Err(rejection.expect("a search that finds no path records a rejection"))
}

/// Identifies a certificate by its memory address.
type Id = *const Certificate;

struct PathSearch<'a> {
    intermediates: &'a Pool,
    roots: &'a Pool,
    role: Role,
    now: i64,
    /// The path so far, from the peer's certificate.
    path: Vec<&'a Certificate>,
    /// For each certificate whose signature is verified, the key that verified it.
    signers: HashMap<Id, &'a [u8]>,
    /// Failed signature checks, by certificate and candidate issuer.
    failed_signatures: HashMap<(Id, Id), Rejection>,
    steps: usize,
    signature_checks: usize,
    budget: Budget,
    found: Vec<Path>,
    /// The most informative rejection of any path so far.
    rejection: Option<Rejection>,
}

impl<'a> PathSearch<'a> {
    /// Tries each issuer of the path's last certificate. An error ends the whole search.
    fn extend(&mut self) -> Result<(), Cause> {
        let child = *self.path.last().expect("a path starts with the peer's certificate");
        if self.path.len() == MAX_PATH_LENGTH {
            self.record_rejection(
                Cause::PathTooLong(MAX_PATH_LENGTH).for_certificate(self.path[0]),
            );
            return Ok(());
        }
        let roots = self.roots.issuers_of(child).into_iter().map(|it| (it, true));
        let others = self.intermediates.issuers_of(child).into_iter().map(|it| (it, false));
        let mut has_issuer = false;
        for (issuer, is_root) in roots.chain(others) {
            let signer = self.signers.get(&ptr::from_ref(child));
            if signer.is_some_and(|key| *key != issuer.key_info) || self.would_loop(issuer) {
                continue;
            }
            has_issuer = true;
            self.steps += 1;
            if self.steps > MAX_STEPS || self.found.len() == MAX_PATHS {
                return Err(Cause::TooManyPaths);
            }
            self.path.push(issuer);
            if is_root { self.complete() } else { self.extend() }?;
            self.path.pop();
        }
        if !has_issuer && self.rejection.is_none() {
            let parse_error = self.roots.parse_error.clone();
            let issuer = child.issuer.text().clone();
            self.record_rejection(
                Cause::UnknownAuthority { issuer, parse_error }.for_certificate(child),
            );
        }
        Ok(())
    }

    /// Whether `issuer` is already on the path. Compares the key and the names, because CAs that
    /// cross-sign each other can form a loop of distinct certificates.
    fn would_loop(&self, issuer: &Certificate) -> bool {
        self.path.iter().any(|it| {
            it.key_info == issuer.key_info
                && it.subject.encoded == issuer.subject.encoded
                && it.extensions.names.encoded == issuer.extensions.names.encoded
        })
    }

    /// Validates the current path, which ends in a root, and records the path or the rejection.
    fn complete(&mut self) -> Result<(), Cause> {
        let signed = (1..self.path.len()).rev().try_for_each(|at| self.check_signature(at));
        if self.signature_checks > MAX_SIGNATURE_CHECKS {
            return Err(Cause::TooManyPaths);
        }
        match signed
            .and_then(|()| rules::check_path(&self.path, self.role, self.now, &mut self.budget))
        {
            Ok(()) => self.found.push(self.path.iter().map(|it| it.der.clone()).collect()),
            Err(rejection) => self.record_rejection(rejection),
        }
        Ok(())
    }

    /// Checks that the certificate at index `at` of the path signed the one before it.
    fn check_signature(&mut self, at: usize) -> Result<(), Rejection> {
        let (child, issuer) = (self.path[at - 1], self.path[at]);
        let pair = (ptr::from_ref(child), ptr::from_ref(issuer));
        if self.signers.get(&pair.0).is_some_and(|key| *key == issuer.key_info) {
            return Ok(());
        } else if let Some(rejection) = self.failed_signatures.get(&pair) {
            return Err(rejection.clone());
        }
        self.signature_checks += 1;
        let rejection = match issuer.key.verify(&child.algorithm, &child.signed, &child.signature) {
            Ok(()) => {
                self.signers.insert(pair.0, &issuer.key_info);
                return Ok(());
            }
            Err(cause @ Cause::UnsupportedKey(_)) => cause.for_certificate(issuer),
            Err(Cause::BadSignature) => {
                Cause::NotSignedBy(child.issuer.text().clone()).for_certificate(child)
            }
            Err(cause) => cause.for_certificate(child),
        };
        self.failed_signatures.insert(pair, rejection.clone());
        Err(rejection)
    }

    /// Keeps the more informative rejection. A correctly signed path that breaks a rule ranks above
    /// a path that matches only by name.
    fn record_rejection(&mut self, rejection: Rejection) {
        let rank = |it: &Rejection| match it.cause {
            Cause::UnknownAuthority { .. } => 0,
            Cause::NotSignedBy(_) => 1,
            _ => 2,
        };
        if self.rejection.as_ref().is_none_or(|recorded| rank(recorded) < rank(&rejection)) {
            self.rejection = Some(rejection);
        }
    }
}
