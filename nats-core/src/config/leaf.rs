//! The settings of leaf node connections, both inbound from leaves and outbound to hubs.

use alloc::collections::BTreeSet;
use alloc::format;
use alloc::string::String;
use alloc::vec;
use alloc::vec::Vec;
use core::time::Duration;

use super::validate::{CheckResult, check_domain, require};
use super::{
    Account, Compression, ConfigError, Destination, HttpProxy, Mapping, Options, Secret, ServerUrl,
    Tls, User, Version, WriteTimeout, advertise, tls,
};
use crate::jwt::{KeyKind, KeyPair};
use crate::subject;

/// The port for a hub URL that has none.
const DEFAULT_PORT: u16 = 7422;

/// The oldest release that sends its version to a hub.
const OLDEST_VERSION: Version = Version([2, 8, 0]);

/// A `leafnodes` block.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Leafnodes {
    /// The address or host name to bind.
    pub host: String,
    /// The port that leaves connect to. Zero picks a free one, and `None` disables the listener.
    pub port: Option<u16>,
    /// The `host` or `host:port` to advertise to leaves.
    pub advertise: Option<String>,
    /// Whether to hide this server's leaf address from the leaves of the cluster's other servers.
    pub no_advertise: bool,
    /// The listener's TLS settings.
    pub tls: Option<Tls>,
    /// How leaves authenticate.
    pub authorization: LeafAuthorization,
    /// The oldest `nats-server` release that may connect, such as `2.10.0`.
    pub min_version: Option<String>,
    /// Whether to stop propagating subscriptions from one leaf connection to another.
    pub isolate: bool,
    /// The hubs to connect to.
    pub remotes: Vec<LeafRemote>,
    /// The delay between attempts to connect to a hub.
    pub reconnect_interval: Duration,
    /// How long the TCP connection to a hub may take.
    pub dial_timeout: Duration,
    /// Replaces the server's `write_deadline` for leaf connections.
    pub write_deadline: Option<Duration>,
    /// What happens to a leaf connection that misses its write deadline. The default is to retry.
    pub write_timeout: Option<WriteTimeout>,
    /// The compression of accepted leaf connections.
    pub compression: Compression,
}

impl Default for Leafnodes {
    fn default() -> Self {
        Self {
            host: "0.0.0.0".into(),
            port: None,
            advertise: None,
            no_advertise: false,
            tls: None,
            authorization: LeafAuthorization::default(),
            min_version: None,
            isolate: false,
            remotes: Vec::new(),
            reconnect_interval: Duration::from_secs(1),
            dial_timeout: Duration::from_secs(1),
            write_deadline: None,
            write_timeout: None,
            compression: Compression::default(),
        }
    }
}

/// The `authorization` block inside a `leafnodes` block.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct LeafAuthorization {
    /// The users for leaf connections only. If there are none, a leaf authenticates as a client
    /// does.
    pub users: Vec<LeafUser>,
    /// The account that a leaf is bound to if no credentials are required.
    pub account: String,
    /// How long a leaf has to authenticate. The default is computed as for
    /// [`Authorization::timeout`](super::Authorization::timeout).
    pub timeout: Option<Duration>,
    /// Whether all `users` must connect through a [trusted proxy](Options::trusted_proxies).
    pub proxy_required: bool,
}

impl Default for LeafAuthorization {
    fn default() -> Self {
        Self {
            users: Vec::new(),
            account: Account::GLOBAL.into(),
            timeout: None,
            proxy_required: false,
        }
    }
}

/// A user that only leaf connections can authenticate as.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct LeafUser {
    /// The user's credentials and permissions.
    pub user: User,
    /// The local account that the user's leaf connections are bound to.
    pub account: String,
}

impl LeafUser {
    /// Binds the leaves that authenticate as `user` to `account`.
    pub fn new(user: User, account: impl Into<String>) -> Self {
        Self { user, account: account.into() }
    }
}

/// An entry of `remotes`: a hub to connect to, and the local account to bind to that connection.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct LeafRemote {
    /// The URLs of the hub's servers. One is connected at a time. The default port is 7422.
    pub urls: Vec<ServerUrl>,
    /// Whether `urls` are tried in order, rather than shuffled.
    pub no_randomize: bool,
    /// Whether to ignore the URLs of other servers that the hub advertises.
    pub ignore_discovered_servers: bool,
    /// The local account.
    pub account: String,
    /// The path of a credentials file, with a user JWT and its seed. The file is read at each
    /// connection attempt.
    pub credentials: Option<String>,
    /// The seed of a user NKey.
    pub nkey: Option<Secret>,
    /// TLS settings. If set, the hub must use TLS.
    pub tls: Option<Tls>,
    /// Whether the roles are reversed, so that this server acts as the hub of the server that it
    /// dials.
    pub hub: bool,
    /// The subjects that may not be imported from the hub.
    pub deny_imports: Vec<String>,
    /// The subjects that may not be exported to the hub.
    pub deny_exports: Vec<String>,
    /// Whether to stop propagating the subscriptions of other leaf connections to this hub.
    pub isolate: bool,
    /// Whether to ask the hub not to propagate the subscriptions of its other leaves to this
    /// server.
    pub request_isolation: bool,
    /// Whether a WebSocket connection requests `permessage-deflate`.
    pub ws_compression: bool,
    /// Whether a WebSocket connection requests permission to send unmasked frames.
    pub ws_no_masking: bool,
    /// How long the hub may take to send its INFO.
    pub first_info_timeout: Duration,
    /// Replaces [`Leafnodes::dial_timeout`].
    pub dial_timeout: Option<Duration>,
    /// Whether the remote is disabled, so that it is never dialled.
    pub disabled: bool,
    /// If set, this server hands on the leadership of the account's streams once the connection has
    /// been down for this long. Zero means [`Leafnodes::reconnect_interval`].
    pub(crate) leader_migrate_delay: Option<Duration>,
    /// The compression of the connection.
    pub compression: Compression,
    /// The HTTP proxy to connect through.
    pub proxy: Option<HttpProxy>,
}

impl LeafRemote {
    /// A remote that binds the global account to the hub at `urls`.
    pub fn new(urls: impl IntoIterator<Item = ServerUrl>) -> Self {
        Self {
            urls: urls.into_iter().collect(),
            no_randomize: false,
            ignore_discovered_servers: false,
            account: Account::GLOBAL.into(),
            credentials: None,
            nkey: None,
            tls: None,
            hub: false,
            deny_imports: Vec::new(),
            deny_exports: Vec::new(),
            isolate: false,
            request_isolation: false,
            ws_compression: false,
            ws_no_masking: false,
            first_info_timeout: Duration::from_secs(1),
            dial_timeout: None,
            disabled: false,
            leader_migrate_delay: None,
            compression: Compression::default(),
            proxy: None,
        }
    }

    pub(crate) fn urls_with_ports(&self) -> Vec<ServerUrl> {
        let port = |url: &ServerUrl| if url.port == 0 { DEFAULT_PORT } else { url.port };
        self.urls.iter().map(|url| ServerUrl { port: port(url), ..url.clone() }).collect()
    }

    /// Whether the remotes differ at most in `compression`, which an open connection can change.
    pub(crate) fn has_same_connection(&self, other: &Self) -> bool {
        self.is_duplicate_of(other)
            && *self == Self { compression: self.compression.clone(), ..other.clone() }
    }

    /// Whether both remotes would connect the same account to the same servers, as the same user.
    fn is_duplicate_of(&self, other: &Self) -> bool {
        (&self.urls, &self.account, &self.credentials, &self.nkey)
            == (&other.urls, &other.account, &other.credentials, &other.nkey)
    }

    pub(super) fn check(&self) -> CheckResult {
        require(!self.urls.is_empty(), "a remote needs a url")?;
        let websockets = self.urls.iter().filter(|url| url.is_websocket()).count();
        require(
            websockets == 0 || websockets == self.urls.len(),
            "cannot have a mix of websocket and non-websocket urls",
        )?;
        require(
            self.credentials.is_none() || self.nkey.is_none(),
            "can not have both creds and nkey defined",
        )?;
        let is_paired = |tls: &Tls| tls.cert_file.is_some() == tls.key_file.is_some();
        require(
            self.tls.iter().all(is_paired),
            "tls needs both 'cert_file' and 'key_file', or neither",
        )?;
        let is_seed = |seed: &Secret| KeyPair::from_seed(seed.expose(), KeyKind::User).is_some();
        require(self.nkey.iter().all(is_seed), "nkey is not a valid seed of a user")?;
        let mut denied = self.deny_imports.iter().chain(&self.deny_exports);
        require(denied.all(|it| subject::is_well_formed(it)), "a denied subject is not valid")?;
        self.compression.check()?;
        self.proxy.iter().try_for_each(HttpProxy::check)?;
        require(!self.first_info_timeout.is_zero(), "first_info_timeout cannot be zero")
    }
}

pub(super) fn check_min_version(text: &str) -> CheckResult {
    let version = Version::parse(text).ok_or("expected a version such as \"2.10.0\"")?;
    require(version >= OLDEST_VERSION, "the minimum version should be at least 2.8.0")
}

impl Leafnodes {
    pub(crate) fn effective_auth_timeout(&self) -> Duration {
        tls::effective_auth_timeout(self.authorization.timeout, self.tls.as_ref())
    }

    fn check(&self) -> Result<(), String> {
        self.tls.iter().filter(|_| self.port.is_some()).try_for_each(Tls::check_for_listener)?;
        self.advertise.as_deref().map_or(Ok(()), advertise::check)?;
        self.min_version.as_deref().map_or(Ok(()), check_min_version)?;
        self.compression.check()?;
        let times = [self.reconnect_interval, self.dial_timeout];
        let mut times = times.iter().chain(&self.write_deadline).chain(&self.authorization.timeout);
        require(times.all(|time| !time.is_zero()), "no interval or timeout can be zero")?;
        let mut names = BTreeSet::new();
        for LeafUser { user, .. } in &self.authorization.users {
            user.check()?;
            if !names.insert(&user.name) {
                return Err(format!("duplicate user {:?} detected", user.name));
            }
        }
        for (index, remote) in self.remotes.iter().enumerate() {
            remote.check()?;
            if self.remotes[..index].iter().any(|earlier| earlier.is_duplicate_of(remote)) {
                return Err(format!("duplicate remote for account {:?}", remote.account));
            }
        }
        Ok(())
    }
}

impl Options {
    /// The mappings that send an account's JetStream requests to its default domain.
    pub(crate) fn default_domain_mappings(&self, account: &Account) -> Vec<Mapping> {
        let domain = self.default_js_domain.get(&account.name);
        let Some(domain) = domain.filter(|it| !it.is_empty() && account.jetstream.is_none()) else {
            return Vec::new();
        };
        let prefixes = [("$JS.API.>", ">"), ("$KV.>", "$KV.>"), ("$OBJ.>", "$OBJ.>")];
        prefixes
            .map(|(source, rest)| {
                Mapping::new(
                    source,
                    vec![Destination::new(format!("$JS.{domain}.API.{rest}"), 100)],
                )
            })
            .into()
    }

    pub(super) fn validate_leafnodes(&self) -> Result<(), ConfigError> {
        let within = |key| move |reason: String| ConfigError::new(reason).within(key);
        self.leafnodes.check().map_err(within("leafnodes"))?;
        let Leafnodes { authorization, remotes, .. } = &self.leafnodes;
        // In operator mode every leaf needs credentials, so the default account is unused.
        let default_account =
            Some(&authorization.account).filter(|_| !self.trust.is_operator_mode());
        let of_users = authorization.users.iter().map(|it| &it.account);
        let mut named =
            remotes.iter().map(|remote| &remote.account).chain(of_users).chain(default_account);
        named.try_for_each(|name| self.check_local_account(name)).map_err(within("leafnodes"))?;
        for (name, default) in &self.default_js_domain {
            let checked = self.check_local_account(name).and_then(|()| Ok(check_domain(default)?));
            checked.map_err(within("default_js_domain"))?;
        }
        Ok(())
    }

    fn check_local_account(&self, name: &str) -> Result<(), String> {
        if self.trust.is_operator_mode() {
            let reason =
                "operator mode requires account nkeys: name each account by its public key";
            return Ok(require(KeyKind::Account.is_public_key(name), reason)?);
        }
        let has_default_system = self.system_account.is_none() && !self.no_system_account;
        let exists = name == Account::GLOBAL
            || (name == Account::DEFAULT_SYSTEM && has_default_system)
            || self.accounts.iter().any(|account| account.name == name);
        if exists { Ok(()) } else { Err(format!("cannot find local account {name:?}")) }
    }
}
