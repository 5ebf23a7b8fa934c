//! Applies changed imports, exports and permissions to the existing subscriptions, in slices.
//!
//! Each account has a queue of updates, and the accounts take turns step by step. So a small change
//! ends within its first slice, even while another account's large change goes on.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, VecDeque};
use alloc::sync::Arc;
use alloc::vec::{IntoIter, Vec};
use core::ops::Bound;

use super::Router;
use super::imports::{ImportId, ImportKey, ResolvedImport};
use super::work::{Budget, Progress};
use crate::config::Account;
use crate::config::access::ImportChange;
use crate::output::Outbox;
use crate::subject::OverlapSearch;
use crate::types::{AccountId, ConnectionId, SubscriptionKey};

/// Work for the account in whose queue it is.
#[derive(Debug)]
pub(super) enum AccountUpdate {
    /// Adds and removes imports of the account.
    ChangeImports(IntoIter<ImportChange>),
    /// Removes the imports in the last configuration of the removed account.
    RemoveImports { config: Arc<Account>, next: usize },
    /// Resolves the imports from the account again, starting after this one.
    ResolveImporters { after: ImportKey },
    /// Copies the account's patterns to the index that new stream imports search.
    IndexPatterns { slot: usize },
    /// Gives the account's subscriptions their shadow subscriptions for a new stream import.
    AddShadows(Arc<ResolvedImport>, Option<Box<ShadowSearch>>),
    /// Removes the shadow subscriptions for a removed stream import.
    RemoveShadows(ImportId),
    /// Checks these subscriptions of a client against its new permissions.
    RecheckPermissions(ConnectionId, IntoIter<SubscriptionKey>),
}

/// The search for the subscriptions that a stream import overlaps.
#[derive(Debug)]
pub(super) struct ShadowSearch {
    patterns: OverlapSearch,
    /// The subscriptions to the patterns found so far that are still to be handled.
    found: Vec<SubscriptionKey>,
}

#[derive(Debug, Default)]
pub(super) struct AccountUpdates {
    queues: BTreeMap<AccountId, VecDeque<AccountUpdate>>,
    /// The account that took the last step.
    last_turn: Option<AccountId>,
}

impl AccountUpdates {
    pub(super) fn push(&mut self, account: AccountId, update: AccountUpdate) {
        self.queues.entry(account).or_default().push_back(update);
    }

    /// Takes the first update of the account whose turn it is.
    fn pop(&mut self) -> Option<(AccountId, AccountUpdate)> {
        let after = self.last_turn.map_or(Bound::Unbounded, Bound::Excluded);
        let next = self.queues.range((after, Bound::Unbounded)).next();
        let (&account, _) = next.or_else(|| self.queues.first_key_value())?;
        self.last_turn = Some(account);
        Some((account, self.queues.get_mut(&account)?.pop_front()?))
    }

    /// Ends the turn of `account`, and puts back its update if that is `unfinished`.
    fn end_turn(&mut self, account: AccountId, unfinished: Option<AccountUpdate>) {
        let queue = self.queues.get_mut(&account).expect("a queue is kept during its turn");
        match unfinished {
            Some(update) => queue.push_front(update),
            None if queue.is_empty() => drop(self.queues.remove(&account)),
            None => {}
        }
    }
}

impl Router {
    /// Applies the next slice of the changes to imports, exports and permissions.
    pub fn continue_account_updates(&mut self, out: &mut Outbox) -> Progress {
        let budget = Budget::start(self);
        while !budget.is_spent(self)
            && let Some((account, mut update)) = self.account_updates.pop()
        {
            self.work.add(1);
            let has_more = self.step_update(account, &mut update, out).is_some();
            self.account_updates.end_turn(account, has_more.then_some(update));
            self.notify_watchers(out);
        }
        self.flush_interest_changes(out);
        match self.account_updates.queues.is_empty() {
            true => Progress::Done,
            false => Progress::Unfinished,
        }
    }

    /// Does one small part of `update`. Returns `None` if there was none left.
    fn step_update(
        &mut self,
        account: AccountId,
        update: &mut AccountUpdate,
        out: &mut Outbox,
    ) -> Option<()> {
        match update {
            AccountUpdate::ChangeImports(changes) => {
                // The addition comes first, so that links see no gap in interest that stays.
                let ImportChange { added, removed } = changes.next()?;
                if let Some(import) = added {
                    self.resolve(ImportKey::new(account, import), out);
                }
                if let Some(import) = removed {
                    self.remove_import(&ImportKey::new(account, import), out);
                }
            }
            AccountUpdate::RemoveImports { config, next } => {
                self.remove_import(
                    &ImportKey::new(account, config.imports.get(*next)?.clone()),
                    out,
                );
                *next += 1;
            }
            AccountUpdate::ResolveImporters { after } => {
                *after = self.import_table.next_from_same_exporter(after)?.clone();
                self.resolve(after.clone(), out);
            }
            AccountUpdate::IndexPatterns { slot } => {
                self.accounts.get(account)?;
                let state = &mut self.accounts[account];
                let (index, patterns) = (&state.index, state.imports.patterns.as_mut()?);
                if let Some((key, _)) = index.in_slot(*slot) {
                    patterns.insert(index.pattern(key), key);
                }
                *slot += 1;
                (*slot < index.slot_count()).then_some(())?;
            }
            AccountUpdate::AddShadows(import, search) => {
                let search = search.get_or_insert_with(|| {
                    let patterns = OverlapSearch::new(import.local_pattern.as_bytes());
                    ShadowSearch { patterns, found: Vec::new() }.into()
                });
                self.step_shadow_search(import, search)?;
            }
            AccountUpdate::RemoveShadows(import) => {
                self.remove_from_index(self.any_shadow_for(*import)?);
            }
            AccountUpdate::RecheckPermissions(client, keys) => {
                self.accounts.get(account)?;
                let Some(key) = keys.next().filter(|_| self.peer_if_open(*client).is_some()) else {
                    self.accounts[account].pending_rechecks -= 1;
                    return None;
                };
                self.recheck_subscription(*client, key, out);
            }
        }
        Some(())
    }

    fn step_shadow_search(
        &mut self,
        import: &Arc<ResolvedImport>,
        ShadowSearch { patterns, found }: &mut ShadowSearch,
    ) -> Option<()> {
        if import.is_removed() {
            return None;
        }
        if let Some(of) = found.pop() {
            self.add_shadow(of, import);
            return Some(());
        }
        let account = &self.accounts[import.importer];
        let add_members = |&pattern| found.extend(account.index[pattern].members());
        let has_more = patterns.step(account.imports.patterns.as_ref()?, add_members);
        self.work.add_scan(found.len());
        has_more.then_some(())
    }
}
