//! Searches for an account that is not loaded or has expired: first in the directory, and then
//! with a fetch. An account has one search at a time, which all its logins wait for.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::time::Duration;

use super::directory::{DirectoryOp, Origin};
use super::fetch::{self, Fetched, Fetches};
use super::response::ReplySubject;
use super::{Resolver, has_directory, operators, operators_mut};
use crate::auth::authenticator::AuthRequestId;
use crate::auth::operator::VerifiedAccount;
use crate::auth::service::StepContext;
use crate::config::Options;
use crate::jwt::KeyKind;
use crate::router::Services;
use crate::types::{AccountId, Level, Time};

/// How long logins wait for the internal clients to subscribe in a new account.
const START_TIMEOUT: Duration = Duration::from_secs(5);

/// The most searches for exporters, and the most retries, that start in one step.
const SEARCHES_PER_STEP: usize = 32;

/// What waits for an account and for the accounts that it imports from.
pub(super) enum Waiter {
    Login(AuthRequestId),
    /// The acknowledgement of an update.
    Update(ReplySubject),
}

#[derive(Default)]
pub(super) struct Search {
    stage: Stage,
    /// By the key of their own account, which is the one that is searched for or imports from it.
    waiters: BTreeMap<String, Vec<Waiter>>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Reading,
    /// The fetch with this number is queued or running.
    Fetching(u64),
    Saving,
    /// The account is loaded, and is listed in [`Resolver::starting`].
    Starting,
}

/// A newly loaded account in which the internal clients have yet to subscribe.
pub(super) struct StartingAccount {
    key: String,
    id: AccountId,
    deadline: Time,
}

/// The accounts that the options need: the system account, and those of leaf remotes.
pub(super) fn configured_accounts(options: &Options) -> impl Iterator<Item = &String> {
    let remotes = options.leafnodes.remotes.iter().filter(|remote| !remote.disabled);
    options.system_account.iter().chain(remotes.map(|remote| &remote.account))
}

impl Resolver {
    /// Completes the check of a login once the search for its account `key`, and the searches for
    /// that account's exporters, have ended.
    pub(in crate::auth::service) fn find_for_login(
        &mut self,
        key: String,
        request_id: AuthRequestId,
        step: &mut StepContext<'_>,
    ) {
        if step.auth.is_pending(request_id, step.cx.router) {
            self.start_search(&key, step);
            self.resume(key, [Waiter::Login(request_id)].into(), step);
        }
    }

    /// Searches for an account that the options name, until it is found or no longer named.
    pub(super) fn request_account(&mut self, key: &str, step: &StepContext<'_>) {
        if step.cx.router.options().trust.can_fetch_accounts() && step.lacks(key) {
            self.retries.set_due_now(key, false, step.cx.now);
        }
    }

    /// Makes `waiters` of the account `own` wait for the next search that they need, or answers
    /// them if there is none.
    pub(super) fn resume(&mut self, own: String, waiters: Vec<Waiter>, step: &mut StepContext<'_>) {
        loop {
            let is_searched = self.searches.contains_key(&own);
            let awaited = operators(step.auth).awaited_account(&own);
            let Some(key) = is_searched.then_some(&*own).or(awaited).map(String::from) else {
                break;
            };
            self.start_search(&key, step);
            if let Some(search) = self.searches.get_mut(&key) {
                return search.waiters.entry(own).or_default().extend(waiters);
            }
        }
        for waiter in waiters {
            match waiter {
                Waiter::Login(request_id) => step.complete_check(request_id, |login| {
                    login.searched_account = Some(own.as_str().into())
                }),
                Waiter::Update(reply) => step.respond_ok(&reply, &own, self.texts().updated),
            }
        }
    }

    /// Starts the searches that are due, and ends those that have a result. Returns when to call
    /// this again.
    pub(super) fn advance_searches(&mut self, step: &mut StepContext<'_>) -> Option<Time> {
        let now = step.cx.now;
        for key in step.cx.router.take_requested_accounts() {
            if step.lacks(&key) {
                self.retries.set_due_now(&key, true, now);
            }
        }
        if let Some(fetched) = self.fetches.poll_result() {
            self.handle_fetched(fetched, step);
        }
        let is_ready = |it: &StartingAccount, step: &StepContext<'_>| {
            it.deadline <= now || !step.cx.router.is_starting(it.id, Services::all())
        };
        while let Some(position) = self.starting.iter().position(|it| is_ready(it, step))
            && let Some(StartingAccount { key, id, .. }) = self.starting.remove(position)
        {
            step.cx.router.confirm_account(id, Services::all(), step.cx.out);
            self.end_search(&key, step);
        }
        for _ in 0..SEARCHES_PER_STEP {
            let exporter = operators_mut(step.auth).unsearched.pop();
            let is_awaited = |key: &String| operators(step.auth).awaited.contains(key);
            for key in exporter.filter(is_awaited).into_iter().chain(self.retries.take_due(now)) {
                self.start_search(&key, step);
            }
        }
        let first_start = self.starting.front().map(|it| it.deadline);
        [self.fetches.advance(step), first_start, self.retries.next_due()]
            .into_iter()
            .flatten()
            .min()
    }

    /// Starts a search unless there is one. The search may end during the call.
    fn start_search(&mut self, key: &str, step: &mut StepContext<'_>) {
        if self.searches.contains_key(key) {
            return;
        }
        self.searches.insert(key.into(), Search::default());
        if !step.lacks(key) || !has_directory(step.cx.router) {
            self.fetch_unless_found(key.into(), step);
        } else if self.has_room_for_search() {
            self.queue.push_back(DirectoryOp::Search(key.into()));
        } else {
            self.fail_search(key, fetch::TOO_MANY, step);
        }
    }

    /// Continues a search after the directory has been read.
    pub(super) fn fetch_unless_found(&mut self, key: String, step: &mut StepContext<'_>) {
        let Some(search) = self.searches.get_mut(&key).filter(|it| it.stage == Stage::Reading)
        else {
            return;
        };
        let now = step.cx.now;
        if !step.lacks(&key)
            || !self.misses.allows_fetch(&key, now)
            || !Fetches::has_source(&key, step)
        {
            return self.end_search(&key, step);
        }
        match self.fetches.push(&key, now) {
            Some(number) => search.stage = Stage::Fetching(number),
            None => self.fail_search(&key, fetch::TOO_MANY, step),
        }
    }

    fn handle_fetched(&mut self, fetched: Fetched, step: &mut StepContext<'_>) {
        let Fetched { number, key, result } = fetched;
        if self.searches.get(&key).is_none_or(|it| it.stage != Stage::Fetching(number)) {
            return;
        }
        let verify = |jwt: String| {
            operators(step.auth).verify(&jwt, Some(&key)).map_err(|error| error.to_string())
        };
        let verified = match result.and_then(verify) {
            Ok(verified) => verified,
            Err(error) => return self.fail_search(&key, &error, step),
        };
        let has_expired = verified.claims.has_expired(step.cx.router.date(step.cx.now));
        if has_expired {
            self.misses.record_failure(&key, step.cx.now);
        }
        if !step.is_improvement(&verified) {
            self.end_search(&key, step);
        } else if !has_directory(step.cx.router) {
            self.load_account(verified, step);
        } else if let Err(error) = self.check_room(&key, step) {
            self.fail_search(&key, error, step);
        } else {
            self.searches.entry(key).and_modify(|search| search.stage = Stage::Saving);
            let op = DirectoryOp::Save { verified: verified.into(), origin: Origin::Fetch };
            self.queue.push_back(op);
        }
    }

    /// Adds or updates an account, and ends the search for it once it is ready for clients.
    pub(super) fn load_account(&mut self, verified: VerifiedAccount, step: &mut StepContext<'_>) {
        let key = verified.claims.subject.clone();
        let is_new = step.cx.router.account_id(&key).is_none();
        let has_expired = verified.claims.has_expired(step.cx.router.date(step.cx.now));
        step.auth.set_account(verified, &mut step.cx);
        match (self.searches.get(&key).map(|search| search.stage), step.cx.router.account_id(&key))
        {
            (None | Some(Stage::Starting), _) => {}
            // Another server may have a later JWT than the file.
            (Some(Stage::Reading), _) if has_expired => {}
            (Some(_), Some(id)) if is_new => {
                self.set_stage(&key, Stage::Starting);
                step.cx.router.await_confirmations(id);
                operators_mut(step.auth).awaited.insert(key.clone());
                let deadline = step.cx.now + START_TIMEOUT;
                self.starting.push_back(StartingAccount { key, id, deadline });
            }
            (Some(_), _) => self.end_search(&key, step),
        }
    }

    /// Moves a search to `stage`, and drops the work that its earlier stage has queued.
    fn set_stage(&mut self, key: &str, stage: Stage) {
        match self.searches.get_mut(key).map(|it| core::mem::replace(&mut it.stage, stage)) {
            Some(Stage::Fetching(number)) => self.fetches.cancel(number),
            Some(Stage::Saving) => self.cancel_save_of_fetched(key),
            Some(Stage::Starting) => self.starting.retain(|it| it.key != key),
            Some(Stage::Reading) | None => {}
        }
    }

    /// Ends a search that has not found the account. A retry is not logged unless a login waits.
    pub(super) fn fail_search(&mut self, key: &str, error: &str, step: &mut StepContext<'_>) {
        let is_awaited = self.searches.get(key).is_some_and(|search| !search.waiters.is_empty());
        if is_awaited || !self.retries.has_failed(key) {
            let line = format!("Account [{key}] fetch failed: {}", error.escape_debug());
            step.cx.out.log(Level::Warn, line);
        }
        self.misses.record_failure(key, step.cx.now);
        self.end_search(key, step);
    }

    /// Resumes what waits for the account `key`, and schedules a retry if the server needs it.
    pub(super) fn end_search(&mut self, key: &str, step: &mut StepContext<'_>) {
        self.set_stage(key, Stage::Reading);
        let Some(Search { waiters, .. }) = self.searches.remove(key) else { return };
        let operators = operators_mut(step.auth);
        operators.awaited.remove(key);
        // The sync brings a full resolver the exporters that it lacks.
        let is_needed = (operators.is_imported(key) && self.sync.is_none())
            || self.retries.is_requested(key)
            || configured_accounts(step.cx.router.options()).any(|it| it == key);
        match is_needed && step.lacks(key) {
            true => self.retries.postpone(key, step.cx.now),
            false => self.retries.remove(key),
        }
        waiters.into_iter().for_each(|(own, waiters)| self.resume(own, waiters, step));
    }
}

impl StepContext<'_> {
    /// Whether `key` is of an account that is not loaded or has expired. False for an invalid key,
    /// which must not be used in a file name, a URL or a subject.
    fn lacks(&self, key: &str) -> bool {
        let date = self.cx.router.date(self.cx.now);
        self.auth.verified_account(key).is_none_or(|loaded| loaded.claims.has_expired(date))
            && KeyKind::Account.is_public_key(key)
    }

    /// Whether a JWT that a search has found is to be loaded: its account is missing, or has an
    /// expired JWT that was not issued later.
    pub(super) fn is_improvement(&self, found: &VerifiedAccount) -> bool {
        let key = &found.claims.subject;
        let is_later = |loaded: &VerifiedAccount| {
            loaded.jwt != found.jwt && loaded.claims.issued_at <= found.claims.issued_at
        };
        self.lacks(key) && self.auth.verified_account(key).is_none_or(is_later)
    }
}
