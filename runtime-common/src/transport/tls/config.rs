//! Builds rustls configurations from a `tls` block and its files.

use std::sync::Arc;

use nats_core::config::{Tls, TlsVersion};
use ring::digest;
use rustls::crypto::{CryptoProvider, SupportedKxGroup, ring as provider};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoClientAuth, NoServerSessionStorage, ProducesTickets};
use rustls::version::{TLS12, TLS13};
use rustls::{
    ClientConfig, ConfigBuilder, ServerConfig, SupportedCipherSuite, SupportedProtocolVersion,
    WantsVerifier,
};

use super::authorities::Authorities;
use super::key_pairs::{KeyPair, KeyPairs};
use super::ocsp::StaplePolicy;
use super::tickets::{self, Tickets};
use super::verifier::Verifier;
use super::{ClientAuth, ReadFile};

/// A snapshot of the contents of a `tls` block's files.
pub(super) struct TlsFiles {
    /// Certificate chains with their keys.
    pairs: Vec<[Vec<u8>; 2]>,
    authorities: Option<Vec<u8>>,
}

impl TlsFiles {
    pub(super) fn read(options: &Tls, read_file: ReadFile<'_>) -> Result<Self, String> {
        let read =
            |path: &str| read_file(path.as_ref()).map_err(|error| format!("open {path}: {error}"));
        let pairs = options.key_pairs().map(|(chain, key)| Ok([read(chain)?, read(key)?]));
        Ok(Self {
            pairs: pairs.collect::<Result<_, String>>()?,
            authorities: options.ca_file.as_deref().map(read).transpose()?,
        })
    }

    /// The CAs in `ca_file`, or the system's roots if that is not set.
    pub(super) fn authorities(&self) -> Result<Arc<Authorities>, String> {
        let listed = self.authorities.as_deref().map(Authorities::parse).transpose()?;
        Ok(Arc::new(listed.unwrap_or_else(Authorities::from_system)))
    }

    fn key_pairs(
        &self,
        options: &Tls,
        stapling: Option<&StaplePolicy>,
    ) -> Result<Arc<KeyPairs>, String> {
        let pairs = options.key_pairs().zip(&self.pairs).map(|((name, _), [chain, key])| {
            let mut pair = KeyPair::parse(chain, key).map_err(|cause| {
                format!("error parsing X509 certificate/key pair {name}: {cause}")
            })?;
            if let Some(policy) = stapling {
                pair.add_staple(policy, name, || self.authorities())?;
            }
            Ok(pair)
        });
        Ok(Arc::new(KeyPairs(pairs.collect::<Result<_, String>>()?)))
    }

    pub(super) fn digest(&self) -> Vec<u8> {
        let mut digest = digest::Context::new(&digest::SHA256);
        self.pairs.iter().flatten().chain(&self.authorities).for_each(|file| digest.update(file));
        digest.finish().as_ref().to_vec()
    }
}

/// The rustls server configurations of one listener. Each has ticket keys of its own, so no session
/// is resumed under other settings or files than those that it began with.
pub(super) struct ServerConfigs {
    builder: ConfigBuilder<ServerConfig, WantsVerifier>,
    pub(super) keys: Arc<KeyPairs>,
    /// The CAs for client certificates. `None` if no client certificate is required.
    authorities: Option<Arc<Authorities>>,
    /// For the handshakes that request a client certificate.
    pub(super) tickets: Arc<Tickets>,
    /// The configuration for all handshakes that request no client certificate.
    no_client_auth: Arc<ServerConfig>,
}

impl ServerConfigs {
    pub(super) fn new(
        options: &Tls,
        stapling: Option<&StaplePolicy>,
        files: &TlsFiles,
    ) -> Result<Self, String> {
        let builder = ServerConfig::builder_with_provider(Arc::new(crypto(options)?))
            .with_protocol_versions(versions(options))
            .map_err(|error| error.to_string())?;
        let keys = files.key_pairs(options, stapling)?;
        // Parse a `ca_file` even if it is unused, to report errors in it.
        let needs_authorities = options.verifies() || files.authorities.is_some();
        let authorities = needs_authorities.then(|| files.authorities()).transpose()?;
        let authorities = authorities.filter(|_| options.verifies());
        if authorities.as_ref().is_some_and(|it| it.roots.is_empty()) {
            return Err(
                "cannot verify clients: there is no ca_file, and the system has no roots".into()
            );
        }
        let no_client_auth =
            server_config(&builder, &keys, Arc::new(NoClientAuth), tickets::new_keys()?);
        Ok(Self { builder, keys, authorities, tickets: Tickets::new()?, no_client_auth })
    }

    /// The configuration for one handshake, and its verifier if a client certificate is required.
    pub(super) fn for_handshake(
        &self,
        auth: ClientAuth,
    ) -> (Arc<ServerConfig>, Option<Arc<Verifier>>) {
        match (auth, &self.authorities) {
            (ClientAuth::AsConfigured | ClientAuth::Unpinned, Some(authorities)) => {
                let verifier = Verifier::for_client_cert(authorities.clone());
                let tickets = self.tickets.for_handshake(verifier.clone());
                (
                    server_config(&self.builder, &self.keys, verifier.clone(), tickets),
                    Some(verifier),
                )
            }
            (_, None) | (ClientAuth::Never, _) => (self.no_client_auth.clone(), None),
        }
    }
}

fn server_config(
    builder: &ConfigBuilder<ServerConfig, WantsVerifier>,
    keys: &Arc<KeyPairs>,
    verifier: Arc<dyn ClientCertVerifier>,
    tickets: Arc<dyn ProducesTickets>,
) -> Arc<ServerConfig> {
    let builder = builder.clone().with_client_cert_verifier(verifier);
    let mut config = builder.with_cert_resolver(keys.clone());
    config.ignore_client_order = true;
    // Sessions are resumed only by tickets, which cost the server no memory.
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.ticketer = tickets;
    config.send_tls13_tickets = 1;
    Arc::new(config)
}

/// The rustls configuration for connecting to another server.
pub(super) fn client_config(
    options: &Tls,
    files: &TlsFiles,
    verifier: Arc<Verifier>,
) -> Result<ClientConfig, String> {
    let builder = ClientConfig::builder_with_provider(Arc::new(crypto(options)?))
        .with_protocol_versions(versions(options))
        .map_err(|error| error.to_string())?
        .dangerous()
        .with_custom_certificate_verifier(verifier);
    Ok(builder.with_client_cert_resolver(files.key_pairs(options, None)?))
}

fn versions(options: &Tls) -> &'static [&'static SupportedProtocolVersion] {
    static NEWEST_FIRST: [&SupportedProtocolVersion; 2] = [&TLS13, &TLS12];
    match options.min_version {
        TlsVersion::V1_2 => &NEWEST_FIRST,
        _ => &NEWEST_FIRST[..1],
    }
}

/// The cipher suites and key exchange groups that `options` allow.
///
/// A list may contain unsupported names, as lists written for `nats-server` often do, as long as at
/// least one name is supported.
fn crypto(options: &Tls) -> Result<CryptoProvider, String> {
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, which the manual says")]
    let mut crypto = provider::default_provider();
    // AES-128 is the fastest, and is what the Go server picks.
    crypto.cipher_suites.sort_by_key(|suite| !suite_name(*suite).contains("AES_128"));
    if !options.cipher_suites.is_empty() {
        let listed = select_supported(
            "cipher_suites",
            &options.cipher_suites,
            &crypto.cipher_suites,
            suite_name,
        )?;
        // As in the Go server, the list does not restrict TLS 1.3.
        crypto.cipher_suites.retain(|suite| suite.tls13().is_some());
        crypto.cipher_suites.extend(listed.into_iter().filter(|suite| suite.tls13().is_none()));
    }
    if !options.curve_preferences.is_empty() {
        crypto.kx_groups = select_supported(
            "curve_preferences",
            &options.curve_preferences,
            &crypto.kx_groups,
            group_name,
        )?;
    }
    Ok(crypto)
}

fn select_supported<T: Copy>(
    key: &str,
    configured: &[String],
    supported: &[T],
    name: fn(T) -> &'static str,
) -> Result<Vec<T>, String> {
    let mut selected = Vec::new();
    for configured in configured {
        // Go also accepts the names of the ChaCha suites without the hash suffix.
        let is_match =
            |name: &str| matches!(name.strip_prefix(&**configured), Some("" | "_SHA256"));
        match supported.iter().find(|item| is_match(name(**item))) {
            Some(item) => selected.push(*item),
            None => {
                log::warn!(target: "natsd", "TLS {key}: {configured:?} is not supported, and is left out")
            }
        }
    }
    if selected.is_empty() {
        let supported: Vec<_> = supported.iter().copied().map(name).collect();
        return Err(format!("{key}: none is supported; there are {}", supported.join(", ")));
    }
    Ok(selected)
}

/// The suite's IANA name. rustls uses different names for the TLS 1.3 suites.
pub(super) fn suite_name(suite: SupportedCipherSuite) -> &'static str {
    match suite.suite().as_str().unwrap_or_default() {
        "TLS13_AES_128_GCM_SHA256" => "TLS_AES_128_GCM_SHA256",
        "TLS13_AES_256_GCM_SHA384" => "TLS_AES_256_GCM_SHA384",
        "TLS13_CHACHA20_POLY1305_SHA256" => "TLS_CHACHA20_POLY1305_SHA256",
        name => name,
    }
}

/// The group's name in `curve_preferences`.
fn group_name(group: &'static dyn SupportedKxGroup) -> &'static str {
    match group.name().as_str().unwrap_or_default() {
        "secp256r1" => "CurveP256",
        "secp384r1" => "CurveP384",
        name => name,
    }
}
