use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use nats_core::config::{Options, Resolver};
use nats_core::parts::TransportKind;
use nats_core::protocol::Info;
use nats_core::{ConnectionReport, Stats};

use crate::cluster::{clustered, leaf};
use crate::features::check_features;
use crate::jetstream::OpenDisk;
use crate::monitor::Monitor;
use crate::shared::Shared;
use crate::{
    MemoryStream, ReadyError, ReloadError, Report, ReportError, RunError, Runtime, StartError,
    accept, connection, lame_duck, system, transport,
};

/// A running server. A process can run any number of them.
///
/// Dropping the server starts a shutdown, and does not wait for it to finish. The ports are free
/// at once, and another server of this process can start on the store at once. A temporary store is
/// removed before the drop returns, which waits for the disk jobs that are running.
pub struct Server {
    shared: Arc<Shared>,
    address: SocketAddr,
    websocket_address: Option<SocketAddr>,
    monitoring_address: Option<SocketAddr>,
    cluster_address: Option<SocketAddr>,
    gateway_address: Option<SocketAddr>,
    leafnode_address: Option<SocketAddr>,
}

impl Server {
    /// Starts a server on `runtime`. When this returns, clients can connect.
    ///
    /// Blocks while reading certificates and opening the JetStream store. It does not wait for other
    /// hosts, such as an OCSP responder: clients are accepted once those have answered, and
    /// otherwise the server stops with [`RunError::Start`].
    pub fn start(runtime: impl Runtime, mut options: Options) -> Result<Self, StartError> {
        check_features(&options)?;
        let configured = options.clone();

        if options.loopback_only {
            accept::restrict_to_loopback(&mut options);
        }
        let (address, listener) = accept::bind(&runtime, &options.host, &mut options.port)?;
        let transports = transport::PreparedTransports::new(&runtime, &mut options)?;
        let websocket_address = transports.websocket_address();
        let monitor = Monitor::bind(&runtime, &mut options)?;
        let Options { cluster, gateway, leafnodes, .. } = &mut options;
        let routes = accept::bind_if_set(&runtime, &cluster.host, cluster.port.as_mut())?;
        let gateways = accept::bind_if_set(&runtime, &gateway.host, gateway.port.as_mut())?;
        let leaves = accept::bind_if_set(&runtime, &leafnodes.host, leafnodes.port.as_mut())?;
        // After the ports, so that a second start with the same options fails at once, on its port.
        let disk = OpenDisk::open(&runtime, &options)?;
        let shared = Arc::new(Shared::new(Box::new(runtime), options)?);
        // If a later step fails, dropping `server` stops the tasks that earlier steps have started.
        let mut server = Self {
            shared: shared.clone(),
            address,
            websocket_address,
            monitoring_address: None,
            cluster_address: None,
            gateway_address: None,
            leafnode_address: None,
        };
        shared.reloader.set_configured(configured);
        log_startup(&shared);
        crate::date::start(&shared);
        crate::auth::start(&shared)?;
        system::start(&shared);
        if let Some(disk) = disk {
            let options = shared.state.read().server.router.shared_options();
            crate::jetstream::start(&shared, crate::jetstream::load(&shared, &options, disk)?);
        }
        transports.start(&shared)?;
        server.monitoring_address = monitor.map(|monitor| monitor.serve(&shared));
        crate::cluster::start(&shared);
        server.cluster_address = routes.map(|bound| clustered::listen_for_routes(&shared, bound));
        server.gateway_address =
            gateways.map(|bound| clustered::listen_for_gateways(&shared, bound));
        server.leafnode_address = leaves.map(|bound| leaf::listen(&shared, bound));
        log::info!(target: &shared.log_target, "Listening for client connections on {address}");
        if shared.with_options(|options| TransportKind::Tcp.requires_tls(options)) {
            log::info!(target: &shared.log_target, "TLS required for client connections");
        }
        accept::spawn(&shared, listener, |shared, socket, address| {
            connection::serve(shared, socket, Some(address), TransportKind::Tcp.into())
        });
        Ok(server)
    }

    /// Waits until the configured routes, gateways and leaf remotes are connected, and JetStream can
    /// write. A member of a JetStream cluster also waits for a meta leader. After `limit`, fails
    /// with a list of what is missing.
    ///
    /// Each call also makes a round trip on every link to another server. So this server and the
    /// servers next to it then know each subscription that the other had when the call began.
    pub async fn ready(&self, limit: Duration) -> Result<(), ReadyError> {
        crate::readiness::wait(&self.shared, limit).await
    }

    /// The address that the client listener is bound to.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// A `nats://` URL that a client on this machine can connect to.
    pub fn url(&self) -> String {
        local_url("nats", self.address)
    }

    /// The address that the WebSocket listener is bound to, if there is one.
    pub fn websocket_address(&self) -> Option<SocketAddr> {
        self.websocket_address
    }

    /// A `ws://` or `wss://` URL that a client on this machine can connect to, if WebSocket is
    /// enabled.
    pub fn websocket_url(&self) -> Option<String> {
        let secure =
            self.shared.with_options(|options| TransportKind::WebSocket.requires_tls(options));
        Some(local_url(if secure { "wss" } else { "ws" }, self.websocket_address?))
    }

    /// A `nats://` URL that a server on this machine can use as a leaf remote, if there is a leaf
    /// node listener.
    pub fn leafnode_url(&self) -> Option<String> {
        Some(local_url("nats", self.leafnode_address?))
    }

    /// The `http://` or `https://` URL of the monitoring listener, if there is one.
    pub fn monitoring_url(&self) -> Option<String> {
        let is_secure = self.shared.with_options(|options| options.monitoring.https_port.is_some());
        Some(local_url(if is_secure { "https" } else { "http" }, self.monitoring_address?))
    }

    /// The address that the route listener is bound to, if there is one.
    pub fn cluster_address(&self) -> Option<SocketAddr> {
        self.cluster_address
    }

    /// A `nats://` URL that a server on this machine can use as a route, if there is a route
    /// listener.
    pub fn cluster_url(&self) -> Option<String> {
        Some(local_url("nats", self.cluster_address?))
    }

    /// The address that the gateway listener is bound to, if there is one.
    pub fn gateway_address(&self) -> Option<SocketAddr> {
        self.gateway_address
    }

    /// A `nats://` URL that a server on this machine can use for a remote gateway, if there is a
    /// gateway listener.
    pub fn gateway_url(&self) -> Option<String> {
        Some(local_url("nats", self.gateway_address?))
    }

    /// Opens an in-memory client connection. As on a socket, the server first sends INFO.
    ///
    /// The stream implements `AsyncRead` and `AsyncWrite` from `futures-io`, and with the feature
    /// `tokio-io` those from tokio. async-nats cannot use it: give that client [`url`](Self::url).
    pub fn connect_in_memory(&self) -> MemoryStream {
        let (client, server) = MemoryStream::pair();
        connection::serve(&self.shared, Box::new(server), None, TransportKind::Memory.into());
        client
    }

    /// The INFO that the server sends to clients.
    pub fn info(&self) -> Info {
        self.shared.state.read().server.info()
    }

    /// The server's counters.
    pub fn stats(&self) -> Stats {
        self.shared.state.read().server.router.stats()
    }

    /// The open connections, in no particular order.
    pub fn connections(&self) -> Vec<ConnectionReport> {
        self.shared.state.read().server.router.connections()
    }

    /// The most recently closed connections with their reasons, oldest first.
    pub fn closed_connections(&self) -> Vec<ConnectionReport> {
        self.shared.state.read().server.router.closed_connections()
    }

    /// The report that the monitoring port serves at `path`, such as `/varz` or `/connz?subs=true`.
    /// Needs no monitoring port.
    pub async fn report(&self, path: &str) -> Result<Report, ReportError> {
        crate::report::find(&self.shared, path).await
    }

    /// The options that were passed to [`start`](Self::start), or to the last successful
    /// [`reload`](Self::reload).
    pub fn options(&self) -> Options {
        self.shared.reloader.configured()
    }

    /// Applies `options`, also to open connections, and reads the certificate files again.
    ///
    /// Fails and changes nothing if a setting that needs a restart, such as a port, has changed.
    /// If `options` turn JetStream on or off, this blocks until its store is open or closed.
    pub fn reload(&self, options: Options) -> Result<(), ReloadError> {
        self.shared.reload(options)
    }

    /// Sets the handler for reload requests from the system account. The handler should read the
    /// options again, pass them to [`reload`](Self::reload), and return the result. It may block.
    ///
    /// Reload requests are refused until a handler is set.
    pub fn on_reload_request(
        &self,
        reload: impl Fn() -> Result<(), String> + Send + Sync + 'static,
    ) {
        *self.shared.reload_handler.lock() = Some(Arc::new(reload));
    }

    /// Enters lame duck mode: stops accepting clients, notifies the connected ones, and closes them
    /// one by one after [`Options::lame_duck_grace_period`]. Shuts down when no client is left.
    pub async fn lame_duck(&self) {
        lame_duck::close_clients(&self.shared).await;
        self.shutdown().await;
    }

    /// Stops listening, writes each client's queued output, and closes the connections.
    pub async fn shutdown(&self) {
        self.shared.jetstream.announce_shutdown().await;
        self.shared.stop();
        self.shared.tasks.finished().await;
    }

    /// Stops as a killed process does, for tests of recovery: connections end with no last frames,
    /// and what JetStream has not written yet is lost. What it has written is kept, synced or not.
    ///
    /// Blocks until the disk jobs that are running have ended. The store and the ports are then
    /// free, and the sockets close when the executor next runs.
    pub fn crash(self) {
        self.shared.crash();
    }

    /// Waits until the server has stopped, either after [`shutdown`](Self::shutdown) or because of
    /// an error.
    pub async fn stopped(&self) -> Result<(), RunError> {
        self.shared.tasks.stopping().await;
        self.shared.tasks.finished().await;
        self.shared.failure.get().cloned().map_or(Ok(()), Err)
    }
}

/// Waits until `server` accepts connections, or has stopped.
pub async fn started(server: &Server) -> Result<(), RunError> {
    server.shared.started().await
}

/// The URL at which this machine can reach a listener. An unspecified address becomes loopback.
fn local_url(scheme: &str, mut address: SocketAddr) -> String {
    match address {
        _ if !address.ip().is_unspecified() => {}
        SocketAddr::V4(_) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        SocketAddr::V6(_) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
    }
    format!("{scheme}://{address}")
}

/// Logs the server's name and id, and the warnings about its options.
fn log_startup(shared: &Shared) {
    let info = shared.state.read().server.info();
    log::info!(target: &shared.log_target, "  Name:     {}", info.server_name);
    log::info!(target: &shared.log_target, "  ID:       {}", info.server_id);
    for warning in shared.with_options(option_warnings) {
        log::warn!(target: &shared.log_target, "{warning}");
    }
}

/// Warnings about settings in `options` that are valid but not recommended.
pub fn option_warnings(options: &Options) -> Vec<&'static str> {
    let Options { jetstream, cluster, server_name, .. } = options;
    let may_replicate = cfg!(feature = "replication")
        && jetstream.clustered.unwrap_or(server_name.is_some() && !cluster.routes.is_empty());
    let warnings = [
        (
            options.max_payload > 8 << 20,
            "Maximum payloads over 8.00 MB are generally discouraged and could lead to poor performance",
        ),
        (
            options.trust.resolver_tls.is_some()
                && !matches!(options.trust.resolver, Some(Resolver::Url(_))),
            "resolver_tls has no effect without a URL resolver",
        ),
        (
            jetstream.enabled && cluster.port.is_some() && !may_replicate,
            "JetStream is not replicated: each cluster member that runs it keeps separate streams, \
             consumers and key-value buckets, and its clients see only those. Enable JetStream on \
             one member only, or give each a server_name and routes, in a build with the feature \
             `replication`",
        ),
    ];
    warnings.into_iter().filter_map(|(applies, text)| applies.then_some(text)).collect()
}

impl Drop for Server {
    fn drop(&mut self) {
        self.shared.stop();
        self.shared.jetstream.remove_private_store();
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server").field("address", &self.address).finish_non_exhaustive()
    }
}
