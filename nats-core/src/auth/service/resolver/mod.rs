//! The account resolver: stores account JWTs, finds the ones that are not loaded, and serves the
//! system account requests with which `nsc` adds, updates, lists and deletes accounts.
//!
//! - Requests: `requests`, `response`.
//! - The directory of a full or cache resolver: `directory` (its operations), `cache` (which files
//!   to evict), `sync` (between full resolvers).
//! - Accounts that are not loaded: `search` (who waits for one), `fetch` (asks a URL or other
//!   servers), `failures` (when to ask again).

mod cache;
mod directory;
mod failures;
mod fetch;
mod requests;
mod response;
mod search;
mod sync;

use alloc::collections::{BTreeMap, VecDeque};
use alloc::string::String;

use self::cache::CacheIndex;
use self::directory::DirectoryOp;
use self::failures::{Misses, Retries};
use self::fetch::Fetches;
use self::search::{Search, StartingAccount};
use self::sync::ResolverSync;
use super::{Job, Outcome, RESOLVER_TAGS, ReceivedMessage, StepContext};
use crate::auth::Authenticator;
use crate::auth::operator::Operators;
use crate::config::{self, FullResolver};
use crate::router::Router;
use crate::types::Time;

/// The subscription tag for the sync responses of other servers.
const SYNC_TAG: u64 = RESOLVER_TAGS + requests::ENDPOINTS.len() as u64;

/// The subscription tag for the lookup responses of other servers.
const LOOKUP_TAG: u64 = SYNC_TAG + 1;

#[derive(Default)]
pub(super) struct Resolver {
    /// The operations on the directory. An update or deletion takes effect, and is acknowledged,
    /// only once it is on disk.
    queue: VecDeque<DirectoryOp>,
    /// The operation that is running as a job.
    running: Option<DirectoryOp>,
    cache: Option<CacheIndex>,
    sync: Option<ResolverSync>,
    /// By account key.
    searches: BTreeMap<String, Search>,
    starting: VecDeque<StartingAccount>,
    fetches: Fetches,
    misses: Misses,
    retries: Retries,
}

impl Resolver {
    pub(super) fn new(step: &mut StepContext<'_>) -> Self {
        let mut resolver = Self::default();
        let Some(settings) = settings(step.cx.router).cloned() else { return resolver };
        requests::subscribe(&settings, step);
        match &settings {
            config::Resolver::Full(full) => resolver.sync = ResolverSync::new(full, SYNC_TAG, step),
            config::Resolver::Cache(cache) => resolver.cache = Some(CacheIndex::new(cache)),
            config::Resolver::Memory | config::Resolver::Url(_) => {}
        }
        if has_directory(step.cx.router) {
            resolver.fetches.subscribe(LOOKUP_TAG, step);
        }
        resolver.configure(step);
        resolver
    }

    /// Reads the directory, and looks for the accounts that the options name. Call this after a
    /// reload.
    pub(super) fn configure(&mut self, step: &StepContext<'_>) {
        if has_directory(step.cx.router) {
            self.queue.push_back(DirectoryOp::Read);
        }
        let options = step.cx.router.options();
        for key in search::configured_accounts(options) {
            self.request_account(key, step);
        }
    }

    /// The servers behind a new link may have accounts that this server has missed.
    pub(super) fn handle_link_opened(&mut self, now: Time) {
        self.sync.iter_mut().for_each(|sync| sync.handle_link_opened(now));
        if self.sync.is_some() || self.cache.is_some() {
            self.misses.forget_failures();
            self.retries.hasten(now);
        }
    }

    pub(super) fn handle_request(
        &mut self,
        tag: u64,
        message: ReceivedMessage,
        step: &mut StepContext<'_>,
    ) {
        match (tag, &mut self.sync) {
            (SYNC_TAG, Some(sync)) => {
                let lines = String::from_utf8_lossy(&message.payload);
                sync.handle_response(&lines, operators(step.auth));
            }
            (LOOKUP_TAG, _) => self.fetches.handle_lookup_response(&message),
            _ => self.serve((tag - RESOLVER_TAGS) as usize, message, step),
        }
    }

    pub(super) fn handle_fetch_outcome(&mut self, number: u64, outcome: Outcome) {
        self.fetches.handle_outcome(number, outcome);
    }

    /// Whether another call of [`advance`](Self::advance) has something to do at once.
    pub(super) fn has_work(&self, auth: &Authenticator) -> bool {
        self.can_process_received_jwt()
            || self.fetches.has_results()
            || auth.operators.as_ref().is_some_and(|it| !it.unsearched.is_empty())
    }

    /// Whether a JWT from a sync is ready to be processed. Such a JWT waits until the directory is
    /// idle, since it might otherwise overwrite a newer update.
    fn can_process_received_jwt(&self) -> bool {
        self.queue.is_empty()
            && self.running.is_none()
            && self.sync.as_ref().is_some_and(ResolverSync::has_received_jwts)
    }

    /// Advances the searches, the eviction and the sync. Returns when to call this again.
    pub(super) fn advance(&mut self, step: &mut StepContext<'_>) -> Option<Time> {
        step.auth.operators.as_ref().filter(|operators| operators.can_fetch)?;
        let searches = self.advance_searches(step);
        if self.can_process_received_jwt()
            && let Some(verified) = self.sync.as_mut().and_then(|it| it.take_newer_jwt(step))
        {
            self.save(verified, None, step);
        }
        let eviction = self.evict_expired_file(step.cx.now);
        let sync = self.sync.as_mut().and_then(|sync| sync.advance(step));
        [searches, eviction, sync].into_iter().flatten().min()
    }

    pub(super) fn poll_job(&mut self) -> Option<Job> {
        self.poll_directory_job().or_else(|| self.fetches.poll_job())
    }
}

fn operators(auth: &Authenticator) -> &Operators {
    auth.operators.as_ref().expect("a resolver has work only in operator mode")
}

fn operators_mut(auth: &mut Authenticator) -> &mut Operators {
    auth.operators.as_mut().expect("a resolver has work only in operator mode")
}

/// The resolver's settings, in operator mode.
fn settings(router: &Router) -> Option<&config::Resolver> {
    router.options().trust.resolver.as_ref()
}

fn has_directory(router: &Router) -> bool {
    matches!(settings(router), Some(config::Resolver::Full(_) | config::Resolver::Cache(_)))
}

fn full_resolver(router: &Router) -> Option<&FullResolver> {
    match settings(router) {
        Some(config::Resolver::Full(settings)) => Some(settings),
        _ => None,
    }
}
