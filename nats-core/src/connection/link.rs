//! A connection to another server: its handshake, and its operations other than messages.

use alloc::string::String;
use core::net::SocketAddr;
use core::time::Duration;

use super::input::Stop;
use super::{Connection, Phase};
use crate::auth::Standing;
use crate::cluster::{Call, Dial, Dismissal, Protocol, Verdict, protocol_of};
use crate::output::Outbox;
use crate::protocol::{Dialect, Limits, LinkOp, Parsed, ServerOp, Verbs};
use crate::router::{Access, InputStatus, Router};
use crate::state::ServerState;
use crate::types::{CloseReason, Kind, LinkKind, Time};

/// The limits on input from a server before its link is open.
const HANDSHAKE_LIMITS: Limits = Limits::new(64 << 10, 0);

/// The progress of a link's handshake.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    /// The link was accepted, and may send only CONNECT.
    Stranger,
    /// Input is paused until the link's credentials are authenticated.
    LoggingIn,
    /// The link is authenticated, but [`LinkProtocol::handle_admitted`] has not been called yet.
    Admitted,
    /// The link was dialled or is authenticated. Its protocol handles the rest of the handshake.
    Known,
}

impl Connection {
    /// Registers a connection to another server, made for `dial` or accepted by a listener.
    ///
    /// The connection takes no input and has no timeout until
    /// [`handle_negotiated`](Self::handle_negotiated).
    pub fn link(
        state: &mut ServerState,
        kind: LinkKind,
        dial: Option<&Dial>,
        address: SocketAddr,
        out: &mut Outbox,
        now: Time,
    ) -> Self {
        let mut link = Self::register(&mut state.router, Kind::Link(kind), Some(address), now);
        link.link = Some((kind, if dial.is_some() { Stage::Known } else { Stage::Stranger }));
        link.consult(state, out, now, |protocol, call| protocol.handle_created(call, dial));
        if state.router.is_stopping() {
            link.end(CloseReason::ServerShutdown, out);
        }
        state.router.finish_call(link.id, out, now);
        link
    }

    /// Whether reading pauses while a subscriber is behind. A link carries the messages of many
    /// publishers to many subscribers, so it pauses only for internal clients.
    pub fn waits_for_subscribers(&self) -> bool {
        self.link.is_none()
    }

    /// The connection's write deadline, for
    /// [`Outbound::set_write_deadline`](crate::output::Outbound::set_write_deadline).
    pub fn write_deadline(&self, router: &Router) -> Duration {
        let terms = self.link.map(|(kind, _)| protocol_of(kind).terms(router.options()));
        terms.map_or(router.options().write_deadline, |terms| terms.write_deadline)
    }

    pub(super) fn begin_link(&mut self, state: &mut ServerState, out: &mut Outbox, now: Time) {
        let terms = protocol_of(self.kind()).terms(state.router.options());
        self.phase = Phase::Linking { deadline: now + terms.handshake_timeout };
        self.consult(state, out, now, |protocol, call| protocol.begin(call));
    }

    pub(super) fn close_link(
        &self,
        state: &mut ServerState,
        reason: CloseReason,
        out: &mut Outbox,
        now: Time,
    ) {
        protocol_of(self.kind()).handle_close(&mut state.link_context(self.id, out, now), reason);
        state.cluster.request_step(out);
    }

    /// Resumes the handshake if the link's login has been admitted.
    pub(super) fn heed_link_login(&mut self, standing: Standing) {
        if let (Some((_, stage @ Stage::LoggingIn)), Standing::Admitted) =
            (&mut self.link, standing)
        {
            *stage = Stage::Admitted;
            self.release();
        }
    }

    /// Processes the messages at the start of `input`, and the one operation that follows them.
    pub(super) fn step_link(
        &mut self,
        input: &mut &[u8],
        access: &mut Access<'_, ServerState>,
        out: &mut Outbox,
        now: Time,
    ) -> Result<(), Stop> {
        let (kind, stage) = self.link.expect("only links come to this phase");
        let parse = |allowed| LinkOp::parse(input, Dialect::of(kind), allowed, &HANDSHAKE_LIMITS);
        let parsed = match stage {
            _ if self.phase == Phase::Relaying => self.relay_run(input, access, out, now)?,
            Stage::Stranger => parse(Verbs::FROM_UNAUTHENTICATED_SERVER),
            Stage::Known => parse(Verbs::FROM_AUTHENTICATED_SERVER),
            Stage::LoggingIn => return Err(Stop::Hold(None)),
            Stage::Admitted => {
                let state = exclusive(access)?;
                self.link = Some((kind, Stage::Known));
                self.consult(state, out, now, |protocol, call| protocol.handle_admitted(call));
                return Ok(());
            }
        };
        match parsed {
            Ok(Parsed::Complete { op, len }) => {
                self.dispatch_link_op(op, &input[..len], access, out, now)?;
                *input = &input[len..];
            }
            Ok(Parsed::Incomplete { missing }) => return Err(Stop::Starved { missing }),
            Err(error) => self.dismiss(access.router(), error.into(), out),
        }
        Ok(())
    }

    fn dispatch_link_op(
        &mut self,
        op: LinkOp<'_>,
        frame: &[u8],
        access: &mut Access<'_, ServerState>,
        out: &mut Outbox,
        now: Time,
    ) -> Result<(), Stop> {
        if !matches!(op, LinkOp::Ping | LinkOp::Pong | LinkOp::Ok) {
            exclusive(access)?;
        }
        access.router().trace_link_op(out, self.id, "<<-", &op, frame);
        match op {
            LinkOp::Ping => self.send(ServerOp::Pong, out),
            LinkOp::Pong => access.router().peer(self.id).handle_pong(now),
            LinkOp::Ok => {}
            LinkOp::Connect(json) => {
                let state = exclusive(access)?;
                self.link = Some((self.kind(), Stage::LoggingIn));
                self.consult(state, out, now, |protocol, call| protocol.handle_connect(call, json));
                self.heed_login(state, out, now);
            }
            LinkOp::Info(json) => self.consult(exclusive(access)?, out, now, |protocol, call| {
                protocol.handle_info(call, json)
            }),
            LinkOp::Err(text) => self.consult(exclusive(access)?, out, now, |protocol, call| {
                protocol.handle_error(call, &String::from_utf8_lossy(text))
            }),
            LinkOp::Interest { scope, pattern, queue, weight } => {
                self.consult(exclusive(access)?, out, now, |protocol, call| {
                    protocol.check_interest(call, pattern, weight)?;
                    super::relay::handle_interest(call, scope, (pattern, queue, weight))
                });
            }
            LinkOp::Msg { .. } => unreachable!("`relay_run` takes every message"),
        }
        Ok(())
    }

    /// Calls `method` on the link's protocol. Closes the link on an error, and enters
    /// [`Phase::LinkOpen`] if the call opened the link.
    pub(super) fn consult(
        &mut self,
        state: &mut ServerState,
        out: &mut Outbox,
        now: Time,
        ask: impl FnOnce(&dyn Protocol, &mut Call<'_>) -> Verdict,
    ) {
        match ask(protocol_of(self.kind()), &mut state.link_context(self.id, out, now)) {
            Err(dismissal) => self.dismiss(&state.router, dismissal, out),
            Ok(()) if matches!(self.phase, Phase::Linking { .. }) => {
                let peer = state.router.peer(self.id);
                if peer.remote.is_some() {
                    self.phase = Phase::Relaying;
                    out.batch(self.id).opens_link = true;
                    peer.ping(out, now);
                }
            }
            Ok(()) => {}
        }
        state.router.apply_deferred(&mut self.deferred, out, now);
    }

    pub(super) fn time_out_handshake(&mut self, router: &Router, out: &mut Outbox) {
        let cause = match self.link {
            Some((_, Stage::Known)) => {
                "Handshake timeout: is that the right port, and TLS setting?"
            }
            _ => "Authentication Timeout",
        };
        self.dismiss(router, Dismissal::told(CloseReason::AuthenticationTimeout, cause), out);
    }

    #[cold]
    fn dismiss(&mut self, router: &Router, dismissal: Dismissal, out: &mut Outbox) {
        let Dismissal { reason, level, cause, is_told } = dismissal;
        router.log(out, level, self.id, format_args!("{cause}"));
        if is_told {
            self.send(ServerOp::Err(cause.as_bytes()), out);
        }
        self.end(reason, out);
    }

    fn kind(&self) -> LinkKind {
        self.link.expect("the caller knows it for a link").0
    }
}

fn exclusive<'a>(access: &'a mut Access<'_, ServerState>) -> Result<&'a mut ServerState, Stop> {
    match access {
        Access::Exclusive(state) => Ok(state),
        Access::Shared(_) => Err(Stop::Yield(InputStatus::Exclusive)),
    }
}
