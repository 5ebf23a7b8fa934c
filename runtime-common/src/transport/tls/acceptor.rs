//! The server side of TLS: a listener's handshakes, and the renewal of its files.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use nats_core::Time;
use nats_core::config::{Options, Tls};
use nats_core::parts::{LinkKind, TlsSession};
use parking_lot::RwLock;
use rustls::ServerConnection;

use super::config::{ServerConfigs, TlsFiles};
use super::ocsp::{StaplePolicy, members, peer};
use super::socket::TlsSocket;
use super::x509::Role;
use super::{ClientAuth, ReadFile, check_pins, close_unless};
use crate::runtime::Socket;
use crate::shared::Shared;
use crate::transport::{EstablishedTls, with_timeout};

/// How often the TLS files are checked for changes.
const WATCH_INTERVAL: Duration = Duration::from_secs(1);
/// How often changed files are tried again while they cannot be used.
const RETRY_INTERVAL: Duration = Duration::from_secs(5);

/// The digest of the TLS files, or the error from reading them.
type FilesDigest = Result<Vec<u8>, String>;

/// The server side of one `tls` block.
pub(crate) struct Acceptor {
    options: Tls,
    /// `None` for a listener for clients.
    kind: Option<LinkKind>,
    stapling: Option<StaplePolicy>,
    configs: RwLock<Arc<ServerConfigs>>,
    /// The digest of the TLS files when they were first read.
    initial_digest: Vec<u8>,
}

impl Acceptor {
    /// Reads the TLS files in `options`, which is a block of `server`.
    pub(crate) fn load(
        options: &Tls,
        server: &Options,
        kind: Option<LinkKind>,
        read_file: ReadFile<'_>,
    ) -> Result<Arc<Self>, String> {
        let stapling = match kind {
            None => Some(StaplePolicy::new(server, "Client")),
            Some(kind @ (LinkKind::Route | LinkKind::Gateway)) => {
                Some(StaplePolicy::new(server, kind.ocsp_name()))
            }
            // As in `nats-server`, leaf connections have only `ocsp_peer`.
            Some(LinkKind::Leaf) => None,
        };
        let files = TlsFiles::read(options, read_file)?;
        let configs = Arc::new(ServerConfigs::new(options, stapling.as_ref(), &files)?).into();
        let (options, initial_digest) = (options.clone(), files.digest());
        Ok(Arc::new(Self { options, kind, stapling, configs, initial_digest }))
    }

    pub(crate) fn options(&self) -> &Tls {
        &self.options
    }

    /// The expiry of the certificate, or of the first listed one if there are several.
    pub(crate) fn expiry(&self) -> Option<Time> {
        self.configs.read().keys.expiry()
    }

    pub(crate) fn has_staples(&self) -> bool {
        self.configs.read().keys.staples().next().is_some()
    }

    /// Runs the handshake with the client on `socket` within `limit`, and then checks its
    /// certificate. The OCSP checks have limits of their own.
    pub(crate) async fn accept(
        &self,
        shared: &Arc<Shared>,
        socket: Box<dyn Socket>,
        auth: ClientAuth,
        limit: Duration,
    ) -> io::Result<EstablishedTls> {
        let configs = self.configs.read().clone();
        let handshake = async {
            let staples = async {
                for staple in configs.keys.staples() {
                    Box::pin(staple.prepare_handshake(shared)).await;
                }
            };
            if configs.keys.staples().next().is_some() {
                // A slow responder must leave time for the handshakes that do not depend on it.
                shared.timeout(limit / 2, staples).await;
            }
            handshake(&configs, socket, auth).await
        };
        // Boxed, to keep these large futures out of each future that waits for a handshake.
        let (socket, session) = with_timeout(shared, limit, Box::pin(handshake)).await?;
        let checked = Box::pin(self.check_client(shared, &session, auth)).await;
        if let (Err(_), Some(certificate)) = (&checked, session.peer_certificates.first()) {
            configs.tickets.refuse(certificate.sha256);
        }
        close_unless(checked, (socket, session))
    }

    async fn check_client(
        &self,
        shared: &Arc<Shared>,
        session: &TlsSession,
        auth: ClientAuth,
    ) -> Result<(), String> {
        match auth {
            ClientAuth::AsConfigured => check_pins(session, &self.options)?,
            ClientAuth::Unpinned => {}
            ClientAuth::Never => return Ok(()),
        }
        if let (Some(kind), Some(policy)) = (self.kind, &self.stapling)
            && self.has_staples()
        {
            members::check_with_responder(shared, session, policy, kind).await?;
        }
        let Some(settings) = &self.options.ocsp_peer else { return Ok(()) };
        peer::check(shared, session, settings, (self.kind, Role::Client)).await
    }

    /// Gets the first response for each staple.
    pub(crate) async fn fetch_staples(&self, shared: &Arc<Shared>) -> Result<(), String> {
        let configs = self.configs.read().clone();
        fetch_staples(&configs, shared).await
    }

    /// Keeps the staples current, and reloads the TLS files whenever they change, until the
    /// acceptor is dropped.
    ///
    /// The contents are compared, because a renewal may swap a symlink or keep a file's
    /// modification time and size.
    pub(crate) fn watch(self: &Arc<Self>, shared: &Arc<Shared>) {
        self.configs.read().keys.staples().for_each(|staple| staple.keep_current(shared));
        let (acceptor, task_shared) = (Arc::downgrade(self), shared.clone());
        let mut seen = Ok(self.initial_digest.clone());
        shared.spawn_until_shutdown(async move {
            let shared = task_shared;
            let mut waiting = None;
            loop {
                shared.sleep(WATCH_INTERVAL).await;
                let Some(acceptor) = acceptor.upgrade() else { return };
                if let Some(loaded) = acceptor.load_changes(&shared, &mut seen).await {
                    let loaded = loaded.inspect_err(|cause| warn_unused(&shared, cause));
                    waiting = loaded.ok().map(|configs| (configs, shared.now()));
                }
                if let Some((configs, _)) = waiting.take_if(|(_, due)| *due <= shared.now()) {
                    match fetch_staples(&configs, &shared).await {
                        Ok(()) => acceptor.install(&shared, configs),
                        Err(cause) => {
                            warn_unused(&shared, &cause);
                            waiting = Some((configs, shared.now() + RETRY_INTERVAL));
                        }
                    }
                }
            }
        });
    }

    /// Reads the TLS files. If they differ from `seen`, updates that and loads them.
    async fn load_changes(
        self: &Arc<Self>,
        shared: &Arc<Shared>,
        seen: &mut FilesDigest,
    ) -> Option<Result<ServerConfigs, String>> {
        let (acceptor, job_shared, previous) = (self.clone(), shared.clone(), seen.clone());
        let job = move || {
            let Self { options, stapling, .. } = &*acceptor;
            let files = TlsFiles::read(options, &|path| job_shared.runtime.read_file(path));
            let current = files.as_ref().map(TlsFiles::digest).map_err(String::clone);
            let load = || ServerConfigs::new(options, stapling.as_ref(), &files?);
            ((current != previous).then(load), current)
        };
        let loaded;
        (loaded, *seen) = shared.blocking(job).await;
        loaded
    }

    fn install(&self, shared: &Arc<Shared>, configs: ServerConfigs) {
        configs.keys.staples().for_each(|staple| staple.keep_current(shared));
        *self.configs.write() = Arc::new(configs);
        let names: Vec<_> = self.options.key_pairs().map(|(cert, _)| cert).collect();
        log::info!(target: &shared.log_target, "Reloaded: TLS files of {}", names.join(", "));
    }
}

pub(super) async fn handshake(
    configs: &ServerConfigs,
    socket: Box<dyn Socket>,
    auth: ClientAuth,
) -> io::Result<EstablishedTls> {
    let (config, verifier) = configs.for_handshake(auth);
    let connection = ServerConnection::new(config).map_err(io::Error::other)?;
    TlsSocket::establish(socket, connection.into(), verifier.as_deref()).await
}

async fn fetch_staples(configs: &ServerConfigs, shared: &Arc<Shared>) -> Result<(), String> {
    for staple in configs.keys.staples() {
        staple.fetch_first(shared).await?;
    }
    Ok(())
}

fn warn_unused(shared: &Shared, cause: &str) {
    log::warn!(target: &shared.log_target, "TLS files changed, but the old ones stay in use: {cause}");
}
