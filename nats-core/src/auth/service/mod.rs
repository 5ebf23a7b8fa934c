//! The part of authentication that waits: for a check, a callout service, a disk or the clock.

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

/// Tags from here up are the resolver's. Those below are the numbers of questions.
const RESOLVER_TAGS: u64 = 1 << 63;

/// The service that answers the questions which logins wait for, and loads and updates the
/// accounts of an operator. A router without one refuses such logins.
///
/// 1. Give it what happened: [`handle_inbound`](Self::handle_inbound) and
///    [`handle_outcome`](Self::handle_outcome).
/// 2. Then, at the start, on each signal, and once [`poll_timeout`](Self::poll_timeout) has passed,
///    call `ServerState::step_auth` until it returns false.
/// 3. After each step, send its [`mail`](Self::mail), and start the jobs that
///    [`poll_job`](Self::poll_job) yields.
pub struct AuthService {
    id: ConnectionId,
    inputs: VecDeque<Input>,
    lookups: Lookups,
    /// Apart from the other lookups, so that they never wait behind bcrypt.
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

/// A message to the service.
struct Request {
    account: AccountId,
    sender: ConnectionId,
    subject: Vec<u8>,
    reply: Option<Vec<u8>>,
    payload: Vec<u8>,
}

/// What the parts of the service act on in one step.
struct Turn<'a> {
    auth: &'a mut Authenticator,
    cx: AuthContext<'a>,
    mail: &'a mut SendQueue,
}

impl AuthService {
    /// The service behind the [`InternalClient`](crate::parts::InternalClient) with this `id`. At most `parallelism`
    /// of its jobs check signatures at any time, and as many more do the rest for logins.
    pub(crate) fn new(
        id: ConnectionId,
        parallelism: NonZeroUsize,
        auth: &mut Authenticator,
        mut cx: AuthContext<'_>,
    ) -> Self {
        auth.service = Some(id);
        auth.load_preloaded_accounts(&mut cx);
        // Its question to the other resolvers must not go to its own.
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

    /// Takes a notice from its queue.
    pub fn handle_inbound(&mut self, notice: Inbound<'_>) {
        if let Inbound::Message { tag, account, sender, message, .. } = notice {
            let (subject, payload) = (message.subject.into(), message.payload.into());
            let reply = message.reply.map(Vec::from);
            let request = Request { account, sender, subject, reply, payload };
            self.inputs.push_back(Input::Message(tag, request));
        }
    }

    /// Takes the result of a job.
    pub fn handle_outcome(&mut self, id: JobId, outcome: Outcome) {
        self.inputs.push_back(Input::Outcome(id, outcome));
    }

    /// Does a little work, so that the router is not held for long. True if there may be more.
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

    /// When the next step is due, if nothing happens before.
    pub fn poll_timeout(&self) -> Option<Time> {
        self.deadline
    }

    /// The next job to start.
    pub fn poll_job(&mut self) -> Option<Job> {
        let for_login = self.signatures.poll_job().or_else(|| self.lookups.poll_job());
        for_login.or_else(|| self.resolver.poll_job())
    }

    /// What to send through its port.
    pub fn mail(&mut self) -> &mut SendQueue {
        &mut self.mail
    }
}

/// Its queues hold credentials.
impl fmt::Debug for AuthService {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AuthService").field("id", &self.id).finish_non_exhaustive()
    }
}

/// A reply subject that nobody can guess, and its random part.
fn new_inbox(entropy: &mut impl RngCore) -> (String, String) {
    let unique = BASE32_NOPAD.encode(&random::<15>(entropy));
    (format!("$SYS._INBOX.{}.{}", &unique[..8], &unique[8..]), unique)
}

impl Turn<'_> {
    /// Adds an answer to the login that waits for it, and has that judged again.
    fn answer(&mut self, asker: AuthRequestId, note: impl FnOnce(&mut Login)) {
        if self.auth.is_pending(asker, self.cx.router) {
            note(self.auth.login_mut(asker.connection));
            self.auth.authenticate(asker.connection, &mut self.cx);
            self.cx.out.signal(asker.connection, Signals::LOGIN_CHANGED);
        }
    }

    fn give_up(&mut self, asker: AuthRequestId) {
        if self.auth.is_pending(asker, self.cx.router) {
            self.auth.refuse(asker.connection, Refusal::NoAnswer, &mut self.cx);
        }
    }
}
