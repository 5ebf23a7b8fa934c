//! The keys of operator mode and the account resolver.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use crate::config::table::{Key, Table};
use crate::config::value::{Value, ValueKind};
use crate::config::{ConfigError, FullResolver, Options, Resolver, Source, Warning};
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
    Key::unsupported(&["resolver_tls"]),
];

/// A `resolver` block before validation. Its `type` may come after its other keys.
#[derive(Default)]
pub(super) struct RawResolver {
    kind: Option<Resolver>,
    full: FullResolver,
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
    // `nsc` writes this key into every configuration, so it must be accepted.
    Key::new(&["timeout"], |_, value, warnings| {
        warnings
            .push(value.position.warning("has no effect, as no login waits for another server"));
        value.seconds().map(drop)
    }),
    Key::unsupported(&["ttl"]),
]]);

fn resolver(value: &Value, warnings: &mut Vec<Warning>) -> Result<Resolver, ConfigError> {
    let RawResolver { kind, full } = match value.kind {
        ValueKind::String(_) => {
            RawResolver { kind: Some(resolver_type(value)?), ..RawResolver::default() }
        }
        _ => RESOLVER.read(RawResolver::default(), value, warnings)?,
    };
    match kind {
        None => Err(value.error("expected a type: full or memory")),
        Some(Resolver::Memory)
            if full == (FullResolver { interval: full.interval, ..FullResolver::default() }) =>
        {
            Ok(Resolver::Memory)
        }
        Some(Resolver::Memory) => Err(value.error("the memory resolver has no settings")),
        Some(Resolver::Full(_)) => Ok(Resolver::Full(full)),
    }
}

fn resolver_type(value: &Value) -> Result<Resolver, ConfigError> {
    match value.string()?.to_ascii_lowercase().as_str() {
        "memory" | "mem" => Ok(Resolver::Memory),
        "full" => Ok(Resolver::Full(FullResolver::default())),
        "cache" => Err(value.error("the cache resolver is not supported")),
        other if other.starts_with("url") => Err(value.error("the URL resolver is not supported")),
        _ => Err(value.error("expected full or memory")),
    }
}

/// Replaces each operator that is given as a file name with the JWT in that file.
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
    Ok(())
}
