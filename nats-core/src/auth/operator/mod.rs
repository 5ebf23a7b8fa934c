//! Operator mode: operators sign accounts, and accounts sign users.

mod accounts;
mod awaited;
mod refresh_schedule;
mod template;
mod user;

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::string::String;
use alloc::vec::Vec;

use sha2::{Digest, Sha256};

use self::refresh_schedule::RefreshSchedule;
use crate::config::Trust;
use crate::config::claims::{check_account, check_activation};
use crate::jwt::{AccountBody, ActivationBody, Claims, JwtError, OperatorBody};

/// The trusted operator keys, and the accounts that those keys have signed.
#[derive(Debug)]
pub(super) struct Operators {
    /// The keys that may sign accounts, each with its operator's `strict_signing_key_usage`. If
    /// that is set, the accounts may issue users only with signing keys.
    signers: BTreeMap<String, bool>,
    /// The operators' identity keys, which may delete accounts even if they may not sign accounts.
    identities: Vec<String>,
    pub(super) accounts: BTreeMap<String, VerifiedAccount>,
    /// By the key of an exporter, which need not be known, the accounts whose JWT imports from it.
    importers: BTreeMap<String, BTreeSet<String>>,
    refreshes: RefreshSchedule,
    /// Whether the resolver can find an account that is not loaded.
    pub(super) can_fetch: bool,
    /// The accounts that logins wait for: exporters that the resolver has yet to search for, and
    /// fetched accounts that are not ready for clients.
    pub(super) awaited: BTreeSet<String>,
    /// The awaited exporters whose search has not started.
    pub(super) unsearched: Vec<String>,
}

/// An account JWT whose signature, issuer and content have been verified.
#[derive(Debug)]
pub(crate) struct VerifiedAccount {
    pub(crate) jwt: String,
    pub(crate) claims: Claims<AccountBody>,
    /// The SHA-256 of `jwt`.
    digest: [u8; 32],
    /// The activation token of each import, in the order of the imports.
    activations: Vec<Option<Claims<ActivationBody>>>,
}

/// Why an account JWT is not accepted.
#[derive(Debug, thiserror::Error)]
pub(super) enum AccountJwtError {
    #[error(transparent)]
    Decode(#[from] JwtError),
    #[error("subject does not match jwt content")]
    SubjectMismatch,
    #[error("operator requires issuer to be a signing key")]
    NeedsSigningKey,
    #[error("account validation failed: the issuer is not trusted")]
    Untrusted,
    #[error("validation errors: [{0}]")]
    Invalid(String),
}

impl Operators {
    /// Returns `None` unless the server is in operator mode.
    pub(super) fn new(trust: &Trust) -> Option<Self> {
        let mut signers: BTreeMap<_, _> =
            trust.keys.iter().map(|key| (key.clone(), false)).collect();
        let mut identities = Vec::new();
        for operator in trust.operators.iter().flat_map(|jwt| Claims::<OperatorBody>::decode(jwt)) {
            let strict = operator.nats.strict_signing_key_usage;
            let identity = (!strict).then(|| operator.subject.clone());
            signers.extend(
                operator.nats.signing_keys.into_iter().chain(identity).map(|key| (key, strict)),
            );
            identities.push(operator.subject);
        }
        let (accounts, importers, refreshes, awaited, unsearched) = Default::default();
        trust.is_operator_mode().then_some(Self {
            signers,
            identities,
            accounts,
            importers,
            refreshes,
            can_fetch: trust.can_fetch_accounts(),
            awaited,
            unsearched,
        })
    }

    /// Whether `key` is an identity key or a signing key of a trusted operator.
    pub(super) fn is_operator(&self, key: &str) -> bool {
        self.signers.contains_key(key) || self.identities.iter().any(|identity| identity == key)
    }

    /// Verifies that `jwt` is a valid account JWT from a trusted operator, and that its subject is
    /// `key`, if given.
    pub(super) fn verify(
        &self,
        jwt: &str,
        key: Option<&str>,
    ) -> Result<VerifiedAccount, AccountJwtError> {
        let jwt = jwt.trim();
        let claims = Claims::<AccountBody>::decode(jwt)?;
        if key.is_some_and(|key| key != claims.subject) {
            return Err(AccountJwtError::SubjectMismatch);
        }
        if !self.signers.contains_key(&claims.issuer) {
            let is_identity = self.is_operator(&claims.issuer);
            return Err(if is_identity {
                AccountJwtError::NeedsSigningKey
            } else {
                AccountJwtError::Untrusted
            });
        }
        check_account(&claims).map_err(AccountJwtError::Invalid)?;
        let activations =
            claims.nats.imports.iter().map(|import| check_activation(import, &claims.subject));
        let activations =
            activations.collect::<Result<_, _>>().map_err(AccountJwtError::Invalid)?;
        Ok(VerifiedAccount {
            jwt: jwt.into(),
            digest: Sha256::digest(jwt).into(),
            claims,
            activations,
        })
    }

    /// The XOR of the digests of all account JWTs, by which `nats-server` compares two sets of
    /// accounts.
    pub(super) fn digest(&self) -> [u8; 32] {
        let all = self.accounts.values();
        all.fold([0; 32], |sum, verified| core::array::from_fn(|at| sum[at] ^ verified.digest[at]))
    }

    /// Whether `jwt` is the current JWT of the account `key`, and so need not be verified again.
    pub(super) fn has_jwt(&self, key: &str, jwt: &str) -> bool {
        self.accounts.get(key).is_some_and(|known| known.jwt == jwt.trim())
    }

    /// Adds or replaces an account, and returns its earlier version.
    fn insert(&mut self, verified: VerifiedAccount) -> Option<VerifiedAccount> {
        let key = verified.claims.subject.clone();
        let before = self.remove(&key);
        for import in &verified.claims.nats.imports {
            self.importers.entry(import.account.clone()).or_default().insert(key.clone());
            self.await_exporter(&import.account);
        }
        self.accounts.insert(key, verified);
        before
    }

    fn remove(&mut self, key: &str) -> Option<VerifiedAccount> {
        self.refreshes.set(key, None);
        let removed = self.accounts.remove(key)?;
        for import in &removed.claims.nats.imports {
            if let Some(importers) = self.importers.get_mut(&import.account) {
                importers.remove(key);
                if importers.is_empty() {
                    self.importers.remove(&import.account);
                }
            }
        }
        Some(removed)
    }
}
