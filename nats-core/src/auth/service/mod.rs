//! The asynchronous part of authentication: slow checks, auth callout requests, the account
//! resolver, and the connection limits that span servers.
//!
//! - Checks that run as driver jobs: `check_queue`, `job`.
//! - Auth callout: `callouts`, `wire`.
//! - The account resolver: `resolver`.
//! - An account's connections on all servers: `connection_limits`.

mod callouts;
mod check_queue;
mod connection_limits;
mod job;
mod resolver;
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
use self::check_queue::CheckQueue;
use self::connection_limits::ConnectionLimits;
use self::job::JobKey;
pub use self::job::{Job, JobId, Outcome, Task};
use self::resolver::Resolver;
use super::authenticator::{AuthCommand, AuthRequestId};
use super::computation::Check;
use super::login_attempt::PendingCheck;
use super::refusal::Refusal;
use super::{AuthContext, Authenticator, Computation, Login};
use crate::internal::{Inbound, SendQueue};
use crate::jwt::nkey::random;
use crate::output::Signals;
use crate::router::Progress;
use crate::types::{AccountId, ConnectionId, Time};

/// Subscription tags from this value up belong to the resolver. Lower tags are the request numbers
/// of auth callouts.
const RESOLVER_TAGS: u64 = 1 << 63;

/// Subscription tags from this value up belong to the connection limits instead.
const LIMIT_TAGS: u64 = 3 << 62;

/// The internal client that runs the pending checks of logins, and loads and updates the accounts
/// of an operator. A server without one refuses logins that need such a check.
///
/// 1. Pass inputs to [`handle_inbound`](Self::handle_inbound) and
///    [`handle_outcome`](Self::handle_outcome).
/// 2. Call `ServerState::step_auth` until it returns false: at the start, after inputs, on each
///    signal, and once [`poll_timeout`](Self::poll_timeout) has passed.
/// 3. After each step, send the [`send_queue`](Self::send_queue), and start the jobs that
///    [`poll_job`](Self::poll_job) yields.
pub(crate) struct AuthService {
    id: ConnectionId,
    inputs: VecDeque<Input>,
    checks: CheckQueue,
    /// Signature checks have their own queue, so that they never wait behind bcrypt.
    signature_checks: CheckQueue,
    callouts: Callouts,
    resolver: Resolver,
    limits: ConnectionLimits,
    send_queue: SendQueue,

    deadline: Option<Time>,
}

enum Input {
    Message(u64, ReceivedMessage),
    Outcome(JobId, Outcome),
}

/// A request or response that one of the service's subscriptions received.
struct ReceivedMessage {
    account: AccountId,
    sender: ConnectionId,
    subject: Vec<u8>,
    reply: Option<Vec<u8>>,
    payload: Vec<u8>,
}

/// The state that the parts of the service borrow for one step.
struct StepContext<'a> {
    auth: &'a mut Authenticator,
    cx: AuthContext<'a>,
    send_queue: &'a mut SendQueue,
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
        cx.router.set_account_loader(id);
        auth.load_preloaded_accounts(&mut cx);
        // No echo, so that this server does not receive its own sync requests.
        let mut send_queue = SendQueue::without_echo();
        let resolver = Resolver::new(&mut StepContext { auth, cx, send_queue: &mut send_queue });
        Self {
            id,
            inputs: VecDeque::new(),
            checks: CheckQueue::deduplicating(parallelism),
            signature_checks: CheckQueue::new(parallelism),
            callouts: Callouts::default(),
            resolver,
            limits: ConnectionLimits::default(),
            send_queue,
            deadline: None,
        }
    }

    /// Queues an input from the internal client for the next step.
    pub(crate) fn handle_inbound(&mut self, inbound: Inbound<'_>) {
        if let Inbound::Message { tag, account, sender, message, .. } = inbound {
            let (subject, payload) = (message.subject.into(), message.payload.into());
            let reply = message.reply.map(Vec::from);
            let request = ReceivedMessage { account, sender, subject, reply, payload };
            self.inputs.push_back(Input::Message(tag, request));
        } else if let Inbound::Account(id) = inbound {
            self.limits.handle_account(id);
        }
    }

    /// Queues the result of a job for the next step.
    pub(crate) fn handle_outcome(&mut self, id: JobId, outcome: Outcome) {
        self.inputs.push_back(Input::Outcome(id, outcome));
    }

    /// Handles at most one command, one input and one slice of the changes to accounts, so that the
    /// write lock is held briefly. Returns true if more work may be ready.
    pub(crate) fn step(&mut self, auth: &mut Authenticator, cx: AuthContext<'_>) -> bool {
        let now = cx.now;
        let mut step = StepContext { auth, cx, send_queue: &mut self.send_queue };
        let (command, input) = (step.auth.commands.pop_front(), self.inputs.pop_front());
        let busy = command.is_some() || input.is_some();
        match command {
            Some(AuthCommand::Check(request_id, PendingCheck::Callout(callout))) => {
                self.callouts.start(request_id, callout, &mut step)
            }
            Some(AuthCommand::Check(request_id, PendingCheck::Compute(check))) => {
                let queue = match check {
                    Check::Password(_) => &mut self.checks,
                    Check::Signatures(_) => &mut self.signature_checks,
                };
                queue.push(request_id, Task::Compute(Computation(check)), now);
            }
            Some(AuthCommand::Check(request_id, PendingCheck::UtcOffset(zone))) => {
                let zone = Some(zone).filter(|it| !it.is_empty());
                self.checks.push(request_id, Task::FindUtcOffset(zone), now);
            }
            Some(AuthCommand::Check(request_id, PendingCheck::Account(key))) => {
                self.resolver.find_for_login(key, request_id, &mut step)
            }
            Some(AuthCommand::Reloaded) => self.resolver.configure(&step),
            Some(AuthCommand::SystemLinkOpened(link)) => {
                self.resolver.handle_link_opened(now);
                self.limits.handle_link_opened(link, &mut step);
            }
            Some(AuthCommand::LinkClosed(link)) => self.limits.handle_link_closed(link, &mut step),
            None => {}
        }
        match input {
            Some(Input::Message(tag @ LIMIT_TAGS.., message)) => {
                self.limits.handle_message(tag, &message, &mut step)
            }
            Some(Input::Message(tag @ RESOLVER_TAGS.., request)) => {
                self.resolver.handle_request(tag, request, &mut step)
            }
            Some(Input::Message(tag, response)) => {
                self.callouts.handle_response(tag, &response.payload, &mut step)
            }
            Some(Input::Outcome(JobId(JobKey::Check(number)), outcome)) => {
                self.checks.handle_outcome(number, &outcome, &mut step);
                self.signature_checks.handle_outcome(number, &outcome, &mut step);
            }
            Some(Input::Outcome(JobId(JobKey::Directory), outcome)) => {
                self.resolver.handle_directory_outcome(outcome, &mut step)
            }
            Some(Input::Outcome(JobId(JobKey::Fetch(number)), outcome)) => {
                self.resolver.handle_fetch_outcome(number, outcome)
            }
            None => {}
        }
        let limits_deadline = self.limits.advance(&mut step);
        let resolver_deadline = self.resolver.advance(&mut step);
        let refreshes = step.auth.refresh_due_accounts(&mut step.cx);
        let updates = step.cx.router.continue_account_updates(step.cx.out);
        let deadlines = [
            limits_deadline,
            resolver_deadline,
            self.checks.advance(&mut step),
            self.signature_checks.advance(&mut step),
            self.callouts.expire(&mut step),
            step.auth.next_refresh().map(|date| step.cx.router.clock().time(date)),
        ];
        self.deadline = deadlines.into_iter().flatten().min();
        step.cx.router.finish_call(self.id, step.cx.out, now);
        busy || [refreshes, updates].contains(&Progress::Unfinished)
            || self.resolver.has_work(step.auth)
            || self.limits.has_work()
    }

    /// When the next step is due, if no input or signal arrives earlier.
    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        self.deadline
    }

    /// The next job to start.
    pub(crate) fn poll_job(&mut self) -> Option<Job> {
        let for_login = self.signature_checks.poll_job().or_else(|| self.checks.poll_job());
        for_login.or_else(|| self.resolver.poll_job())
    }

    /// The publishes and subscription changes to send through the internal client.
    pub(crate) fn send_queue(&mut self) -> &mut SendQueue {
        &mut self.send_queue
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

/// The last token of a reply subject, which numbers the requests that share one inbox.
fn number_in_inbox(subject: &[u8]) -> Option<u64> {
    str::from_utf8(subject.rsplit(|&byte| byte == b'.').next()?).ok()?.parse().ok()
}

impl StepContext<'_> {
    /// Lets `record` add the result of a check to its login, and authenticates the login again.
    /// Does nothing if the check is no longer pending.
    fn complete_check(&mut self, request_id: AuthRequestId, record: impl FnOnce(&mut Login)) {
        if self.auth.is_pending(request_id, self.cx.router) {
            record(self.auth.login_mut(request_id.connection));
            self.auth.authenticate(request_id.connection, &mut self.cx);
            self.cx.out.signal(request_id.connection, Signals::LOGIN_CHANGED);
        }
    }

    /// Refuses the login whose check failed or timed out, if the check is still pending.
    fn fail_check(&mut self, request_id: AuthRequestId) {
        if self.auth.is_pending(request_id, self.cx.router) {
            self.auth.refuse(request_id.connection, Refusal::CheckFailed, &mut self.cx);
        }
    }
}
