//! Distinguished names, compared part by part rather than as text.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use crate::transport::{Certificate, NameAttribute};

const DOMAIN_COMPONENT: &str = "0.9.2342.19200300.100.1.25";

/// The attribute types that Go has names for, in the order in which Go formats them.
const STANDARD_TYPES: &[(&str, &str)] = &[
    ("SERIALNUMBER", "2.5.4.5"),
    ("CN", "2.5.4.3"),
    ("OU", "2.5.4.11"),
    ("O", "2.5.4.10"),
    ("POSTALCODE", "2.5.4.17"),
    ("STREET", "2.5.4.9"),
    ("L", "2.5.4.7"),
    ("ST", "2.5.4.8"),
    ("C", "2.5.4.6"),
];

const OTHER_TYPES: &[(&str, &str)] = &[
    ("UID", "0.9.2342.19200300.100.1.1"),
    ("DC", DOMAIN_COMPONENT),
    ("EMAILADDRESS", "1.2.840.113549.1.9.1"),
];

/// An OID and its value.
type Attribute = (String, String);

/// The parts of a name in the order of its text form, with the attributes of each part sorted.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct DistinguishedName(Vec<Vec<Attribute>>);

impl DistinguishedName {
    pub(super) fn of(certificate: &Certificate) -> Self {
        let parts = certificate.subject.iter().rev();
        Self::new(
            parts.map(|part| part.iter().map(|it| (it.oid.clone(), it.value.clone())).collect()),
        )
    }

    /// Parses the text form of RFC 4514.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let parts = split_unescaped(text, ',')
            .map(|part| split_unescaped(part, '+').map(attribute).collect::<Option<Vec<_>>>());
        Some(Self::new(parts.collect::<Option<Vec<_>>>()?))
    }

    /// This name with its parts sorted, for comparisons that ignore their order.
    pub(super) fn unordered(&self) -> Self {
        let mut parts = self.0.clone();
        parts.sort();
        Self(parts)
    }

    fn new(parts: impl IntoIterator<Item = Vec<Attribute>>) -> Self {
        let mut parts: Vec<_> = parts.into_iter().collect();
        parts.iter_mut().for_each(|part| part.sort());
        Self(parts)
    }
}

/// The subject as Go formats it, with and without its domain components. `nats-server` accepts a
/// user whose name equals one of these strings, although they omit non-standard attributes.
pub(super) fn go_subject_strings(certificate: &Certificate) -> [String; 2] {
    go_name_strings(&certificate.subject)
}

/// A subject or an issuer as `nats-server` shows it in events.
pub fn go_name_text(name: &[Vec<NameAttribute>]) -> String {
    let [_, standard] = go_name_strings(name);
    standard
}

fn go_name_strings(parts: &[Vec<NameAttribute>]) -> [String; 2] {
    let formatted = |name: &str, oid: &str| -> Vec<String> {
        let attributes = parts.iter().flatten().filter(|it| it.oid == oid);
        attributes.map(|it| format!("{name}={}", escape(&it.value))).collect()
    };
    let standard = STANDARD_TYPES.iter().map(|(name, oid)| match *name {
        // Go keeps only the last value of these types. Active Directory subjects have several, such
        // as `CN=Users` and `CN=ann`.
        "CN" | "SERIALNUMBER" => formatted(name, oid).pop().unwrap_or_default(),
        _ => formatted(name, oid).join("+"),
    });
    let parts: Vec<_> = standard.filter(|part| !part.is_empty()).collect();
    [[&parts[..], &formatted("DC", DOMAIN_COMPONENT)].concat().join(","), parts.join(",")]
}

/// Whether a DNS name of `certificate` is `host`. A `*` matches the first label.
pub(super) fn has_dns_name(certificate: &Certificate, host: &str) -> bool {
    let parent = host.split_once('.').map(|(_, parent)| parent);
    certificate.dns_names.iter().any(|name| match name.strip_prefix("*.") {
        Some(rest) => parent.is_some_and(|parent| parent.eq_ignore_ascii_case(rest)),
        None => name.eq_ignore_ascii_case(host) || (name == "*" && parent.is_none()),
    })
}

fn escape(value: &str) -> String {
    let characters = value.char_indices().flat_map(|(at, c)| {
        let is_special = match c {
            ' ' => at == 0 || at + 1 == value.len(),
            '#' => at == 0,
            _ => r#",+"\<>;"#.contains(c),
        };
        is_special.then_some('\\').into_iter().chain([c])
    });
    characters.collect()
}

fn split_unescaped(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut escaped = false;
    text.split(move |c| {
        let splits = c == separator && !escaped;
        escaped = c == '\\' && !escaped;
        splits
    })
}

fn attribute(text: &str) -> Option<Attribute> {
    let (kind, value) = text.split_once('=')?;
    let kind = kind.trim();
    let known =
        STANDARD_TYPES.iter().chain(OTHER_TYPES).find(|(name, _)| name.eq_ignore_ascii_case(kind));
    let value = value.trim_start_matches(' ');
    let bytes = match value.strip_prefix('#') {
        Some(hex) => short_der_content(hex.trim_end())?,
        None => unescape(value.as_bytes())?,
    };
    Some((known.map_or(kind, |(_, oid)| oid).into(), String::from_utf8(bytes).ok()?))
}

/// Decodes the escapes in an attribute value, and drops unescaped trailing spaces.
fn unescape(mut text: &[u8]) -> Option<Vec<u8>> {
    let (mut value, mut significant) = (Vec::new(), 0);
    while let Some(&byte) = text.split_off_first() {
        match (byte, text.get(..2).and_then(hex)) {
            (b'\\', Some(decoded)) => {
                value.extend(decoded);
                text = &text[2..];
            }
            (b'\\', None) => value.push(*text.split_off_first()?),
            _ => value.push(byte),
        }
        if byte != b' ' {
            significant = value.len();
        }
    }
    value.truncate(significant);
    Some(value)
}

/// Decodes a hex DER string, which is how Go formats the value of an unknown attribute type.
fn short_der_content(text: &str) -> Option<Vec<u8>> {
    match &hex(text.as_bytes())?[..] {
        [_tag, len, content @ ..] if usize::from(*len) == content.len() => Some(content.into()),
        _ => None,
    }
}

fn hex(digits: &[u8]) -> Option<Vec<u8>> {
    data_encoding::HEXLOWER_PERMISSIVE.decode(digits).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(text: &str) -> DistinguishedName {
        DistinguishedName::parse(text).unwrap()
    }

    #[test]
    fn case_spacing_and_escapes_are_normalized() {
        assert_eq!(name("CN=a b,O=x+OU=y"), name(" cn = a\\20b , ou=y + 2.5.4.10=#0c0178"));
        assert_eq!(name("CN=a,O=x").unordered(), name("O=x,CN=a").unordered());
    }

    #[test]
    fn escaped_separator_or_changed_value_gives_a_different_name() {
        for other in [r"CN=a\,O=x", "CN=a+O=x", "CN=A,O=x", r"CN=a\ ,O=x", "CN=a,O=x,O=x"] {
            assert_ne!(name("CN=a,O=x").unordered(), name(other).unordered(), "{other}");
        }
    }

    #[test]
    fn malformed_text_does_not_parse() {
        for text in ["", "ann@example.com", "CN=a,", r"CN=a\", "CN=#0c05"] {
            assert_eq!(DistinguishedName::parse(text), None, "{text}");
        }
    }
}
