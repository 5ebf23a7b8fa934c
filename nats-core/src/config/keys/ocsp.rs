//! The `ocsp` and `ocsp_cache` blocks, and the `ocsp_peer` block of a `tls` block.

use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use super::unless_zero;
use crate::config::ocsp::check_responder_url;
use crate::config::table::{Key, Table};
use crate::config::value::{Value, ValueKind};
use crate::config::{ConfigError, Ocsp, OcspCache, OcspMode, OcspPeer, Options, Warning};

pub(super) const KEYS: &[Key<Options>] = &[
    Key::new(&["ocsp"], |options, value, warnings| {
        options.ocsp = match value.bool() {
            Ok(true) => Ocsp::default(),
            Ok(false) => Ocsp { mode: OcspMode::Never, ..Ocsp::default() },
            Err(_) => STAPLING.read(Ocsp::default(), value, warnings)?,
        };
        Ok(())
    }),
    Key::new(&["ocsp_cache"], |options, value, warnings| {
        options.ocsp_cache = switched(&CACHE, true, value, warnings)?;
        Ok(())
    }),
];

pub(super) const STAPLING: Table<Ocsp> = Table(&[&[
    Key::new(&["mode"], |ocsp, value, _| {
        ocsp.mode = match &*value.string()?.to_ascii_lowercase() {
            "auto" => OcspMode::Auto,
            "must" => OcspMode::Must,
            "always" => OcspMode::Always,
            "never" => OcspMode::Never,
            _ => {
                return Err(
                    value.error("unsupported ocsp mode: expected auto, must, always or never")
                );
            }
        };
        Ok(())
    }),
    Key::new(&["urls", "url"], |ocsp, value, _| {
        ocsp.urls = value.one_or_many(|item| {
            check_responder_url(item.string()?).map_err(|reason| item.error(reason))?;
            item.string().map(String::from)
        })?;
        Ok(())
    }),
]]);

/// Settings, and whether their block turns the feature on.
pub(super) struct Switched<T> {
    is_on: bool,
    settings: T,
}

pub(super) const CACHE: Table<Switched<OcspCache>> = Table(&[&[
    Key::new(&["type"], |cache, value, _| {
        cache.is_on = match &*value.string()?.to_ascii_lowercase() {
            "local" => true,
            "none" => false,
            _ => return Err(value.error("unknown type: expected local or none")),
        };
        Ok(())
    }),
    Key::new(&["local_store"], |cache, value, _| {
        cache.settings.local_store = value.non_empty()?.unwrap_or(OcspCache::default().local_store);
        Ok(())
    }),
    Key::new(&["preserve_revoked"], |cache, value, _| {
        cache.settings.preserve_revoked = value.bool()?;
        Ok(())
    }),
    Key::new(&["save_interval"], |cache, value, _| {
        let interval = seconds_unless_negative(value)?.unwrap_or_default();
        cache.settings.save_interval = interval.max(OcspCache::MIN_SAVE_INTERVAL);
        Ok(())
    }),
]]);

pub(super) const PEER: Table<Switched<OcspPeer>> = Table(&[&[
    Key::new(&["verify"], |peer, value, _| {
        peer.is_on = value.bool()?;
        Ok(())
    }),
    Key::new(&["ca_timeout"], |peer, value, _| {
        let timeout = seconds_unless_negative(value)?.unwrap_or_default();
        peer.settings.ca_timeout = unless_zero(timeout, OcspPeer::default().ca_timeout);
        Ok(())
    }),
    Key::new(&["allowed_clockskew"], |peer, value, _| {
        let skew = &mut peer.settings.allowed_clockskew;
        *skew = seconds_unless_negative(value)?.unwrap_or(*skew);
        Ok(())
    }),
    Key::new(&["cache_ttl_when_next_update_unset"], |peer, value, _| {
        let ttl = &mut peer.settings.cache_ttl_when_next_update_unset;
        *ttl = seconds_unless_negative(value)?.unwrap_or(*ttl);
        Ok(())
    }),
    Key::new(&["warn_only"], |peer, value, _| {
        peer.settings.warn_only = value.bool()?;
        Ok(())
    }),
    Key::new(&["unknown_is_good"], |peer, value, _| {
        peer.settings.unknown_is_good = value.bool()?;
        Ok(())
    }),
    Key::new(&["allow_when_ca_unreachable"], |peer, value, _| {
        peer.settings.allow_when_ca_unreachable = value.bool()?;
        Ok(())
    }),
]]);

/// Reads `ocsp_peer`.
pub(super) fn peer(
    value: &Value,
    warnings: &mut Vec<Warning>,
) -> Result<Option<OcspPeer>, ConfigError> {
    switched(&PEER, false, value, warnings)
}

/// Reads a boolean or a block. `is_on` applies to a block that does not say whether it is on.
fn switched<T: Default>(
    table: &Table<Switched<T>>,
    is_on: bool,
    value: &Value,
    warnings: &mut Vec<Warning>,
) -> Result<Option<T>, ConfigError> {
    if let Ok(is_on) = value.bool() {
        return Ok(is_on.then(T::default));
    }
    let read = table.read(Switched { is_on, settings: T::default() }, value, warnings)?;
    Ok(read.is_on.then_some(read.settings))
}

/// `nats-server` accepts a negative duration in these blocks, and ignores it.
fn seconds_unless_negative(value: &Value) -> Result<Option<Duration>, ConfigError> {
    let is_negative = match &value.kind {
        ValueKind::Integer(seconds) => *seconds < 0,
        ValueKind::Float(seconds) => *seconds < 0.0,
        ValueKind::String(text) => {
            text.strip_prefix('-').and_then(crate::config::duration::parse).is_some()
        }
        _ => false,
    };
    (!is_negative).then(|| value.seconds()).transpose()
}

#[cfg(test)]
mod tests {
    use alloc::format;

    use super::*;
    use crate::config::testing::assert_fails;

    fn parse(text: &str) -> Result<Options, ConfigError> {
        let options: Options = text.parse()?;
        options.validate().map(|()| options)
    }

    fn parse_peer(value: &str) -> Option<OcspPeer> {
        let text = format!("tls {{ cert_file: c, key_file: k, verify: true, ocsp_peer: {value} }}");
        parse(&text).unwrap().tls.unwrap().ocsp_peer
    }

    #[test]
    fn ocsp_peer_block_is_off_without_verify_and_ignores_negative_times() {
        assert_eq!([parse_peer("false"), parse_peer("{ warn_only: true }")], [None, None]);
        assert_eq!(parse_peer("true"), Some(OcspPeer::default()));
        let negative = "{ verify: true, ca_timeout: -1, allowed_clockskew: '-2s' }";
        assert_eq!(parse_peer(negative), Some(OcspPeer::default()));
        let peer = parse_peer("{ verify: true, ca_timeout: 0.5, allowed_clockskew: 0 }").unwrap();
        assert_eq!((peer.ca_timeout.as_millis(), peer.allowed_clockskew), (500, Duration::ZERO));
    }

    #[test]
    fn cache_is_on_by_default_and_is_saved_at_most_once_a_second() {
        let cache = |text| parse(text).unwrap().ocsp_cache;
        assert_eq!(cache("port: 1"), Some(OcspCache::default()));
        assert_eq!([cache("ocsp_cache: false"), cache("ocsp_cache { type: None }")], [None, None]);
        assert_eq!(cache("ocsp_cache { save_interval: 0.1 }").unwrap().save_interval.as_secs(), 1);
    }

    #[test]
    fn bad_settings_are_refused_by_name() {
        let tls = "cert_file: c, key_file: k";
        for (text, error) in [
            ("ocsp { mode: sometimes }", "ocsp.mode: unsupported ocsp mode"),
            ("ocsp { urls: ['http://a', 'ldap://b'] }", "expected an http or https URL"),
            ("ocsp_cache { type: shared }", "ocsp_cache.type: unknown type"),
            (&format!("tls {{ {tls}, ocsp_peer: true }}"), "requires TLS verify"),
            (
                &format!("tls {{ {tls}, verify_cert_and_check_known_urls: true }}"),
                "verify_cert_and_check_known_urls not supported in this context",
            ),
        ] {
            assert_fails(parse(text), error);
        }
    }
}
