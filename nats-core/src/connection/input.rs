//! The loop that parses input and dispatches operations.

use alloc::string::String;
use core::mem;

use super::unfinished::Unfinished;
use super::{Connection, Flags, Phase};
use crate::output::Outbox;
use crate::protocol::{ClientOp, Limits, ParseError, Parsed, Verbs};
use crate::router::{Access, InputStatus};
use crate::state::ServerState;
use crate::types::{CloseReason, Level, Time};

/// The bytes of input to process under one write lock, before releasing it for publishers.
const EXCLUSIVE_TURN: usize = 8 << 10;

/// Why the processing of input stopped.
pub(super) enum Stop {
    /// The remaining input is not a complete operation.
    Starved {
        missing: Option<usize>,
    },
    Yield(InputStatus),
    /// The remaining input must wait until this time or, with `None`, until input is resumed.
    Hold(Option<Time>),
}

/// What ended a series of publishes: another parse result, or a reason to stop.
pub(super) enum Next<'i> {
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
        self.keepalive.handle_input(now);
        self.heed_login(access.get(), out, now);
        let status = match self.hold.take() {
            None => self.consume(input, &mut access, out, now),
            Some(hold) => self.consume_held(hold, input, &mut access, out, now),
        };
        access.finish(self.id, &mut self.deferred, status, out, now)
    }

    pub(super) fn consume(
        &mut self,
        input: &mut &[u8],
        access: &mut Access<'_, ServerState>,
        out: &mut Outbox,
        now: Time,
    ) -> InputStatus {
        while !self.unfinished.is_empty() {
            let mut unfinished = mem::take(&mut self.unfinished);
            unfinished.top_up(input);
            let mut rest = unfinished.bytes();
            let (missing, status) = match self.run(&mut rest, access, out, now) {
                Stop::Starved { missing } => {
                    (missing, input.is_empty().then_some(InputStatus::Done))
                }
                Stop::Yield(status) => (Some(0), Some(status)),
                Stop::Hold(until) => (Some(0), Some(self.hold_back(input, until))),
            };
            match rest {
                [_, ..] => unfinished.set_missing(missing),
                [] if input.is_empty() => unfinished = Unfinished::default(),
                [] => unfinished.clear(),
            }
            self.unfinished = unfinished;
            if let Some(status) = status {
                return status;
            }
        }
        match self.run(input, access, out, now) {
            Stop::Starved { missing } => {
                self.unfinished.start(mem::take(input), missing);
                InputStatus::Done
            }
            Stop::Yield(status) => status,
            Stop::Hold(until) => self.hold_back(input, until),
        }
    }

    /// Executes the complete operations at the start of `input`.
    fn run(
        &mut self,
        input: &mut &[u8],
        access: &mut Access<'_, ServerState>,
        out: &mut Outbox,
        now: Time,
    ) -> Stop {
        let turn_ends = input.len().saturating_sub(EXCLUSIVE_TURN);
        loop {
            let router = access.router();
            let next = match self.phase {
                Phase::Open => self.publish_run(input, access, out, now),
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
                    Next::Parsed(self.parse(input, &router.limits_of(self.id)))
                }
                Phase::Linking { .. } | Phase::Relaying => {
                    match self.step_link(input, access, out, now) {
                        Ok(()) if access.is_exclusive() && input.len() < turn_ends => {
                            return Stop::Yield(InputStatus::Again);
                        }
                        Ok(()) => continue,
                        Err(stop) => return stop,
                    }
                }
                Phase::LoggingIn(_) => return Stop::Hold(None),
                Phase::Negotiating | Phase::Closing => {
                    *input = &[];
                    return Stop::Starved { missing: None };
                }
            };
            let (op, len) = match next {
                Next::Parsed(Ok(Parsed::Complete { op, len })) => (op, len),
                Next::Parsed(Ok(Parsed::Incomplete { missing })) => {
                    return Stop::Starved { missing };
                }
                Next::Stop(stop) => return stop,
                Next::Parsed(Err(error)) => {
                    self.fail(router, out, error.close_reason(), format_args!("{error}"));
                    continue;
                }
            };
            if !self.dispatch(op, access, out, now) {
                return Stop::Yield(InputStatus::Exclusive);
            }
            *input = &input[len..];
            if access.is_exclusive() && input.len() < turn_ends {
                return Stop::Yield(InputStatus::Again);
            }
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

    /// Executes an operation other than PUB. Returns false, and does nothing, if the operation
    /// needs the write lock and `access` is shared.
    fn dispatch(
        &mut self,
        op: ClientOp<'_>,
        access: &mut Access<'_, ServerState>,
        out: &mut Outbox,
        now: Time,
    ) -> bool {
        let changes_router =
            matches!(op, ClientOp::Connect(_) | ClientOp::Sub { .. } | ClientOp::Unsub { .. });
        if changes_router && !access.is_exclusive() {
            return false;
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
                self.end(CloseReason::ParseError, out);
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
                    _ => unreachable!("`publish_run` takes every PUB"),
                }
                state.router.apply_deferred(&mut self.deferred, out, now);
            }
            (_, Access::Shared(_)) => unreachable!("turned away above"),
        }
        true
    }
}
