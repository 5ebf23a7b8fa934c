//! Reading the names in a certificate. Whether it is to be trusted is decided by rustls.

use nats_core::Time;
use nats_core::parts::{Certificate, NameAttribute};
use ring::digest::{SHA256, digest};
use x509_cert::attr::AttributeTypeAndValue;
use x509_cert::der::{Decode, Encode, Result, Tag, Tagged};
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::ext::pkix::name::GeneralName;

pub(super) fn describe(der: &[u8]) -> Result<Certificate> {
    let body = x509_cert::Certificate::from_der(der)?.tbs_certificate;
    let subject = body.subject.0.iter().map(|name| name.0.iter().map(attribute).collect());
    let mut certificate = Certificate {
        subject: subject.collect::<Result<_>>()?,
        subject_text: body.subject.to_string(),
        der: der.to_vec(),
        sha256: sha256(der),
        public_key_sha256: sha256(&body.subject_public_key_info.to_der()?),
        ..Certificate::default()
    };
    for name in body.get::<SubjectAltName>()?.into_iter().flat_map(|(_critical, names)| names.0) {
        match name {
            GeneralName::Rfc822Name(email) => certificate.emails.push(email.to_string()),
            GeneralName::DnsName(host) => certificate.dns_names.push(host.to_string()),
            GeneralName::UniformResourceIdentifier(uri) => certificate.uris.push(uri.to_string()),
            _ => {}
        }
    }
    Ok(certificate)
}

/// The certificate's SubjectPublicKeyInfo.
pub(super) fn public_key(der: &[u8]) -> Result<Vec<u8>> {
    x509_cert::Certificate::from_der(der)?.tbs_certificate.subject_public_key_info.to_der()
}

pub(super) fn expiry(der: &[u8]) -> Option<Time> {
    let validity = x509_cert::Certificate::from_der(der).ok()?.tbs_certificate.validity;
    Some(Time::UNIX_EPOCH + validity.not_after.to_unix_duration())
}

/// Text that does not decode is an error, since a lossy reading could make two names equal.
fn attribute(
    AttributeTypeAndValue { oid, value }: &AttributeTypeAndValue,
) -> Result<NameAttribute> {
    let bytes = value.value();
    let text = match (value.tag(), bytes.as_chunks()) {
        (Tag::BmpString, (units, [])) => {
            char::decode_utf16(units.iter().copied().map(u16::from_be_bytes))
                .map(|c| c.ok())
                .collect()
        }
        (Tag::TeletexString, _) => Some(bytes.iter().copied().map(char::from).collect()),
        _ => String::from_utf8(bytes.to_vec()).ok(),
    };
    Ok(NameAttribute {
        oid: oid.to_string(),
        value: text.ok_or_else(|| value.tag().value_error())?,
    })
}

fn sha256(bytes: &[u8]) -> [u8; 32] {
    digest(&SHA256, bytes).as_ref().try_into().expect("SHA-256 has 32 bytes")
}
