//! A set of certificates in which to look for issuers.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::Certificate;
use super::certificate::Malformed;

#[derive(Debug, Default)]
pub(crate) struct Pool {
    /// In input order.
    certificates: Vec<Certificate>,
    /// Indexes into `certificates`, by DER-encoded subject.
    by_subject: HashMap<Vec<u8>, Vec<usize>>,
    known: HashSet<Arc<[u8]>>,
    /// The error of the first certificate that could not be parsed.
    pub(crate) parse_error: Option<Malformed>,
}

impl Pool {
    /// Parses the certificates, skipping duplicates and malformed ones.
    pub(crate) fn new(encoded: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        let mut pool = Self::default();
        for der in encoded {
            match Certificate::parse(der.as_ref()) {
                Ok(certificate) if pool.known.insert(certificate.der.clone()) => {
                    let same_subject = pool.by_subject.entry(certificate.subject.encoded.clone());
                    same_subject.or_default().push(pool.certificates.len());
                    pool.certificates.push(certificate);
                }
                Ok(_) => {}
                Err(error) => pool.parse_error = pool.parse_error.or(Some(error)),
            }
        }
        pool
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.certificates.is_empty()
    }

    /// The distinct DER-encoded subjects.
    pub(crate) fn subjects(&self) -> impl Iterator<Item = &[u8]> {
        let subjects = self.certificates.iter().map(|it| &it.subject.encoded[..]).enumerate();
        subjects.filter(|(at, subject)| self.by_subject[*subject][0] == *at).map(|(_, it)| it)
    }

    pub(super) fn contains(&self, certificate: &Certificate) -> bool {
        self.known.contains(&certificate.der)
    }

    /// The certificate that has signed `child`.
    pub(crate) fn signer_of(&self, child: &Certificate) -> Option<&Certificate> {
        self.issuers_of(child).into_iter().find(|issuer| child.is_signed_by(issuer))
    }

    /// The certificates whose subject is `child`'s issuer. Key identifiers affect only the order.
    pub(super) fn issuers_of(&self, child: &Certificate) -> Vec<&Certificate> {
        let named = self.by_subject.get(&child.issuer.encoded).into_iter().flatten();
        let mut issuers: Vec<_> = named.map(|at| &self.certificates[*at]).collect();
        let issuer_key_id = &child.extensions.issuer_key_id;
        issuers.sort_by_key(|issuer| {
            let id = &issuer.extensions.key_id;
            (id != issuer_key_id, id.is_some() && issuer_key_id.is_some())
        });
        issuers
    }
}
