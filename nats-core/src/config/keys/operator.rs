//! The keys of operator mode and the account resolver.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use super::tls;
use crate::config::table::{Key, Table};
use crate::config::value::{Value, ValueKind};
use crate::config::{
    CacheResolver, ConfigError, FullResolver, Options, Resolver, Source, Tls, UrlResolver, Warning,
};
use crate::jwt;

pub(super) const KEYS: &[Key<Options>] = &[
    Key::new(
        &["operator", "operators", "root", "roots", "root_operator", "root_operators"],
        |options, value, _| {
            options.trust.operators = value.strings()?;
            Ok(())
        },
    ),
    Key::new(&["trusted", "trusted_keys"], |options, value, _| {
        options.trust.keys = value.strings()?;
        Ok(())
    }),
    Key::new(&["resolver", "account_resolver", "accounts_resolver"], |options, value, warnings| {
        options.trust.resolver = Some(resolver(value, warnings)?);
        Ok(())
    }),
    Key::new(&["resolver_preload"], |options, value, _| {
        for entry in value.entries()? {
            options.trust.preload.insert(entry.key.clone(), entry.value.string()?.trim().into());
        }
        Ok(())
    }),
    Key::new(&["resolver_pinned_accounts"], |options, value, _| {
        options.trust.pinned_accounts = value.strings()?;
        Ok(())
    }),
    Key::new(&["default_sentinel"], |options, value, _| {
        options.trust.default_sentinel = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["resolver_tls"], |options, value, warnings| {
        let tls = tls::BLOCK.read(Tls::default(), value, warnings)?;
        if tls.insecure {
            let warning = "the account server's certificate will not be verified";
            warnings.push(value.position.warning(warning));
        }
        if tls.ocsp_peer.is_some() || tls.check_known_urls {
            let text = "ocsp_peer and verify_cert_and_check_known_urls are not supported here";
            return Err(value.error(text));
        }
        options.trust.resolver_tls = Some(tls);
        Ok(())
    }),
];

#[derive(Clone, Copy)]
enum ResolverType {
    Memory,
    Full,
    Cache,
}

/// A `resolver` block before validation. Its `type` may come after its other keys.
#[derive(Default)]
pub(super) struct RawResolver {
    kind: Option<ResolverType>,
    full: FullResolver,
    ttl: Option<Duration>,
}

pub(super) const RESOLVER: Table<RawResolver> = Table(&[&[
    Key::new(&["type"], |raw, value, _| {
        raw.kind = Some(resolver_type(value)?);
        Ok(())
    }),
    Key::new(&["dir"], |raw, value, _| {
        raw.full.dir = value.string()?.into();
        Ok(())
    }),
    Key::new(&["allow_delete"], |raw, value, _| {
        raw.full.allow_delete = value.bool()?;
        Ok(())
    }),
    Key::new(&["hard_delete"], |raw, value, _| {
        raw.full.hard_delete = value.bool()?;
        Ok(())
    }),
    Key::new(&["limit"], |raw, value, _| {
        raw.full.limit = value.limit()?;
        Ok(())
    }),
    Key::new(&["interval"], |raw, value, _| {
        raw.full.interval = Some(value.seconds()?).filter(|it| !it.is_zero());
        Ok(())
    }),
    Key::new(&["timeout"], |raw, value, _| {
        raw.full.timeout = Some(value.seconds()?);
        Ok(())
    }),
    Key::new(&["ttl"], |raw, value, _| {
        raw.ttl = Some(value.seconds()?).filter(|it| !it.is_zero());
        Ok(())
    }),
]]);

fn resolver(value: &Value, warnings: &mut Vec<Warning>) -> Result<Resolver, ConfigError> {
    let RawResolver { kind, full, ttl } = match &value.kind {
        ValueKind::String(text) if let Some(url) = url_in(text) => {
            return Ok(Resolver::Url(UrlResolver::new(url)));
        }
        ValueKind::String(_) => {
            RawResolver { kind: Some(resolver_type(value)?), ..RawResolver::default() }
        }
        _ => RESOLVER.read_known(RawResolver::default(), value, warnings)?,
    };
    let FullResolver { allow_delete, hard_delete, limit, interval, timeout, .. } = full;
    let has_directory_settings = full != FullResolver { interval, timeout, ..Default::default() };
    match kind {
        None => Err(value.error("expected a type: full, cache or memory")),
        Some(ResolverType::Memory) if has_directory_settings || ttl.is_some() => {
            Err(value.error("the memory resolver has no settings"))
        }
        Some(ResolverType::Memory) => Ok(Resolver::Memory),
        Some(ResolverType::Full) if ttl.is_some() => {
            Err(value.error("the full resolver does not accept ttl"))
        }
        Some(ResolverType::Full) => Ok(Resolver::Full(full)),
        Some(ResolverType::Cache) if allow_delete || hard_delete || interval.is_some() => {
            Err(value
                .error("the cache resolver does not accept allow_delete, hard_delete or interval"))
        }
        Some(ResolverType::Cache) => {
            let defaults = CacheResolver::new(full.dir);
            let limit = limit.unwrap_or(defaults.limit);
            Ok(Resolver::Cache(CacheResolver { limit, ttl, timeout, ..defaults }))
        }
    }
}

fn resolver_type(value: &Value) -> Result<ResolverType, ConfigError> {
    match value.string()?.to_ascii_lowercase().as_str() {
        "memory" | "mem" => Ok(ResolverType::Memory),
        "full" => Ok(ResolverType::Full),
        "cache" => Ok(ResolverType::Cache),
        _ => Err(value.error("expected MEMORY, URL(...), or a block with the type full or cache")),
    }
}

/// The URL in `URL(http://host/path)` or `URL("http://host/path")`.
fn url_in(text: &str) -> Option<&str> {
    let (name, rest) = text.trim().split_once('(')?;
    let url = rest.strip_suffix(')')?.trim().trim_matches('"');
    name.eq_ignore_ascii_case("url").then_some(url)
}

/// Replaces each operator that is given as a file name with the JWT in that file. If there is no
/// `resolver`, uses the operator's account server.
pub(in crate::config) fn read_operators(
    options: &mut Options,
    source: &dyn Source,
) -> Result<(), ConfigError> {
    // `nsc` may put lines of dashes around the JWT.
    let find = |text: &str| {
        text.split_whitespace().find(|word| word.starts_with(jwt::PREFIX)).map(String::from)
    };
    for operator in &mut options.trust.operators {
        let found = match find(operator) {
            Some(jwt) => Ok(jwt),
            None => source.read(operator).and_then(|bytes| {
                find(&String::from_utf8_lossy(&bytes)).ok_or_else(|| "it holds no JWT".into())
            }),
        };
        *operator = found.map_err(|reason| {
            ConfigError::new(format!("error parsing operator JWT: cannot read its file: {reason}"))
                .within("operator")
        })?;
    }
    if options.trust.resolver.is_none() {
        options.trust.resolver = options.trust.default_resolver();
    }
    Ok(())
}
