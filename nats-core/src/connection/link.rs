//! A connection to another server: its handshake, and its operations other than messages.

use alloc::boxed::Box;
use alloc::string::String;
use core::net::SocketAddr;
use core::time::Duration;

use super::input::Stop;
use super::{Connection, Phase};
use crate::auth::LoginState;
use crate::cluster::{Dial, LinkContext, LinkError, LinkProtocol, protocol_of};
use crate::config::WriteTimeout;
use crate::output::{Layering, Outbox};
use crate::protocol::{Dialect, Limits, LinkOp, Parsed, ServerOp, Verbs};
use crate::router::{Access, InputStatus, Progress, Router};
use crate::s2::Decoder;
use crate::state::ServerState;
use crate::types::{CloseReason, Kind, LinkKind, Time};

/// The limits on input from a server before its link is open.
const HANDSHAKE_LIMITS: Limits = Limits::new(64 << 10, 0);

/// The progress of a link's handshake.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum LinkStage {
    /// The link was accepted, and may send only CONNECT or, to negotiate compression, INFO.
    AwaitingConnect,
    /// Input is paused until the link's credentials are authenticated.
    LoggingIn,
    /// The link is authenticated, but [`LinkProtocol::handle_admitted`] has not been called yet.
    Admitted,
    /// The link was dialled or is authenticated. Its protocol handles the rest of the handshake.
    Trusted,
}

impl Connection {
    /// Registers a connection to another server, made for `dial` or accepted by a listener.
    ///
    /// The connection takes no input and has no timeout until
    /// [`handle_negotiated`](Self::handle_negotiated).
    pub fn register_link(
        state: &mut ServerState,
        kind: LinkKind,
        dial: Option<&Dial>,
        address: SocketAddr,
        out: &mut Outbox,
        now: Time,
    ) -> Self {
        let mut link = Self::register(&mut state.router, Kind::Link(kind), Some(address), now);
        link.link = Some((
            kind,
            if dial.is_some() { LinkStage::Trusted } else { LinkStage::AwaitingConnect },
        ));
        link.call_protocol(state, out, now, |protocol, cx| protocol.handle_created(cx, dial));
        if state.router.is_stopping() {
            link.close_without_error(CloseReason::ServerShutdown, out);
        }
        state.router.finish_call(link.id, out, now);
        link
    }

    /// Whether reading pauses while a subscriber is behind. A link carries the messages of many
    /// publishers to many subscribers, so it pauses only for internal clients.
    pub fn waits_for_subscribers(&self) -> bool {
        self.link.is_none()
    }

    /// The connection's write deadline, and what happens if it is missed, for
    /// [`Outbound::set_write_deadline`](crate::output::Outbound::set_write_deadline).
    pub fn write_deadline(&self, router: &Router) -> (Duration, WriteTimeout) {
        let options = router.options();
        match self.link.map(|(kind, _)| protocol_of(kind).timeouts(options)) {
            Some(link) => (link.write_deadline, link.write_timeout.unwrap_or(WriteTimeout::Retry)),
            None => (options.write_deadline, options.write_timeout.unwrap_or(WriteTimeout::Close)),
        }
    }

    pub(super) fn begin_link(&mut self, state: &mut ServerState, out: &mut Outbox, now: Time) {
        let timeouts = protocol_of(self.kind()).timeouts(state.router.options());
        self.phase = Phase::LinkHandshake { deadline: now + timeouts.handshake_timeout };
        self.call_protocol(state, out, now, |protocol, cx| protocol.begin(cx));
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
    pub(super) fn apply_link_login_state(&mut self, login_state: LoginState) {
        if let (Some((_, stage @ LinkStage::LoggingIn)), LoginState::Admitted) =
            (&mut self.link, login_state)
        {
            *stage = LinkStage::Admitted;
            self.resume_input();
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
        let (kind, stage) = self.link.expect("only links reach the link phases");
        let parse = |allowed| LinkOp::parse(input, Dialect::of(kind), allowed, &HANDSHAKE_LIMITS);
        let parsed = match stage {
            _ if self.phase == Phase::LinkOpen => {
                // The remote server's interest is read only after this server's has been sent. So
                // no request crosses a new link before the interest in its reply subject.
                if access.router().is_syncing_interest(self.id)
                    && exclusive(access)?.router.continue_interest_sync(self.id, out)
                        == Progress::Unfinished
                {
                    return Err(Stop::Yield(InputStatus::Yield));
                }
                self.handle_link_messages(input, access, out, now)?
            }
            LinkStage::AwaitingConnect
                if protocol_of(kind).expects_info(&access.get().cluster, self.id) =>
            {
                parse(Verbs::FROM_UNAUTHENTICATED_LEAF)
            }
            LinkStage::AwaitingConnect => parse(Verbs::FROM_UNAUTHENTICATED_SERVER),
            LinkStage::Trusted => parse(Verbs::FROM_AUTHENTICATED_SERVER),
            LinkStage::LoggingIn => return Err(Stop::Pause(None)),
            LinkStage::Admitted => {
                let state = exclusive(access)?;
                self.link = Some((kind, LinkStage::Trusted));
                self.call_protocol(state, out, now, |protocol, cx| protocol.handle_admitted(cx));
                return Ok(());
            }
        };
        match parsed {
            Ok(Parsed::Complete { op, len }) => {
                self.dispatch_link_op(op, &input[..len], access, out, now)?;
                *input = &input[len..];
                if self.decoder.is_some() {
                    // This operation has started compression, so the rest of the input must be
                    // decoded. Later operations see no decoder, as `process_input` has taken it.
                    return Err(Stop::Yield(InputStatus::Again));
                }
            }
            Ok(Parsed::Incomplete { missing }) => return Err(Stop::Incomplete { missing }),
            Err(error) => self.fail_link(access.router(), error.into(), out),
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
        let follows_rtt = matches!(op, LinkOp::Pong) && self.is_compressed;
        if follows_rtt || !matches!(op, LinkOp::Ping | LinkOp::Pong | LinkOp::Ok) {
            exclusive(access)?;
        }
        access.router().trace_link_op(out, self.id, "<<-", &op, frame);
        match op {
            LinkOp::Ping => self.send(ServerOp::Pong, out),
            LinkOp::Pong => {
                access.router().peer(self.id).handle_pong(now);
                // A `ReadinessCheck` or a new gateway link may be waiting for this PONG.
                access.get().cluster.request_step(out);
                if follows_rtt {
                    self.call_protocol(exclusive(access)?, out, now, |protocol, cx| {
                        protocol.handle_rtt(cx);
                        Ok(())
                    });
                }
            }
            LinkOp::Ok => {}
            LinkOp::Connect(json) => {
                let state = exclusive(access)?;
                self.link = Some((self.kind(), LinkStage::LoggingIn));
                self.call_protocol(state, out, now, |protocol, cx| {
                    protocol.handle_connect(cx, json)
                });
                self.apply_login_state(state, out, now);
            }
            LinkOp::Info(json) => {
                self.call_protocol(exclusive(access)?, out, now, |protocol, cx| {
                    protocol.handle_info(cx, json)
                });
                if !self.is_compressed
                    && let Some(encoding) = access.get().cluster.encoding(self.id)
                {
                    self.decoder = match encoding.layering {
                        Layering::Standard => Some(Box::default()),
                        Layering::Natsd => Some(Box::new(Decoder::with_raw_chunks())),
                        Layering::BelowWebSocket => None,
                    };
                    self.is_compressed = true;
                }
            }
            LinkOp::Err(text) => {
                self.call_protocol(exclusive(access)?, out, now, |protocol, cx| {
                    protocol.handle_error(cx, &String::from_utf8_lossy(text))
                })
            }
            LinkOp::Interest { scope, pattern, queue, weight } => {
                self.call_protocol(exclusive(access)?, out, now, |protocol, cx| {
                    protocol.check_interest(cx, (scope.account, pattern), weight)?;
                    super::server_input::handle_interest(cx, scope, (pattern, queue, weight))
                });
            }
            LinkOp::Msg { .. } | LinkOp::MemberData(_) => {
                unreachable!("`handle_link_messages` handles every message")
            }
        }
        Ok(())
    }

    /// Calls `method` on the link's protocol. Closes the link on an error, and enters
    /// [`Phase::LinkOpen`] if the call opened the link.
    pub(super) fn call_protocol(
        &mut self,
        state: &mut ServerState,
        out: &mut Outbox,
        now: Time,
        method: impl FnOnce(&dyn LinkProtocol, &mut LinkContext<'_>) -> Result<(), LinkError>,
    ) {
        match method(protocol_of(self.kind()), &mut state.link_context(self.id, out, now)) {
            Err(error) => self.fail_link(&state.router, error, out),
            Ok(()) if matches!(self.phase, Phase::LinkHandshake { .. }) => {
                if state.router.peer(self.id).remote.is_some() {
                    self.phase = Phase::LinkOpen;
                    out.batch(self.id).opens_link = true;
                    let _ = state.router.continue_interest_sync(self.id, out);
                    state.router.peer(self.id).ping(out, now);
                }
            }
            Ok(()) => {}
        }
        state.router.apply_deferred(&mut self.deferred, out);
    }

    pub(super) fn time_out_handshake(&mut self, router: &Router, out: &mut Outbox) {
        let cause = match self.link {
            Some((_, LinkStage::Trusted)) => {
                "Handshake timeout: is that the right port, and TLS setting?"
            }
            _ => "Authentication Timeout",
        };
        self.fail_link(
            router,
            LinkError::sent_to_remote(CloseReason::AuthenticationTimeout, cause),
            out,
        );
    }

    #[cold]
    pub(super) fn fail_link(&mut self, router: &Router, error: LinkError, out: &mut Outbox) {
        let LinkError { reason, level, cause, is_sent_to_remote } = error;
        router.log(out, level, self.id, format_args!("{cause}"));
        if is_sent_to_remote {
            self.send(ServerOp::Err(cause.as_bytes()), out);
        }
        self.close_without_error(reason, out);
    }

    fn kind(&self) -> LinkKind {
        self.link.expect("only called for links").0
    }
}

fn exclusive<'a>(access: &'a mut Access<'_, ServerState>) -> Result<&'a mut ServerState, Stop> {
    match access {
        Access::Exclusive(state) => Ok(state),
        Access::Shared(_) => Err(Stop::Yield(InputStatus::Exclusive)),
    }
}
