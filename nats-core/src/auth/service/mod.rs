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
use super::computation::Check;
use super::gate::{Asker, Errand};
use super::refusal::Refusal;
use super::{Computation, Login};
use crate::internal::{Inbound, SendQueue};
use crate::jwt::nkey::random;
use crate::output::Outbox;
use crate::router::Router;
use crate::types::{AccountId, ConnectionId, Time};

/// Tags from here up are the resolver's. Those below are the numbers of questions.
const RESOLVER_TAGS: u64 = 1 << 63;

/// The service that answers the questions which logins wait for, and loads and updates the
/// accounts of an operator. A router without one refuses such logins.
///
/// 1. Give it what happened: [`handle_notice`](Self::handle_notice) and
///    [`handle_outcome`](Self::handle_outcome).
/// 2. Then, at first, and once [`poll_timeout`](Self::poll_timeout) has passed, call
///    [`step`](Self::step) until it returns false.
/// 3. After each step, send its [`mail`](Self::mail), start what [`poll_job`](Self::poll_job)
///    yields, and wake what [`poll_woken`](Self::poll_woken) yields.
pub struct AuthService {
    id: ConnectionId,
    inputs: VecDeque<Input>,
    lookups: Lookups,
    /// Apart from the other lookups, so that they never wait behind bcrypt.
    signatures: Lookups,
    callouts: Callouts,
    resolver: Resolver,
    mail: SendQueue,
    woken: Vec<ConnectionId>,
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
    router: &'a mut Router,
    out: &'a mut Outbox,
    mail: &'a mut SendQueue,
    woken: &'a mut Vec<ConnectionId>,
    now: Time,
}

impl AuthService {
    /// The service behind the [`InternalClient`](crate::parts::InternalClient) with this `id`. At most `parallelism`
    /// of its jobs check signatures at any time, and as many more do the rest for logins.
    pub fn new(
        router: &mut Router,
        id: ConnectionId,
        parallelism: NonZeroUsize,
        out: &mut Outbox,
        now: Time,
    ) -> Self {
        router.gate.service = Some(id);
        router.load_preloaded_accounts(out, now);
        // Its question to the other resolvers must not go to its own.
        let (mut mail, mut woken) = (SendQueue::without_echo(), Vec::new());
        let resolver =
            Resolver::new(&mut Turn { router, out, mail: &mut mail, woken: &mut woken, now });
        Self {
            id,
            inputs: VecDeque::new(),
            lookups: Lookups::merging(parallelism),
            signatures: Lookups::new(parallelism),
            callouts: Callouts::default(),
            resolver,
            mail,
            woken,
            deadline: None,
        }
    }

    /// Takes a notice from its queue.
    pub fn handle_notice(&mut self, notice: Inbound<'_>) {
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
    pub fn step(&mut self, router: &mut Router, out: &mut Outbox, now: Time) -> bool {
        let mut turn = Turn { router, out, mail: &mut self.mail, woken: &mut self.woken, now };
        let (errand, input) = (turn.router.gate.errands.pop_front(), self.inputs.pop_front());
        let busy = errand.is_some() || input.is_some();
        match errand {
            Some(Errand::Ask(asker, Question::Callout(callout))) => {
                self.callouts.ask(asker, callout, &mut turn)
            }
            Some(Errand::Ask(asker, Question::Check(check))) => {
                let queue = match check {
                    Check::Password(_) => &mut self.lookups,
                    Check::Signatures(_) => &mut self.signatures,
                };
                queue.ask(asker, Task::Compute(Computation(check)), now);
            }
            Some(Errand::Ask(asker, Question::UtcOffset(zone))) => {
                let zone = Some(zone).filter(|it| !it.is_empty());
                self.lookups.ask(asker, Task::FindUtcOffset(zone), now);
            }
            Some(Errand::Ask(asker, Question::Account(key))) => {
                self.resolver.find(key, Seeker::Login(asker), &mut turn)
            }
            Some(Errand::Reloaded) => self.resolver.read_directory(turn.router),
            Some(Errand::Linked) => self.resolver.handle_link(now),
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
        router.settle(self.id, out, now);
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

    /// A connection that is due an empty [`handle_input`](crate::parts::Connection::handle_input),
    /// and whose [`poll_timeout`](crate::parts::Connection::poll_timeout) may have changed. It is
    /// sure to be open only while the router is still borrowed for the step.
    pub fn poll_woken(&mut self) -> Option<ConnectionId> {
        self.woken.pop()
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
    fn answer(&mut self, asker: Asker, note: impl FnOnce(&mut Login)) {
        if self.router.still_asking(asker).is_some() {
            note(self.router.login_mut(asker.id));
            self.router.judge(asker.id, self.out, self.now);
            self.woken.push(asker.id);
        }
    }

    fn give_up(&mut self, asker: Asker) {
        if self.router.still_asking(asker).is_some() {
            self.router.turn_away(asker.id, Refusal::NoAnswer, self.out);
        }
    }
}
