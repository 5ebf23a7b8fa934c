//! Generated test certificates, and a TLS client that trusts them.

use std::io::{self, Read, Write};
use std::sync::Arc;

pub use rcgen;
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, PublicKeyData,
};
pub use rustls;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, StreamOwned, SupportedProtocolVersion,
};

use crate::Launch;

/// A client-side TLS session over `S`.
pub type TlsStream<S> = StreamOwned<ClientConnection, S>;

/// The settings of a `tls` block that name the files from [`Authority::with_tls_files`].
pub const TLS_FILES: &str = "cert_file: server.pem, key_file: server.key, ca_file: ca.pem";

/// A certificate and its private key, both in PEM.
#[derive(Debug, Clone)]
pub struct Identity {
    /// The certificate, and any intermediates after it.
    pub cert: String,
    /// The key.
    pub key: String,
}

/// A certificate authority.
#[derive(Debug)]
pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Default for Authority {
    fn default() -> Self {
        let mut params = cert_params("Test Authority", &[]);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::self_signed(params, new_key()).expect("the authority is signed"))
    }
}

impl Authority {
    /// The CA certificate in PEM.
    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// The CA's key.
    pub fn key(&self) -> &KeyPair {
        self.0.key()
    }

    /// Issues the certificate of an intermediate CA.
    pub fn intermediate(&self, mut params: CertificateParams) -> Self {
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::signed_by(params, new_key(), &self.0).expect("the CA is signed"))
    }

    /// Generates a key, and issues a certificate for it.
    pub fn issue(&self, params: &CertificateParams) -> Identity {
        let key = new_key();
        Identity { cert: self.certify(params, &key), key: key.serialize_pem() }
    }

    /// Issues a certificate for `key`, in PEM.
    pub fn certify(&self, params: &CertificateParams, key: &impl PublicKeyData) -> String {
        params.signed_by(key, &self.0).expect("the certificate is signed").pem()
    }

    /// Puts the files that [`TLS_FILES`] names in a server's directory.
    pub fn with_tls_files(&self, launch: Launch) -> Launch {
        let Identity { cert, key } = self.issue(&localhost());
        launch.file("server.pem", cert).file("server.key", key).file("ca.pem", self.pem())
    }

    /// The TLS configuration of a client that trusts this CA, and presents `identity` if given.
    pub fn client(&self, identity: Option<&Identity>) -> ClientConfig {
        self.client_with(rustls::ALL_VERSIONS, identity)
    }

    /// Like [`Authority::client`], with only these versions of TLS.
    pub fn client_with(
        &self,
        versions: &[&'static SupportedProtocolVersion],
        identity: Option<&Identity>,
    ) -> ClientConfig {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).expect("the authority is valid");
        #[allow(deprecated, reason = "ring has no post-quantum key exchange")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let builder = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(versions)
            .expect("the versions are built in")
            .with_root_certificates(roots);
        let Some(Identity { cert, key }) = identity else {
            return builder.with_no_client_auth();
        };
        let chain = CertificateDer::pem_slice_iter(cert.as_bytes()).flatten().collect();
        let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).expect("a key");
        builder.with_client_auth_cert(chain, key).expect("the key fits the certificate")
    }
}

/// Certificate parameters with a common name, and `hosts` as the subject alternative names.
pub fn cert_params(common_name: &str, hosts: &[&str]) -> CertificateParams {
    let hosts: Vec<_> = hosts.iter().map(ToString::to_string).collect();
    let mut params = CertificateParams::new(hosts).expect("the hosts are valid");
    params.distinguished_name.push(DnType::CommonName, common_name);
    params
}

/// Certificate parameters for `localhost` and `127.0.0.1`.
pub fn localhost() -> CertificateParams {
    cert_params("localhost", &["localhost", "127.0.0.1"])
}

/// Runs a client TLS handshake on `stream`, with `host` as the server name.
///
/// In TLS 1.3, a rejected client certificate causes an error only at the next read.
pub fn tls_connect<S: Read + Write>(
    mut stream: S,
    config: ClientConfig,
    host: &str,
) -> io::Result<TlsStream<S>> {
    let host = host.to_owned().try_into().expect("the host is valid");
    let mut connection = ClientConnection::new(Arc::new(config), host).map_err(io::Error::other)?;
    while connection.is_handshaking() {
        connection.complete_io(&mut stream)?;
    }
    Ok(StreamOwned::new(connection, stream))
}

fn new_key() -> KeyPair {
    KeyPair::generate().expect("a key is made")
}
