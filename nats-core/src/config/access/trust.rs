use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use crate::COMPATIBLE_VERSION;
use crate::config::validate::{CheckResult, require};
use crate::config::{Options, Secret, ServerUrl, Tls, Version};
use crate::jwt::KeyKind;
use crate::jwt::{AccountBody, Claims, OperatorBody, UserBody};

/// The settings of operator mode: the trusted operators, and the resolver for account JWTs.
///
/// In operator mode, accounts and users are defined by JWTs whose signature chain ends at a trusted
/// operator. The mode is on if `operators` or `keys` is not empty.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Trust {
    /// `operator`: the JWTs of the trusted operators.
    pub operators: Vec<String>,
    /// `trusted_keys`: public operator keys that are trusted without a JWT.
    pub keys: Vec<String>,
    /// `resolver`: where account JWTs are stored.
    pub resolver: Option<Resolver>,
    /// `resolver_tls`: the TLS settings of a URL resolver with an `https` URL.
    pub resolver_tls: Option<Tls>,
    /// `resolver_preload`: account JWTs to load at start, keyed by the account's public key.
    pub preload: BTreeMap<String, String>,
    /// `resolver_pinned_accounts`: the only accounts that clients may connect to, besides the
    /// system account. An empty list allows all accounts.
    pub pinned_accounts: Vec<String>,
    /// The user JWT to use for a client that sends none.
    pub default_sentinel: Option<Secret>,
}

/// The account resolver, which stores account JWTs.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Resolver {
    /// In memory, filled by `preload`.
    Memory,
    /// In a directory, kept up to date through the system account.
    Full(FullResolver),
    /// On other servers, with a copy of the recently fetched ones in a directory.
    Cache(CacheResolver),
    /// On an HTTP server.
    Url(UrlResolver),
}

impl Resolver {
    /// The time limit for fetching one account, unless the resolver sets another.
    const DEFAULT_TIMEOUT: Duration = Duration::from_millis(1900);

    /// The time limit for fetching one account from another server.
    pub fn timeout(&self) -> Duration {
        let configured = match self {
            Self::Full(full) => full.timeout,
            Self::Cache(cache) => cache.timeout,
            Self::Memory | Self::Url(_) => None,
        };
        configured.unwrap_or(Self::DEFAULT_TIMEOUT)
    }

    /// The resolver without the settings that a reload may change.
    pub(in crate::config) fn fixed_part(&self) -> Self {
        match self.clone() {
            Self::Memory => Self::Memory,
            Self::Full(full) => Self::Full(FullResolver { timeout: None, ..full }),
            Self::Cache(cache) => Self::Cache(CacheResolver { timeout: None, ..cache }),
            Self::Url(_) => Self::Url(UrlResolver::new("")),
        }
    }
}

/// A resolver that stores all account JWTs in a directory.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FullResolver {
    /// The directory, which is created if it is missing.
    pub dir: String,
    /// Whether the operator may delete accounts.
    pub allow_delete: bool,
    /// Whether a deleted account's file is removed, rather than renamed.
    pub hard_delete: bool,
    /// The maximum number of accounts to store.
    pub limit: Option<usize>,
    /// How often the resolver requests missed JWTs from another server. The default is one minute.
    pub interval: Option<Duration>,
    /// How long to wait for another server to send a missing account. The default is 1.9 s.
    pub timeout: Option<Duration>,
}

impl FullResolver {
    /// A resolver in `dir`, with no limit on accounts and with deletion disabled.
    pub fn new(dir: impl Into<String>) -> Self {
        Self { dir: dir.into(), ..Self::default() }
    }
}

/// A resolver that asks the full resolvers of other servers, and keeps their answers in a directory.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct CacheResolver {
    /// The directory, which is created if it is missing.
    pub dir: String,
    /// The maximum number of files. A new file replaces the one that was used least recently.
    pub limit: usize,
    /// How long a file is kept after its last use. The default is until its JWT expires.
    pub ttl: Option<Duration>,
    /// How long to wait for another server to send an account. The default is 1.9 s.
    pub timeout: Option<Duration>,
}

impl CacheResolver {
    /// A resolver in `dir`, with a limit of 1000 files.
    pub fn new(dir: impl Into<String>) -> Self {
        Self { dir: dir.into(), limit: 1000, ttl: None, timeout: None }
    }
}

/// A resolver that fetches each account from an HTTP server.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct UrlResolver {
    /// The `http` or `https` URL to which an account's key is appended. It may hold a password.
    pub url: Secret,
}

impl UrlResolver {
    /// A resolver that fetches the account `KEY` from `url/KEY`.
    pub fn new(url: impl Into<Secret>) -> Self {
        Self { url: url.into() }
    }

    /// The URL's scheme, credentials, host and port, if it is a valid `http` or `https` URL.
    pub fn server(&self) -> Option<ServerUrl> {
        let (scheme, rest) = self.url.expose().split_once("://")?;
        let authority = rest.split(['/', '?', '#']).next()?;
        let server: ServerUrl = format!("{scheme}://{authority}").parse().ok()?;
        matches!(&*server.scheme, "http" | "https").then_some(server)
    }
}

impl Trust {
    /// Whether the resolver can find an account that is not loaded.
    pub(crate) fn can_fetch_accounts(&self) -> bool {
        !matches!(self.resolver, None | Some(Resolver::Memory))
    }

    /// The resolver for a configuration that names none: the account server of the only operator.
    pub(in crate::config) fn default_resolver(&self) -> Option<Resolver> {
        let [operator] = &self.operators[..] else { return None };
        let server = Claims::<OperatorBody>::decode(operator).ok()?.nats.account_server_url;
        let resolver = UrlResolver::new(format!("{server}/accounts"));
        resolver.server().map(|_| Resolver::Url(resolver))
    }

    /// Whether the server is in operator mode.
    pub(crate) fn is_operator_mode(&self) -> bool {
        !self.operators.is_empty() || !self.keys.is_empty()
    }

    /// The system account that the first operator's JWT names.
    pub(crate) fn system_account(&self) -> Option<String> {
        let operator = Claims::<OperatorBody>::decode(self.operators.first()?).ok()?;
        Some(operator.nats.system_account).filter(|key| !key.is_empty())
    }
}

/// Validates the settings of operator mode, and that no other authentication is configured with it.
pub(super) fn check_trust(options: &Options) -> Result<(), String> {
    let Options { trust, authorization: auth, .. } = options;
    if !trust.is_operator_mode() {
        let reason = "resolvers and default_sentinel require an operator";
        return Ok(require(*trust == Trust::default(), reason)?);
    }
    require(
        trust.operators.is_empty() || trust.keys.is_empty(),
        "conflicting options for trusted_keys and operator",
    )?;
    require(
        options.accounts.is_empty(),
        "operators do not allow Accounts to be configured directly",
    )?;
    require(auth.users.is_empty(), "operators do not allow users to be configured directly")?;
    require(
        auth.user.is_none() && auth.token.is_none(),
        "operators do not allow a user or token to be configured directly",
    )?;
    require(
        auth.callout.is_none(),
        "operators do not allow authorization callouts to be configured directly",
    )?;
    require(options.no_auth_user.is_none(), "no_auth_user not compatible with Trusted Operator")?;
    require(
        trust.keys.iter().all(|key| KeyKind::Operator.is_public_key(key)),
        "trusted_keys must be valid public operator nkeys",
    )?;
    require(
        trust.pinned_accounts.iter().all(|key| KeyKind::Account.is_public_key(key)),
        "pinned accounts must be valid public account nkeys",
    )?;
    check_operators(options)?;
    check_resolver(options)?;
    trust.default_sentinel.iter().try_for_each(|jwt| Ok(check_sentinel(jwt)?))
}

fn check_operators(options: &Options) -> Result<(), String> {
    let mut systems = Vec::new();
    for jwt in &options.trust.operators {
        let Claims { subject, nats: body, .. } = Claims::<OperatorBody>::decode(jwt)
            .map_err(|reason| format!("error parsing operator JWT: {reason}"))?;
        let required = &body.assert_server_version;
        if !required.is_empty()
            && Version::parse(required)
                .is_none_or(|it| Some(it) > Version::parse(COMPATIBLE_VERSION))
        {
            return Err(format!(
                "operator {subject} expects version {required:?}, and this server is {COMPATIBLE_VERSION}"
            ));
        }
        systems.extend(Some(body.system_account).filter(|key| !key.is_empty()));
    }
    let agrees =
        options.system_account.iter().all(|key| systems.is_empty() || systems.contains(key));
    Ok(require(agrees, "system_account in config and operator JWT must be identical")?)
}

fn check_resolver(options: &Options) -> Result<(), String> {
    let trust = &options.trust;
    for (key, jwt) in &trust.preload {
        Claims::<AccountBody>::decode(jwt)
            .map_err(|reason| format!("preload account error for {key:?}: {reason}"))?;
    }
    let system = options.system_account.clone().or_else(|| trust.system_account());
    let has_time = trust.resolver.iter().all(|resolver| !resolver.timeout().is_zero());
    require(has_time, "the resolver's timeout cannot be zero")?;
    require(
        trust.resolver_tls.iter().all(|tls| tls.cert_file.is_some() == tls.key_file.is_some()),
        "resolver_tls needs both 'cert_file' and 'key_file', or neither",
    )?;
    Ok(match &trust.resolver {
        None => Err("operators require an account resolver to be configured"),
        Some(Resolver::Memory) => require(
            system.is_none_or(|key| trust.preload.contains_key(&key)),
            "error resolving system account: account missing",
        ),
        Some(Resolver::Full(full)) => {
            require(!full.dir.is_empty(), "the full resolver needs a dir")?;
            require(
                full.interval != Some(Duration::ZERO),
                "the resolver's interval cannot be zero",
            )?;
            require(
                full.allow_delete || !full.hard_delete,
                "hard_delete has no effect without allow_delete",
            )?;
            require(
                system.is_some(),
                "the full resolver needs a system account, in the configuration or the operator JWT",
            )
        }
        Some(Resolver::Cache(cache)) => {
            require(!cache.dir.is_empty(), "the cache resolver needs a dir")?;
            require(cache.limit > 0, "the cache resolver's limit cannot be zero")?;
            require(
                system.is_some(),
                "the cache resolver needs a system account, in the configuration or the operator JWT",
            )
        }
        Some(Resolver::Url(resolver)) => {
            require(resolver.server().is_some(), "the URL resolver needs an http or https URL")?;
            require(
                trust.preload.is_empty(),
                "resolver preloads only available for writeable resolver types MEM/DIR/CACHE_DIR",
            )
        }
    }?)
}

/// No client has the sentinel's private key, so the JWT must be a bearer token, or a scoped user
/// whose scope may make it one.
fn check_sentinel(jwt: &Secret) -> CheckResult {
    let user = Claims::<UserBody>::decode(jwt.expose())
        .map_err(|_| "default sentinel JWT not valid")?
        .nats;
    let may_be_scoped = !user.issuer_account.is_empty() && user.permission_limits.is_empty();
    require(
        user.permission_limits.bearer_token || may_be_scoped,
        "default sentinel must be a bearer token",
    )
}
