//! The client's side of TLS, for a link to another server.

use std::io;
use std::sync::Arc;

use nats_core::config::Tls;
use nats_core::parts::TlsSession;
use rustls::ClientConnection;
use rustls::pki_types::ServerName;

use super::config::{self, Files};
use super::socket::TlsSocket;
use super::verifier::Verifier;
use crate::runtime::Socket;

/// A `tls` block, made ready for one handshake.
pub(crate) struct Connector {
    connection: ClientConnection,
    verifier: Arc<Verifier>,
    pins: Vec<[u8; 32]>,
}

impl Connector {
    /// Reads the files that `options` name. The server's certificate must be for one of `names`,
    /// of which the first is asked for.
    pub(crate) fn load(options: &Tls, names: &[String]) -> Result<Self, String> {
        let asked = names.first().ok_or("no server name")?.clone();
        let asked = ServerName::try_from(asked).map_err(|error| error.to_string())?;
        let files = Files::read(options)?;
        let authorities = (!options.insecure).then(|| files.authorities()).transpose()?;
        let verifier = Verifier::of_server(authorities, names.into());
        let config = config::for_client(options, &files, verifier.clone())?;
        let connection = ClientConnection::new(Arc::new(config), asked);
        let connection = connection.map_err(|error| error.to_string())?;
        Ok(Self { connection, verifier, pins: options.pinned_certs.clone() })
    }

    /// Shakes hands with the server on `socket`. The caller sets the time limit.
    pub(crate) async fn connect(
        self,
        socket: Box<dyn Socket>,
    ) -> io::Result<(Box<dyn Socket>, TlsSession)> {
        let handshake = TlsSocket::establish(socket, self.connection.into(), &self.pins).await;
        self.verifier.conclude(handshake)
    }
}
