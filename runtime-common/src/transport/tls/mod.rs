//! TLS, as a layer over any socket.

mod authorities;
mod certificate;
mod client;
mod config;
mod key_pairs;
mod private_key;
mod socket;
#[cfg(test)]
mod tests;
mod verifier;
mod x509;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use nats_core::Time;
use nats_core::config::Tls;
use nats_core::parts::TlsSession;
use parking_lot::RwLock;
use rustls::ServerConnection;

pub(crate) use self::client::Connector;
use self::config::{ServerConfigs, TlsFiles};
use self::socket::TlsSocket;
use super::{ClientAuth, ReadFile};
use crate::runtime::Socket;
use crate::shared::Shared;

/// How often the TLS files are checked for changes.
const WATCH_INTERVAL: Duration = Duration::from_secs(1);

/// The server side of one `tls` block.
pub(crate) struct Acceptor {
    options: Tls,
    configs: RwLock<ServerConfigs>,
    /// The digest of the TLS files when they were first read.
    initial_digest: Vec<u8>,
}

impl Acceptor {
    /// Reads the TLS files in `options`.
    pub(crate) fn load(options: &Tls, read_file: ReadFile<'_>) -> Result<Arc<Self>, String> {
        let files = TlsFiles::read(options, read_file)?;
        let configs = RwLock::new(ServerConfigs::new(options, &files)?);
        Ok(Arc::new(Self { options: options.clone(), configs, initial_digest: files.digest() }))
    }

    pub(crate) fn options(&self) -> &Tls {
        &self.options
    }

    /// The expiry of the certificate, or of the first listed one if there are several.
    pub(crate) fn expiry(&self) -> Option<Time> {
        self.configs.read().expiry()
    }

    /// Runs the handshake with the client on `socket`. The caller applies the timeout.
    pub(crate) async fn accept(
        &self,
        socket: Box<dyn Socket>,
        auth: ClientAuth,
    ) -> io::Result<(Box<dyn Socket>, TlsSession)> {
        let pins = match auth {
            ClientAuth::AsConfigured => &self.options.pinned_certs[..],
            ClientAuth::Never => &[],
        };
        let (config, verifier) = self.configs.read().for_handshake(auth);
        let connection = ServerConnection::new(config).map_err(io::Error::other)?;
        let handshake = TlsSocket::establish(socket, connection.into(), pins).await;
        match verifier {
            Some(verifier) => verifier.finish(handshake),
            None => handshake,
        }
    }

    /// Reloads the TLS files whenever they change, until the acceptor is dropped.
    ///
    /// The contents are compared, because a renewal may swap a symlink or keep a file's
    /// modification time and size.
    pub(crate) fn watch(self: &Arc<Self>, shared: &Arc<Shared>) {
        let (acceptor, task_shared) = (Arc::downgrade(self), shared.clone());
        let mut previous = Ok(self.initial_digest.clone());
        shared.spawn_until_shutdown(async move {
            loop {
                task_shared.sleep(WATCH_INTERVAL).await;
                let Some(acceptor) = acceptor.upgrade() else { return };
                let shared = task_shared.clone();
                previous = task_shared.blocking(move || acceptor.refresh(&shared, previous)).await;
            }
        });
    }

    /// Reloads the TLS files if their digest or read error differs from `previous`. Returns the
    /// current digest or read error.
    fn refresh(
        &self,
        shared: &Shared,
        previous: Result<Vec<u8>, String>,
    ) -> Result<Vec<u8>, String> {
        let files = TlsFiles::read(&self.options, &|path| shared.runtime.read_file(path));
        let current = files.as_ref().map(TlsFiles::digest).map_err(String::clone);
        if current == previous {
            return current;
        }
        match files.and_then(|files| ServerConfigs::new(&self.options, &files)) {
            Ok(configs) => {
                *self.configs.write() = configs;
                let names: Vec<_> = self.options.key_pairs().map(|(cert, _)| cert).collect();
                log::info!(target: &shared.log_target, "Reloaded: TLS files of {}", names.join(", "));
            }
            Err(cause) => {
                log::warn!(target: &shared.log_target, "TLS files changed, but the old ones stay in use: {cause}");
            }
        }
        current
    }
}
