//! The state machine of one connection, from accept to close.
//!
//! The files, by job:
//!
//! - Setup: `accept` (registration and transport), `handshake` (INFO, CONNECT and the login state).
//! - Input: `input` (the parse and dispatch loop), `partial_op`, `paused_input`,
//!   `compressed_input`.
//! - Client operations: `publish` (PUB, and `check_publish_permission`), `subscribe` (SUB and
//!   UNSUB, and their permission check), `match_cache`.
//! - Routes and leaves: `link` (handshake and control operations), `server_input` (messages and
//!   interest).
//! - Timers and server events: `keepalive`, `signals`, `slow_consumer`.

mod accept;
mod compressed_input;
mod handshake;
mod input;
mod keepalive;
mod link;
mod match_cache;
mod msg_trace;
mod partial_op;
mod paused_input;
mod publish;
mod server_input;
mod signals;
mod slow_consumer;
mod subscribe;

use alloc::boxed::Box;
use core::fmt;
use core::net::SocketAddr;

use self::handshake::AfterLogin;
use self::keepalive::{Keepalive, PingAction};
use self::link::LinkStage;
use self::partial_op::PartialOp;
use self::paused_input::PausedInput;
use crate::output::Outbox;
use crate::protocol::ServerOp;
use crate::router::{DeferredChanges, Grant, Progress, Router};
use crate::s2::Decoder;
use crate::state::ServerState;
use crate::types::{CloseReason, ConnectionId, Kind, Level, LinkKind, Time};

/// The protocol state machine of one connection.
///
/// 1. [`accept`](Self::accept) creates the connection, and sends INFO.
/// 2. Pass the bytes from the socket to [`handle_input`](Self::handle_input), and the signals from
///    the connection's queue to [`handle_signals`](Self::handle_signals). Call
///    [`handle_timeout`](Self::handle_timeout) at [`poll_timeout`](Self::poll_timeout).
/// 3. When the socket closes, or the [`Outbound`](crate::output::Outbound) queue has a close
///    reason, call [`begin_close`](Self::begin_close) to remove the connection from the router.
///
/// Empty the [`Outbox`] after each call.
#[derive(Debug)]
pub struct Connection {
    id: ConnectionId,
    phase: Phase,
    flags: Flags,
    /// The kind and handshake stage, if this is a connection to another server.
    link: Option<(LinkKind, LinkStage)>,
    partial_op: PartialOp,
    paused: Option<Box<PausedInput>>,
    is_compressed: bool,
    /// Set if the input is compressed, except while it is processed.
    decoder: Option<Box<Decoder>>,
    keepalive: Keepalive,
    /// Picks queue group members and the destinations of weighted mappings.
    rng: fastrand::Rng,
    deferred: DeferredChanges,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// The driver is still reading a PROXY header or running a TLS handshake.
    Negotiating,
    /// Only CONNECT is accepted, and only until the deadline.
    Authenticating {
        deadline: Time,
    },
    /// The client has sent its credentials, and its input is paused until they are authenticated.
    LoggingIn(AfterLogin),
    Open,
    /// A link whose handshake must end by the deadline.
    LinkHandshake {
        deadline: Time,
    },
    /// A link whose handshake has ended.
    LinkOpen,
    /// Input is ignored, and the last frames are queued.
    Closing,
}

bitflags::bitflags! {
    /// The progress of the handshake, and the options from the client's CONNECT.
    #[derive(Debug, Clone, Copy)]
    struct Flags: u8 {
        const CONNECT_RECEIVED = 1 << 0;
        const FIRST_PONG_SENT = 1 << 1;
        const VERBOSE = 1 << 2;
        const PEDANTIC = 1 << 3;
        const ECHO = 1 << 4;
        const HEADERS = 1 << 5;
        const NO_RESPONDERS = 1 << 6;
        const ACCEPTS_INFO = 1 << 7;
    }
}

impl Connection {
    fn register(router: &mut Router, kind: Kind, address: Option<SocketAddr>, now: Time) -> Self {
        Self {
            id: router.register(kind, address, now),
            link: None,
            phase: Phase::Negotiating,
            flags: Flags::VERBOSE | Flags::PEDANTIC | Flags::ECHO,
            partial_op: PartialOp::default(),
            paused: None,
            is_compressed: false,
            decoder: None,
            keepalive: Keepalive::new(now),
            rng: router.fork_rng(),
            deferred: DeferredChanges::default(),
        }
    }

    /// Starts accepting input. The authentication timeout runs from here, after any TLS handshake.
    fn begin(&mut self, state: &mut ServerState, out: &mut Outbox, now: Time) {
        if self.link.is_some() {
            return self.begin_link(state, out, now);
        }
        self.phase =
            match state.auth.auth_timeout(state.router.options(), state.router.peer(self.id)) {
                Some(timeout) => Phase::Authenticating { deadline: now + timeout },
                None => Phase::Open,
            };
        if self.phase == Phase::Open
            && let Err(reason) = state.router.admit(self.id, Grant::default(), out)
        {
            self.fail(&state.router, out, reason, format_args!("{reason}"));
        }
    }

    /// The connection's id.
    pub fn id(&self) -> ConnectionId {
        self.id
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due. Input can move this time earlier,
    /// by ending authentication or by reaching the publish rate limit.
    pub fn poll_timeout(&self, state: &ServerState) -> Option<Time> {
        match self.phase {
            Phase::Authenticating { deadline } | Phase::LinkHandshake { deadline } => {
                Some(deadline)
            }
            Phase::Open | Phase::LinkOpen => {
                let keepalive = self.keepalive.deadline(self.ping_settings(&state.router));
                let expiry =
                    state.auth.expiry(self.id).map(|(date, _)| state.router.clock().time(date));
                Some(self.paused_until().into_iter().chain(expiry).fold(keepalive, Time::min))
            }
            Phase::Negotiating | Phase::LoggingIn(_) | Phase::Closing => None,
        }
    }

    /// Handles the timers that are due: sends a PING, resumes paused input, or closes a connection
    /// that is stale, expired or slow to authenticate. An early call does nothing.
    pub fn handle_timeout(&mut self, state: &ServerState, out: &mut Outbox, now: Time) {
        self.resume_input_if_due(now);
        self.apply_login_state(state, out, now);
        match self.phase {
            Phase::Authenticating { deadline } if deadline <= now => {
                let reason = CloseReason::AuthenticationTimeout;
                self.fail(&state.router, out, reason, format_args!("{reason}"));
            }
            Phase::LinkHandshake { deadline } if deadline <= now => {
                self.time_out_handshake(&state.router, out)
            }
            Phase::Open | Phase::LinkOpen => {
                match self.keepalive.handle_timeout(self.ping_settings(&state.router), now) {
                    Some(PingAction::Ping) => state.router.peer(self.id).ping(out, now),
                    Some(PingAction::Stale) => {
                        let text = format_args!("Stale Client Connection - Closing");
                        self.fail(&state.router, out, CloseReason::StaleConnection, text);
                    }
                    None => {}
                }
            }
            Phase::Negotiating
            | Phase::Authenticating { .. }
            | Phase::LoggingIn(_)
            | Phase::LinkHandshake { .. }
            | Phase::Closing => {}
        }
        state.router.finish_call(self.id, out, now);
    }

    /// Removes the connection from the router, with the first of its subscriptions. While the
    /// result is [`Progress::Unfinished`], keep its queue and call [`Router::continue_close`].
    ///
    /// `reason` is the result of [`Outbound::close`](crate::output::Outbound::close).
    pub fn begin_close(
        self,
        state: &mut ServerState,
        reason: CloseReason,
        out: &mut Outbox,
        now: Time,
    ) -> Progress {
        match self.link {
            Some(_) => self.close_link(state, reason, out, now),
            None => state.router.log(
                out,
                Level::Debug,
                self.id,
                format_args!("Client connection closed: {reason}"),
            ),
        }
        state.remove_connection(self.id, reason, out, now)
    }

    fn send(&self, op: ServerOp<'_>, out: &mut Outbox) {
        out.send(self.id, op);
    }

    /// Sends `+OK` if the client is in verbose mode.
    #[inline]
    fn acknowledge(&self, out: &mut Outbox) {
        if self.flags.contains(Flags::VERBOSE) {
            self.send(ServerOp::Ok, out);
        }
    }

    /// Sends `-ERR` for one operation. The connection stays open.
    #[cold]
    fn refuse(&self, router: &Router, out: &mut Outbox, text: &str) {
        router.log(out, Level::Debug, self.id, format_args!("{text}"));
        self.send(ServerOp::Err(text.as_bytes()), out);
    }

    /// Logs a permissions violation, and sends it as `-ERR`. The connection stays open.
    #[cold]
    fn report_violation(&self, router: &Router, out: &mut Outbox, text: &str) {
        let user = router.peer(self.id).user();
        router.log(out, Level::Error, self.id, format_args!("{text} - User {user:?}"));
        self.send(ServerOp::Err(text.as_bytes()), out);
    }

    /// Logs `cause`, and closes the connection with the `-ERR` for `reason`, if there is one.
    #[cold]
    fn fail(
        &mut self,
        router: &Router,
        out: &mut Outbox,
        reason: CloseReason,
        cause: fmt::Arguments<'_>,
    ) {
        let level = match reason {
            CloseReason::StaleConnection
            | CloseReason::AuthenticationTimeout
            | CloseReason::UserExpired
            | CloseReason::AccountExpired
            | CloseReason::ServerShutdown => Level::Debug,
            _ => Level::Error,
        };
        router.log(out, level, self.id, cause);
        self.phase = Phase::Closing;
        out.close(self.id, reason);
    }

    fn close_without_error(&mut self, reason: CloseReason, out: &mut Outbox) {
        self.phase = Phase::Closing;
        out.batch(self.id).close = Some(reason);
    }
}
