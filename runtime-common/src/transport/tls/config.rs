//! From a `tls` block and its files to the settings of rustls.

use std::sync::Arc;

use nats_core::Time;
use nats_core::config::{Tls, TlsVersion};
use ring::digest;
use rustls::crypto::{CryptoProvider, SupportedKxGroup, ring as provider};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoClientAuth, NoServerSessionStorage};
use rustls::version::{TLS12, TLS13};
use rustls::{
    ClientConfig, ConfigBuilder, ServerConfig, SupportedCipherSuite, SupportedProtocolVersion,
    WantsVerifier,
};

use super::ClientAuth;
use super::authorities::Authorities;
use super::key_pairs::{KeyPair, KeyPairs};
use super::verifier::Verifier;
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
    pub(super) fn authorities(&self) -> Result<Arc<Authorities>, String> {
        let listed = self.authorities.as_deref().map(Authorities::parse).transpose()?;
        Ok(Arc::new(listed.unwrap_or_else(Authorities::of_system)))
    }

    fn key_pairs(&self, options: &Tls) -> Result<Arc<KeyPairs>, String> {
        let pairs = options.key_pairs().zip(&self.pairs).map(|((name, _), [chain, key])| {
            KeyPair::parse(chain, key)
                .map_err(|why| format!("error parsing X509 certificate/key pair {name}: {why}"))
        });
        Ok(Arc::new(KeyPairs(pairs.collect::<Result<_, _>>()?)))
    }

    pub(super) fn digest(&self) -> Vec<u8> {
        let mut digest = digest::Context::new(&digest::SHA256);
        self.pairs.iter().flatten().chain(&self.authorities).for_each(|file| digest.update(file));
        digest.finish().as_ref().to_vec()
    }
}

/// The settings with which to accept handshakes.
pub(super) struct Configs {
    builder: ConfigBuilder<ServerConfig, WantsVerifier>,
    keys: Arc<KeyPairs>,
    /// Who vouches for clients, if they must present a certificate.
    authorities: Option<Arc<Authorities>>,
    /// Shared by the handshakes that ask for no certificate.
    anonymous: Arc<ServerConfig>,
}

impl Configs {
    pub(super) fn new(options: &Tls, files: &Files) -> Result<Self, String> {
        let builder = ServerConfig::builder_with_provider(Arc::new(crypto(options)?))
            .with_protocol_versions(versions(options))
            .map_err(|error| error.to_string())?;
        let keys = files.key_pairs(options)?;
        // A mistake in a `ca_file` shows even while nothing uses it.
        let is_read = options.verifies() || files.authorities.is_some();
        let authorities = is_read.then(|| files.authorities()).transpose()?;
        let authorities = authorities.filter(|_| options.verifies());
        if authorities.as_ref().is_some_and(|it| it.roots.is_empty()) {
            return Err(
                "cannot verify clients: there is no ca_file, and the system has no roots".into()
            );
        }
        let anonymous = for_server(&builder, &keys, Arc::new(NoClientAuth));
        Ok(Self { builder, keys, authorities, anonymous })
    }

    pub(super) fn expiry(&self) -> Option<Time> {
        self.keys.expiry()
    }

    /// The settings for one handshake, and its verifier if the client must present a certificate.
    pub(super) fn for_handshake(
        &self,
        auth: ClientAuth,
    ) -> (Arc<ServerConfig>, Option<Arc<Verifier>>) {
        match (auth, &self.authorities) {
            (ClientAuth::AsConfigured, Some(authorities)) => {
                let verifier = Verifier::of_client(authorities.clone());
                (for_server(&self.builder, &self.keys, verifier.clone()), Some(verifier))
            }
            (ClientAuth::AsConfigured, None) | (ClientAuth::Never, _) => {
                (self.anonymous.clone(), None)
            }
        }
    }
}

fn for_server(
    builder: &ConfigBuilder<ServerConfig, WantsVerifier>,
    keys: &Arc<KeyPairs>,
    verifier: Arc<dyn ClientCertVerifier>,
) -> Arc<ServerConfig> {
    let builder = builder.clone().with_client_cert_verifier(verifier);
    let mut config = builder.with_cert_resolver(keys.clone());
    config.ignore_client_order = true;
    // Connections last long, and a resumed one would skip the check of its certificate.
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    Arc::new(config)
}

/// The settings with which to dial another server.
pub(super) fn for_client(
    options: &Tls,
    files: &Files,
    verifier: Arc<Verifier>,
) -> Result<ClientConfig, String> {
    let builder = ClientConfig::builder_with_provider(Arc::new(crypto(options)?))
        .with_protocol_versions(versions(options))
        .map_err(|error| error.to_string())?
        .dangerous()
        .with_custom_certificate_verifier(verifier);
    Ok(builder.with_client_cert_resolver(files.key_pairs(options)?))
}

fn versions(options: &Tls) -> &'static [&'static SupportedProtocolVersion] {
    static NEWEST_FIRST: [&SupportedProtocolVersion; 2] = [&TLS13, &TLS12];
    match options.min_version {
        TlsVersion::V1_2 => &NEWEST_FIRST,
        _ => &NEWEST_FIRST[..1],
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
