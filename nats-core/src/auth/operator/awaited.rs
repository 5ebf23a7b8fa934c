//! The accounts that a login waits for, so that its imports work from its first message.

use alloc::collections::BTreeSet;
use alloc::vec;

use super::Operators;

impl Operators {
    /// Has the resolver search for an account that a new JWT imports from, unless it is loaded.
    pub(super) fn await_exporter(&mut self, key: &str) {
        if self.can_fetch && !self.accounts.contains_key(key) && self.awaited.insert(key.into()) {
            self.unsearched.push(key.into());
        }
    }

    /// One awaited account among `key` and those that it imports from, directly or through others.
    pub(in crate::auth) fn awaited_account(&self, key: &str) -> Option<&str> {
        if self.awaited.is_empty() {
            return None;
        }
        let (mut unvisited, mut seen) = (vec![key], BTreeSet::new());
        while let Some(key) = unvisited.pop() {
            if let Some(awaited) = self.awaited.get(key) {
                return Some(awaited);
            }
            let imports = self.accounts.get(key).into_iter().flat_map(|it| &it.claims.nats.imports);
            unvisited.extend(imports.map(|it| it.account.as_str()).filter(|&it| seen.insert(it)));
        }
        None
    }

    /// Whether a loaded account imports from `key`.
    pub(in crate::auth) fn is_imported(&self, key: &str) -> bool {
        self.importers.contains_key(key)
    }
}
