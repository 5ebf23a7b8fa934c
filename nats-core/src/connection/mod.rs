//! One connection's life, from INFO to its close.

mod arrival;

mod course;
mod handshake;
mod hold;
mod input;
mod keepalive;
mod link;

mod publish;
mod relay;
mod signals;
mod slow_consumer;
mod subscribe;
mod unfinished;

use alloc::boxed::Box;
use core::fmt;
use core::net::SocketAddr;

use self::handshake::AfterLogin;
use self::hold::Hold;
use self::keepalive::{Keepalive, Verdict};
use self::link::Stage;
use self::unfinished::Unfinished;
use crate::output::Outbox;
use crate::protocol::ServerOp;
use crate::router::{DeferredChanges, Grant, Router};
use crate::state::ServerState;
use crate::types::{CloseReason, ConnectionId, Kind, Level, LinkKind, Time};

/// The protocol machine of one connection.
///
/// 1. [`accept`](Self::accept) makes it, and greets the client.
/// 2. [`handle_input`](Self::handle_input) takes what the socket gives, and
///    [`handle_timeout`](Self::handle_timeout) is due at [`poll_timeout`](Self::poll_timeout).
///    [`handle_signals`](Self::handle_signals) takes the signals in its queue.
/// 3. When the socket ends, or its [`Outbound`](crate::parts::Outbound) queue has a close
///    reason, [`close`](Self::close) removes it from the router.
///
/// Empty the [`Outbox`] after each call.
#[derive(Debug)]
pub struct Connection {
    id: ConnectionId,
    phase: Phase,
    flags: Flags,
    /// If another server is at the other end.
    link: Option<(LinkKind, Stage)>,
    unfinished: Unfinished,
    hold: Option<Box<Hold>>,
    keepalive: Keepalive,
    /// Picks queue members.
    rng: fastrand::Rng,
    deferred: DeferredChanges,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// The driver has yet to see to a PROXY header or a TLS handshake.
    Negotiating,
    /// Only CONNECT is accepted, and only until the deadline.
    Authenticating {
        deadline: Time,
    },
    /// It has presented its credentials, and its input waits until they are judged.
    LoggingIn(AfterLogin),
    Open,
    /// It is a link, whose handshake must be over by the deadline.
    Linking {
        deadline: Time,
    },
    /// It is an open link.
    Relaying,
    /// Input is ignored, and the last frames are queued.
    Closing,
}

bitflags::bitflags! {
    /// How far the handshake has come, and what the client asked for in it.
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
            unfinished: Unfinished::default(),
            hold: None,
            keepalive: Keepalive::new(now),
            rng: router.fork_rng(),
            deferred: DeferredChanges::default(),
        }
    }

    /// Starts to take input. The time for credentials runs from here, after any TLS handshake.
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

    /// Which connection this is.
    pub fn id(&self) -> ConnectionId {
        self.id
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due. Input only ever delays it,
    /// except the input that ends authentication.
    pub fn poll_timeout(&self, state: &ServerState) -> Option<Time> {
        match self.phase {
            Phase::Authenticating { deadline } | Phase::Linking { deadline } => Some(deadline),
            Phase::Open | Phase::Relaying => {
                let keepalive = self.keepalive.deadline(self.pings(&state.router));
                let expiry =
                    state.auth.expiry(self.id).map(|(date, _)| state.router.clock().time(date));
                Some(self.held_until().into_iter().chain(expiry).fold(keepalive, Time::min))
            }
            Phase::Negotiating | Phase::LoggingIn(_) | Phase::Closing => None,
        }
    }

    /// Sends a PING, or gives the client up, if it is time to. An early call does nothing.
    pub fn handle_timeout(&mut self, state: &ServerState, out: &mut Outbox, now: Time) {
        self.release_if_due(now);
        self.heed_login(state, out, now);
        match self.phase {
            Phase::Authenticating { deadline } if deadline <= now => {
                let reason = CloseReason::AuthenticationTimeout;
                self.fail(&state.router, out, reason, format_args!("{reason}"));
            }
            Phase::Linking { deadline } if deadline <= now => {
                self.time_out_handshake(&state.router, out)
            }
            Phase::Open | Phase::Relaying => {
                match self.keepalive.handle_timeout(self.pings(&state.router), now) {
                    Some(Verdict::Ping) => state.router.peer(self.id).ping(out, now),
                    Some(Verdict::Stale) => {
                        let text = format_args!("Stale Client Connection - Closing");
                        self.fail(&state.router, out, CloseReason::StaleConnection, text);
                    }
                    None => {}
                }
            }
            Phase::Negotiating
            | Phase::Authenticating { .. }
            | Phase::LoggingIn(_)
            | Phase::Linking { .. }
            | Phase::Closing => {}
        }
        state.router.finish_call(self.id, out, now);
    }

    /// Removes the connection and its subscriptions from the router.
    ///
    /// `reason` is what [`Outbound::close`](crate::parts::Outbound::close) returns.
    pub fn close(self, state: &mut ServerState, reason: CloseReason, out: &mut Outbox, now: Time) {
        match self.link {
            Some(_) => self.close_link(state, reason, out, now),
            None => state.router.log(
                out,
                Level::Debug,
                self.id,
                format_args!("Client connection closed: {reason}"),
            ),
        }
        state.remove_connection(self.id, reason, out, now);
    }

    fn send(&self, op: ServerOp<'_>, out: &mut Outbox) {
        out.send(self.id, op);
    }

    /// Says `+OK`, if the client wants to hear it.
    #[inline]
    fn acknowledge(&self, out: &mut Outbox) {
        if self.flags.contains(Flags::VERBOSE) {
            self.send(ServerOp::Ok, out);
        }
    }

    /// Refuses one operation. The connection stays.
    #[cold]
    fn refuse(&self, router: &Router, out: &mut Outbox, text: &str) {
        router.log(out, Level::Debug, self.id, format_args!("{text}"));
        self.send(ServerOp::Err(text.as_bytes()), out);
    }

    /// Refuses an operation that the client's permissions do not allow.
    #[cold]
    fn report_violation(&self, router: &Router, out: &mut Outbox, text: &str) {
        let user = router.peer(self.id).user();
        router.log(out, Level::Error, self.id, format_args!("{text} - User {user:?}"));
        self.send(ServerOp::Err(text.as_bytes()), out);
    }

    /// Logs `cause`, tells the client, and ends the connection.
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

    fn end(&mut self, reason: CloseReason, out: &mut Outbox) {
        self.phase = Phase::Closing;
        out.batch(self.id).close = Some(reason);
    }
}
