//! The loop that parses input and dispatches operations.

use alloc::string::String;
use core::mem;

use super::partial_op::PartialOp;
use super::{Connection, Flags, Phase};
use crate::output::{Batch, Outbox};
use crate::protocol::{ClientOp, Limits, ParseError, Parsed, Verbs};
use crate::router::{Access, Budget, InputStatus, Progress};
use crate::state::ServerState;
use crate::types::{CloseReason, Level, Time};

/// The bytes of input to process under one write lock, before releasing it for publishers.
const WRITE_LOCK_BUDGET: usize = 8 << 10;

/// Why the processing of input stopped.
pub(super) enum Stop {
    /// The remaining input is not a complete operation.
    Incomplete {
        missing: Option<usize>,
    },
    Yield(InputStatus),
    /// The remaining input must wait until this time or, with `None`, until input is resumed.
    Pause(Option<Time>),
}

/// The parse result that follows a series of publishes, or the reason to stop.
pub(super) enum NextInput<'i> {
    Parsed(Result<Parsed<ClientOp<'i>>, ParseError>),
    Stop(Stop),
}

impl Connection {
    /// Processes `input`, which may be split at any byte, and advances it past the bytes consumed.
    pub fn handle_input(
        &mut self,
        input: &mut &[u8],
        mut access: Access<'_, ServerState>,
        out: &mut Outbox,
        now: Time,
    ) -> InputStatus {
        self.keepalive.handle_input((!self.pings_while_busy()).then_some(now));
        self.apply_login_state(access.get(), out, now);
        let status = match self.paused.take() {
            None => self.process_input(input, &mut access, out, now),
            Some(paused) => self.process_paused_input(paused, input, &mut access, out, now),
        };
        if access.router().options().no_fast_producer_stall && self.link.is_none() {
            // Under the write lock, a link's batch may also have changes of interest, which must
            // not be lost.
            let is_link = |id| access.router().peer(id).remote.is_some();
            let may_change_interest = |id| access.is_exclusive() && is_link(id);
            let batches = out.batches_mut().iter_mut();
            batches.filter(|batch| !may_change_interest(batch.to)).for_each(Batch::allow_dropping);
        }
        access.finish(self.id, &mut self.deferred, status, out, now)
    }

    pub(super) fn process_input(
        &mut self,
        input: &mut &[u8],
        access: &mut Access<'_, ServerState>,
        out: &mut Outbox,
        now: Time,
    ) -> InputStatus {
        let stop = match self.decoder.take() {
            None => self.process_plain_input(input, access, out, now),
            Some(mut decoder) => {
                let stop = self.process_compressed_input(&mut decoder, input, access, out, now);
                self.decoder = Some(decoder);
                stop
            }
        };
        match stop {
            Stop::Incomplete { .. } => InputStatus::Done,
            Stop::Yield(status) => status,
            Stop::Pause(until) => self.pause_input(input, until),
        }
    }

    /// Executes the operations in `input`. With [`Stop::Incomplete`], all of it is consumed.
    pub(super) fn process_plain_input(
        &mut self,
        input: &mut &[u8],
        access: &mut Access<'_, ServerState>,
        out: &mut Outbox,
        now: Time,
    ) -> Stop {
        while !self.partial_op.is_empty() {
            let mut partial_op = mem::take(&mut self.partial_op);
            partial_op.fill_from(input);
            let mut rest = partial_op.bytes();
            let stop = self.execute_ops(&mut rest, access, out, now);
            let (missing, is_last) = match stop {
                Stop::Incomplete { missing } => (missing, input.is_empty()),
                Stop::Yield(_) | Stop::Pause(_) => (Some(0), true),
            };
            match rest {
                [_, ..] => partial_op.set_missing(missing),
                [] if input.is_empty() => partial_op = PartialOp::default(),
                [] => partial_op.clear(),
            }
            self.partial_op = partial_op;
            if is_last {
                return stop;
            }
        }
        let stop = self.execute_ops(input, access, out, now);
        if let Stop::Incomplete { missing } = stop {
            self.partial_op.start(mem::take(input), missing);
        }
        stop
    }

    /// Executes the complete operations at the start of `input`.
    fn execute_ops(
        &mut self,
        input: &mut &[u8],
        access: &mut Access<'_, ServerState>,
        out: &mut Outbox,
        now: Time,
    ) -> Stop {
        let yield_below = input.len().saturating_sub(WRITE_LOCK_BUDGET);
        let budget = Budget::start(access.router());
        loop {
            if access.is_exclusive() {
                if budget.is_spent(access.router()) {
                    return Stop::Yield(InputStatus::Yield);
                } else if (1..yield_below).contains(&input.len()) {
                    return Stop::Yield(InputStatus::Again);
                }
            }
            let router = access.router();
            let next = match self.phase {
                Phase::Open => self.handle_publishes(input, access, out, now),
                // An operation other than CONNECT is detected at its first byte, so that an
                // unauthenticated client can make the server buffer at most one control line.
                Phase::Authenticating { .. }
                    if input.first().is_some_and(|first| !first.eq_ignore_ascii_case(&b'C')) =>
                {
                    let Access::Exclusive(state) = access else {
                        return Stop::Yield(InputStatus::Exclusive);
                    };
                    self.skip_connect(state, out, now);
                    continue;
                }
                Phase::Authenticating { .. } => {
                    NextInput::Parsed(self.parse(input, &router.limits_of(self.id)))
                }
                Phase::LinkHandshake { .. } | Phase::LinkOpen => {
                    match self.step_link(input, access, out, now) {
                        Ok(()) => continue,
                        Err(stop) => return stop,
                    }
                }
                Phase::LoggingIn(_) => return Stop::Pause(None),
                Phase::Negotiating | Phase::Closing => {
                    *input = &[];
                    return Stop::Incomplete { missing: None };
                }
            };
            let (op, len) = match next {
                NextInput::Parsed(Ok(Parsed::Complete { op, len })) => (op, len),
                NextInput::Parsed(Ok(Parsed::Incomplete { missing })) => {
                    return Stop::Incomplete { missing };
                }
                NextInput::Stop(stop) => return stop,
                NextInput::Parsed(Err(error)) => {
                    if let (ParseError::PayloadTooLarge { size, .. }, Phase::Open) =
                        (error, &self.phase)
                    {
                        self.trace_too_large((input, size), router, out, now);
                    }
                    self.fail(router, out, error.close_reason(), format_args!("{error}"));
                    continue;
                }
            };
            if let Err(status) = self.dispatch(op, access, out, now) {
                return Stop::Yield(status);
            }
            *input = &input[len..];
        }
    }

    pub(super) fn parse<'i>(
        &self,
        input: &'i [u8],
        limits: &Limits,
    ) -> Result<Parsed<ClientOp<'i>>, ParseError> {
        let allowed = match self.flags.contains(Flags::HEADERS) {
            true => Verbs::FROM_CLIENT,
            false => Verbs::FROM_CLIENT_WITHOUT_HEADERS,
        };
        ClientOp::parse_among(input, allowed, limits)
    }

    /// Executes an operation other than PUB. An error is the status of a call that must be
    /// repeated with the same operation.
    fn dispatch(
        &mut self,
        op: ClientOp<'_>,
        access: &mut Access<'_, ServerState>,
        out: &mut Outbox,
        now: Time,
    ) -> Result<(), InputStatus> {
        let changes_router =
            matches!(op, ClientOp::Connect(_) | ClientOp::Sub { .. } | ClientOp::Unsub { .. });
        if changes_router && !access.is_exclusive() {
            return Err(InputStatus::Exclusive);
        }
        // The subscriptions were made under credentials that this CONNECT replaces.
        if let (ClientOp::Connect(_), Access::Exclusive(state)) = (&op, &mut *access)
            && (self.flags.contains(Flags::CONNECT_RECEIVED) || state.auth.login(self.id).is_some())
            && state.router.unsubscribe_all(self.id, out) == Progress::Unfinished
        {
            return Err(InputStatus::Yield);
        }
        if access.router().options().trace {
            access.router().trace_input(out, self.id, &op);
        }
        match (op, access) {
            (ClientOp::Ping, access) => self.handle_ping(access.get(), out),
            (ClientOp::Pong, access) => access.router().peer(self.id).handle_pong(now),
            (ClientOp::Err(text), access) => {
                let text = String::from_utf8_lossy(text);
                access.router().log(
                    out,
                    Level::Error,
                    self.id,
                    format_args!("Client Error {text:?}"),
                );
                self.close_without_error(CloseReason::ParseError, out);
            }
            (op, Access::Exclusive(state)) => {
                state.router.peer(self.id).touch(now);
                match op {
                    ClientOp::Connect(json) => self.handle_connect(json, state, out, now),
                    ClientOp::Sub { subject, queue, sid } => {
                        self.handle_sub(subject, queue, sid, &mut state.router, out)
                    }
                    ClientOp::Unsub { sid, max } => {
                        self.handle_unsub(sid, max, &mut state.router, out)
                    }
                    _ => unreachable!("`handle_publishes` handles every PUB"),
                }
                state.router.apply_deferred(&mut self.deferred, out);
            }
            (_, Access::Shared(_)) => {
                unreachable!("operations that need the write lock have returned above")
            }
        }
        Ok(())
    }
}
