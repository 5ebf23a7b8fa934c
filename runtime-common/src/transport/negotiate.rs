//! The steps before a client's first operation: the PROXY header, INFO and the TLS handshake. The
//! options decide their order.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use nats_core::config::{Options, TlsStart};
use nats_core::parts::{Transport, TransportKind};
use nats_core::protocol::ServerOp;
use nats_core::{CloseReason, Level};

use super::peekable::{UpgradableSocket, write_all};
use super::tls::Acceptor;
use super::{ClientAuth, Transports, proxy};
use crate::shared::Shared;

const PROXY_TIMEOUT: Duration = Duration::from_secs(5);

/// The first byte of a TLS handshake record. No NATS operation starts with it.
const TLS_HANDSHAKE: u8 = 0x16;

const THROTTLED: &str = "Connection throttling is active. Please try again later.";

/// The state of one connection between its accept and its first NATS operation. Each step has a
/// timeout.
pub(crate) struct Negotiation {
    socket: UpgradableSocket,
    pub(crate) address: Option<SocketAddr>,
    pub(crate) transport: Transport,
    expects_proxy_header: bool,
    tls: Option<Arc<Acceptor>>,
    requires_tls: bool,
    start: TlsStart,
}

#[derive(Clone, Copy)]
enum Step {
    /// INFO is delayed for this long, in case the client starts the TLS handshake first.
    AwaitHandshake(Duration),
    /// INFO has been sent. If TLS is optional, the client's next byte decides whether it is used.
    DetectTls,
    Handshake {
        first: bool,
    },
    Done,
}

/// Why a negotiation failed, and at which level to log that.
pub(crate) struct NegotiationError {
    pub(crate) reason: CloseReason,
    pub(crate) level: Level,
    pub(crate) cause: String,
}

impl NegotiationError {
    pub(crate) fn from_tls_error(error: io::Error) -> Self {
        Self {
            reason: CloseReason::TlsHandshakeFailure,
            level: super::log_level(&error, Level::Error),
            cause: format!("TLS handshake error: {error}"),
        }
    }
}

impl Negotiation {
    /// Whether a client on a `kind` transport may send a PROXY header or a TLS handshake.
    pub(crate) fn is_needed(options: &Options, kind: TransportKind) -> bool {
        kind != TransportKind::WebSocket
            && (options.tls.is_some() || kind.expects_proxy_header(options))
    }

    pub(crate) fn new(
        socket: UpgradableSocket,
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

    /// The negotiation for an accepted leaf node connection, or `None` if that listener has no TLS.
    pub(crate) fn for_leaf(socket: UpgradableSocket, transports: &Transports) -> Option<Self> {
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

    /// Whether the caller must queue INFO before it calls [`run`](Self::run).
    pub(crate) fn starts_after_info(&self) -> bool {
        self.start == TlsStart::AfterInfo
    }

    /// Runs all steps. Calls `send_info` if INFO was delayed and the client started no handshake.
    pub(crate) async fn run(
        &mut self,
        shared: &Arc<Shared>,
        send_info: impl Fn(),
    ) -> Result<(), NegotiationError> {
        let mut step = match self.start {
            TlsStart::AfterInfo => Step::DetectTls,
            TlsStart::FirstWithin(delay) => Step::AwaitHandshake(delay),
            _ => Step::Handshake { first: true },
        };
        loop {
            step = match step {
                Step::AwaitHandshake(delay) => match self.next_byte(shared, delay).await {
                    Some(TLS_HANDSHAKE) => Step::Handshake { first: true },
                    Some(_) if self.expects_proxy_header => {
                        self.read_proxy_header(shared).await?;
                        step
                    }
                    _ => {
                        send_info();
                        Step::DetectTls
                    }
                },
                Step::DetectTls => {
                    self.read_proxy_header(shared).await?;
                    match self.requires_tls || self.client_starts_tls(shared).await {
                        true => Step::Handshake { first: false },
                        false => Step::Done,
                    }
                }
                Step::Handshake { first } => {
                    self.read_proxy_header(shared).await?;
                    self.accept_tls(shared, first).await?;
                    Step::Done
                }
                Step::Done => return Ok(()),
            };
        }
    }

    /// Peeks at the next byte. Returns `None` on a timeout, EOF or error; the next read reports the
    /// latter two.
    async fn next_byte(&self, shared: &Shared, limit: Duration) -> Option<u8> {
        shared.timeout(limit, self.socket.peekable().first_byte()).await?.ok()
    }

    async fn client_starts_tls(&self, shared: &Shared) -> bool {
        match &self.tls {
            Some(tls) => self.next_byte(shared, tls.options().timeout).await == Some(TLS_HANDSHAKE),
            None => false,
        }
    }

    /// Reads the PROXY header, if one is expected and has not been read. A client may omit it.
    async fn read_proxy_header(&mut self, shared: &Shared) -> Result<(), NegotiationError> {
        if !std::mem::take(&mut self.expects_proxy_header) {
            return Ok(());
        }
        let peekable = self.socket.peekable();
        let read = async {
            let header = peekable.peek(proxy::parse).await?.map_err(io::Error::other)?;
            peekable.skip(header.len).await?;
            Ok(header.source)
        };
        let source = super::with_timeout(shared, PROXY_TIMEOUT, read).await.map_err(|error| {
            NegotiationError {
                reason: CloseReason::ProtocolViolation,
                level: super::log_level(&error, Level::Warn),
                cause: format!("Error reading PROXY protocol header: {error}"),
            }
        })?;
        self.address = source.or(self.address);
        Ok(())
    }

    async fn accept_tls(
        &mut self,
        shared: &Arc<Shared>,
        first: bool,
    ) -> Result<(), NegotiationError> {
        let failure = NegotiationError::from_tls_error;
        let tls = self.tls.as_ref().ok_or_else(|| failure(io::Error::other("no certificate")))?;
        if !shared
            .transports
            .handshakes
            .try_acquire(tls.options().connection_rate_limit, shared.now())
        {
            return Err(self.reject_throttled(shared, tls.options().timeout).await);
        }
        let peekable = self.socket.peekable();
        let (limit, started) = (tls.options().timeout, shared.now());
        let handshake = async {
            // Fail without a TLS alert, which a plaintext NATS client could not parse.
            if super::with_timeout(shared, limit, peekable.first_byte()).await? != TLS_HANDSHAKE {
                return Err(io::Error::other("first record does not look like a TLS handshake"));
            }
            let left = limit.saturating_sub(shared.now() - started);
            tls.accept(shared, Box::new(peekable.clone()), ClientAuth::AsConfigured, left).await
        };
        let (layer, mut session) = handshake.await.map_err(failure)?;
        session.handshake_first = first;
        self.transport.tls = Some(session);
        self.socket.upgrade(layer);
        Ok(())
    }

    async fn reject_throttled(&self, shared: &Shared, limit: Duration) -> NegotiationError {
        let mut frame = Vec::new();
        ServerOp::Err(THROTTLED.as_bytes()).encode(&mut frame);
        // The connection is closed even if the write fails.
        shared.timeout(limit, write_all(self.socket.peekable(), &frame)).await;
        let reason = CloseReason::MaxConnectionsExceeded;
        NegotiationError { reason, level: Level::Debug, cause: THROTTLED.into() }
    }
}
