//! The asynchronous part of authentication: slow checks, auth callout requests and the account
//! resolver.
//!
//! - Checks that run as driver jobs: `check_queue`, `job`.
//! - Auth callout: `callouts`, `wire`.
//! - The account resolver: `resolver`, `response`, `search`, `sync`.

mod answer;
mod callouts;
mod exchange;
mod job;
mod lookups;
mod resolver;
mod search;
mod wire;

use alloc::collections::VecDeque;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;
use core::num::NonZeroUsize;

use data_encoding::BASE32_NOPAD;
use rand_chacha::rand_core::RngCore;

use self::callouts::Callouts;
use self::job::Lane;
pub use self::job::{Job, JobId, Outcome, Task};
use self::lookups::Lookups;
use self::resolver::Resolver;
use self::search::Seeker;
use super::applicant::Question;
use super::authenticator::{AuthCommand, AuthRequestId};
use super::computation::Check;
use super::refusal::Refusal;
use super::{AuthContext, Authenticator, Computation, Login};
use crate::internal::{Inbound, SendQueue};
use crate::jwt::nkey::random;
use crate::output::Signals;
use crate::types::{AccountId, ConnectionId, Time};

/// Subscription tags from this value up belong to the resolver. Lower tags are the request numbers
/// of auth callouts.
const RESOLVER_TAGS: u64 = 1 << 63;

/// The internal client that runs the pending checks of logins, and loads and updates the accounts
/// of an operator. A server without one refuses logins that need such a check.
///
/// 1. Pass inputs to [`handle_inbound`](Self::handle_inbound) and
///    [`handle_outcome`](Self::handle_outcome).
/// 2. Call `ServerState::step_auth` until it returns false: at the start, after inputs, on each
///    signal, and once [`poll_timeout`](Self::poll_timeout) has passed.
/// 3. After each step, send the [`send_queue`](Self::send_queue), and start the jobs that
///    [`poll_job`](Self::poll_job) yields.
pub struct AuthService {
    id: ConnectionId,
    inputs: VecDeque<Input>,
    lookups: Lookups,
    /// Signature checks have their own queue, so that they never wait behind bcrypt.
    signatures: Lookups,
    callouts: Callouts,
    resolver: Resolver,
    mail: SendQueue,

    deadline: Option<Time>,
}

enum Input {
    Message(u64, Request),
    Outcome(JobId, Outcome),
}

/// A request or response that one of the service's subscriptions received.
struct Request {
    account: AccountId,
    sender: ConnectionId,
    subject: Vec<u8>,
    reply: Option<Vec<u8>>,
    payload: Vec<u8>,
}

/// The state that the parts of the service borrow for one step.
struct Turn<'a> {
    auth: &'a mut Authenticator,
    cx: AuthContext<'a>,
    mail: &'a mut SendQueue,
}

impl AuthService {
    /// Creates the service for the internal client `id`. At most `parallelism` of its jobs check
    /// signatures at any time, and as many more run the other checks for logins.
    pub(crate) fn new(
        id: ConnectionId,
        parallelism: NonZeroUsize,
        auth: &mut Authenticator,
        mut cx: AuthContext<'_>,
    ) -> Self {
        auth.service = Some(id);
        auth.load_preloaded_accounts(&mut cx);
        // No echo, so that this server does not receive its own sync requests.
        let mut mail = SendQueue::without_echo();
        let resolver = Resolver::new(&mut Turn { auth, cx, mail: &mut mail });
        Self {
            id,
            inputs: VecDeque::new(),
            lookups: Lookups::merging(parallelism),
            signatures: Lookups::new(parallelism),
            callouts: Callouts::default(),
            resolver,
            mail,
            deadline: None,
        }
    }

    /// Queues an input from the internal client for the next step.
    pub fn handle_inbound(&mut self, notice: Inbound<'_>) {
        if let Inbound::Message { tag, account, sender, message, .. } = notice {
            let (subject, payload) = (message.subject.into(), message.payload.into());
            let reply = message.reply.map(Vec::from);
            let request = Request { account, sender, subject, reply, payload };
            self.inputs.push_back(Input::Message(tag, request));
        }
    }

    /// Queues the result of a job for the next step.
    pub fn handle_outcome(&mut self, id: JobId, outcome: Outcome) {
        self.inputs.push_back(Input::Outcome(id, outcome));
    }

    /// Handles at most one command and one input, so that the write lock is held briefly. Returns
    /// true if more work may be ready.
    pub(crate) fn step(&mut self, auth: &mut Authenticator, cx: AuthContext<'_>) -> bool {
        let now = cx.now;
        let mut turn = Turn { auth, cx, mail: &mut self.mail };
        let (errand, input) = (turn.auth.commands.pop_front(), self.inputs.pop_front());
        let busy = errand.is_some() || input.is_some();
        match errand {
            Some(AuthCommand::Check(asker, Question::Callout(callout))) => {
                self.callouts.ask(asker, callout, &mut turn)
            }
            Some(AuthCommand::Check(asker, Question::Check(check))) => {
                let queue = match check {
                    Check::Password(_) => &mut self.lookups,
                    Check::Signatures(_) => &mut self.signatures,
                };
                queue.ask(asker, Task::Compute(Computation(check)), now);
            }
            Some(AuthCommand::Check(asker, Question::UtcOffset(zone))) => {
                let zone = Some(zone).filter(|it| !it.is_empty());
                self.lookups.ask(asker, Task::FindUtcOffset(zone), now);
            }
            Some(AuthCommand::Check(asker, Question::Account(key))) => {
                self.resolver.find(key, Seeker::Login(asker), &mut turn)
            }
            Some(AuthCommand::Reloaded) => self.resolver.read_directory(turn.cx.router),
            Some(AuthCommand::SystemLinkOpened) => self.resolver.handle_link(now),
            None => {}
        }
        match input {
            Some(Input::Message(tag @ RESOLVER_TAGS.., request)) => {
                self.resolver.handle_request(tag, request, &mut turn)
            }
            Some(Input::Message(tag, response)) => {
                self.callouts.handle_response(tag, &response.payload, &mut turn)
            }
            Some(Input::Outcome(JobId(Lane::Lookup(number)), outcome)) => {
                self.lookups.handle_outcome(number, &outcome, &mut turn);
                self.signatures.handle_outcome(number, &outcome, &mut turn);
            }
            Some(Input::Outcome(JobId(Lane::Directory), outcome)) => {
                self.resolver.handle_outcome(outcome, &mut turn)
            }
            None => {}
        }
        let deadlines = [
            self.lookups.advance(&mut turn),
            self.signatures.advance(&mut turn),
            self.callouts.expire(&mut turn),
            self.resolver.advance(&mut turn),
            resolver::review_imports(&mut turn),
        ];
        self.deadline = deadlines.into_iter().flatten().min();
        turn.cx.router.finish_call(self.id, turn.cx.out, now);
        busy || self.resolver.has_offer_in_turn()
    }

    /// When the next step is due, if no input or signal arrives earlier.
    pub fn poll_timeout(&self) -> Option<Time> {
        self.deadline
    }

    /// The next job to start.
    pub fn poll_job(&mut self) -> Option<Job> {
        let for_login = self.signatures.poll_job().or_else(|| self.lookups.poll_job());
        for_login.or_else(|| self.resolver.poll_job())
    }

    /// The publishes and subscription changes to send through the internal client.
    pub fn mail(&mut self) -> &mut SendQueue {
        &mut self.mail
    }
}

/// Leaves out the queues, which hold credentials.
impl fmt::Debug for AuthService {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AuthService").field("id", &self.id).finish_non_exhaustive()
    }
}

/// Returns an unpredictable reply subject, and its random part.
fn new_inbox(entropy: &mut impl RngCore) -> (String, String) {
    let unique = BASE32_NOPAD.encode(&random::<15>(entropy));
    (format!("$SYS._INBOX.{}.{}", &unique[..8], &unique[8..]), unique)
}

impl Turn<'_> {
    /// Lets `record` add the result of a check to its login, and authenticates the login again.
    /// Does nothing if the check is no longer pending.
    fn answer(&mut self, asker: AuthRequestId, note: impl FnOnce(&mut Login)) {
        if self.auth.is_pending(asker, self.cx.router) {
            note(self.auth.login_mut(asker.connection));
            self.auth.authenticate(asker.connection, &mut self.cx);
            self.cx.out.signal(asker.connection, Signals::LOGIN_CHANGED);
        }
    }

    /// Refuses the login whose check failed or timed out, if the check is still pending.
    fn give_up(&mut self, asker: AuthRequestId) {
        if self.auth.is_pending(asker, self.cx.router) {
            self.auth.refuse(asker.connection, Refusal::NoAnswer, &mut self.cx);
        }
    }
}
