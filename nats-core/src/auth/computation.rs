//! The checks that take too much CPU time to run under the server's lock.

use super::password::PasswordCheck;
use super::signatures::{SignatureCheck, SignatureResult};
use super::{Login, Outcome};
use crate::config::Secret;

/// Work that needs only CPU time, such as checking a password or a signature.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Computation(pub(super) Check);

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Check {
    Password(PasswordCheck),
    Signatures(SignatureCheck),
}

/// The result of a [`Computation`], which only the server can read.
#[derive(Debug, Clone)]
pub struct Computed(AuthCheckResult);

#[derive(Debug, Clone)]
enum AuthCheckResult {
    Password { hash: Secret, matches: bool },
    Signatures(SignatureResult),
}

impl Computation {
    /// Runs the computation, on any thread. A bcrypt hash takes about 0.1 s at the usual cost.
    pub fn run(self) -> Outcome {
        Outcome::Computed(Computed(match self.0 {
            Check::Password(check) => {
                AuthCheckResult::Password { matches: check.run(), hash: check.hash }
            }
            Check::Signatures(check) => AuthCheckResult::Signatures(check.run()),
        }))
    }
}

impl Login {
    pub(super) fn record_result(&mut self, computed: Computed) {
        match computed.0 {
            AuthCheckResult::Password { hash, matches } => {
                self.password_result = Some((hash, matches))
            }
            AuthCheckResult::Signatures(result) => self.record_signatures(result),
        }
    }
}
