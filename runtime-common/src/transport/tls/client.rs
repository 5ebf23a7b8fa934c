//! The client's side of TLS, for a link to another server.

use std::io;
use std::sync::Arc;

use nats_core::config::Tls;
use nats_core::parts::TlsSession;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConnection, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use super::config::{self, Files};
use super::socket::TlsSocket;
use crate::runtime::Socket;

/// A `tls` block, made ready for one handshake.
pub(crate) struct Connector {
    connection: ClientConnection,
    pins: Vec<[u8; 32]>,
}

impl Connector {
    /// Reads the files that `options` name. The server's certificate must be for one of `names`,
    /// of which the first is asked for.
    pub(crate) fn load(options: &Tls, names: &[String]) -> Result<Self, String> {
        let names = names.iter().map(|name| ServerName::try_from(name.clone()));
        let names = names.collect::<Result<Vec<_>, _>>().map_err(|error| error.to_string())?;
        let asked = names.first().ok_or("no server name")?.clone();
        let files = Files::read(options)?;
        let roots = (!options.insecure).then(|| files.roots()).transpose()?;
        let verifier = |algorithms| Arc::new(Verifier { roots, names, algorithms }) as _;
        let config = config::for_client(options, &files, verifier)?;
        let connection = ClientConnection::new(Arc::new(config), asked);
        let connection = connection.map_err(|error| error.to_string())?;
        Ok(Self { connection, pins: options.pinned_certs.clone() })
    }

    /// Shakes hands with the server on `socket`. The caller sets the time limit.
    pub(crate) async fn connect(
        self,
        socket: Box<dyn Socket>,
    ) -> io::Result<(Box<dyn Socket>, TlsSession)> {
        TlsSocket::establish(socket, self.connection.into(), &self.pins).await
    }
}

/// The usual checks, but for several names.
#[derive(Debug)]
struct Verifier {
    /// With none, any certificate will do.
    roots: Option<RootCertStore>,
    names: Vec<ServerName<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        asked: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if let Some(roots) = &self.roots {
            let own = ParsedCertificate::try_from(own)?;
            verify_server_cert_signed_by_trust_anchor(
                &own,
                roots,
                chain,
                now,
                self.algorithms.all,
            )?;
            let fitting = self.names.iter().find(|name| verify_server_name(&own, name).is_ok());
            verify_server_name(&own, fitting.unwrap_or(asked))?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, own, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, own, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
