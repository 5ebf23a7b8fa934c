//! The loop that turns input into operations.

use alloc::string::String;
use core::mem;

use super::unfinished::Unfinished;
use super::{Connection, Flags, Phase};
use crate::output::Outbox;
use crate::protocol::{ClientOp, Limits, ParseError, Parsed, Verbs};
use crate::router::{Access, InputStatus};
use crate::state::ServerState;
use crate::types::{CloseReason, Level, Time};

/// How much input one exclusive borrow works through before it lets publishers back in.
const EXCLUSIVE_TURN: usize = 8 << 10;

/// Why a run of operations ended.
pub(super) enum Stop {
    /// What is left of the input is no whole operation.
    Starved {
        missing: Option<usize>,
    },
    Yield(InputStatus),
    /// The rest of the input has to wait, until then or until it is released.
    Hold(Option<Time>),
}

/// What follows the operations that need no dispatch.
pub(super) enum Next<'i> {
    Parsed(Result<Parsed<ClientOp<'i>>, ParseError>),
    Stop(Stop),
}

impl Connection {
    /// Works through `input`, cut anywhere, and moves it on past what was used.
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

    /// Carries out the whole operations at the start of `input`.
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
                // Anything but CONNECT is judged at its first byte, so a stranger can make the
                // server hold no more than one control line.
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

    /// Carries out an operation other than PUB, unless it needs more access than is given.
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
