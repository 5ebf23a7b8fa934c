//! The client's side of TLS, for a link to another server.

use std::io;
use std::sync::Arc;

use nats_core::config::Tls;
use nats_core::transport::TlsSession;
use rustls::{ClientConfig, ClientConnection};

use super::config::{self, Files};
use super::socket::TlsSocket;
use crate::runtime::Socket;

/// The client side of one `tls` block. One that is loaded for each dial follows the files.
pub(crate) struct Connector {
    config: Arc<ClientConfig>,
    pins: Vec<[u8; 32]>,
}

impl Connector {
    /// Reads the files that `options` name. Their first certificate is shown to a server that asks.
    pub(crate) fn load(options: &Tls) -> Result<Self, String> {
        let config = Arc::new(config::for_client(options, &Files::read(options)?)?);
        Ok(Self { config, pins: options.pinned_certs.clone() })
    }

    /// Shakes hands with the server `host` on `socket`. The caller sets the time limit.
    pub(crate) async fn connect(
        &self,
        socket: Box<dyn Socket>,
        host: &str,
    ) -> io::Result<(Box<dyn Socket>, TlsSession)> {
        let host = host.to_owned().try_into().map_err(io::Error::other)?;
        let connection =
            ClientConnection::new(self.config.clone(), host).map_err(io::Error::other)?;
        TlsSocket::establish(socket, connection.into(), &self.pins).await
    }
}
