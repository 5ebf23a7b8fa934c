//! Operator mode: operators sign accounts, and accounts sign users.

mod accounts;
mod template;
mod user;

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::vec::Vec;

use sha2::{Digest, Sha256};

use crate::config::Trust;
use crate::config::claims::{check_account, check_activation};
use crate::jwt::{AccountBody, ActivationBody, Claims, JwtError, OperatorBody};
use crate::types::Date;

/// The trusted operator keys, and the accounts that those keys have signed.
#[derive(Debug)]
pub(super) struct Operators {
    /// The keys that may sign accounts, each with its operator's `strict_signing_key_usage`. If
    /// that is set, the accounts may issue users only with signing keys.
    signers: BTreeMap<String, bool>,
    /// The operators' identity keys, which may delete accounts even if they may not sign accounts.
    identities: Vec<String>,
    pub(super) accounts: BTreeMap<String, VerifiedAccount>,
    /// By account key, the next time at which one of the account's activation tokens becomes valid
    /// or expires.
    activation_changes: BTreeMap<String, Date>,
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
        let (accounts, activation_changes) = Default::default();
        trust.is_operator_mode().then_some(Self {
            signers,
            identities,
            accounts,
            activation_changes,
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

    /// The account whose activation token is the next to become valid or expire, and the time of
    /// that.
    pub(super) fn next_activation_change(&self) -> Option<(&str, Date)> {
        self.activation_changes
            .iter()
            .map(|(key, &time)| (&**key, time))
            .min_by_key(|(_, time)| *time)
    }
}
