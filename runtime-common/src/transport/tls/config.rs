//! From a `tls` block and its files to the settings of rustls.

use std::sync::Arc;

use nats_core::Time;
use nats_core::config::{Tls, TlsVersion};
use ring::digest;
use rustls::client::danger::ServerCertVerifier;
use rustls::crypto::{
    CryptoProvider, SupportedKxGroup, WebPkiSupportedAlgorithms, ring as provider,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{
    ClientHello, NoServerSessionStorage, ParsedCertificate, ResolvesServerCert,
    WebPkiClientVerifier,
};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};
use rustls::{
    ClientConfig, RootCertStore, ServerConfig, SupportedCipherSuite, SupportedProtocolVersion,
};

use super::certificate;
use crate::config_file::read_file;

/// The contents of the files that a `tls` block names, read at one time.
pub(super) struct Files {
    /// Certificate chains with their keys.
    pairs: Vec<[Vec<u8>; 2]>,
    authorities: Option<Vec<u8>>,
}

impl Files {
    pub(super) fn read(options: &Tls) -> Result<Self, String> {
        let read = |path| read_file(path).map_err(|error| format!("open {path}: {error}"));
        let pairs = options.key_pairs().map(|(chain, key)| Ok([read(chain)?, read(key)?]));
        Ok(Self {
            pairs: pairs.collect::<Result<_, String>>()?,
            authorities: options.ca_file.as_deref().map(read).transpose()?,
        })
    }

    /// The authorities in the file or, without one, the system's.
    pub(super) fn roots(&self) -> Result<RootCertStore, String> {
        self.authorities.as_deref().map_or_else(|| Ok(system_authorities()), authorities)
    }

    pub(super) fn digest(&self) -> Vec<u8> {
        let mut digest = digest::Context::new(&digest::SHA256);
        self.pairs.iter().flatten().chain(&self.authorities).for_each(|file| digest.update(file));
        digest.finish().as_ref().to_vec()
    }
}

/// The same certificates, with and without the block's demands on clients.
pub(super) struct Configs {
    pub(super) as_configured: Arc<ServerConfig>,
    pub(super) anonymous: Arc<ServerConfig>,
    pub(super) expiry: Option<Time>,
}

impl Configs {
    pub(super) fn new(options: &Tls, files: &Files) -> Result<Self, String> {
        let provider = Arc::new(crypto(options)?);
        let keys = Arc::new(KeyPairs::new(options, files)?);
        let builder = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(versions(options))
            .map_err(|error| error.to_string())?;
        let config = |verifier| {
            let builder = builder.clone().with_client_cert_verifier(verifier);
            let mut config = builder.with_cert_resolver(keys.clone());
            config.ignore_client_order = true;
            // Connections last long, and a resumed one would skip the check of its certificate.
            config.session_storage = Arc::new(NoServerSessionStorage {});
            config.send_tls13_tickets = 0;
            Arc::new(config)
        };
        Ok(Self {
            as_configured: config(client_verifier(options, files, provider)?),
            anonymous: config(WebPkiClientVerifier::no_client_auth()),
            expiry: keys.0.first().and_then(|pair| certificate::expiry(&pair.cert[0])),
        })
    }
}

/// The settings with which to dial another server.
pub(super) fn for_client(
    options: &Tls,
    files: &Files,
    verifier: impl FnOnce(WebPkiSupportedAlgorithms) -> Arc<dyn ServerCertVerifier>,
) -> Result<ClientConfig, String> {
    let provider = crypto(options)?;
    let verifier = verifier(provider.signature_verification_algorithms);
    let builder = ClientConfig::builder_with_provider(Arc::new(provider))
        .with_protocol_versions(versions(options))
        .map_err(|error| error.to_string())?
        .dangerous()
        .with_custom_certificate_verifier(verifier);
    Ok(match KeyPairs::new(options, files)?.0.into_iter().next() {
        Some(pair) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(pair))),
        None => builder.with_no_client_auth(),
    })
}

fn versions(options: &Tls) -> &'static [&'static SupportedProtocolVersion] {
    static NEWEST_FIRST: [&SupportedProtocolVersion; 2] = [&TLS13, &TLS12];
    match options.min_version {
        TlsVersion::V1_2 => &NEWEST_FIRST,
        _ => &NEWEST_FIRST[..1],
    }
}

fn client_verifier(
    options: &Tls,
    files: &Files,
    provider: Arc<CryptoProvider>,
) -> Result<Arc<dyn ClientCertVerifier>, String> {
    let configured = files.authorities.as_deref().map(authorities).transpose()?;
    if !options.verifies() {
        return Ok(WebPkiClientVerifier::no_client_auth());
    }
    let builder = |roots| WebPkiClientVerifier::builder_with_provider(Arc::new(roots), provider);
    let builder = match configured {
        Some(roots) => builder(roots),
        // Their names would fill a handshake message.
        None => builder(system_authorities()).clear_root_hint_subjects(),
    };
    builder.build().map_err(|error| format!("cannot verify clients: {error}"))
}

fn authorities(pem: &[u8]) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    match roots.add_parsable_certificates(CertificateDer::pem_slice_iter(pem).flatten()) {
        (0, _) => Err("failed to parse root ca certificate".into()),
        _ => Ok(roots),
    }
}

fn system_authorities() -> RootCertStore {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots
}

/// The errors of the PEM reader quote their input, so none is passed on.
fn key_pair(chain: &[u8], key: &[u8]) -> Result<Arc<CertifiedKey>, &'static str> {
    let chain: Vec<_> = CertificateDer::pem_slice_iter(chain)
        .collect::<Result<_, _>>()
        .map_err(|_| "the certificate file is not valid PEM")?;
    let own = chain.first().ok_or("the certificate file holds no certificate")?;
    let public_key = certificate::public_key(own).map_err(|_| "the certificate is malformed")?;
    let key = PrivateKeyDer::from_pem_slice(key)
        .map_err(|_| "the key file holds no unencrypted PKCS#1, PKCS#8 or SEC1 key")?;
    let key = provider::sign::any_supported_type(&key)
        .map_err(|_| "the key is none of RSA with 2048 to 4096 bits, P-256, P-384 and Ed25519")?;
    if key.public_key().is_some_and(|derived| *derived != *public_key) {
        return Err("private key does not match public key");
    }
    Ok(Arc::new(CertifiedKey::new(chain, key)))
}

#[derive(Debug)]
struct KeyPairs(Vec<Arc<CertifiedKey>>);

impl KeyPairs {
    fn new(options: &Tls, files: &Files) -> Result<Self, String> {
        let pairs = options.key_pairs().zip(&files.pairs).map(|((name, _), [chain, key])| {
            key_pair(chain, key)
                .map_err(|why| format!("error parsing X509 certificate/key pair {name}: {why}"))
        });
        pairs.collect::<Result<_, _>>().map(Self)
    }
}

impl ResolvesServerCert for KeyPairs {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name = hello.server_name().and_then(|name| ServerName::try_from(name).ok());
        let fits = |pair: &&Arc<CertifiedKey>| {
            pair.key.choose_scheme(hello.signature_schemes()).is_some()
                && name.as_ref().is_none_or(|name| {
                    ParsedCertificate::try_from(&pair.cert[0])
                        .and_then(|own| rustls::client::verify_server_name(&own, name))
                        .is_ok()
                })
        };
        self.0.iter().find(fits).or(self.0.first()).cloned()
    }
}

/// The cipher suites and groups that `options` allow.
///
/// A list may name what is not built in, as lists written for `nats-server` often do, as long as
/// something is left.
fn crypto(options: &Tls) -> Result<CryptoProvider, String> {
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, which the manual says")]
    let mut crypto = provider::default_provider();
    // AES-128 is the fastest, and is what the Go server picks.
    crypto.cipher_suites.sort_by_key(|suite| !suite_name(*suite).contains("AES_128"));
    if !options.cipher_suites.is_empty() {
        let listed =
            pick("cipher_suites", &options.cipher_suites, &crypto.cipher_suites, suite_name)?;
        // As in the Go server, the list does not restrict TLS 1.3.
        crypto.cipher_suites.retain(|suite| suite.tls13().is_some());
        crypto.cipher_suites.extend(listed.into_iter().filter(|suite| suite.tls13().is_none()));
    }
    if !options.curve_preferences.is_empty() {
        crypto.kx_groups =
            pick("curve_preferences", &options.curve_preferences, &crypto.kx_groups, group_name)?;
    }
    Ok(crypto)
}

fn pick<T: Copy>(
    key: &str,
    wanted: &[String],
    built: &[T],
    name: fn(T) -> &'static str,
) -> Result<Vec<T>, String> {
    let mut picked = Vec::new();
    for wanted in wanted {
        // Go has names for the ChaCha suites that leave out the hash.
        let is_wanted = |name: &str| matches!(name.strip_prefix(&**wanted), Some("" | "_SHA256"));
        match built.iter().find(|item| is_wanted(name(**item))) {
            Some(item) => picked.push(*item),
            None => {
                log::warn!(target: "natsd", "TLS {key}: {wanted:?} is not supported, and is left out")
            }
        }
    }
    if picked.is_empty() {
        let built: Vec<_> = built.iter().copied().map(name).collect();
        return Err(format!("{key}: none is supported; there are {}", built.join(", ")));
    }
    Ok(picked)
}

/// The IANA name, which rustls spells otherwise for TLS 1.3.
pub(super) fn suite_name(suite: SupportedCipherSuite) -> &'static str {
    match suite.suite().as_str().unwrap_or_default() {
        "TLS13_AES_128_GCM_SHA256" => "TLS_AES_128_GCM_SHA256",
        "TLS13_AES_256_GCM_SHA384" => "TLS_AES_256_GCM_SHA384",
        "TLS13_CHACHA20_POLY1305_SHA256" => "TLS_CHACHA20_POLY1305_SHA256",
        name => name,
    }
}

/// The name in a configuration file.
fn group_name(group: &'static dyn SupportedKxGroup) -> &'static str {
    match group.name().as_str().unwrap_or_default() {
        "secp256r1" => "CurveP256",
        "secp384r1" => "CurveP384",
        name => name,
    }
}
