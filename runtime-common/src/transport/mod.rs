//! Transports other than plain TCP: TLS, WebSocket, Unix sockets and the PROXY protocol.
//!
//! TLS and WebSocket are layers: each wraps a [`Socket`] and implements that trait, so they can be
//! stacked and run on any executor. A plain TCP connection uses none of this module.

mod negotiate;
pub(crate) mod peekable;
pub(crate) mod proxy;
#[cfg(all(test, any(feature = "tls", feature = "websocket")))]
mod testing;
#[cfg_attr(not(feature = "tls"), path = "tls/absent.rs")]
mod tls;
#[cfg(unix)]
mod unix;
#[cfg(feature = "websocket")]
pub(crate) mod websocket;

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use nats_core::config::{Options, Tls};
use nats_core::parts::{CertExpiry, TlsSession};
use nats_core::{Level, Time};
use parking_lot::{Mutex, RwLock};

pub(crate) use self::negotiate::{Negotiation, NegotiationError};
use self::tls::{Acceptor, Connector};
use crate::runtime::{Runtime, Socket};
use crate::shared::Shared;
use crate::{StartError, accept};

/// A TLS socket, and the session details from its handshake.
pub(crate) type EstablishedTls = (Box<dyn Socket>, TlsSession);

/// Reads a certificate, key or CA file.
type ReadFile<'a> = &'a dyn Fn(&Path) -> io::Result<Vec<u8>>;

/// The TLS acceptors and the handshake rate limit of one server.
#[derive(Default)]
pub(crate) struct Transports {
    acceptors: RwLock<Acceptors>,
    handshakes: RateLimit,
}

impl Transports {
    pub(crate) fn cert_expiry(&self) -> CertExpiry {
        let Acceptors { client, websocket, route, leaf } = &*self.acceptors.read();
        let mut all = CertExpiry::default();
        [all.client, all.websocket, all.route, all.leaf] =
            [client, websocket, route, leaf].map(|acceptor| acceptor.as_ref()?.expiry());
        all
    }

    fn client_tls(&self) -> Option<Arc<Acceptor>> {
        self.acceptors.read().client.clone()
    }
}

/// The TLS acceptor of each listener that has a `tls` block.
#[derive(Default)]
struct Acceptors {
    client: Option<Arc<Acceptor>>,
    websocket: Option<Arc<Acceptor>>,
    route: Option<Arc<Acceptor>>,
    leaf: Option<Arc<Acceptor>>,
}

impl Acceptors {
    fn load(options: &Options, read_file: ReadFile<'_>) -> Result<Self, StartError> {
        let load = |key, tls: Option<&Tls>| {
            tls.map(|tls| Acceptor::load(tls, read_file))
                .transpose()
                .map_err(|cause| StartError::Transport { key, cause })
        };
        // Each dial reads a remote's TLS files again. Load them here too, to report errors early.
        for remote in options.leafnodes.remotes.iter().filter(|remote| !remote.disabled) {
            let names: Vec<_> = remote.urls.iter().map(|url| url.host.clone()).collect();
            let loaded = remote
                .tls
                .iter()
                .try_for_each(|tls| Connector::load(tls, &names, read_file).map(drop));
            loaded
                .map_err(|cause| StartError::Transport { key: "leafnodes.remotes.tls", cause })?;
        }
        let websocket = options.websocket.as_ref().and_then(|websocket| websocket.tls.as_ref());
        // A route has access to every account, so its certificate is verified even without
        // `verify`.
        let mut route = options.cluster.tls.clone();
        route.iter_mut().for_each(|tls| tls.verify = true);
        Ok(Self {
            client: load("tls", options.tls.as_ref())?,
            websocket: load("websocket.tls", websocket)?,
            route: load("cluster.tls", route.as_ref())?,
            leaf: load("leafnodes.tls", options.leafnodes.tls.as_ref())?,
        })
    }

    /// Uses these acceptors for new handshakes. Established sessions are not affected.
    fn install(self, shared: &Arc<Shared>) {
        [&self.client, &self.websocket, &self.route, &self.leaf]
            .into_iter()
            .flatten()
            .for_each(|acceptor| acceptor.watch(shared));
        *shared.transports.acceptors.write() = self;
    }
}

/// Whether a handshake requests a client certificate.
#[derive(Clone, Copy)]
pub(crate) enum ClientAuth {
    AsConfigured,
    Never,
}

/// The acceptors and the WebSocket listener. They are created before the server state, because INFO
/// contains the bound ports.
pub(crate) struct PreparedTransports {
    acceptors: Acceptors,
    websocket: Option<accept::BoundListener>,
}

impl PreparedTransports {
    /// Reads the certificates, binds the WebSocket port, and stores the bound port in `options`.
    pub(crate) fn new(runtime: &dyn Runtime, options: &mut Options) -> Result<Self, StartError> {
        if options.unix_socket.is_some() && !cfg!(unix) {
            let cause = "this system has no Unix sockets".into();
            return Err(StartError::Transport { key: "unix_socket", cause });
        }
        let acceptors = Acceptors::load(options, &|path| runtime.read_file(path))?;
        let websocket = options.websocket.as_mut();
        let websocket = websocket.map(|ws| accept::bind(runtime, &ws.host, &mut ws.port));
        Ok(Self { acceptors, websocket: websocket.transpose()? })
    }

    /// The address of the WebSocket listener.
    pub(crate) fn websocket_address(&self) -> Option<SocketAddr> {
        self.websocket.as_ref().map(|(address, _)| *address)
    }

    /// Starts to accept connections.
    pub(crate) fn start(self, shared: &Arc<Shared>) -> Result<(), StartError> {
        self.acceptors.install(shared);
        shared.on_reload(|shared, options| {
            let acceptors = Acceptors::load(options, &|path| shared.runtime.read_file(path))?;
            let shared = shared.clone();
            Ok(Box::new(move || acceptors.install(&shared)))
        });
        #[cfg(unix)]
        unix::listen(shared)?;
        #[cfg(feature = "websocket")]
        if let Some((_, listener)) = self.websocket {
            websocket::listen(shared, listener);
        }
        Ok(())
    }
}

/// Checks that the certificates and keys which `options` name can be used.
pub fn check_transports(options: &Options) -> Result<(), StartError> {
    Acceptors::load(options, &crate::host::file_system::read_file).map(drop)
}

/// Runs the TLS handshake of an HTTPS monitoring connection. Uses the client listener's
/// certificate, and requests no client certificate.
#[cfg_attr(not(feature = "monitoring"), allow(dead_code))]
pub(crate) async fn accept_https(
    shared: &Shared,
    socket: Box<dyn Socket>,
) -> io::Result<Box<dyn Socket>> {
    let tls = shared.transports.client_tls().ok_or_else(|| io::Error::other("TLS is off"))?;
    let handshake = tls.accept(socket, ClientAuth::Never);
    Ok(with_timeout(shared, tls.options().timeout, handshake).await?.0)
}

/// Runs the TLS handshake of an accepted route connection.
pub(crate) async fn accept_route_tls(
    shared: &Shared,
    socket: Box<dyn Socket>,
) -> io::Result<EstablishedTls> {
    let tls = shared.transports.acceptors.read().route.clone();
    let tls = tls.ok_or_else(|| io::Error::other("TLS is off"))?;
    with_timeout(shared, tls.options().timeout, tls.accept(socket, ClientAuth::AsConfigured)).await
}

/// Runs the TLS handshake with a remote server, whose certificate must be valid for one of `names`.
///
/// The TLS files are read on each call, so a renewed certificate needs no reload.
pub(crate) async fn connect_tls(
    shared: &Arc<Shared>,
    socket: Box<dyn Socket>,
    options: Tls,
    names: Vec<String>,
) -> io::Result<EstablishedTls> {
    let (limit, job_shared) = (options.timeout, shared.clone());
    let load =
        move || Connector::load(&options, &names, &|path| job_shared.runtime.read_file(path));
    let connector = shared.blocking(load).await;
    let secured =
        with_timeout(shared, limit, connector.map_err(io::Error::other)?.connect(socket)).await;
    // Erase the error kind, so that `log_level` does not demote a disconnect by a remote server.
    secured.map_err(io::Error::other)
}

pub(crate) async fn with_timeout<T>(
    shared: &Shared,
    limit: Duration,
    future: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    shared.timeout(limit, future).await.unwrap_or_else(|| Err(ErrorKind::TimedOut.into()))
}

/// Returns `level`, or `Debug` if the peer just disconnected, as health checks and port scans do.
fn log_level(error: &io::Error, level: Level) -> Level {
    match error.kind() {
        ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset => Level::Debug,
        _ => level,
    }
}

/// Counts events in windows of one second.
#[derive(Default)]
struct RateLimit(Mutex<Option<(Time, usize)>>);

impl RateLimit {
    fn try_acquire(&self, limit: Option<usize>, now: Time) -> bool {
        limit.is_none_or(|limit| {
            let mut window = self.0.lock();
            window.take_if(|(end, _)| *end <= now);
            let (_, count) = window.get_or_insert((now + Duration::from_secs(1), 0));
            *count += 1;
            *count <= limit
        })
    }
}
