//! What comes before a client's first operation: a PROXY header, INFO and a TLS handshake, in the
//! order that the options give.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use nats_core::config::{Options, TlsStart};
use nats_core::parts::{Transport, TransportKind};
use nats_core::protocol::ServerOp;
use nats_core::{CloseReason, Level};

use super::tls::Acceptor;
use super::wire::{Upgradable, write_all};
use super::{ClientAuth, Transports, proxy};
use crate::shared::Shared;

const PROXY_TIMEOUT: Duration = Duration::from_secs(5);

/// The first byte of a TLS handshake record. No NATS operation starts with it.
const TLS_HANDSHAKE: u8 = 0x16;

const THROTTLED: &str = "Connection throttling is active. Please try again later.";

/// One client's way from its accept to the NATS protocol. Each step has a time limit.
pub(crate) struct Negotiation {
    socket: Upgradable,
    pub(crate) address: Option<SocketAddr>,
    pub(crate) transport: Transport,
    expects_proxy_header: bool,
    tls: Option<Arc<Acceptor>>,
    requires_tls: bool,
    start: TlsStart,
}

#[derive(Clone, Copy)]
enum Step {
    /// INFO is held back this long, in case the client starts the handshake.
    AwaitHandshake(Duration),
    /// INFO is out, and the client may have a choice.
    Choose,
    Handshake {
        first: bool,
    },
    Done,
}

/// Why a negotiation ended the connection.
pub(crate) struct Failure {
    pub(crate) reason: CloseReason,
    pub(crate) level: Level,
    pub(crate) cause: String,
}

impl Failure {
    pub(crate) fn of_tls(error: io::Error) -> Self {
        Self {
            reason: CloseReason::TlsHandshakeFailure,
            level: super::severity(&error, Level::Error),
            cause: format!("TLS handshake error: {error}"),
        }
    }
}

impl Negotiation {
    /// Whether `options` leave anything to negotiate with a client that comes in by `kind`.
    pub(crate) fn is_needed(options: &Options, kind: TransportKind) -> bool {
        kind != TransportKind::WebSocket
            && (options.tls.is_some() || kind.expects_proxy_header(options))
    }

    pub(crate) fn new(
        socket: Upgradable,
        address: Option<SocketAddr>,
        kind: TransportKind,
        options: &Options,
        transports: &Transports,
    ) -> Self {
        Self {
            socket,
            address,
            transport: kind.into(),
            expects_proxy_header: kind.expects_proxy_header(options),
            tls: transports.client_tls(),
            requires_tls: kind.requires_tls(options),
            start: kind.tls_start(options),
        }
    }

    /// That of a connection to the leaf node port, if it has TLS.
    pub(crate) fn for_leaf(socket: Upgradable, transports: &Transports) -> Option<Self> {
        let tls = transports.acceptors.read().leaf.clone()?;
        Some(Self {
            socket,
            address: None,
            transport: Transport::default(),
            expects_proxy_header: false,
            requires_tls: true,
            start: tls.options().start,
            tls: Some(tls),
        })
    }

    /// Whether INFO must be on its way before [`run`](Self::run).
    pub(crate) fn follows_info(&self) -> bool {
        self.start == TlsStart::AfterInfo
    }

    /// Takes all the steps. It calls `greet` if INFO was held back in vain.
    pub(crate) async fn run(&mut self, shared: &Shared, greet: impl Fn()) -> Result<(), Failure> {
        let mut step = match self.start {
            TlsStart::AfterInfo => Step::Choose,
            TlsStart::FirstWithin(delay) => Step::AwaitHandshake(delay),
            _ => Step::Handshake { first: true },
        };
        loop {
            step = match step {
                Step::AwaitHandshake(delay) => match self.next_byte(shared, delay).await {
                    Some(TLS_HANDSHAKE) => Step::Handshake { first: true },
                    Some(_) if self.expects_proxy_header => {
                        self.take_proxy_header(shared).await?;
                        step
                    }
                    _ => {
                        greet();
                        Step::Choose
                    }
                },
                Step::Choose => {
                    self.take_proxy_header(shared).await?;
                    match self.requires_tls || self.chooses_tls(shared).await {
                        true => Step::Handshake { first: false },
                        false => Step::Done,
                    }
                }
                Step::Handshake { first } => {
                    self.take_proxy_header(shared).await?;
                    self.secure(shared, first).await?;
                    Step::Done
                }
                Step::Done => return Ok(()),
            };
        }
    }

    /// An input that has ended gives none. Whoever reads next finds out why.
    async fn next_byte(&self, shared: &Shared, limit: Duration) -> Option<u8> {
        shared.within(limit, self.socket.wire().first_byte()).await?.ok()
    }

    async fn chooses_tls(&self, shared: &Shared) -> bool {
        match &self.tls {
            Some(tls) => self.next_byte(shared, tls.options().timeout).await == Some(TLS_HANDSHAKE),
            None => false,
        }
    }

    /// Reads the header if one may still come. A client is free to send none.
    async fn take_proxy_header(&mut self, shared: &Shared) -> Result<(), Failure> {
        if !std::mem::take(&mut self.expects_proxy_header) {
            return Ok(());
        }
        let wire = self.socket.wire();
        let read = async {
            let header = wire.peek(proxy::parse).await?.map_err(io::Error::other)?;
            wire.skip(header.len).await?;
            Ok(header.source)
        };
        let source = super::timed(shared, PROXY_TIMEOUT, read).await.map_err(|error| Failure {
            reason: CloseReason::ProtocolViolation,
            level: super::severity(&error, Level::Warn),
            cause: format!("Error reading PROXY protocol header: {error}"),
        })?;
        self.address = source.or(self.address);
        Ok(())
    }

    async fn secure(&mut self, shared: &Shared, first: bool) -> Result<(), Failure> {
        let failure = Failure::of_tls;
        let tls = self.tls.as_ref().ok_or_else(|| failure(io::Error::other("no certificate")))?;
        if !shared.transports.handshakes.admits(tls.options().connection_rate_limit, shared.now()) {
            return Err(self.throttle(shared, tls.options().timeout).await);
        }
        let wire = self.socket.wire();
        let handshake = async {
            // A client that speaks NATS would only be confused by an alert.
            if wire.first_byte().await? != TLS_HANDSHAKE {
                return Err(io::Error::other("first record does not look like a TLS handshake"));
            }
            tls.accept(Box::new(wire.clone()), ClientAuth::AsConfigured).await
        };
        let (layer, mut session) =
            super::timed(shared, tls.options().timeout, handshake).await.map_err(failure)?;
        session.handshake_first = first;
        self.transport.tls = Some(session);
        self.socket.upgrade(layer);
        Ok(())
    }

    async fn throttle(&self, shared: &Shared, limit: Duration) -> Failure {
        let mut frame = Vec::new();
        ServerOp::Err(THROTTLED.as_bytes()).encode(&mut frame);
        // The client is refused whether it hears this or not.
        shared.within(limit, write_all(self.socket.wire(), &frame)).await;
        let reason = CloseReason::MaxConnectionsExceeded;
        Failure { reason, level: Level::Debug, cause: THROTTLED.into() }
    }
}
