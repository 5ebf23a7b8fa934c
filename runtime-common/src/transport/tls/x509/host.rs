//! Host name verification.

use std::net::IpAddr;

use super::Certificate;

impl Certificate {
    /// Whether a subject alternative name matches `host`. The common name is never used.
    pub(crate) fn is_for_host(&self, host: &str) -> bool {
        let names = &self.extensions.names;
        match host.parse::<IpAddr>() {
            Ok(host) => names.addresses.iter().any(|it| it.to_canonical() == host.to_canonical()),
            Err(_) => names.dns_names.iter().any(|pattern| matches(pattern, host)),
        }
    }

    /// The DNS names and IP addresses that [`is_for_host`](Self::is_for_host) checks.
    pub(crate) fn hosts(&self) -> impl Iterator<Item = String> {
        let names = &self.extensions.names;
        names.dns_names.iter().cloned().chain(names.addresses.iter().map(IpAddr::to_string))
    }
}

/// A `*` is a wildcard only as the entire first label, and matches exactly one label.
fn matches(pattern: &str, host: &str) -> bool {
    let relative = host.strip_suffix('.').unwrap_or(host);
    match pattern.strip_prefix("*.").zip(relative.split_once('.')) {
        Some((domain, (_, parent))) => domain.eq_ignore_ascii_case(parent),
        None => pattern.eq_ignore_ascii_case(relative) || pattern.eq_ignore_ascii_case(host),
    }
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn wildcard_matches_only_the_first_label() {
        for (pattern, host, expected) in [
            ("a.test", "A.Test.", true),
            ("*.a.test", "x.A.test", true),
            ("*.test", "x.test", true),
            ("*.a.test", "a.test", false),
            ("*.a.test", "x.y.a.test", false),
            ("x*.a.test", "xy.a.test", false),
            ("x.*.test", "x.a.test", false),
            ("*", "test", false),
            ("*.", "test.", false),
            ("a.test.", "a.test", false),
        ] {
            assert_eq!(matches(pattern, host), expected, "{pattern} and {host}");
        }
    }
}
