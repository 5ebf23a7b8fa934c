//! The table of accounts, and the reuse of the slots of removed accounts.
//!
//! Internal clients are notified of a removal asynchronously, so an id can outlive its account. Ids
//! are never reused, and a stale id reads as an empty account with no subscribers.

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::{Index, IndexMut};

use super::AccountState;
use crate::config::Account;
use crate::types::AccountId;

/// The number of used slots from which accounts that only other servers know are refused.
const MAX_RESERVED: usize = 1 << 20;

/// The number of accounts added between sweeps, plus a quarter of the number that the last sweep
/// kept.
const SWEEP_EVERY: usize = 8;

#[derive(Debug)]
pub(super) struct Accounts {
    places: Vec<Option<AccountState>>,
    by_name: BTreeMap<String, AccountId>,
    /// The next id of each empty slot.
    vacant: Vec<AccountId>,
    /// The account that stale ids resolve to. Holds the summed counters of all freed accounts.
    gone: AccountState,
    sweep_at: usize,
}

impl Default for Accounts {
    fn default() -> Self {
        let nameless = Arc::new(Account::new("<removed>"));
        Self {
            places: Vec::new(),
            by_name: BTreeMap::new(),
            vacant: Vec::new(),
            gone: AccountState::new(AccountId::GONE, nameless, [].into(), 0),
            sweep_at: SWEEP_EVERY,
        }
    }
}

impl Index<AccountId> for Accounts {
    type Output = AccountState;

    #[inline(always)]
    fn index(&self, id: AccountId) -> &AccountState {
        self.get(id).unwrap_or(&self.gone)
    }
}

impl IndexMut<AccountId> for Accounts {
    fn index_mut(&mut self, id: AccountId) -> &mut AccountState {
        let account = self.places[id.place()].as_mut().filter(|account| account.id == id);
        account.expect("an account keeps its place while anything is in it")
    }
}

impl Accounts {
    /// The account, even a removed one, unless its slot was freed.
    #[inline(always)]
    pub(super) fn get(&self, id: AccountId) -> Option<&AccountState> {
        self.places.get(id.place())?.as_ref().filter(|account| account.id == id)
    }

    pub(super) fn find(&self, name: &str) -> Option<AccountId> {
        self.by_name.get(name).copied()
    }

    /// The accounts that have a slot, including removed ones.
    pub(super) fn iter(&self) -> impl Iterator<Item = &AccountState> {
        self.places.iter().flatten()
    }

    /// All accounts and the entry for freed ones, whose counters sum to the totals since startup.
    pub(super) fn ever(&self) -> impl Iterator<Item = &AccountState> {
        self.iter().chain([&self.gone])
    }

    /// Whether an account that only another server knows may be added.
    pub(super) fn can_reserve(&self) -> bool {
        self.places.len() - self.vacant.len() < MAX_RESERVED
    }

    pub(super) fn add(&mut self, make: impl FnOnce(AccountId) -> AccountState) -> AccountId {
        let id = self.vacant.pop().unwrap_or_else(|| {
            assert!(self.places.len() < AccountId::GONE.place(), "four million accounts");
            self.places.push(None);
            AccountId(self.places.len() as u32 - 1)
        });
        let account = self.places[id.place()].insert(make(id));
        self.by_name.insert(account.config.name.clone(), id);
        id
    }

    pub(super) fn is_due_a_sweep(&self) -> bool {
        self.by_name.len() >= self.sweep_at || !self.can_reserve()
    }

    /// Frees the slots of the removed accounts that have no subscription, and are not `occupied`.
    pub(super) fn sweep(&mut self, occupied: impl Iterator<Item = AccountId>) {
        let mut is_occupied = alloc::vec![false; self.places.len()];
        occupied.for_each(|id| is_occupied[id.place()] = true);
        for (place, is_occupied) in self.places.iter_mut().zip(is_occupied) {
            if let Some(old) = place.take_if(|it| it.removed && it.index.is_empty() && !is_occupied)
            {
                self.by_name.remove(&old.config.name);
                self.vacant.extend(old.id.successor());
                self.gone.usage.absorb(&old.usage);
                self.gone.leaf_usage.absorb(&old.leaf_usage);
            }
        }
        self.sweep_at = self.by_name.len() + self.by_name.len() / 4 + SWEEP_EVERY;
    }
}

#[cfg(test)]
mod tests {
    use alloc::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_place_is_used_again_but_never_an_id() {
        let (mut accounts, mut seen) = (Accounts::default(), BTreeSet::new());
        for _ in 0..2500 {
            let config = Arc::new(Account::new("guest"));
            let id = accounts.add(|id| AccountState::new(id, config, [].into(), 0));
            assert!(seen.iter().all(|&old| accounts.get(old).is_none()));
            assert!(seen.insert(id) && accounts.find("guest") == Some(id));
            accounts.sweep([].into_iter());
        }
        assert_eq!(accounts.places.len(), 3);
    }
}
