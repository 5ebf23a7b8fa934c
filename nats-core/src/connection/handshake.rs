//! INFO, CONNECT and the first PING.

use alloc::string::ToString;
use alloc::sync::Arc;

use super::{Connection, Flags, Phase};
use crate::auth::{Credentials, LoginState};
use crate::output::Outbox;
use crate::protocol::{Connect, Info, ServerOp};
use crate::router::{Identity, Router};
use crate::state::ServerState;
use crate::types::{CloseReason, Time};

/// The action to take once the client is admitted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum AfterLogin {
    /// The client sent no CONNECT, so no `+OK` is due.
    Proceed,
    Acknowledge,
    /// The CONNECT is invalid for another reason, which only an authenticated client is sent.
    Fail(CloseReason),
}

impl Connection {
    pub(super) fn info(&self, state: &ServerState) -> Info {
        let peer = state.router.peer(self.id);
        let address = peer.address;
        Info {
            auth_required: state.auth.auth_required(state.router.options(), peer.transport_kind()),
            nonce: state.auth.nonce_to_sign(self.id).into(),
            max_payload: state.router.limits_of(self.id).max_payload as i64,
            client_id: self.id.cid(),
            client_ip: address
                .map(|address| address.ip().to_canonical().to_string())
                .unwrap_or_default(),
            ..self.adapt_info_to_transport(state, state.info())
        }
    }

    pub(super) fn send_info(&self, info: Info, out: &mut Outbox) {
        self.send(ServerOp::Info(&info.to_json()), out);
    }

    pub(super) fn handle_connect(
        &mut self,
        json: &[u8],
        state: &mut ServerState,
        out: &mut Outbox,
        now: Time,
    ) {
        let connect = match Connect::from_json(json) {
            Ok(connect) => connect,
            Err(error) => {
                return self.fail(
                    &state.router,
                    out,
                    error.close_reason(),
                    format_args!("{error}"),
                );
            }
        };
        let peer = state.router.peer(self.id);
        if !self.flags.contains(Flags::CONNECT_RECEIVED) {
            peer.set_rtt(now - peer.started);
        }
        let credentials = Credentials::new(&connect, peer.transport.as_ref().map(|it| &it.cookies));
        if connect.new_account || !connect.account.is_empty() {
            return self.refuse_credentials(&state.router, out);
        }

        let headers = connect.headers && state.router.options().headers;
        self.flags.insert(Flags::CONNECT_RECEIVED);
        self.flags.set(Flags::VERBOSE, connect.verbose);
        self.flags.set(Flags::PEDANTIC, connect.pedantic);
        self.flags.set(Flags::ECHO, connect.echo);
        self.flags.set(Flags::HEADERS, headers);
        self.flags.set(Flags::NO_RESPONDERS, connect.no_responders);
        self.flags.set(Flags::ACCEPTS_INFO, connect.protocol == 1);
        let Connect { name, lang, version, .. } = connect;
        let peer = state.router.peer_mut(self.id);
        peer.supports_headers = headers;
        peer.identity =
            Some(Arc::new(Identity { name, lang, version, accepts_info: connect.protocol == 1 }));

        self.phase = Phase::LoggingIn(if !matches!(connect.protocol, 0 | 1) {
            AfterLogin::Fail(CloseReason::BadClientProtocolVersion)
        } else if connect.no_responders && !headers {
            AfterLogin::Fail(CloseReason::NoRespondersRequiresHeaders)
        } else {
            AfterLogin::Acknowledge
        });
        state.log_in(self.id, credentials, out, now);
        self.apply_login_state(state, out, now);
    }

    /// Authenticates or refuses a client whose first operation is not CONNECT.
    pub(super) fn skip_connect(&mut self, state: &mut ServerState, out: &mut Outbox, now: Time) {
        if !state.auth.may_skip_connect(state.router.options(), state.router.peer(self.id)) {
            return self.refuse_credentials(&state.router, out);
        }
        self.phase = Phase::LoggingIn(AfterLogin::Proceed);
        state.log_in(self.id, Credentials::default(), out, now);
        self.apply_login_state(state, out, now);
    }

    /// Updates the phase from the login's state and expiry, which the authenticator may change
    /// between any two calls.
    #[inline]
    pub(super) fn apply_login_state(&mut self, state: &ServerState, out: &mut Outbox, now: Time) {
        match (self.phase, state.auth.login_state(self.id), state.auth.expiry(self.id)) {
            (_, LoginState::Refused, _) => self.phase = Phase::Closing,
            (Phase::LoggingIn(next), LoginState::Admitted, _) => {
                self.phase = Phase::Open;
                self.resume_input();
                match next {
                    AfterLogin::Proceed => {}
                    AfterLogin::Acknowledge => self.acknowledge(out),
                    AfterLogin::Fail(reason) => {
                        self.fail(&state.router, out, reason, format_args!("{reason}"))
                    }
                }
            }
            (Phase::LinkHandshake { .. }, login_state, _) => {
                self.apply_link_login_state(login_state)
            }
            (Phase::Open | Phase::LinkOpen, _, Some((expiry, reason)))
                if expiry <= state.router.date(now) =>
            {
                self.fail(&state.router, out, reason, format_args!("{reason}"));
            }
            _ => {}
        }
    }

    /// Whether the connection is not yet open. While this is true, keep reads small: the input that
    /// follows CONNECT in the same read is buffered until the login is authenticated.
    pub fn is_in_handshake(&self) -> bool {
        !matches!(self.phase, Phase::Open | Phase::LinkOpen)
    }

    fn refuse_credentials(&mut self, router: &Router, out: &mut Outbox) {
        let reason = CloseReason::AuthenticationFailure;
        self.fail(router, out, reason, format_args!("authentication error"));
    }

    /// Sends PONG. The first PONG after CONNECT ends the handshake, and only then may the client be
    /// sent asynchronous INFO updates.
    pub(super) fn handle_ping(&mut self, state: &ServerState, out: &mut Outbox) {
        self.send(ServerOp::Pong, out);
        if !self.flags.contains(Flags::CONNECT_RECEIVED)
            || self.flags.contains(Flags::FIRST_PONG_SENT)
        {
            return;
        }
        self.flags.insert(Flags::FIRST_PONG_SENT);
        state.router.peer(self.id).end_handshake(self.flags.contains(Flags::ACCEPTS_INFO));
        if self.flags.contains(Flags::ACCEPTS_INFO) {
            let account = state.router.peer(self.id).account;
            let info = Info {
                connect_info: true,
                remote_account: state.router.account_name(account).into(),
                is_system_account: state.router.system_account() == Some(account),
                ..self.info(state)
            };
            self.send_info(info, out);
        }
    }
}
