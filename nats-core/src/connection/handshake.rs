//! INFO, CONNECT and the first PING.

use alloc::string::ToString;
use alloc::sync::Arc;

use super::{CloseReason, Connection, Flags, Phase};
use crate::Time;
use crate::output::Outbox;
use crate::protocol::{Connect, Info, ServerOp};
use crate::router::{Identity, Router};

/// The account of every client.
const GLOBAL_ACCOUNT: &str = "$G";

impl Connection {
    pub(super) fn info(&self, router: &Router) -> Info {
        let address = router.peer(self.id).address;
        Info {
            client_id: self.id.cid(),
            client_ip: address
                .map(|address| address.ip().to_canonical().to_string())
                .unwrap_or_default(),
            ..self.fit_to_transport(router, router.info())
        }
    }

    pub(super) fn send_info(&self, info: Info, out: &mut Outbox) {
        self.send(ServerOp::Info(&info.to_json()), out);
    }

    pub(super) fn handle_connect(
        &mut self,
        json: &[u8],
        router: &mut Router,
        out: &mut Outbox,
        now: Time,
    ) {
        let connect = match Connect::from_json(json) {
            Ok(connect) => connect,
            Err(error) => {
                return self.fail(router, out, CloseReason::of(error), format_args!("{error}"));
            }
        };
        if self.flags.contains(Flags::CONNECT_RECEIVED) {
            // They were made under credentials that this CONNECT replaces.
            router.unsubscribe_all(self.id);
        } else {
            let peer = router.peer(self.id);
            peer.set_rtt(now - peer.started);
        }
        let picks_account = connect.new_account || !connect.account.is_empty();
        if picks_account || !router.options().authorization.admits(&connect) {
            return self.refuse_credentials(router, out, &connect.user);
        }

        let headers = connect.headers && router.options().headers;
        self.phase = Phase::Open;
        self.flags.insert(Flags::CONNECT_RECEIVED);
        self.flags.set(Flags::VERBOSE, connect.verbose);
        self.flags.set(Flags::PEDANTIC, connect.pedantic);
        self.flags.set(Flags::ECHO, connect.echo);
        self.flags.set(Flags::HEADERS, headers);
        self.flags.set(Flags::NO_RESPONDERS, connect.no_responders);
        self.flags.set(Flags::ACCEPTS_INFO, connect.protocol == 1);
        let Connect { name, lang, version, .. } = connect;
        let peer = router.peer_mut(self.id);
        peer.understands_headers = headers;
        peer.identity = Some(Arc::new(Identity { name, lang, version }));

        let reason = if !matches!(connect.protocol, 0 | 1) {
            CloseReason::BadClientProtocolVersion
        } else if connect.no_responders && !headers {
            CloseReason::NoRespondersRequiresHeaders
        } else {
            router.publish_connect(self.id, out, now);
            return self.acknowledge(out);
        };
        self.fail(router, out, reason, format_args!("{reason}"));
    }

    pub(super) fn refuse_credentials(&mut self, router: &Router, out: &mut Outbox, user: &str) {
        let reason = CloseReason::AuthenticationFailure;
        match user {
            "" => self.fail(router, out, reason, format_args!("authentication error")),
            _ => {
                self.fail(router, out, reason, format_args!("authentication error - User {user:?}"))
            }
        }
    }

    /// The first PONG after CONNECT ends the handshake, and only then may INFO come unasked.
    pub(super) fn handle_ping(&mut self, router: &Router, out: &mut Outbox) {
        self.send(ServerOp::Pong, out);
        if !self.flags.contains(Flags::CONNECT_RECEIVED)
            || self.flags.contains(Flags::FIRST_PONG_SENT)
        {
            return;
        }
        self.flags.insert(Flags::FIRST_PONG_SENT);
        router.peer(self.id).end_handshake(self.flags.contains(Flags::ACCEPTS_INFO));
        if self.flags.contains(Flags::ACCEPTS_INFO) {
            let remote_account = GLOBAL_ACCOUNT.into();
            self.send_info(Info { connect_info: true, remote_account, ..self.info(router) }, out);
        }
    }
}
