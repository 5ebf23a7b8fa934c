//! The operations on the directory of a full or cache resolver, which run one at a time.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::response::ReplySubject;
use super::{Resolver, full_resolver, operators};
use crate::auth::operator::VerifiedAccount;
use crate::auth::service::job::JobKey;
use crate::auth::service::{Job, JobId, Outcome, StepContext, Task};
use crate::types::Time;

/// The maximum number of queued operations.
const MAX_BACKLOG: usize = 1 << 14;

/// Unauthenticated clients can cause searches, so searches may fill only part of the queue.
const MAX_BACKLOG_FOR_SEARCH: usize = MAX_BACKLOG / 2;

/// Reads are queued with the writes, so that they cannot restore an account that is being deleted.
pub(super) enum DirectoryOp {
    Read,
    /// Reads an account's file, as the first stage of the search for the account.
    Search(String),
    /// Reads an account's file for a `CLAIMS.LOOKUP` request.
    Lookup {
        key: String,
        reply: ReplySubject,
    },
    Save {
        verified: Box<VerifiedAccount>,
        origin: Origin,
    },
    /// Removes a cached file. Its account stays loaded.
    Evict(String),
    /// `keys` is never empty. The last key is deleted next.
    Delete {
        keys: Vec<String>,
        deleted: usize,
        reply: ReplySubject,
    },
}

/// Where a JWT that is to be saved has come from.
pub(super) enum Origin {
    Update(ReplySubject),
    Fetch,
}

impl Resolver {
    pub(super) fn has_room_for_search(&self) -> bool {
        self.queue.len() < MAX_BACKLOG_FOR_SEARCH
    }

    /// Checks that a JWT of the account `key` may be queued to be saved.
    pub(super) fn check_room(&self, key: &str, step: &StepContext<'_>) -> Result<(), &'static str> {
        let accounts = &operators(step.auth).accounts;
        let saves_new_account = |op: &&DirectoryOp| {
            matches!(op, DirectoryOp::Save { verified, .. }
                if !accounts.contains_key(&verified.claims.subject))
        };
        let count = || {
            accounts.len()
                + self.queue.iter().chain(&self.running).filter(saves_new_account).count()
        };
        match full_resolver(step.cx.router).and_then(|settings| settings.limit) {
            _ if self.queue.len() >= MAX_BACKLOG => Err("too many updates are waiting"),
            Some(limit) if !accounts.contains_key(key) && count() >= limit => {
                Err("jwt store is full")
            }
            Some(_) | None => Ok(()),
        }
    }

    /// Makes the removal of an expired file the next operation, so that no search reads the file.
    /// Returns when to call this again.
    pub(super) fn evict_expired_file(&mut self, now: Time) -> Option<Time> {
        let cache = self.cache.as_mut().filter(|_| self.running.is_none())?;
        if let Some(key) = cache.take_expired(now) {
            self.queue.push_front(DirectoryOp::Evict(key));
        }
        cache.next_expiry()
    }

    pub(super) fn poll_directory_job(&mut self) -> Option<Job> {
        let op = self.queue.pop_front_if(|_| self.running.is_none())?;
        let task = match self.running.insert(op) {
            DirectoryOp::Read => Task::ReadAccounts,
            DirectoryOp::Search(key) | DirectoryOp::Lookup { key, .. } => {
                Task::ReadAccount { key: key.clone() }
            }
            DirectoryOp::Save { verified, .. } => Task::SaveAccount {
                key: verified.claims.subject.clone(),
                jwt: verified.jwt.clone(),
            },
            DirectoryOp::Evict(key) => Task::DeleteAccount { key: key.clone() },
            DirectoryOp::Delete { keys, .. } => {
                Task::DeleteAccount { key: keys.last().expect("`keys` is never empty").clone() }
            }
        };
        Some(Job { id: JobId(JobKey::Directory), task })
    }

    pub(in crate::auth::service) fn handle_directory_outcome(
        &mut self,
        outcome: Outcome,
        step: &mut StepContext<'_>,
    ) {
        let Some(op) = self.running.take() else { return };
        match (op, outcome) {
            (DirectoryOp::Read, Outcome::Accounts(stored)) => self.load_all(&stored, step),
            (DirectoryOp::Search(key), Outcome::Accounts(stored)) => {
                self.load_file(&key, &stored, step);
                self.fetch_unless_found(key, step);
            }
            (DirectoryOp::Lookup { key, reply }, Outcome::Accounts(stored)) => {
                self.load_file(&key, &stored, step);
                step.send_jwt(&key, &reply);
            }
            (DirectoryOp::Save { verified, origin }, Outcome::Done) => {
                self.record_use(&verified, step);
                match origin {
                    Origin::Update(reply) => self.apply_update(*verified, reply, step),
                    Origin::Fetch => self.load_account(*verified, step),
                }
            }
            (DirectoryOp::Evict(_), Outcome::Done) => {}
            (DirectoryOp::Delete { mut keys, deleted, reply }, Outcome::Done) => {
                self.remove_account(&keys.pop().expect("`keys` is never empty"), step);
                let deleted = deleted + 1;
                match keys.is_empty() {
                    true => step.respond_ok(&reply, "", &format!("deleted {deleted} accounts")),
                    false => self.queue.push_front(DirectoryOp::Delete { keys, deleted, reply }),
                }
            }
            (op, Outcome::Failed(error)) => self.handle_failure(op, &error, step),
            (op, _) => self.handle_failure(op, "unexpected outcome", step),
        }
    }

    fn handle_failure(&mut self, op: DirectoryOp, error: &str, step: &mut StepContext<'_>) {
        const UNREADABLE: &str = "cannot read the account's file";
        match op {
            DirectoryOp::Read => {
                step.respond_error(&None, "", "cannot read the resolver's directory", error)
            }
            DirectoryOp::Search(key) => {
                step.respond_error(&None, &key, UNREADABLE, error);
                self.fetch_unless_found(key, step);
            }
            DirectoryOp::Lookup { key, reply } => {
                step.respond_error(&None, &key, UNREADABLE, error);
                step.send_jwt(&key, &reply);
            }
            DirectoryOp::Save { verified, origin: Origin::Update(reply) } => {
                step.respond_error(&reply, &verified.claims.subject, self.texts().failed, error)
            }
            DirectoryOp::Save { verified, origin: Origin::Fetch } => {
                self.fail_search(&verified.claims.subject, error, step)
            }
            DirectoryOp::Evict(key) => {
                step.respond_error(&None, &key, "cannot remove the account's file", error)
            }
            DirectoryOp::Delete { keys, deleted, reply } => {
                let summary = format!("deleted {deleted} accounts, failed for {}", keys.len());
                step.respond_error(&reply, "", &summary, error);
            }
        }
    }

    /// Loads the stored accounts, and saves the preloaded accounts that are newer or not stored. A
    /// cache leaves its other files unread until they are needed, so that they can still expire.
    fn load_all(&mut self, stored: &BTreeMap<String, String>, step: &mut StepContext<'_>) {
        self.cache.iter_mut().for_each(|cache| cache.set_files(stored, step.cx.now));
        let (operators, preload) = (operators(step.auth), &step.cx.router.options().trust.preload);
        let is_needed = |key| {
            self.cache.is_none()
                || operators.accounts.contains_key(key)
                || preload.contains_key(key)
        };
        let changed =
            stored.iter().filter(|(key, jwt)| is_needed(*key) && !operators.has_jwt(key, jwt));
        let changed = operators.verify_all(changed, step.cx.out);
        for (key, verified) in operators.verify_all(preload, step.cx.out) {
            let (loaded, issued_at) = (operators.accounts.get(&key), verified.claims.issued_at);
            let is_unchanged = stored.get(&key).is_some_and(|jwt| operators.has_jwt(&key, jwt));
            let on_disk = if is_unchanged { loaded } else { changed.get(&key) };
            // The file of a later update may have been evicted.
            let is_outdated = || loaded.is_some_and(|it| it.claims.issued_at > issued_at);
            if on_disk.map_or_else(|| !is_outdated(), |it| it.claims.issued_at < issued_at) {
                // Saved before any queued update, since an update is newer than a preloaded JWT.
                let origin = Origin::Update(None);
                self.queue.push_front(DirectoryOp::Save { verified: verified.into(), origin });
            }
        }
        for verified in changed.into_values() {
            step.auth.store_account(verified, &mut step.cx);
        }
    }

    /// Loads the account `key` from its file, unless a valid JWT has been loaded since the read
    /// was queued.
    fn load_file(
        &mut self,
        key: &str,
        stored: &BTreeMap<String, String>,
        step: &mut StepContext<'_>,
    ) {
        if let Some(verified) = operators(step.auth).verify_all(stored, step.cx.out).remove(key) {
            self.record_use(&verified, step);
            if step.is_improvement(&verified) {
                self.load_account(verified, step);
            }
        }
    }

    /// Records that a cached file was read or written, and evicts another if this one is new and
    /// exceeds the limit.
    fn record_use(&mut self, verified: &VerifiedAccount, step: &StepContext<'_>) {
        let expiry = verified.claims.expiry().map(|date| step.cx.router.clock().time(date));
        let cache = self.cache.as_mut();
        let key = &verified.claims.subject;
        if let Some(evicted) = cache.and_then(|it| it.record_use(key, expiry, step.cx.now)) {
            self.queue.push_front(DirectoryOp::Evict(evicted));
        }
    }

    /// Removes a deleted account, and whatever could bring it back.
    fn remove_account(&mut self, key: &str, step: &mut StepContext<'_>) {
        step.auth.delete_account(key, &mut step.cx);
        self.sync.iter_mut().for_each(|sync| sync.discard(key));
        self.cache.iter_mut().for_each(|cache| cache.remove(key));
        self.misses.record_deletion(key, step.cx.now);
        self.end_search(key, step);
    }

    /// Drops the fetched JWT of the account `key` if it is waiting to be saved. Call this when the
    /// search ends in another way, since the JWT could overwrite a later update or deletion.
    pub(super) fn cancel_save_of_fetched(&mut self, key: &str) {
        self.queue.retain(|op| {
            !matches!(op, DirectoryOp::Save { verified, origin: Origin::Fetch }
                if verified.claims.subject == key)
        });
    }
}
