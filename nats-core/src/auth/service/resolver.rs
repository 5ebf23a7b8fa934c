//! The account resolver: serves the system account requests with which `nsc` adds, updates, lists
//! and deletes accounts.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, VecDeque};
use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;

use serde::Deserialize;

use super::job::JobKey;
use super::response::{ReplySubject, ResponseBody, respond, send};
use super::search::{AccountSearch, Requester};
use super::sync::{self, ResolverSync};
use super::{Job, JobId, Outcome, RESOLVER_TAGS, ReceivedMessage, StepContext, Task};
use crate::auth::Authenticator;
use crate::auth::operator::{AccountJwtError, Operators, VerifiedAccount};
use crate::config::{self, FullResolver};
use crate::jwt::{AccountBody, Body, Claims, KeyKind};
use crate::router::Router;
use crate::types::Time;

#[derive(Debug, Clone, Copy)]
enum Endpoint {
    Update,
    Lookup,
    List,
    Pack,
    Delete,
}

/// A `*` stands for the account key. The memory resolver serves only the first two endpoints.
const ENDPOINTS: &[(&str, Endpoint)] = &[
    ("$SYS.REQ.ACCOUNT.*.CLAIMS.UPDATE", Endpoint::Update),
    ("$SYS.ACCOUNT.*.CLAIMS.UPDATE", Endpoint::Update),
    ("$SYS.REQ.CLAIMS.UPDATE", Endpoint::Update),
    ("$SYS.REQ.ACCOUNT.*.CLAIMS.LOOKUP", Endpoint::Lookup),
    ("$SYS.REQ.CLAIMS.LIST", Endpoint::List),
    (sync::SUBJECT, Endpoint::Pack),
    ("$SYS.REQ.CLAIMS.DELETE", Endpoint::Delete),
];

/// The subscription tag for the sync responses of other servers.
const SYNC_TAG: u64 = RESOLVER_TAGS + ENDPOINTS.len() as u64;

/// The maximum number of queued directory operations.
const MAX_BACKLOG: usize = 1 << 14;

/// Unauthenticated clients can cause searches, so searches may fill only part of the queue.
const MAX_BACKLOG_FOR_SEARCH: usize = MAX_BACKLOG / 2;

const UPDATE_FAILED: &str = "jwt update resulted in error";

/// Queues the operations on the resolver's directory. An update or deletion takes effect, and is
/// acknowledged, only once it is on disk.
pub(super) struct Resolver {
    queue: VecDeque<DirectoryOp>,
    /// Whether the first queued operation is running as a job.
    busy: bool,
    sync: Option<ResolverSync>,
}

enum DirectoryOp {
    Read,
    /// A search is queued with the writes, so that it cannot restore an account that is being
    /// deleted.
    AccountSearch(AccountSearch),
    Save {
        verified: Box<VerifiedAccount>,
        reply: ReplySubject,
    },
    /// `keys` is never empty. The last key is deleted next.
    Delete {
        keys: Vec<String>,
        deleted: usize,
        reply: ReplySubject,
    },
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct DeleteBody {
    accounts: Option<Vec<String>>,
}

impl Body for DeleteBody {
    const TYPE: &str = "";
    const ISSUERS: &[KeyKind] = &[KeyKind::Operator];
}

impl Resolver {
    pub(super) fn new(step: &mut StepContext<'_>) -> Self {
        let router = &*step.cx.router;
        if let (Some(system), Some(_)) = (router.system_account(), &step.auth.operators) {
            let endpoints =
                if full_resolver(router).is_some() { ENDPOINTS } else { &ENDPOINTS[..2] };
            for (tag, (pattern, endpoint)) in (RESOLVER_TAGS..).zip(endpoints) {
                let queue_group = matches!(endpoint, Endpoint::Pack).then_some(&b"responder"[..]);
                step.send_queue.subscribe(system, pattern.as_bytes(), queue_group, tag);
            }
        }
        let sync =
            full_resolver(router).cloned().and_then(|it| ResolverSync::new(&it, SYNC_TAG, step));
        let mut resolver = Self { queue: VecDeque::new(), busy: false, sync };
        resolver.read_directory(step.cx.router);
        resolver
    }

    pub(super) fn handle_link_opened(&mut self, now: Time) {
        self.sync.iter_mut().for_each(|sync| sync.handle_link_opened(now));
    }

    /// Whether a JWT from another server is ready to be processed. Such a JWT waits until the queue
    /// is empty, since it might otherwise overwrite a newer update.
    pub(super) fn can_process_received_jwt(&self) -> bool {
        self.queue.is_empty() && self.sync.as_ref().is_some_and(ResolverSync::has_received_jwts)
    }

    /// Advances the searches and the sync. Returns the time of the next sync round.
    pub(super) fn advance(&mut self, step: &mut StepContext<'_>) -> Option<Time> {
        self.finish_searches(step);
        if self.can_process_received_jwt()
            && let Some(verified) = self.sync.as_mut()?.take_newer_jwt(step)
        {
            self.save(verified, None, step);
        }
        self.sync.as_mut()?.advance(step)
    }

    pub(super) fn read_directory(&mut self, router: &Router) {
        self.queue.extend(full_resolver(router).map(|_| DirectoryOp::Read));
    }

    /// Answers `requester` once the account `key` is loaded, or is found not to be stored.
    pub(super) fn find(&mut self, key: String, requester: Requester, step: &mut StepContext<'_>) {
        let mut search = AccountSearch::new(key, requester);
        search.skip_loaded_or_invalid(step);
        match search.next_key() {
            Some(_) if self.queue.len() < MAX_BACKLOG_FOR_SEARCH => {
                self.queue.push_back(DirectoryOp::AccountSearch(search));
            }
            _ => search.finish(step),
        }
    }

    /// Finishes the searches at the front of the queue that have nothing left to read.
    fn finish_searches(&mut self, step: &mut StepContext<'_>) {
        let is_finished = |op: &mut DirectoryOp, step: &StepContext<'_>| match op {
            DirectoryOp::AccountSearch(search) => {
                search.skip_loaded_or_invalid(step);
                search.next_key().is_none()
            }
            DirectoryOp::Read | DirectoryOp::Save { .. } | DirectoryOp::Delete { .. } => false,
        };
        while !self.busy
            && let Some(DirectoryOp::AccountSearch(search)) =
                self.queue.pop_front_if(|it| is_finished(it, step))
        {
            search.finish(step);
        }
    }

    pub(super) fn poll_job(&mut self) -> Option<Job> {
        let task = match self.queue.front().filter(|_| !self.busy)? {
            DirectoryOp::Read => Task::ReadAccounts,
            DirectoryOp::AccountSearch(search) => {
                Task::ReadAccount { key: search.next_key()?.clone() }
            }
            DirectoryOp::Save { verified, .. } => Task::SaveAccount {
                key: verified.claims.subject.clone(),
                jwt: verified.jwt.clone(),
            },
            DirectoryOp::Delete { keys, .. } => Task::DeleteAccount { key: keys.last()?.clone() },
        };
        self.busy = true;
        Some(Job { id: JobId(JobKey::Directory), task })
    }

    pub(super) fn handle_request(
        &mut self,
        tag: u64,
        request: ReceivedMessage,
        step: &mut StepContext<'_>,
    ) {
        if let (SYNC_TAG, Some(sync)) = (tag, &mut self.sync) {
            let lines = String::from_utf8_lossy(&request.payload);
            return sync.handle_response(&lines, operators(step.auth));
        }
        let (pattern, endpoint) = ENDPOINTS[(tag - RESOLVER_TAGS) as usize];
        let ReceivedMessage { account, sender, subject, reply, payload } = request;
        let reply = reply
            .filter(|reply| step.cx.router.may_respond_to(sender, account, reply, step.cx.now));
        let (subject, body) =
            (String::from_utf8_lossy(&subject), String::from_utf8_lossy(&payload));
        let key = pattern
            .split('.')
            .zip(subject.split('.'))
            .find(|(it, _)| *it == "*")
            .map(|(_, key)| key);
        let accounts = &operators(step.auth).accounts;
        match endpoint {
            Endpoint::Update => self.update(key, &body, reply, step),
            Endpoint::Delete => self.delete(&body, reply, step),
            Endpoint::Lookup => {
                self.find(key.unwrap_or_default().into(), Requester::Lookup(reply), step)
            }
            Endpoint::List => {
                let keys = ResponseBody::Keys(accounts.keys().map(String::as_str).collect());
                respond(step.cx.router, step.send_queue, &reply, keys, step.cx.now);
            }
            Endpoint::Pack => {
                let differs = payload != operators(step.auth).digest();
                let to_send = accounts.iter().take_while(|_| differs);
                let lines = to_send.map(|(key, verified)| format!("{key}|{}", verified.jwt));
                for line in lines.chain([String::new()]) {
                    send(step.cx.router, step.send_queue, &reply, line.as_bytes());
                }
            }
        }
    }

    pub(super) fn handle_outcome(&mut self, outcome: Outcome, step: &mut StepContext<'_>) {
        self.busy = false;
        let Some(op) = self.queue.pop_front() else {
            return;
        };
        match (op, outcome) {
            (DirectoryOp::Read, Outcome::Accounts(stored)) => self.load(&stored, step),
            (DirectoryOp::AccountSearch(mut search), Outcome::Accounts(stored)) => {
                search.handle_read(&stored, step);
                self.queue.push_front(DirectoryOp::AccountSearch(search));
            }
            (DirectoryOp::Save { verified, reply }, Outcome::Done) => step.apply(*verified, &reply),
            (DirectoryOp::Delete { mut keys, deleted, reply }, Outcome::Done) => {
                let key = keys.pop().expect("`keys` is never empty");
                step.auth.delete_account(&key, &mut step.cx);
                self.sync.iter_mut().for_each(|sync| sync.discard(&key));
                match keys.is_empty() {
                    true => {
                        step.respond_ok(&reply, "", &format!("deleted {} accounts", deleted + 1))
                    }
                    false => self.queue.push_front(DirectoryOp::Delete {
                        keys,
                        deleted: deleted + 1,
                        reply,
                    }),
                }
            }
            (op, outcome) => {
                let error = if let Outcome::Failed(error) = &outcome {
                    error
                } else {
                    "unexpected outcome"
                };
                match op {
                    DirectoryOp::Read => {
                        step.respond_error(&None, "", "cannot read the resolver's directory", error)
                    }
                    DirectoryOp::AccountSearch(search) => {
                        let key = search.next_key().map_or("", String::as_str);
                        step.respond_error(&None, key, "cannot read the account's file", error);
                        search.finish(step);
                    }
                    DirectoryOp::Save { verified, reply } => {
                        step.respond_error(&reply, &verified.claims.subject, UPDATE_FAILED, error)
                    }
                    DirectoryOp::Delete { keys, deleted, reply } => {
                        let summary =
                            format!("deleted {deleted} accounts, failed for {}", keys.len());
                        step.respond_error(&reply, "", &summary, error);
                    }
                }
            }
        }
    }

    /// Loads the stored accounts, and saves the preloaded accounts that are newer or not stored.
    fn load(&mut self, stored: &BTreeMap<String, String>, step: &mut StepContext<'_>) {
        let operators = operators(step.auth);
        let is_changed = |(key, jwt): &(&String, &String)| !operators.has_jwt(key, jwt);
        let changed = operators.verify_all(stored.iter().filter(is_changed), step.cx.out);
        for (key, verified) in
            operators.verify_all(&step.cx.router.options().trust.preload, step.cx.out)
        {
            let is_unchanged = stored.get(&key).is_some_and(|jwt| operators.has_jwt(&key, jwt));
            let on_disk = if is_unchanged { &operators.accounts } else { &changed }.get(&key);
            if on_disk.is_none_or(|it| it.claims.issued_at < verified.claims.issued_at) {
                // Saved before any queued update, since an update is newer than a preloaded JWT.
                self.queue.push_front(DirectoryOp::Save { verified: verified.into(), reply: None });
            }
        }
        for verified in changed.into_values() {
            step.auth.store_account(verified, &mut step.cx);
        }
    }

    fn update(
        &mut self,
        key: Option<&str>,
        jwt: &str,
        reply: ReplySubject,
        step: &mut StepContext<'_>,
    ) {
        let verified = match operators(step.auth).verify(jwt, key) {
            Ok(verified) => verified,
            Err(error) => {
                let claimed =
                    Claims::<AccountBody>::decode(jwt).map_or("n/a".into(), |it| it.subject);
                let summary = if let AccountJwtError::Invalid(_) = error {
                    "jwt validation failed"
                } else {
                    UPDATE_FAILED
                };
                return step.respond_error(
                    &reply,
                    key.unwrap_or(&claimed),
                    summary,
                    &error.to_string(),
                );
            }
        };
        self.save(verified, reply, step);
    }

    fn save(&mut self, verified: VerifiedAccount, reply: ReplySubject, step: &mut StepContext<'_>) {
        let (key, operators) = (&verified.claims.subject, operators(step.auth));
        let is_new = !operators.accounts.contains_key(key);
        match full_resolver(step.cx.router) {
            None if is_new => step.respond_ok(&reply, key, "jwt update skipped"),
            None => step.apply(verified, &reply),
            Some(_) if self.queue.len() >= MAX_BACKLOG => {
                step.respond_error(&reply, key, UPDATE_FAILED, "too many updates are waiting");
            }
            Some(&FullResolver { limit: Some(limit), .. })
                if is_new && self.count(operators) >= limit =>
            {
                step.respond_error(&reply, key, UPDATE_FAILED, "jwt store is full");
            }
            Some(_) => self.queue.push_back(DirectoryOp::Save { verified: verified.into(), reply }),
        }
    }

    /// The number of accounts, including new ones that are queued to be saved.
    fn count(&self, operators: &Operators) -> usize {
        let is_new = |op: &&DirectoryOp| match op {
            DirectoryOp::Save { verified, .. } => {
                !operators.accounts.contains_key(&verified.claims.subject)
            }
            DirectoryOp::Read | DirectoryOp::AccountSearch(_) | DirectoryOp::Delete { .. } => false,
        };
        operators.accounts.len() + self.queue.iter().filter(is_new).count()
    }

    fn delete(&mut self, jwt: &str, reply: ReplySubject, step: &mut StepContext<'_>) {
        let request = Claims::<DeleteBody>::decode(jwt.trim());
        let signer = request.as_ref().map_or("", |it| &it.subject);
        let summary = format!("delete accounts request by {signer} failed");
        match request
            .map_err(|error| error.to_string())
            .and_then(|it| Ok(check_delete_request(it, step)?))
        {
            Ok(keys) if keys.is_empty() => step.respond_ok(&reply, "", "deleted 0 accounts"),
            Ok(keys) => self.queue.push_back(DirectoryOp::Delete { keys, deleted: 0, reply }),
            Err(error) => step.respond_error(&reply, "", &summary, &error),
        }
    }
}

/// The account keys in a delete request, if the request is authorized to delete all of them.
fn check_delete_request(
    request: Claims<DeleteBody>,
    step: &StepContext<'_>,
) -> Result<Vec<String>, &'static str> {
    let router = &*step.cx.router;
    let keys = request
        .nats
        .accounts
        .filter(|keys| keys.iter().all(|key| KeyKind::Account.is_public_key(key)));
    let is_system = |key: &String| router.options().system_account.as_ref() == Some(key);
    match keys {
        _ if !full_resolver(router).is_some_and(|it| it.allow_delete) => {
            Err("delete must be enabled in server config")
        }
        _ if request.subject != request.issuer => Err("not self signed"),
        _ if !operators(step.auth).is_operator(&request.issuer) => Err("not trusted"),
        None => Err("malformed request"),
        Some(keys) if keys.iter().any(is_system) => Err("not allowed to delete system account"),
        Some(keys) => Ok(keys),
    }
}

impl StepContext<'_> {
    fn apply(&mut self, verified: VerifiedAccount, reply: &ReplySubject) {
        let key = verified.claims.subject.clone();
        self.auth.set_account(verified, &mut self.cx);
        self.respond_ok(reply, &key, "jwt updated");
    }
}

fn operators(auth: &Authenticator) -> &Operators {
    auth.operators.as_ref().expect("a resolver has work only in operator mode")
}

fn full_resolver(router: &Router) -> Option<&FullResolver> {
    let trust = &router.options().trust;
    match &trust.resolver {
        Some(config::Resolver::Full(settings)) if trust.is_operator_mode() => Some(settings),
        _ => None,
    }
}
