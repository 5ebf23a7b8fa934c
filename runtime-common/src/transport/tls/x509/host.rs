//! Whether a certificate is for a host.

use std::net::IpAddr;

use super::Certificate;

impl Certificate {
    /// Only the alternative names count, and never the common name.
    pub(crate) fn is_for_host(&self, host: &str) -> bool {
        let names = &self.extensions.names;
        match host.parse::<IpAddr>() {
            Ok(host) => names.addresses.iter().any(|it| it.to_canonical() == host.to_canonical()),
            Err(_) => names.dns_names.iter().any(|pattern| matches(pattern, host)),
        }
    }

    /// The names that [`is_for_host`](Self::is_for_host) looks at.
    pub(crate) fn hosts(&self) -> impl Iterator<Item = String> {
        let names = &self.extensions.names;
        names.dns_names.iter().cloned().chain(names.addresses.iter().map(IpAddr::to_string))
    }
}

/// A `*` stands for one whole label, and only for the first.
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
    fn wildcard_stands_for_the_first_label_only() {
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
