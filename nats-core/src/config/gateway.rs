//! The settings of gateways.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use super::validate::{CheckResult, require};
use super::{ConfigError, Options, Secret, ServerUrl, Tls, WriteTimeout, advertise, tls};

/// The most other clusters that a server knows, whether configured or discovered.
pub(crate) const MAX_REMOTE_CLUSTERS: usize = 1024;

/// The most bytes in the name of a gateway.
const MAX_NAME_LEN: usize = 255;

/// The `gateway` block, which joins this server's cluster to others. Without a name and a port,
/// gateways are off.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Gateway {
    /// The name of this server's cluster. [`Cluster::name`](super::Cluster::name) must be the same,
    /// or unset.
    pub name: Option<String>,
    /// The address or host name that the gateway listener binds.
    pub host: String,
    /// The port of the gateway listener. Zero picks a free one.
    pub port: Option<u16>,
    /// The `host` or `host:port` at which other clusters reach the gateway listener.
    pub advertise: Option<String>,
    /// The clusters to dial (`gateways`). One is enough, since the others are discovered. An entry
    /// for this server's own cluster is skipped, so that all clusters can have the same list.
    pub remotes: Vec<RemoteGateway>,
    /// Whether to have links only with the clusters in `remotes`.
    pub reject_unknown: bool,
    /// The user name that other clusters must send, and that this server sends to a cluster whose
    /// URLs have none.
    pub user: Option<String>,
    /// The password of `user`.
    pub password: Option<Secret>,
    /// How long the gateway handshake may take after TLS. The default is computed as for
    /// [`Authorization::timeout`](super::Authorization::timeout).
    pub auth_timeout: Option<Duration>,
    /// TLS for gateways. Both ends always present a certificate.
    pub tls: Option<Tls>,
    /// How many times to retry a discovered cluster, which is not in `remotes`, after all its URLs
    /// have failed.
    pub connect_retries: u32,
    /// Whether the delay between attempts grows to 30 seconds, rather than to one second.
    pub connect_backoff: bool,
    /// Replaces the server's `write_deadline` for gateways.
    pub write_deadline: Option<Duration>,
    /// What happens to a gateway link that misses its write deadline. The default is to retry.
    pub write_timeout: Option<WriteTimeout>,
}

/// Another cluster, in the `gateways` list.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct RemoteGateway {
    /// The cluster's name.
    pub name: String,
    /// The gateway listeners of some of its members. The others are discovered.
    pub urls: Vec<ServerUrl>,
    /// Replaces [`Gateway::tls`] when this cluster is dialled.
    pub tls: Option<Tls>,
}

impl RemoteGateway {
    /// The cluster `name`, which has a gateway listener at each of `urls`.
    pub fn new(name: impl Into<String>, urls: impl IntoIterator<Item = ServerUrl>) -> Self {
        Self { name: name.into(), urls: urls.into_iter().collect(), tls: None }
    }

    pub(super) fn check(&self) -> Result<(), String> {
        require(!self.name.is_empty(), "a gateway in the list has no name")?;
        check_name(&self.name)?;
        if self.urls.is_empty() {
            return Err(format!("gateway {:?} has no URL", self.name));
        }
        Ok(self.urls.iter().try_for_each(check_url)?)
    }
}

impl Default for Gateway {
    fn default() -> Self {
        Self {
            name: None,
            host: "0.0.0.0".into(),
            port: None,
            advertise: None,
            remotes: Vec::new(),
            reject_unknown: false,
            user: None,
            password: None,
            auth_timeout: None,
            tls: None,
            connect_retries: 0,
            connect_backoff: false,
            write_deadline: None,
            write_timeout: None,
        }
    }
}

impl Gateway {
    pub(crate) fn effective_auth_timeout(&self) -> Duration {
        tls::effective_auth_timeout(self.auth_timeout, self.tls.as_ref())
    }

    /// The entries for other clusters than this server's. Empty if gateways are off.
    pub(crate) fn other_clusters(&self) -> impl Iterator<Item = &RemoteGateway> {
        self.remotes.iter().filter(|it| self.name.as_ref().is_some_and(|own| *own != it.name))
    }

    /// The entry for the other cluster `name`. Of several, the last counts.
    pub(crate) fn remote(&self, name: &str) -> Option<&RemoteGateway> {
        self.other_clusters().filter(|remote| remote.name == name).last()
    }

    /// The TLS settings with which the cluster `name` is dialled. An entry's own block has the
    /// pinned certificates of the listener, unless it lists others.
    pub(crate) fn tls_for(&self, name: &str) -> Option<Tls> {
        let own = self.remote(name).and_then(|remote| remote.tls.as_ref());
        let mut tls = own.or(self.tls.as_ref())?.clone();
        if let Some(listener) = self.tls.as_ref().filter(|_| tls.pinned_certs.is_empty()) {
            tls.pinned_certs.clone_from(&listener.pinned_certs);
        }
        Some(tls)
    }

    fn check(&self) -> Result<(), String> {
        match (&self.name, self.port) {
            (None, None) => return Ok(()),
            (None, Some(_)) => return Err("gateway has no name".into()),
            (Some(name), None) => {
                let hint = "select -1 for random port";
                return Err(format!("gateway {name:?} has no port specified ({hint})"));
            }
            (Some(name), Some(_)) => check_name(name)?,
        }
        require(!self.host.is_empty(), "host cannot be empty")?;
        self.advertise.iter().try_for_each(|address| advertise::check(address))?;
        self.tls.iter().try_for_each(Tls::check_for_listener)?;
        self.remotes.iter().try_for_each(RemoteGateway::check)?;
        if self.other_clusters().count() > MAX_REMOTE_CLUSTERS {
            return Err(format!("cannot list more than {MAX_REMOTE_CLUSTERS} other clusters"));
        }
        let spans = [self.auth_timeout, self.write_deadline];
        Ok(require(!spans.contains(&Some(Duration::ZERO)), "a duration cannot be zero")?)
    }
}

impl Options {
    /// The configured name of the cluster, from the `cluster` block or else the `gateway` block.
    pub(crate) fn cluster_name(&self) -> Option<&String> {
        self.cluster.name.as_ref().or(self.gateway.name.as_ref())
    }

    /// Whether the server is part of a supercluster.
    pub(crate) fn has_gateways(&self) -> bool {
        self.gateway.port.is_some()
    }

    pub(super) fn validate_gateway(&self) -> Result<(), ConfigError> {
        let refuse = |reason: &str| ConfigError::new(reason).within("gateway");
        self.gateway.check().map_err(|reason| refuse(&reason))?;
        let Some(name) = &self.gateway.name else { return Ok(()) };
        let conflict = "cluster name conflicts between cluster and gateway definitions";
        require(self.cluster_name() == Some(name), conflict).map_err(refuse)?;
        let is_alone = !self.jetstream.enabled || self.jetstream.clustered == Some(false);
        let no_system = "JetStream with gateways requires a system account";
        require(is_alone || self.system_account_name().is_some(), no_system).map_err(refuse)?;
        let has_system = self.system_account.is_some() || self.trust.system_account().is_some();
        let needs_system = "leaf nodes and gateways (both being defined) require a system account \
                            to also be configured";
        require(self.leafnodes.port.is_none() || has_system, needs_system).map_err(refuse)
    }
}

/// Validates the name of a gateway, whether it is configured or comes from another server.
pub(crate) fn check_name(name: &str) -> CheckResult {
    require(!name.is_empty(), "gateway name cannot be empty")?;
    require(name.len() <= MAX_NAME_LEN, "gateway name cannot be longer than 255 bytes")?;
    let is_word = !name.contains(|c: char| c.is_whitespace() || c.is_control());
    require(is_word, "gateway name cannot contain spaces")
}

pub(super) fn check_url(url: &ServerUrl) -> CheckResult {
    require(url.port != 0, "the URL of a gateway needs a port")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::reload::Reload;
    use crate::config::testing::assert_fails;

    fn load(text: &str) -> Result<Options, ConfigError> {
        let options: Options = text.parse()?;
        options.validate().map(|()| options)
    }

    #[test]
    fn every_key_is_read() {
        let text = "gateway {
            name: A, listen: '127.0.0.1:-1', advertise: 'a.example:1', reject_unknown_cluster: true
            authorization { user: u, password: p, timeout: 3 }
            connect_retries: 4, connect_backoff: true, write_deadline: 5s, write_timeout: close
            tls { cert_file: c, key_file: k, verify_cert_and_check_known_urls: true }
            gateways: [{ name: B, url: 'nats://b:1', tls { ca_file: ca } }
                       { name: C, urls: ['nats://c:1', 'nats://c:2'] }]
        }";
        let urls = |urls: &[&str]| urls.iter().map(|url| url.parse().unwrap()).collect::<Vec<_>>();
        let ca = Tls { ca_file: Some("ca".into()), ..Tls::default() };
        let expected = Gateway {
            name: Some("A".into()),
            host: "127.0.0.1".into(),
            port: Some(0),
            advertise: Some("a.example:1".into()),
            remotes: alloc::vec![
                RemoteGateway { tls: Some(ca), ..RemoteGateway::new("B", urls(&["nats://b:1"])) },
                RemoteGateway::new("C", urls(&["nats://c:1", "nats://c:2"])),
            ],
            reject_unknown: true,
            user: Some("u".into()),
            password: Some("p".into()),
            auth_timeout: Some(Duration::from_secs(3)),
            tls: Some(Tls { check_known_urls: true, ..Tls::new("c", "k") }),
            connect_retries: 4,
            connect_backoff: true,
            write_deadline: Some(Duration::from_secs(5)),
            write_timeout: Some(WriteTimeout::Close),
        };
        let options = load(text).unwrap();
        assert_eq!(options.gateway, expected);
        assert_eq!(options.cluster_name().unwrap(), "A");
    }

    #[test]
    fn invalid_blocks_are_refused_with_their_reason() {
        let valid = |more: &str| format!("gateway {{ name: A, port: 1, {more} }}");
        let entries = (0..1025).map(|n| format!("{{ name: c{n}, url: 'nats://h:1' }},"));
        for (text, reason) in [
            ("gateway { port: 1 }".into(), "gateway has no name"),
            ("gateway { name: A }".into(), "\"A\" has no port specified"),
            ("gateway { name: 'a b', port: 1 }".into(), "cannot contain spaces"),
            (format!("gateway {{ name: {}, port: 1 }}", "a".repeat(256)), "longer than 255"),
            (valid("") + ", cluster { name: B }", "cluster name conflicts"),
            (valid("") + ", leafnodes { port: 2 }", "require a system account"),
            (valid("gateways: [{ url: 'nats://h:1' }]"), "in the list has no name"),
            (valid("gateways: [{ name: B }]"), "\"B\" has no URL"),
            (valid("gateways: [{ name: B, url: 'nats://h' }]"), "needs a port"),
            (valid(&format!("gateways: [{}]", entries.collect::<String>())), "more than 1024"),
            (valid("authorization { token: t }"), "does not support tokens"),
            (valid("authorization { users: [{ user: u, password: p }] }"), "multiple users"),
            (valid("tls { ca_file: c }"), "missing 'cert_file'"),
            (valid("advertise: 'h:x'"), "expected host or host:port"),
        ] {
            assert_fails(load(&text), reason);
        }
    }

    #[test]
    fn own_cluster_is_skipped_and_the_last_entry_of_a_name_counts() {
        let text = "gateway { name: A, port: 1, gateways: [{ name: A, url: 'nats://a:1' }
            { name: B, url: 'nats://b:1' }, { name: B, url: 'nats://b:2' }] }";
        let gateway = load(text).unwrap().gateway;
        assert_eq!(gateway.remote("A"), None);
        assert_eq!(gateway.remote("B").unwrap().urls[0].port, 2);
    }

    #[test]
    fn name_and_listener_need_a_restart() {
        let before = load("gateway { name: A, port: 1 }").unwrap();
        let plan = |text| Reload::plan(&before, &before, &load(text).unwrap());
        assert_fails(plan("gateway { name: B, port: 1 }"), "gateway.name: cannot change");
        assert_fails(plan("gateway { name: A, port: 2 }"), "gateway.port: cannot change");
        let more = "gateway { name: A, port: 1, gateways: [{ name: B, url: 'nats://u:p@b:1' }] }";
        assert_eq!(plan(more).unwrap().changes, ["gateway.gateways"]);
    }
}
