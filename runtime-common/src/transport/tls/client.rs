//! The client side of TLS, for outgoing routes, gateways, leaf connections and HTTPS requests.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use nats_core::config::Tls;
use nats_core::parts::LinkKind;
use rustls::ClientConnection;
use rustls::pki_types::ServerName;

use super::authorities::Authorities;
use super::config::{self, TlsFiles};
use super::ocsp::{members, peer};
use super::socket::TlsSocket;
use super::verifier::Verifier;
use super::x509::Role;
use super::{ReadFile, check_pins, close_unless};
use crate::runtime::Socket;
use crate::shared::Shared;
use crate::transport::{EstablishedTls, with_timeout};

/// The client state for one handshake, built from a `tls` block.
pub(crate) struct Connector {
    connection: ClientConnection,
    verifier: Arc<Verifier>,
    options: Tls,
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
        let authorities = match &options.ca_file {
            _ if options.insecure => None,
            Some(_) => Some(files.authorities()?),
            None => Some(Authorities::from_system_for_dial(Instant::now())),
        };
        let verifier = Verifier::for_server_cert(authorities, names.into());
        let config = config::client_config(options, &files, verifier.clone())?;
        let connection = ClientConnection::new(Arc::new(config), server_name);
        let connection = connection.map_err(|error| error.to_string())?;
        Ok(Self { connection, verifier, options: options.clone() })
    }

    /// Runs the handshake with another server, and then the OCSP checks.
    pub(crate) async fn connect(
        self,
        shared: &Arc<Shared>,
        socket: Box<dyn Socket>,
        kind: LinkKind,
    ) -> io::Result<EstablishedTls> {
        let (verifier, settings) = (self.verifier.clone(), self.options.ocsp_peer.clone());
        let (socket, session) =
            with_timeout(shared, self.options.timeout, Box::pin(self.handshake(socket))).await?;
        let check = async {
            if shared.transports.staples_on(kind) {
                members::check_staple(shared, &session, &verifier.take_staple(), kind)?;
            }
            let Some(settings) = &settings else { return Ok(()) };
            peer::check(shared, &session, settings, (Some(kind), Role::Server)).await
        };
        let checked = Box::pin(check).await;
        close_unless(checked, (socket, session))
    }

    /// Runs the handshake with the server on `socket`, with no OCSP check. The caller applies the
    /// timeout.
    pub(crate) async fn handshake(self, socket: Box<dyn Socket>) -> io::Result<EstablishedTls> {
        let (socket, session) =
            TlsSocket::establish(socket, self.connection.into(), Some(&self.verifier)).await?;
        close_unless(check_pins(&session, &self.options), (socket, session))
    }
}
