//! Name constraints: the names that a CA may certify (RFC 5280, section 4.2.1.10).

use std::net::IpAddr;

use super::der::{Fields, SEQUENCE, constructed};
use super::extensions::{DIRECTORY_NAME, DNS_NAME, EMAIL, IP_ADDRESS, URI, address};
use super::name::{Name, NormalizedName, ascii};
use super::{Cause, Certificate};

#[derive(Debug)]
pub(super) struct NameConstraints {
    permitted: Subtrees,
    excluded: Subtrees,
}

#[derive(Debug, Default)]
struct Subtrees {
    dns_domains: Vec<String>,
    uri_domains: Vec<String>,
    /// Mailboxes and domains.
    emails: Vec<String>,
    networks: Vec<Network>,
    directories: Vec<NormalizedName>,
    has_other_kinds: bool,
}

/// The remaining number of name bytes that may be compared with constraints.
pub(super) struct Budget(pub(super) usize);

impl NameConstraints {
    pub(super) fn parse(value: &[u8]) -> Option<Self> {
        let mut fields = Fields::from_sequence(value)?;
        let permitted = fields.optional(constructed(0))?.unwrap_or_default();
        let excluded = fields.optional(constructed(1))?.unwrap_or_default();
        if !fields.0.is_empty() || (permitted.is_empty() && excluded.is_empty()) {
            return None;
        }
        Some(Self { permitted: Subtrees::parse(permitted)?, excluded: Subtrees::parse(excluded)? })
    }

    /// Whether the extension may be marked critical. Go rejects critical constraints of unknown
    /// kinds, and also those on directory names, which it does not enforce.
    pub(super) fn may_be_critical(&self) -> bool {
        [&self.permitted, &self.excluded]
            .iter()
            .all(|it| !it.has_other_kinds && it.directories.is_empty())
    }

    /// Checks each name in `certificate` against the constraints for its kind of name.
    pub(super) fn check(
        &self,
        certificate: &Certificate,
        budget: &mut Budget,
    ) -> Result<(), Cause> {
        let Self { permitted, excluded } = self;
        let (subject, names) = (&certificate.subject, &certificate.extensions.names);
        for name in &names.dns_names {
            let check = NameCheck { kind: "DNS name", name };
            check.require_parsed(is_domain(name).then_some(()))?;
            check.against([&permitted.dns_domains, &excluded.dns_domains], budget, |domain| {
                is_within(name, domain)
            })?;
            if excluded.dns_domains.iter().any(|domain| wildcard_covers(name, domain)) {
                return Err(check.error("is excluded"));
            }
        }
        for name in &names.uris {
            let check = NameCheck { kind: "URI", name };
            let host = check.require_parsed(host_of(name))?;
            check.against([&permitted.uri_domains, &excluded.uri_domains], budget, |domain| {
                is_within(host, domain)
            })?;
        }
        let constrains_emails = !(permitted.emails.is_empty() && excluded.emails.is_empty());
        let in_subject = subject.emails().filter(|_| constrains_emails && names.encoded.is_empty());
        for name in names.emails.iter().map(String::as_str).chain(in_subject) {
            let check = NameCheck { kind: "email address", name };
            let (local, host) = check.require_parsed(mailbox(name))?;
            check.against([&permitted.emails, &excluded.emails], budget, |constraint| {
                match constraint.rsplit_once('@') {
                    Some((user, domain)) => user == local && domain.eq_ignore_ascii_case(host),
                    None => is_within(host, constraint),
                }
            })?;
        }
        for address in &names.addresses {
            let check = NameCheck { kind: "IP address", name: &address.to_string() };
            check.against([&permitted.networks, &excluded.networks], budget, |network| {
                network.contains(*address)
            })?;
        }
        let constrains_directories =
            !(permitted.directories.is_empty() && excluded.directories.is_empty());
        let directory_names = [subject].into_iter().chain(&names.directory_names);
        for name in directory_names.filter(|it| constrains_directories && !it.parts.is_empty()) {
            let (check, parts) = (NameCheck { kind: "name", name: name.text() }, name.normalized());
            check.against([&permitted.directories, &excluded.directories], budget, |prefix| {
                parts.starts_with(prefix)
            })?;
        }
        Ok(())
    }
}

/// The name that is being checked.
struct NameCheck<'a> {
    kind: &'static str,
    name: &'a str,
}

impl NameCheck<'_> {
    fn require_parsed<T>(&self, read: Option<T>) -> Result<T, Cause> {
        read.ok_or_else(|| self.error("cannot be matched"))
    }

    fn against<T>(
        &self,
        [permitted, excluded]: [&Vec<T>; 2],
        budget: &mut Budget,
        covers: impl Fn(&T) -> bool,
    ) -> Result<(), Cause> {
        let cost = (1 + permitted.len() + excluded.len()).saturating_mul(16 + self.name.len());
        budget.0 = budget.0.checked_sub(cost).ok_or(Cause::TooManyComparisons)?;
        if excluded.iter().any(&covers) {
            Err(self.error("is excluded"))
        } else if permitted.is_empty() || permitted.iter().any(&covers) {
            Ok(())
        } else {
            Err(self.error("is not permitted"))
        }
    }

    fn error(&self, problem: &'static str) -> Cause {
        Cause::NameConstraint { kind: self.kind, name: self.name.into(), problem }
    }
}

impl Subtrees {
    fn parse(list: &[u8]) -> Option<Self> {
        let domain =
            |value| ascii(value).filter(|it| is_domain(it.strip_prefix('.').unwrap_or(it)));
        let mut all = Self::default();
        for base in Fields(list).each(|list| list.nested(SEQUENCE)?.any())? {
            match base.tag {
                DNS_NAME => all.dns_domains.push(domain(base.value)?),
                URI => {
                    let host = domain(base.value).filter(|it| it.parse::<IpAddr>().is_err());
                    all.uri_domains.push(host?);
                }
                EMAIL if base.value.contains(&b'@') => {
                    let text = ascii(base.value)?;
                    let (local, host) = mailbox(&text)?;
                    all.emails.push(format!("{local}@{host}"));
                }
                EMAIL => all.emails.push(domain(base.value)?),
                IP_ADDRESS => all.networks.push(Network::parse(base.value)?),
                DIRECTORY_NAME => {
                    all.directories.push(Name::read(&mut Fields(base.value))?.normalized())
                }
                _ => all.has_other_kinds = true,
            }
        }
        Some(all)
    }
}

#[derive(Debug)]
struct Network {
    base: IpAddr,
    mask: u128,
}

impl Network {
    fn parse(value: &[u8]) -> Option<Self> {
        let (base, mask) = value.split_at(value.len() / 2);
        let (base, mask) = (address(base)?, bits(address(mask)?));
        (mask.leading_ones() == mask.count_ones()).then_some(Self { base, mask })
    }

    fn contains(&self, address: IpAddr) -> bool {
        // An IPv4-mapped IPv6 address is valid for the IPv4 host, so IPv4 constraints apply to it.
        let address = if self.base.is_ipv4() { address.to_canonical() } else { address };
        address.is_ipv4() == self.base.is_ipv4()
            && (bits(address) ^ bits(self.base)) & self.mask == 0
    }
}

/// The bits of `address`, left-aligned in a `u128`.
fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => u128::from(address.to_bits()) << 96,
        IpAddr::V6(address) => address.to_bits(),
    }
}

/// Whether `name` is a valid domain. The empty name is valid, and is the root of all domains.
fn is_domain(name: &str) -> bool {
    let is_label = |label: &str| !label.is_empty() && label.bytes().all(|it| it.is_ascii_graphic());
    name.is_empty() || name.split('.').all(is_label)
}

/// Whether `name` is a subdomain of `domain`, or equals a `domain` that has no leading dot.
fn is_within(name: &str, domain: &str) -> bool {
    let Some(at) = name.len().checked_sub(domain.len()) else { return false };
    let (below, end) = name.as_bytes().split_at(at);
    end.eq_ignore_ascii_case(domain.as_bytes())
        && (domain.is_empty() || domain.starts_with('.') || matches!(below, [] | [.., b'.']))
}

/// Whether `name` is a wildcard that matches the host `domain`.
fn wildcard_covers(name: &str, domain: &str) -> bool {
    name.strip_prefix("*.").is_some_and(|parent| {
        domain.split_once('.').is_some_and(|(_, other)| parent.eq_ignore_ascii_case(other))
    })
}

/// The host of a URI, if the host is a domain name without escapes.
fn host_of(uri: &str) -> Option<&str> {
    let (scheme, rest) = uri.split_once("://")?;
    let authority = rest.split(['/', '?', '#']).next()?;
    let host_and_port = authority.rsplit('@').next()?;
    let (host, port) = host_and_port.rsplit_once(':').unwrap_or((host_and_port, ""));
    let is_plain = scheme.bytes().all(|it| it.is_ascii_alphanumeric() || b"+-.".contains(&it))
        && port.bytes().all(|it| it.is_ascii_digit())
        && !authority.contains('\\')
        && !host.contains(['%', ':', '[']);
    (is_plain && !host.is_empty() && is_domain(host) && host.parse::<IpAddr>().is_err())
        .then_some(host)
}

/// Splits an email address into its unquoted local part and its domain.
fn mailbox(address: &str) -> Option<(String, &str)> {
    let (local, host) = address.rsplit_once('@')?;
    let quoted = local.strip_prefix('"').and_then(|it| it.strip_suffix('"'));
    let is_valid = quoted.is_some() || !(local.is_empty() || local.contains(['@', '"', ' ']));
    (is_valid && !host.is_empty() && is_domain(host))
        .then(|| (quoted.unwrap_or(local).replace('\\', ""), host))
}
