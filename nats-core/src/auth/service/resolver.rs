//! The account resolver: serves the system account requests with which `nsc` adds, updates, lists
//! and deletes accounts.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, VecDeque};
use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;

use serde::Deserialize;

use super::answer::{Answer, Reply, respond, send};
use super::exchange::{self, Exchange};
use super::job::Lane;
use super::search::{Search, Seeker};
use super::{Job, JobId, Outcome, RESOLVER_TAGS, Request, Task, Turn};
use crate::auth::Authenticator;
use crate::auth::operator::{Issued, Operators, Rejection};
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
    (exchange::SUBJECT, Endpoint::Pack),
    ("$SYS.REQ.CLAIMS.DELETE", Endpoint::Delete),
];

/// The subscription tag for the sync responses of other servers.
const EXCHANGE_TAG: u64 = RESOLVER_TAGS + ENDPOINTS.len() as u64;

/// The maximum number of queued directory operations.
const MAX_BACKLOG: usize = 1 << 14;

/// Unauthenticated clients can cause searches, so searches may fill only part of the queue.
const MAX_BACKLOG_FOR_SEARCH: usize = MAX_BACKLOG / 2;

const UPDATE_FAILED: &str = "jwt update resulted in error";

/// Queues the operations on the resolver's directory. An update or deletion takes effect, and is
/// acknowledged, only once it is on disk.
pub(super) struct Resolver {
    changes: VecDeque<Change>,
    /// Whether the first queued operation is running as a job.
    busy: bool,
    exchange: Option<Exchange>,
}

enum Change {
    Read,
    /// A search is queued with the writes, so that it cannot restore an account that is being
    /// deleted.
    Search(Search),
    Save {
        issued: Box<Issued>,
        reply: Reply,
    },
    /// `keys` is never empty. The last key is deleted next.
    Delete {
        keys: Vec<String>,
        deleted: usize,
        reply: Reply,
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
    pub(super) fn new(turn: &mut Turn<'_>) -> Self {
        let router = &*turn.cx.router;
        if let (Some(system), Some(_)) = (router.system_account(), &turn.auth.operators) {
            let offered = if full(router).is_some() { ENDPOINTS } else { &ENDPOINTS[..2] };
            for (tag, (pattern, endpoint)) in (RESOLVER_TAGS..).zip(offered) {
                let queue = matches!(endpoint, Endpoint::Pack).then_some(&b"responder"[..]);
                turn.mail.subscribe(system, pattern.as_bytes(), queue, tag);
            }
        }
        let exchange = full(router).cloned().and_then(|it| Exchange::new(&it, EXCHANGE_TAG, turn));
        let mut resolver = Self { changes: VecDeque::new(), busy: false, exchange };
        resolver.read_directory(turn.cx.router);
        resolver
    }

    pub(super) fn handle_link(&mut self, now: Time) {
        self.exchange.iter_mut().for_each(|exchange| exchange.handle_link(now));
    }

    /// Whether a JWT from another server is ready to be processed. Such a JWT waits until the queue
    /// is empty, since it might otherwise overwrite a newer update.
    pub(super) fn has_offer_in_turn(&self) -> bool {
        self.changes.is_empty() && self.exchange.as_ref().is_some_and(Exchange::has_offers)
    }

    /// Advances the searches and the sync. Returns the time of the next sync round.
    pub(super) fn advance(&mut self, turn: &mut Turn<'_>) -> Option<Time> {
        self.finish_searches(turn);
        if self.has_offer_in_turn()
            && let Some(issued) = self.exchange.as_mut()?.examine_offer(turn)
        {
            self.save(issued, None, turn);
        }
        self.exchange.as_mut()?.advance(turn)
    }

    pub(super) fn read_directory(&mut self, router: &Router) {
        self.changes.extend(full(router).map(|_| Change::Read));
    }

    /// Answers `requester` once the account `key` is loaded, or is found not to be stored.
    pub(super) fn find(&mut self, key: String, seeker: Seeker, turn: &mut Turn<'_>) {
        let mut search = Search::new(key, seeker);
        search.skip_needless(turn);
        match search.next_key() {
            Some(_) if self.changes.len() < MAX_BACKLOG_FOR_SEARCH => {
                self.changes.push_back(Change::Search(search));
            }
            _ => search.finish(turn),
        }
    }

    /// Finishes the searches at the front of the queue that have nothing left to read.
    fn finish_searches(&mut self, turn: &mut Turn<'_>) {
        let is_over = |change: &mut Change, turn: &Turn<'_>| match change {
            Change::Search(search) => {
                search.skip_needless(turn);
                search.next_key().is_none()
            }
            Change::Read | Change::Save { .. } | Change::Delete { .. } => false,
        };
        while !self.busy
            && let Some(Change::Search(search)) = self.changes.pop_front_if(|it| is_over(it, turn))
        {
            search.finish(turn);
        }
    }

    pub(super) fn poll_job(&mut self) -> Option<Job> {
        let task = match self.changes.front().filter(|_| !self.busy)? {
            Change::Read => Task::ReadAccounts,
            Change::Search(search) => Task::ReadAccount { key: search.next_key()?.clone() },
            Change::Save { issued, .. } => {
                Task::SaveAccount { key: issued.claims.subject.clone(), jwt: issued.jwt.clone() }
            }
            Change::Delete { keys, .. } => Task::DeleteAccount { key: keys.last()?.clone() },
        };
        self.busy = true;
        Some(Job { id: JobId(Lane::Directory), task })
    }

    pub(super) fn handle_request(&mut self, tag: u64, request: Request, turn: &mut Turn<'_>) {
        if let (EXCHANGE_TAG, Some(exchange)) = (tag, &mut self.exchange) {
            let lines = String::from_utf8_lossy(&request.payload);
            return exchange.handle_answer(&lines, operators(turn.auth));
        }
        let (pattern, endpoint) = ENDPOINTS[(tag - RESOLVER_TAGS) as usize];
        let Request { account, sender, subject, reply, payload } = request;
        let reply = reply
            .filter(|reply| turn.cx.router.may_respond_to(sender, account, reply, turn.cx.now));
        let (subject, body) =
            (String::from_utf8_lossy(&subject), String::from_utf8_lossy(&payload));
        let key = pattern
            .split('.')
            .zip(subject.split('.'))
            .find(|(it, _)| *it == "*")
            .map(|(_, key)| key);
        let accounts = &operators(turn.auth).accounts;
        match endpoint {
            Endpoint::Update => self.update(key, &body, reply, turn),
            Endpoint::Delete => self.delete(&body, reply, turn),
            Endpoint::Lookup => {
                self.find(key.unwrap_or_default().into(), Seeker::Lookup(reply), turn)
            }
            Endpoint::List => {
                let keys = Answer::Keys(accounts.keys().map(String::as_str).collect());
                respond(turn.cx.router, turn.mail, &reply, keys, turn.cx.now);
            }
            Endpoint::Pack => {
                let differs = payload != operators(turn.auth).digest();
                let wanted = accounts.iter().take_while(|_| differs);
                let lines = wanted.map(|(key, issued)| format!("{key}|{}", issued.jwt));
                for line in lines.chain([String::new()]) {
                    send(turn.cx.router, turn.mail, &reply, line.as_bytes());
                }
            }
        }
    }

    pub(super) fn handle_outcome(&mut self, outcome: Outcome, turn: &mut Turn<'_>) {
        self.busy = false;
        let Some(change) = self.changes.pop_front() else {
            return;
        };
        match (change, outcome) {
            (Change::Read, Outcome::Accounts(stored)) => self.load(&stored, turn),
            (Change::Search(mut search), Outcome::Accounts(stored)) => {
                search.handle_read(&stored, turn);
                self.changes.push_front(Change::Search(search));
            }
            (Change::Save { issued, reply }, Outcome::Done) => turn.apply(*issued, &reply),
            (Change::Delete { mut keys, deleted, reply }, Outcome::Done) => {
                let key = keys.pop().expect("it was given out");
                turn.auth.delete_issued(&key, &mut turn.cx);
                self.exchange.iter_mut().for_each(|exchange| exchange.forget(&key));
                match keys.is_empty() {
                    true => turn.succeed(&reply, "", &format!("deleted {} accounts", deleted + 1)),
                    false => self.changes.push_front(Change::Delete {
                        keys,
                        deleted: deleted + 1,
                        reply,
                    }),
                }
            }
            (change, outcome) => {
                let why =
                    if let Outcome::Failed(why) = &outcome { why } else { "unexpected outcome" };
                match change {
                    Change::Read => {
                        turn.fail(&None, "", "cannot read the resolver's directory", why)
                    }
                    Change::Search(search) => {
                        let key = search.next_key().map_or("", String::as_str);
                        turn.fail(&None, key, "cannot read the account's file", why);
                        search.finish(turn);
                    }
                    Change::Save { issued, reply } => {
                        turn.fail(&reply, &issued.claims.subject, UPDATE_FAILED, why)
                    }
                    Change::Delete { keys, deleted, reply } => {
                        let what = format!("deleted {deleted} accounts, failed for {}", keys.len());
                        turn.fail(&reply, "", &what, why);
                    }
                }
            }
        }
    }

    /// Loads the stored accounts, and saves the preloaded accounts that are newer or not stored.
    fn load(&mut self, stored: &BTreeMap<String, String>, turn: &mut Turn<'_>) {
        let operators = operators(turn.auth);
        let stored = operators.verify_all(stored, turn.cx.out);
        for (key, issued) in
            operators.verify_all(&turn.cx.router.options().trust.preload, turn.cx.out)
        {
            if stored.get(&key).is_none_or(|it| it.claims.issued_at < issued.claims.issued_at) {
                // Saved before any queued update, since an update is newer than a preloaded JWT.
                self.changes.push_front(Change::Save { issued: issued.into(), reply: None });
            }
        }
        for issued in stored.into_values() {
            turn.auth.set_issued(issued, &mut turn.cx);
        }
    }

    fn update(&mut self, key: Option<&str>, jwt: &str, reply: Reply, turn: &mut Turn<'_>) {
        let issued = match operators(turn.auth).verify(jwt, key) {
            Ok(issued) => issued,
            Err(why) => {
                let claimed =
                    Claims::<AccountBody>::decode(jwt).map_or("n/a".into(), |it| it.subject);
                let what = if let Rejection::Invalid(_) = why {
                    "jwt validation failed"
                } else {
                    UPDATE_FAILED
                };
                return turn.fail(&reply, key.unwrap_or(&claimed), what, &why.to_string());
            }
        };
        self.save(issued, reply, turn);
    }

    fn save(&mut self, issued: Issued, reply: Reply, turn: &mut Turn<'_>) {
        let (key, operators) = (&issued.claims.subject, operators(turn.auth));
        let is_new = !operators.accounts.contains_key(key);
        match full(turn.cx.router) {
            None if is_new => turn.succeed(&reply, key, "jwt update skipped"),
            None => turn.apply(issued, &reply),
            Some(_) if self.changes.len() >= MAX_BACKLOG => {
                turn.fail(&reply, key, UPDATE_FAILED, "too many updates are waiting");
            }
            Some(&FullResolver { limit: Some(limit), .. })
                if is_new && self.count(operators) >= limit =>
            {
                turn.fail(&reply, key, UPDATE_FAILED, "jwt store is full");
            }
            Some(_) => self.changes.push_back(Change::Save { issued: issued.into(), reply }),
        }
    }

    /// The number of accounts, including new ones that are queued to be saved.
    fn count(&self, operators: &Operators) -> usize {
        let is_new = |change: &&Change| match change {
            Change::Save { issued, .. } => !operators.accounts.contains_key(&issued.claims.subject),
            Change::Read | Change::Search(_) | Change::Delete { .. } => false,
        };
        operators.accounts.len() + self.changes.iter().filter(is_new).count()
    }

    fn delete(&mut self, jwt: &str, reply: Reply, turn: &mut Turn<'_>) {
        let request = Claims::<DeleteBody>::decode(jwt.trim());
        let signer = request.as_ref().map_or("", |it| &it.subject);
        let what = format!("delete accounts request by {signer} failed");
        match request.map_err(|why| why.to_string()).and_then(|it| Ok(deletable(it, turn)?)) {
            Ok(keys) if keys.is_empty() => turn.succeed(&reply, "", "deleted 0 accounts"),
            Ok(keys) => self.changes.push_back(Change::Delete { keys, deleted: 0, reply }),
            Err(why) => turn.fail(&reply, "", &what, &why),
        }
    }
}

/// The account keys in a delete request, if the request is authorized to delete all of them.
fn deletable(request: Claims<DeleteBody>, turn: &Turn<'_>) -> Result<Vec<String>, &'static str> {
    let router = &*turn.cx.router;
    let keys =
        request.nats.accounts.filter(|keys| keys.iter().all(|key| KeyKind::Account.fits(key)));
    let is_system = |key: &String| router.options().system_account.as_ref() == Some(key);
    match keys {
        _ if !full(router).is_some_and(|it| it.allow_delete) => {
            Err("delete must be enabled in server config")
        }
        _ if request.subject != request.issuer => Err("not self signed"),
        _ if !operators(turn.auth).is_operator(&request.issuer) => Err("not trusted"),
        None => Err("malformed request"),
        Some(keys) if keys.iter().any(is_system) => Err("not allowed to delete system account"),
        Some(keys) => Ok(keys),
    }
}

/// Refreshes the accounts whose activation tokens have become valid or expired. Returns the time of
/// the next such change.
pub(super) fn review_imports(turn: &mut Turn<'_>) -> Option<Time> {
    loop {
        let (key, due) = turn.auth.operators.as_ref()?.next_review()?;
        if due > turn.cx.router.date(turn.cx.now) {
            return Some(turn.cx.router.clock().time(due));
        }
        turn.auth.refresh_issued(&String::from(key), &mut turn.cx);
    }
}

impl Turn<'_> {
    fn apply(&mut self, issued: Issued, reply: &Reply) {
        let key = issued.claims.subject.clone();
        self.auth.set_issued(issued, &mut self.cx);
        self.succeed(reply, &key, "jwt updated");
    }
}

fn operators(auth: &Authenticator) -> &Operators {
    auth.operators.as_ref().expect("a resolver has work only in operator mode")
}

fn full(router: &Router) -> Option<&FullResolver> {
    let trust = &router.options().trust;
    match &trust.resolver {
        Some(config::Resolver::Full(settings)) if trust.is_operator_mode() => Some(settings),
        _ => None,
    }
}
