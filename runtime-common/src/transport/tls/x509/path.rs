//! Finding the paths from a peer's certificate to the roots.
//!
//! Paths are put together by name, and their signatures are then checked from the root down. So a
//! key is used only once a root has vouched for it, and a stranger cannot choose a costly one.

use std::collections::HashMap;
use std::ptr;
use std::sync::Arc;

use super::name_constraints::Budget;
use super::rules::{self, Role};
use super::{Cause, Certificate, Pool, Rejection};

/// With the peer's certificate and the root.
const MAX_PATH_LENGTH: usize = 32;
/// How often a certificate is tried as an issuer, for one handshake.
const MAX_STEPS: usize = 1000;
/// How many valid paths are kept. An auth callout is sent each of them in full.
const MAX_PATHS: usize = 8;
/// For one handshake. Go has the same limit.
const MAX_SIGNATURE_CHECKS: usize = 100;
/// For one handshake: enough for a thousand names under a thousand constraints.
const MAX_COMPARED_BYTES: usize = 64 << 20;

/// Certificates in DER, from the peer's own to a root.
pub(crate) type Path = Vec<Arc<[u8]>>;

/// The valid paths from `own` through any of the `intermediates` to one of the `roots`. There is
/// at least one. `now` is in seconds since 1970.
pub(crate) fn verified_paths(
    own: &Certificate,
    intermediates: &Pool,
    roots: &Pool,
    role: Role,
    now: i64,
) -> Result<Vec<Path>, Rejection> {
    rules::check_certificate(own, role, now).map_err(|cause| cause.of(own))?;
    if roots.contains(own) {
        return Ok(vec![vec![own.der.clone()]]);
    }
    let mut search = Search {
        intermediates,
        roots,
        role,
        now,
        path: vec![own],
        signers: HashMap::new(),
        failed_signatures: HashMap::new(),
        steps: 0,
        signature_checks: 0,
        budget: Budget(MAX_COMPARED_BYTES),
        found: Vec::new(),
        rejection: None,
    };
    let ended = search.extend();
    if !search.found.is_empty() {
        return Ok(search.found);
    }
    let rejection = ended.err().map(|cause| cause.of(own)).or(search.rejection);
    Err(rejection.expect("a search that finds nothing notes why"))
}

/// Certificates are told apart by their addresses.
type Id = *const Certificate;

struct Search<'a> {
    intermediates: &'a Pool,
    roots: &'a Pool,
    role: Role,
    now: i64,
    /// The path so far, from the peer's certificate.
    path: Vec<&'a Certificate>,
    /// The key that a certificate's signature was verified with.
    signers: HashMap<Id, &'a [u8]>,
    /// By certificate and supposed issuer.
    failed_signatures: HashMap<(Id, Id), Rejection>,
    steps: usize,
    signature_checks: usize,
    budget: Budget,
    found: Vec<Path>,
    /// The most telling of the reasons for which paths were given up.
    rejection: Option<Rejection>,
}

impl<'a> Search<'a> {
    /// Tries each issuer of the path's last certificate. An error ends the whole search.
    fn extend(&mut self) -> Result<(), Cause> {
        let child = *self.path.last().expect("a path starts with the peer's certificate");
        if self.path.len() == MAX_PATH_LENGTH {
            self.note(Cause::PathTooLong(MAX_PATH_LENGTH).of(self.path[0]));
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
            let unreadable = self.roots.unreadable.clone();
            let issuer = child.issuer.text().clone();
            self.note(Cause::UnknownAuthority { issuer, unreadable }.of(child));
        }
        Ok(())
    }

    /// Two authorities may certify each other, so a loop need not repeat a whole certificate.
    fn would_loop(&self, issuer: &Certificate) -> bool {
        self.path.iter().any(|it| {
            it.key_info == issuer.key_info
                && it.subject.encoded == issuer.subject.encoded
                && it.extensions.names.encoded == issuer.extensions.names.encoded
        })
    }

    /// Keeps the path, which ends in a root, if it is valid.
    fn complete(&mut self) -> Result<(), Cause> {
        let signed = (1..self.path.len()).rev().try_for_each(|at| self.check_signature(at));
        if self.signature_checks > MAX_SIGNATURE_CHECKS {
            return Err(Cause::TooManyPaths);
        }
        match signed
            .and_then(|()| rules::check_path(&self.path, self.role, self.now, &mut self.budget))
        {
            Ok(()) => self.found.push(self.path.iter().map(|it| it.der.clone()).collect()),
            Err(rejection) => self.note(rejection),
        }
        Ok(())
    }

    /// Checks that the certificate `at` that place in the path signed the one before it.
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
            Err(cause @ Cause::UnsupportedKey(_)) => cause.of(issuer),
            Err(Cause::BadSignature) => Cause::NotSignedBy(child.issuer.text().clone()).of(child),
            Err(cause) => cause.of(child),
        };
        self.failed_signatures.insert(pair, rejection.clone());
        Err(rejection)
    }

    /// A path that is truly signed and breaks a rule tells more than one that only fits by name.
    fn note(&mut self, rejection: Rejection) {
        let rank = |it: &Rejection| match it.cause {
            Cause::UnknownAuthority { .. } => 0,
            Cause::NotSignedBy(_) => 1,
            _ => 2,
        };
        if self.rejection.as_ref().is_none_or(|noted| rank(noted) < rank(&rejection)) {
            self.rejection = Some(rejection);
        }
    }
}
