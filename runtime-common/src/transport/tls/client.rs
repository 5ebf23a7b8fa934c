//! The client side of TLS, for outgoing route and leaf node connections.

use std::io;
use std::sync::Arc;

use nats_core::config::Tls;
use nats_core::parts::TlsSession;
use rustls::ClientConnection;
use rustls::pki_types::ServerName;

use super::ReadFile;
use super::config::{self, TlsFiles};
use super::socket::TlsSocket;
use super::verifier::Verifier;
use crate::runtime::Socket;

/// The client state for one handshake, built from a `tls` block.
pub(crate) struct Connector {
    connection: ClientConnection,
    verifier: Arc<Verifier>,
    pins: Vec<[u8; 32]>,
}

impl Connector {
    /// Reads the TLS files in `options`. The server's certificate must be valid for one of `names`.
    /// The first name is sent as SNI.
    pub(crate) fn load(
        options: &Tls,
        names: &[String],
        read_file: ReadFile<'_>,
    ) -> Result<Self, String> {
        let server_name = names.first().ok_or("no server name")?.clone();
        let server_name = ServerName::try_from(server_name).map_err(|error| error.to_string())?;
        let files = TlsFiles::read(options, read_file)?;
        let authorities = (!options.insecure).then(|| files.authorities()).transpose()?;
        let verifier = Verifier::for_server_cert(authorities, names.into());
        let config = config::client_config(options, &files, verifier.clone())?;
        let connection = ClientConnection::new(Arc::new(config), server_name);
        let connection = connection.map_err(|error| error.to_string())?;
        Ok(Self { connection, verifier, pins: options.pinned_certs.clone() })
    }

    /// Runs the handshake with the server on `socket`. The caller applies the timeout.
    pub(crate) async fn connect(
        self,
        socket: Box<dyn Socket>,
    ) -> io::Result<(Box<dyn Socket>, TlsSession)> {
        let handshake = TlsSocket::establish(socket, self.connection.into(), &self.pins).await;
        self.verifier.finish(handshake)
    }
}
