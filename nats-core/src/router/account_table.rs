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
const SWEEP_INTERVAL: usize = 8;

#[derive(Debug)]
pub(super) struct AccountTable {
    slots: Vec<Option<AccountState>>,
    by_name: BTreeMap<String, AccountId>,
    /// The next id of each empty slot.
    vacant: Vec<AccountId>,
    /// The account that stale ids resolve to. Holds the summed counters of all freed accounts.
    freed: AccountState,
    sweep_at: usize,
}

impl Default for AccountTable {
    fn default() -> Self {
        let placeholder = Arc::new(Account::new("<removed>"));
        Self {
            slots: Vec::new(),
            by_name: BTreeMap::new(),
            vacant: Vec::new(),
            freed: AccountState::new(AccountId::FREED, placeholder, Default::default(), 0),
            sweep_at: SWEEP_INTERVAL,
        }
    }
}

impl Index<AccountId> for AccountTable {
    type Output = AccountState;

    #[inline(always)]
    fn index(&self, id: AccountId) -> &AccountState {
        self.get(id).unwrap_or(&self.freed)
    }
}

impl IndexMut<AccountId> for AccountTable {
    fn index_mut(&mut self, id: AccountId) -> &mut AccountState {
        let account = self.slots[id.slot()].as_mut().filter(|account| account.id == id);
        account.expect("an account with a connection or subscription keeps its slot")
    }
}

impl AccountTable {
    /// The account, even a removed one, unless its slot was freed.
    #[inline(always)]
    pub(super) fn get(&self, id: AccountId) -> Option<&AccountState> {
        self.slots.get(id.slot())?.as_ref().filter(|account| account.id == id)
    }

    pub(super) fn slot_count(&self) -> usize {
        self.slots.len()
    }

    pub(super) fn in_slot(&self, slot: usize) -> Option<&AccountState> {
        self.slots[slot].as_ref()
    }

    pub(super) fn find(&self, name: &str) -> Option<AccountId> {
        self.by_name.get(name).copied()
    }

    /// The accounts that have a slot, including removed ones.
    pub(super) fn iter(&self) -> impl Iterator<Item = &AccountState> {
        self.slots.iter().flatten()
    }

    /// All accounts and the entry for freed ones, whose counters sum to the totals since startup.
    pub(super) fn iter_with_freed(&self) -> impl Iterator<Item = &AccountState> {
        self.iter().chain([&self.freed])
    }

    /// Whether an account that only another server knows may be added.
    pub(super) fn can_reserve(&self) -> bool {
        self.slots.len() - self.vacant.len() < MAX_RESERVED
    }

    pub(super) fn add(&mut self, make: impl FnOnce(AccountId) -> AccountState) -> AccountId {
        let id = self.vacant.pop().unwrap_or_else(|| {
            assert!(self.slots.len() < AccountId::FREED.slot(), "account slots are exhausted");
            self.slots.push(None);
            AccountId(self.slots.len() as u32 - 1)
        });
        let account = self.slots[id.slot()].insert(make(id));
        self.by_name.insert(account.config.name.clone(), id);
        id
    }

    pub(super) fn is_sweep_due(&self) -> bool {
        self.by_name.len() >= self.sweep_at || !self.can_reserve()
    }

    /// Frees the slots of the removed accounts that have no subscription and no connection.
    pub(super) fn sweep(&mut self) {
        for slot in &mut self.slots {
            if let Some(old) =
                slot.take_if(|it| it.removed && it.index.is_empty() && it.peers.is_empty())
            {
                self.by_name.remove(&old.config.name);
                self.vacant.extend(old.id.successor());
                self.freed.counters.add(&old.counters);
                self.freed.leaf_counters.add(&old.leaf_counters);
            }
        }
        self.sweep_at = self.by_name.len() + self.by_name.len() / 4 + SWEEP_INTERVAL;
    }
}

#[cfg(test)]
mod tests {
    use alloc::collections::BTreeSet;

    use super::*;

    #[test]
    fn slots_are_reused_but_ids_are_not() {
        let (mut accounts, mut seen) = (AccountTable::default(), BTreeSet::new());
        for _ in 0..2500 {
            let config = Arc::new(Account::new("guest"));
            let id = accounts.add(|id| AccountState::new(id, config, Default::default(), 0));
            assert!(seen.iter().all(|&old| accounts.get(old).is_none()));
            assert!(seen.insert(id) && accounts.find("guest") == Some(id));
            accounts.sweep();
        }
        assert_eq!(accounts.slots.len(), 3);
    }
}
