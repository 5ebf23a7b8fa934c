//! Searches the resolver's directory for an account whose file was added by hand.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::string::String;
use alloc::vec;
use alloc::vec::Vec;

use super::Turn;
use super::answer::{Reply, send};
use crate::auth::authenticator::AuthRequestId;
use crate::jwt::KeyKind;

/// The login or request that waits for the result of a search.
pub(super) enum Seeker {
    Login(AuthRequestId),
    /// A `CLAIMS.LOOKUP` request.
    Lookup(Reply),
}

/// A search for one account, and then for the unknown accounts that it imports from.
pub(super) struct Search {
    key: String,
    seeker: Seeker,
    /// The keys of the accounts still to read. The last is read next.
    unread: Vec<String>,
    seen: BTreeSet<String>,
}

impl Search {
    pub(super) fn new(key: String, seeker: Seeker) -> Self {
        Self { unread: vec![key.clone()], seen: [key.clone()].into(), key, seeker }
    }

    /// The key whose file is to be read next, if any is left.
    pub(super) fn next_key(&self) -> Option<&String> {
        self.unread.last()
    }

    /// Skips the next keys while they are of loaded accounts, or are not valid account keys. An
    /// invalid key must not be used as a file name.
    pub(super) fn skip_needless(&mut self, turn: &Turn<'_>) {
        let is_needless = |key: &mut String| {
            !KeyKind::Account.fits(key) || turn.auth.account_claims(key).is_some()
        };
        while self.unread.pop_if(is_needless).is_some() {}
    }

    /// Loads the JWT that was read for the next key, and queues the accounts that it imports from.
    pub(super) fn handle_read(&mut self, stored: &BTreeMap<String, String>, turn: &mut Turn<'_>) {
        self.unread.pop();
        let operators = turn.auth.operators.as_ref();
        let verified = operators.map(|operators| operators.verify_all(stored, turn.cx.out));
        for issued in verified.into_iter().flat_map(BTreeMap::into_values) {
            let exporters = issued.claims.nats.imports.iter().map(|it| it.account.clone());
            self.unread.extend(exporters.filter(|key| self.seen.insert(key.clone())));
            turn.auth.set_issued(issued, &mut turn.cx);
        }
    }

    /// Completes the login's check, or responds to the lookup, with the accounts that are loaded
    /// now.
    pub(super) fn finish(self, turn: &mut Turn<'_>) {
        match self.seeker {
            Seeker::Login(asker) => {
                turn.answer(asker, |login| login.sought_account = Some(self.key.into()));
            }
            Seeker::Lookup(reply) => {
                let jwt = turn.auth.account_claims(&self.key).map_or("", |issued| &issued.jwt);
                send(turn.cx.router, turn.mail, &reply, jwt.as_bytes());
            }
        }
    }
}
