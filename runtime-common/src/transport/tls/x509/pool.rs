//! A set of certificates in which to look for issuers.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::Certificate;
use super::certificate::Malformed;

#[derive(Debug, Default)]
pub(crate) struct Pool {
    /// In the order given.
    certificates: Vec<Certificate>,
    /// Places in `certificates`.
    by_subject: HashMap<Vec<u8>, Vec<usize>>,
    known: HashSet<Arc<[u8]>>,
    /// Why the first certificate that was left out could not be read.
    pub(crate) unreadable: Option<Malformed>,
}

impl Pool {
    /// Leaves out repeats, and what cannot be read.
    pub(crate) fn new(encoded: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        let mut pool = Self::default();
        for der in encoded {
            match Certificate::parse(der.as_ref()) {
                Ok(certificate) if pool.known.insert(certificate.der.clone()) => {
                    let alike = pool.by_subject.entry(certificate.subject.encoded.clone());
                    alike.or_default().push(pool.certificates.len());
                    pool.certificates.push(certificate);
                }
                Ok(_) => {}
                Err(error) => pool.unreadable = pool.unreadable.or(Some(error)),
            }
        }
        pool
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.certificates.is_empty()
    }

    /// Each subject once, as it is encoded.
    pub(crate) fn subjects(&self) -> impl Iterator<Item = &[u8]> {
        let subjects = self.certificates.iter().map(|it| &it.subject.encoded[..]).enumerate();
        subjects.filter(|(at, subject)| self.by_subject[*subject][0] == *at).map(|(_, it)| it)
    }

    pub(super) fn contains(&self, certificate: &Certificate) -> bool {
        self.known.contains(&certificate.der)
    }

    /// Those with the name of `child`'s issuer. Key identifiers only decide the order.
    pub(super) fn issuers_of(&self, child: &Certificate) -> Vec<&Certificate> {
        let named = self.by_subject.get(&child.issuer.encoded).into_iter().flatten();
        let mut issuers: Vec<_> = named.map(|at| &self.certificates[*at]).collect();
        let wanted = &child.extensions.issuer_key_id;
        issuers.sort_by_key(|issuer| {
            let id = &issuer.extensions.key_id;
            (id != wanted, id.is_some() && wanted.is_some())
        });
        issuers
    }
}
