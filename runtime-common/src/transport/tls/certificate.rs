//! Converts a peer's certificate to the form that `nats-core` uses.

use nats_core::parts::{Certificate, NameAttribute};

use super::x509::der::oid_text;
use super::x509::{self, Hash, Name, Rejection};

pub(super) fn summarize(der: &[u8]) -> Result<Certificate, Rejection> {
    let parsed = x509::Certificate::parse(der)?;
    let names = parsed.extensions.names;
    Ok(Certificate {
        subject: attributes(&parsed.subject),
        subject_text: parsed.subject.text().to_string(),
        emails: names.emails,
        dns_names: names.dns_names,
        uris: names.uris.into_iter().map(with_lowercase_scheme).collect(),
        sha256: sha256(der),
        public_key_sha256: sha256(&parsed.key_info),
    })
}

pub(super) fn attributes(name: &Name) -> Vec<Vec<NameAttribute>> {
    let parts = name.parts.iter().map(|part| {
        let attributes = part.iter();
        attributes
            .map(|it| NameAttribute { oid: oid_text(&it.oid), value: it.value.clone() })
            .collect()
    });
    parts.collect()
}

/// `nats-server` compares user names with URIs in this form.
fn with_lowercase_scheme(mut uri: String) -> String {
    let scheme = uri.find(':').unwrap_or(0);
    uri[..scheme].make_ascii_lowercase();
    uri
}

pub(super) fn sha256(bytes: &[u8]) -> [u8; 32] {
    Hash::Sha256.digest(bytes).as_ref().try_into().expect("SHA-256 has 32 bytes")
}
