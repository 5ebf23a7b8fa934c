use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use crate::COMPATIBLE_VERSION;
use crate::config::validate::{Rule, require};
use crate::config::{Options, Secret, Version};
use crate::jwt::KeyKind;
use crate::jwt::{AccountBody, Claims, OperatorBody, UserBody};

/// Operator mode: accounts and users come as JWTs, signed in a chain that ends at a trusted key.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Trust {
    /// The JWTs of the trusted operators.
    pub operators: Vec<String>,
    /// Public operator keys, trusted without a JWT.
    pub keys: Vec<String>,
    /// Where the accounts' JWTs are kept.
    pub resolver: Option<Resolver>,
    /// Account JWTs known from the start, by the account's public key.
    pub preload: BTreeMap<String, String>,
    /// The only accounts that may be logged in to, besides the system account. Empty allows all.
    pub pinned_accounts: Vec<String>,
    /// The user JWT that stands in for a client that sends none.
    pub default_sentinel: Option<Secret>,
}

/// Where the accounts' JWTs are kept.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Resolver {
    /// In memory, filled by `preload`.
    Memory,
    /// In a directory, kept up to date through the system account.
    Full(FullResolver),
}

/// A resolver that holds all accounts in a directory.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FullResolver {
    /// The directory, which is created if need be.
    pub dir: String,
    /// Whether the operator may delete accounts.
    pub allow_delete: bool,
    /// Whether a deleted account's file is removed, rather than renamed.
    pub hard_delete: bool,
    /// The most accounts to hold.
    pub limit: Option<usize>,
    /// How often it asks another server for JWTs that it has missed. Without one, every minute.
    pub interval: Option<Duration>,
}

impl FullResolver {
    /// A resolver in `dir` that holds any number of accounts, and deletes none.
    pub fn new(dir: impl Into<String>) -> Self {
        Self { dir: dir.into(), ..Self::default() }
    }
}

impl Trust {
    /// Whether the server is in operator mode.
    pub(crate) fn is_on(&self) -> bool {
        !self.operators.is_empty() || !self.keys.is_empty()
    }

    /// The system account that the first operator's JWT names.
    pub(crate) fn system_account(&self) -> Option<String> {
        let operator = Claims::<OperatorBody>::decode(self.operators.first()?).ok()?;
        Some(operator.nats.system_account).filter(|key| !key.is_empty())
    }
}

/// Checks the settings of operator mode, and that nothing else says who may connect.
pub(super) fn check_trust(options: &Options) -> Result<(), String> {
    let Options { trust, authorization: auth, .. } = options;
    if !trust.is_on() {
        let why = "resolvers and default_sentinel require an operator";
        return Ok(require(*trust == Trust::default(), why)?);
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
        trust.keys.iter().all(|key| KeyKind::Operator.fits(key)),
        "trusted_keys must be valid public operator nkeys",
    )?;
    require(
        trust.pinned_accounts.iter().all(|key| KeyKind::Account.fits(key)),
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
            .map_err(|why| format!("error parsing operator JWT: {why}"))?;
        let wanted = &body.assert_server_version;
        if !wanted.is_empty()
            && Version::parse(wanted).is_none_or(|it| Some(it) > Version::parse(COMPATIBLE_VERSION))
        {
            return Err(format!(
                "operator {subject} expects version {wanted:?}, and this server is {COMPATIBLE_VERSION}"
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
            .map_err(|why| format!("preload account error for {key:?}: {why}"))?;
    }
    let system = options.system_account.clone().or_else(|| trust.system_account());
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
    }?)
}

/// Nobody holds the sentinel's key, so it is a bearer token, or its scope may make it one.
fn check_sentinel(jwt: &Secret) -> Rule {
    let user = Claims::<UserBody>::decode(jwt.expose())
        .map_err(|_| "default sentinel JWT not valid")?
        .nats;
    let may_be_scoped = !user.issuer_account.is_empty() && user.terms.is_empty();
    require(user.terms.bearer_token || may_be_scoped, "default sentinel must be a bearer token")
}
