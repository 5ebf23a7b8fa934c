//! Searches the resolver's directory for an account whose file was added by hand.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::string::String;
use alloc::vec;
use alloc::vec::Vec;

use super::StepContext;
use super::response::{ReplySubject, send};
use crate::auth::authenticator::AuthRequestId;
use crate::jwt::KeyKind;

/// The login or request that waits for the result of a search.
pub(super) enum Requester {
    Login(AuthRequestId),
    /// A `CLAIMS.LOOKUP` request.
    Lookup(ReplySubject),
}

/// A search for one account, and then for the unknown accounts that it imports from.
pub(super) struct AccountSearch {
    key: String,
    requester: Requester,
    /// The keys of the accounts still to read. The last is read next.
    unread: Vec<String>,
    seen: BTreeSet<String>,
}

impl AccountSearch {
    pub(super) fn new(key: String, requester: Requester) -> Self {
        Self { unread: vec![key.clone()], seen: [key.clone()].into(), key, requester }
    }

    /// The key whose file is to be read next, if any is left.
    pub(super) fn next_key(&self) -> Option<&String> {
        self.unread.last()
    }

    /// Skips the next keys while they are of loaded accounts, or are not valid account keys. An
    /// invalid key must not be used as a file name.
    pub(super) fn skip_loaded_or_invalid(&mut self, step: &StepContext<'_>) {
        let is_skipped = |key: &mut String| {
            !KeyKind::Account.is_public_key(key) || step.auth.verified_account(key).is_some()
        };
        while self.unread.pop_if(is_skipped).is_some() {}
    }

    /// Loads the JWT that was read for the next key, and queues the accounts that it imports from.
    pub(super) fn handle_read(
        &mut self,
        stored: &BTreeMap<String, String>,
        step: &mut StepContext<'_>,
    ) {
        self.unread.pop();
        let operators = step.auth.operators.as_ref();
        let valid = operators.map(|operators| operators.verify_all(stored, step.cx.out));
        for verified in valid.into_iter().flat_map(BTreeMap::into_values) {
            let exporters = verified.claims.nats.imports.iter().map(|it| it.account.clone());
            self.unread.extend(exporters.filter(|key| self.seen.insert(key.clone())));
            step.auth.set_account(verified, &mut step.cx);
        }
    }

    /// Completes the login's check, or responds to the lookup, with the accounts that are loaded
    /// now.
    pub(super) fn finish(self, step: &mut StepContext<'_>) {
        match self.requester {
            Requester::Login(request_id) => {
                step.complete_check(request_id, |login| {
                    login.searched_account = Some(self.key.into())
                });
            }
            Requester::Lookup(reply) => {
                let jwt =
                    step.auth.verified_account(&self.key).map_or("", |verified| &verified.jwt);
                send(step.cx.router, step.send_queue, &reply, jwt.as_bytes());
            }
        }
    }
}
