//! Transports other than plain TCP: TLS, WebSocket, Unix sockets and the PROXY protocol.
//!
//! TLS and WebSocket are layers: each wraps a [`Socket`] and implements that trait, so they can be
//! stacked and run on any executor. A plain TCP connection uses none of this module.

mod negotiate;
pub(crate) mod peekable;
pub(crate) mod proxy;
pub(crate) mod s2_switch;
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
use nats_core::parts::{CertExpiry, LinkKind, TlsSession, checks_ocsp_peers};
use nats_core::{Level, Time};
use parking_lot::{Mutex, RwLock};

pub(crate) use self::negotiate::{Negotiation, NegotiationError};
use self::tls::{Acceptor, Connector, OcspState};
use crate::runtime::{Runtime, Socket};
use crate::shared::Shared;
use crate::{StartError, accept};

/// A TLS socket, and the session details from its handshake.
pub(crate) type EstablishedTls = (Box<dyn Socket>, TlsSession);

/// Reads a certificate, key or CA file.
type ReadFile<'a> = &'a dyn Fn(&Path) -> io::Result<Vec<u8>>;

/// The TLS acceptors, the handshake rate limit and the OCSP state of one server.
#[derive(Default)]
pub(crate) struct Transports {
    acceptors: RwLock<Acceptors>,
    handshakes: RateLimit,
    pub(crate) ocsp: OcspState,
}

impl Transports {
    pub(crate) fn cert_expiry(&self) -> CertExpiry {
        let Acceptors { client, websocket, route, gateway, leaf } = &*self.acceptors.read();
        let mut all = CertExpiry::default();
        [all.client, all.websocket, all.route, all.gateway, all.leaf] =
            [client, websocket, route, gateway, leaf].map(|acceptor| acceptor.as_ref()?.expiry());
        all
    }

    #[cfg(feature = "tls")]
    fn staples_on(&self, kind: LinkKind) -> bool {
        self.link_acceptor(kind).is_some_and(|acceptor| acceptor.has_staples())
    }

    fn link_acceptor(&self, kind: LinkKind) -> Option<Arc<Acceptor>> {
        let Acceptors { route, gateway, leaf, .. } = &*self.acceptors.read();
        match kind {
            LinkKind::Route => route.clone(),
            LinkKind::Gateway => gateway.clone(),
            LinkKind::Leaf => leaf.clone(),
        }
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
    gateway: Option<Arc<Acceptor>>,
    leaf: Option<Arc<Acceptor>>,
}

impl Acceptors {
    fn load(options: &Options, read_file: ReadFile<'_>) -> Result<Self, StartError> {
        let load = |key, kind, tls: Option<&Tls>| {
            tls.map(|tls| Acceptor::load(tls, options, kind, read_file))
                .transpose()
                .map_err(|cause| StartError::Transport { key, cause })
        };
        // Each dial reads a remote's TLS files again. Load them here too, to report errors early.
        let hubs = options.leafnodes.remotes.iter().filter(|remote| !remote.disabled);
        let hubs = hubs.map(|remote| ("leafnodes.remotes.tls", &remote.urls, &remote.tls));
        let clusters = options.gateway.remotes.iter();
        let clusters = clusters.map(|remote| ("gateway.gateways.tls", &remote.urls, &remote.tls));
        for (key, urls, tls) in hubs.chain(clusters) {
            let names: Vec<_> = urls.iter().map(|url| url.host.clone()).collect();
            let loaded =
                tls.iter().try_for_each(|tls| Connector::load(tls, &names, read_file).map(drop));
            loaded.map_err(|cause| StartError::Transport { key, cause })?;
        }
        if let Some(tls) = &options.trust.resolver_tls {
            Connector::load(tls, &["localhost".into()], read_file)
                .map_err(|cause| StartError::Transport { key: "resolver_tls", cause })?;
        }
        let websocket = options.websocket.as_ref().and_then(|websocket| websocket.tls.as_ref());
        let leaf = link_tls(options, LinkKind::Leaf);
        // A route or gateway has access to every account, so its certificate is verified even
        // without `verify`.
        let load_verifying = |key, kind| {
            let mut tls = link_tls(options, kind).cloned();
            tls.iter_mut().for_each(|tls| tls.verify = true);
            load(key, Some(kind), tls.as_ref())
        };
        Ok(Self {
            client: load("tls", None, options.tls.as_ref())?,
            websocket: load("websocket.tls", None, websocket)?,
            route: load_verifying("cluster.tls", LinkKind::Route)?,
            gateway: load_verifying("gateway.tls", LinkKind::Gateway)?,
            leaf: load("leafnodes.tls", Some(LinkKind::Leaf), leaf)?,
        })
    }

    fn all(&self) -> impl Iterator<Item = &Arc<Acceptor>> {
        [&self.client, &self.websocket, &self.route, &self.gateway, &self.leaf]
            .into_iter()
            .flatten()
    }

    /// Uses these acceptors for new handshakes. Established sessions are not affected.
    fn install(self, shared: &Arc<Shared>) {
        self.all().for_each(|acceptor| acceptor.watch(shared));
        *shared.transports.acceptors.write() = self;
    }

    /// Like [`install`](Self::install), but the server starts only if it gets every staple.
    fn install_at_start(self, shared: &Arc<Shared>) {
        let (stapling, others): (Vec<_>, Vec<_>) =
            self.all().cloned().partition(|acceptor| acceptor.has_staples());
        others.iter().for_each(|acceptor| acceptor.watch(shared));
        *shared.transports.acceptors.write() = self;
        if stapling.is_empty() {
            return;
        }
        let task_shared = shared.clone();
        shared.check_at_start("the OCSP status of a certificate is not known yet", async move {
            for acceptor in stapling {
                acceptor.fetch_staples(&task_shared).await?;
                acceptor.watch(&task_shared);
            }
            Ok(())
        });
    }
}

/// The `tls` block of the listener for links of `kind`, if there is such a listener.
pub(crate) fn link_tls(options: &Options, kind: LinkKind) -> Option<&Tls> {
    let (port, tls) = match kind {
        LinkKind::Route => (options.cluster.port, &options.cluster.tls),
        LinkKind::Gateway => (options.gateway.port, &options.gateway.tls),
        LinkKind::Leaf => (options.leafnodes.port, &options.leafnodes.tls),
    };
    port.and(tls.as_ref())
}

/// Whether a handshake requests a client certificate.
#[derive(Clone, Copy)]
pub(crate) enum ClientAuth {
    AsConfigured,
    /// As configured, but any public key will do.
    Unpinned,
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
        self.acceptors.install_at_start(shared);
        let options = shared.state.read().server.router.shared_options();
        OcspState::prepare(shared, &options)();
        shared.on_reload(|shared, options| Ok(OcspState::prepare(shared, options)));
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
/// certificate. As in `nats-server`, it also has that listener's checks of client certificates if
/// any `tls` block has `ocsp_peer`, and otherwise none.
#[cfg_attr(not(feature = "monitoring"), allow(dead_code))]
pub(crate) async fn accept_https(
    shared: &Arc<Shared>,
    socket: Box<dyn Socket>,
) -> io::Result<Box<dyn Socket>> {
    let tls = shared.transports.client_tls().ok_or_else(|| io::Error::other("TLS is off"))?;
    let checks_peers = shared.with_options(checks_ocsp_peers);
    let auth = if checks_peers { ClientAuth::Unpinned } else { ClientAuth::Never };
    Ok(tls.accept(shared, socket, auth, tls.options().timeout).await?.0)
}

/// Runs the TLS handshake of an accepted route or gateway link.
pub(crate) async fn accept_link_tls(
    shared: &Arc<Shared>,
    socket: Box<dyn Socket>,
    kind: LinkKind,
) -> io::Result<EstablishedTls> {
    let tls = shared.transports.link_acceptor(kind);
    let tls = tls.ok_or_else(|| io::Error::other("TLS is off"))?;
    tls.accept(shared, socket, ClientAuth::AsConfigured, tls.options().timeout).await
}

/// Runs the TLS handshake with another server, whose certificate must be valid for one of
/// `names`.
pub(crate) async fn connect_tls(
    shared: &Arc<Shared>,
    socket: Box<dyn Socket>,
    kind: LinkKind,
    options: Tls,
    names: Vec<String>,
) -> io::Result<EstablishedTls> {
    let connector = load_connector(shared, options, names).await?;
    let secured = Box::pin(connector.connect(shared, socket, kind)).await;
    // Erase the error kind, so that `log_level` does not demote a disconnect by a remote server.
    secured.map_err(io::Error::other)
}

/// Runs the TLS handshake with the HTTP server `host`. The caller applies the timeout.
pub(crate) async fn connect_https(
    shared: &Arc<Shared>,
    socket: Box<dyn Socket>,
    options: Tls,
    host: &str,
) -> io::Result<Box<dyn Socket>> {
    Ok(load_connector(shared, options, vec![host.into()]).await?.handshake(socket).await?.0)
}

/// Reads the TLS files for one dial, so that a renewed certificate needs no reload.
async fn load_connector(
    shared: &Arc<Shared>,
    options: Tls,
    names: Vec<String>,
) -> io::Result<Connector> {
    let job_shared = shared.clone();
    let load =
        move || Connector::load(&options, &names, &|path| job_shared.runtime.read_file(path));
    shared.blocking(load).await.map_err(io::Error::other)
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
