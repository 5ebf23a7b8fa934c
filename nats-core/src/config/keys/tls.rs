//! The `tls` block, and the client listener's keys for TLS, the PROXY protocol and the Unix socket.

use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use data_encoding::HEXLOWER_PERMISSIVE;

use super::unless_zero;
use crate::config::table::{Key, Table};
use crate::config::value::{Value, ValueKind};
use crate::config::{ConfigError, Options, Tls, TlsCertificate, TlsStart, TlsVersion, Warning};

pub(super) const KEYS: &[Key<Options>] = &[
    Key::new(&["tls"], |options, value, warnings| {
        options.tls = Some(for_listener(value, warnings)?);
        Ok(())
    }),
    Key::new(&["allow_non_tls"], |options, value, _| {
        options.allow_non_tls = value.bool()?;
        Ok(())
    }),
    Key::new(&["proxy_protocol"], |options, value, _| {
        options.proxy_protocol = value.bool()?;
        Ok(())
    }),
    Key::new(&["unix_socket"], |options, value, _| {
        options.unix_socket = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["unix_socket_mode"], |options, value, _| {
        let mode = u32::from_str_radix(value.string()?, 8).ok().filter(|mode| *mode <= 0o777);
        let mode = mode.ok_or_else(|| value.error("expected octal digits, such as \"660\""))?;
        options.unix_socket_mode = Some(mode);
        Ok(())
    }),
];

/// Reads the `tls` block of a listener.
pub(super) fn for_listener(block: &Value, warnings: &mut Vec<Warning>) -> Result<Tls, ConfigError> {
    let tls = for_optional_listener(block, warnings)?;
    tls.check_for_listener().map(|()| tls).map_err(|reason| block.error(reason))
}

/// Reads the block of a listener that may have no port, and then needs no certificate.
pub(super) fn for_optional_listener(
    block: &Value,
    warnings: &mut Vec<Warning>,
) -> Result<Tls, ConfigError> {
    let tls = BLOCK.read(Tls::default(), block, warnings)?;
    if tls.insecure {
        warnings.push(block.position.warning("insecure has no effect on a listener"));
    }
    Ok(tls)
}

pub(super) const BLOCK: Table<Tls> = Table(&[KEY_PAIR, BLOCK_KEYS]);

const KEY_PAIR: &[Key<Tls>] = &[
    Key::new(&["cert_file"], |tls, value, _| {
        tls.cert_file = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["key_file"], |tls, value, _| {
        tls.key_file = value.non_empty()?;
        Ok(())
    }),
];

const BLOCK_KEYS: &[Key<Tls>] = &[
    Key::new(&["certs", "certificates"], |tls, value, warnings| {
        tls.certificates = value.list_of(|item| {
            let mut pair = Tls::default();
            Table(&[KEY_PAIR]).apply(&mut pair, item, warnings)?;
            let pair =
                pair.cert_file.zip(pair.key_file).map(|(cert, key)| TlsCertificate::new(cert, key));
            pair.ok_or_else(|| item.error("both 'cert_file' and 'key_file' are required"))
        })?;
        Ok(())
    }),
    Key::new(&["ca_file"], |tls, value, _| {
        tls.ca_file = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["verify"], |tls, value, _| {
        tls.verify = value.bool()?;
        Ok(())
    }),
    Key::new(&["verify_and_map"], |tls, value, _| {
        tls.verify_and_map = value.bool()?;
        Ok(())
    }),
    Key::new(&["timeout"], |tls, value, _| {
        tls.timeout = unless_zero(value.seconds()?, Tls::default().timeout);
        Ok(())
    }),
    Key::new(&["handshake_first", "first", "immediate"], |tls, value, _| {
        tls.start = start(value)?;
        Ok(())
    }),
    Key::new(&["min_version"], |tls, value, _| {
        tls.min_version = match value.string()? {
            "1.2" => TlsVersion::V1_2,
            "1.3" => TlsVersion::V1_3,
            _ => return Err(value.error("unsupported TLS version: expected \"1.2\" or \"1.3\"")),
        };
        Ok(())
    }),
    Key::new(&["cipher_suites"], |tls, value, _| {
        tls.cipher_suites = names(value)?;
        Ok(())
    }),
    Key::new(&["curve_preferences"], |tls, value, _| {
        tls.curve_preferences = names(value)?;
        Ok(())
    }),
    Key::new(&["pinned_certs"], |tls, value, _| {
        tls.pinned_certs = value.list_of(|item| {
            let bytes = HEXLOWER_PERMISSIVE.decode(item.string()?.as_bytes()).ok();
            let pin = bytes.and_then(|bytes| bytes.try_into().ok());
            pin.ok_or_else(|| item.error("expected the SHA-256 of a SubjectPublicKeyInfo in hex"))
        })?;
        Ok(())
    }),
    Key::new(&["connection_rate_limit"], |tls, value, _| {
        tls.connection_rate_limit = value.positive()?;
        Ok(())
    }),
    Key::new(&["insecure"], |tls, value, _| {
        tls.insecure = value.bool()?;
        Ok(())
    }),
    Key::new(&["allow_insecure_cipher_suites"], |_, value, warnings| {
        warn_if_set(value, "has no effect, as no insecure cipher suite is built in", warnings)
    }),
    Key::new(&["verify_cert_and_check_known_urls"], |tls, value, _| {
        tls.check_known_urls = value.bool()?;
        Ok(())
    }),
    Key::new(&["ocsp_peer"], |tls, value, warnings| {
        tls.ocsp_peer = super::ocsp::peer(value, warnings)?;
        Ok(())
    }),
    Key::unsupported(&["cert_store"]),
    Key::unsupported(&["cert_match"]),
    Key::unsupported(&["cert_match_by"]),
    Key::unsupported(&["cert_match_skip_invalid"]),
    Key::unsupported(&["ca_certs_match"]),
];

fn start(value: &Value) -> Result<TlsStart, ConfigError> {
    let word = match value.kind {
        ValueKind::Bool(first) => {
            return Ok(if first { TlsStart::First } else { TlsStart::AfterInfo });
        }
        ValueKind::String(ref word) => word.to_ascii_lowercase(),
        _ => return Err(value.expected("true, false, auto or a duration")),
    };
    Ok(match &*word {
        "true" | "on" => TlsStart::First,
        "false" | "off" => TlsStart::AfterInfo,
        "auto" | "auto_fallback" => TlsStart::AUTO,
        _ => match value.seconds()? {
            Duration::ZERO => TlsStart::First,
            delay => TlsStart::FirstWithin(delay),
        },
    })
}

fn names(value: &Value) -> Result<Vec<String>, ConfigError> {
    let names = value.strings()?;
    if names.is_empty() { Err(value.error("cannot be empty")) } else { Ok(names) }
}

fn warn_if_set(value: &Value, text: &str, warnings: &mut Vec<Warning>) -> Result<(), ConfigError> {
    warnings.extend(value.bool()?.then(|| value.position.warning(text)));
    Ok(())
}
