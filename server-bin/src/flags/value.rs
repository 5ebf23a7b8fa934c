//! Parses flag values in the forms that Go accepts.

use nats_runtime_common::config::{ConfigError, ServerUrl};

pub(super) fn boolean(text: &str) -> Result<bool, String> {
    match text {
        "1" | "t" | "T" | "true" | "True" | "TRUE" => Ok(true),
        "0" | "f" | "F" | "false" | "False" | "FALSE" => Ok(false),
        _ => Err("neither true nor false".into()),
    }
}

/// Parses a decimal integer, or one in another base with the prefix `0x`, `0b`, `0o` or `0`.
pub(super) fn integer(text: &str) -> Result<i64, String> {
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text).to_ascii_lowercase();
    let (radix, digits) = match unsigned.split_at_checked(2) {
        Some(("0x", digits)) => (16, digits),
        Some(("0b", digits)) => (2, digits),
        Some(("0o", digits)) => (8, digits),
        _ if unsigned.starts_with('0') => (8, &*unsigned),
        _ => (10, &*unsigned),
    };
    let sign = if text.starts_with('-') { '-' } else { '+' };
    let signed = format!("{sign}{}", digits.replace('_', ""));
    i64::from_str_radix(&signed, radix).map_err(|_| "not a whole number".into())
}

/// Parses a port. `-1` becomes `Some(0)`, which binds a free port, and `0` becomes `None`.
pub(super) fn port(text: &str) -> Result<Option<u16>, String> {
    match integer(text)? {
        0 => Ok(None),
        -1 => Ok(Some(0)),
        number => number.try_into().map(Some).map_err(|_| "not a port".into()),
    }
}

/// Parses a size limit. Zero or less means no limit.
pub(super) fn limit(text: &str) -> Result<Option<usize>, String> {
    Ok(usize::try_from(integer(text)?).ok().filter(|size| *size > 0))
}

/// An empty string becomes `None`, which clears the value from the configuration file.
pub(super) fn text<T: for<'a> From<&'a str>>(text: &str) -> Option<T> {
    (!text.is_empty()).then(|| text.into())
}

/// Parses a comma-separated list of URLs.
pub(super) fn urls(text: &str) -> Result<Vec<ServerUrl>, String> {
    let urls = text.split(',').filter(|url| !url.trim().is_empty());
    urls.map(|url| url.parse().map_err(|error: ConfigError| error.to_string())).collect()
}

/// Parses a listener URL, whose host may be omitted and whose port may be `-1`. An empty URL or
/// port 0 returns `None`, which disables the listener.
pub(super) fn listen_url(text: &str) -> Result<Option<ServerUrl>, String> {
    if text.is_empty() {
        return Ok(None);
    }
    let (start, number) = text.trim_end_matches('/').rsplit_once(':').ok_or("not a URL")?;
    let any_host = if start.ends_with(['/', '@']) { "0.0.0.0" } else { "" };
    let mut url: ServerUrl =
        format!("{start}{any_host}").parse().map_err(|_| "not a URL with a port")?;
    if url.password.is_none() && !url.user.expose().is_empty() {
        return Err("expected cluster password to be set".into());
    }
    Ok(port(number)?.map(|port| {
        url.port = port;
        url
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_accept_go_base_prefixes() {
        for text in ["4222", "+4222", "4_222", "0x107E", "010176", "0o10176", "0b1000001111110"] {
            assert_eq!(integer(text), Ok(4222), "{text}");
        }
        for text in ["", "-", "--1", "+-1", "0x", "09", "1k", "1.0", "é", "9223372036854775808"] {
            assert!(integer(text).is_err(), "{text}");
        }
    }
}
