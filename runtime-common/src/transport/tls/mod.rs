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
use self::config::{Configs, Files};
use self::socket::TlsSocket;
use super::ClientAuth;
use crate::runtime::Socket;
use crate::shared::Shared;

/// How often certificate files are compared with what is in use.
const WATCH_INTERVAL: Duration = Duration::from_secs(1);

/// The server side of one `tls` block.
pub(crate) struct Acceptor {
    options: Tls,
    configs: RwLock<Configs>,
    /// The digest of the files as they were first read.
    loaded: Vec<u8>,
}

impl Acceptor {
    /// Reads the files that `options` name.
    pub(crate) fn load(options: &Tls) -> Result<Arc<Self>, String> {
        let files = Files::read(options)?;
        let configs = RwLock::new(Configs::new(options, &files)?);
        Ok(Arc::new(Self { options: options.clone(), configs, loaded: files.digest() }))
    }

    pub(crate) fn options(&self) -> &Tls {
        &self.options
    }

    /// When the certificate runs out. Of several, it is the one listed first.
    pub(crate) fn expiry(&self) -> Option<Time> {
        self.configs.read().expiry()
    }

    /// Shakes hands with the client on `socket`. The caller sets the time limit.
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
            Some(verifier) => verifier.conclude(handshake),
            None => handshake,
        }
    }

    /// Follows the files for as long as the acceptor is in use.
    ///
    /// It compares contents, since a renewal may swap a link or keep a file's date and size.
    pub(crate) fn watch(self: &Arc<Self>, shared: &Arc<Shared>) {
        let (acceptor, task_shared) = (Arc::downgrade(self), shared.clone());
        let mut seen = Ok(self.loaded.clone());
        shared.spawn_until_shutdown(async move {
            loop {
                task_shared.sleep(WATCH_INTERVAL).await;
                let Some(acceptor) = acceptor.upgrade() else { return };
                seen = task_shared.blocking(move || acceptor.refresh(seen)).await;
            }
        });
    }

    /// Takes up the files unless they are as `seen` last time, and tells how they are now.
    fn refresh(&self, seen: Result<Vec<u8>, String>) -> Result<Vec<u8>, String> {
        let files = Files::read(&self.options);
        let found = files.as_ref().map(Files::digest).map_err(String::clone);
        if found == seen {
            return found;
        }
        match files.and_then(|files| Configs::new(&self.options, &files)) {
            Ok(configs) => {
                *self.configs.write() = configs;
                let names: Vec<_> = self.options.key_pairs().map(|(cert, _)| cert).collect();
                log::info!(target: "natsd", "Reloaded: TLS files of {}", names.join(", "));
            }
            Err(cause) => {
                log::warn!(target: "natsd", "TLS files changed, but the old ones stay in use: {cause}");
            }
        }
        found
    }
}
