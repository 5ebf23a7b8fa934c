//! Parses X.509 certificates.

use std::sync::Arc;

use jiff::civil::DateTime;
use jiff::fmt::strtime;
use jiff::tz::Offset;

use super::der::{Fields, GENERALIZED_TIME, INTEGER, SEQUENCE, UTC_TIME, constructed, primitive};
use super::extensions::Extensions;
use super::name::Name;
use super::signature::{Algorithm, PublicKey};

/// Why a certificate could not be parsed.
#[derive(Debug, Clone, thiserror::Error)]
#[error("malformed certificate: {0}")]
pub(crate) struct Malformed(pub(super) &'static str);

#[derive(Debug)]
pub(crate) struct Certificate {
    pub(crate) der: Arc<[u8]>,
    /// 1, 2 or 3.
    pub(super) version: u64,
    pub(super) serial: Vec<u8>,
    pub(crate) issuer: Name,
    pub(crate) subject: Name,
    /// Unix time in seconds.
    pub(super) not_before: i64,
    /// Unix time in seconds.
    pub(crate) not_after: i64,
    /// The DER-encoded SubjectPublicKeyInfo.
    pub(crate) key_info: Vec<u8>,
    pub(crate) key: PublicKey,
    pub(crate) extensions: Extensions,
    /// The DER-encoded TBSCertificate, which is the part that the issuer signed.
    pub(super) signed: Vec<u8>,
    pub(super) algorithm: Algorithm,
    pub(super) signature: Vec<u8>,
}

impl Certificate {
    pub(crate) fn parse(der: &[u8]) -> Result<Self, Malformed> {
        let outer = Fields::from_sequence(der).and_then(|mut fields| {
            let parts = (fields.field(SEQUENCE)?, fields.value(SEQUENCE)?, fields.bit_string()?);
            fields.0.is_empty().then_some(parts)
        });
        let (signed, algorithm, signature) = outer.ok_or(Malformed("it is not X.509 in DER"))?;
        let mut fields = Fields(signed.value);
        let version = version(&mut fields).ok_or(Malformed("invalid version"))?;
        let serial = match fields.value(INTEGER) {
            Some(serial @ [0..0x80, ..]) => serial.into(),
            Some([_, ..]) => return Err(Malformed("negative serial number")),
            _ => return Err(Malformed("invalid serial number")),
        };
        if fields.value(SEQUENCE) != Some(algorithm) {
            return Err(Malformed("it names two signature algorithms"));
        }
        let issuer = Name::read(&mut fields).ok_or(Malformed("invalid issuer"))?;
        let validity = fields.nested(SEQUENCE).and_then(|mut it| time(&mut it).zip(time(&mut it)));
        let (not_before, not_after) = validity.ok_or(Malformed("invalid validity"))?;
        let subject = Name::read(&mut fields).ok_or(Malformed("invalid subject"))?;
        let key = fields.field(SEQUENCE).and_then(|it| Some((it, PublicKey::parse(it.value)?)));
        let (key_info, key) = key.ok_or(Malformed("invalid public key"))?;
        let extensions = match extensions(&mut fields).ok_or(Malformed("invalid extensions"))? {
            Some(_) if version < 3 => return Err(Malformed("only version 3 may have extensions")),
            Some(list) => Extensions::parse(list)?,
            None => Extensions::default(),
        };
        Ok(Self {
            der: der.into(),
            version,
            serial,
            issuer,
            subject,
            not_before,
            not_after,
            key_info: key_info.encoded.into(),
            key,
            extensions,
            signed: signed.encoded.into(),
            algorithm: Algorithm::parse(algorithm).ok_or(Malformed("invalid algorithm"))?,
            signature: signature.into(),
        })
    }

    pub(super) fn is_signed_by(&self, issuer: &Self) -> bool {
        issuer.key.verify(&self.algorithm, &self.signed, &self.signature).is_ok()
    }
}

fn version(fields: &mut Fields<'_>) -> Option<u64> {
    let Some(explicit) = fields.optional(constructed(0))? else { return Some(1) };
    Fields(explicit).optional_uint(INTEGER)?.filter(|number| *number < 3).map(|number| number + 1)
}

/// Skips the two unused unique identifiers and returns the extensions, which must be the last
/// field.
fn extensions<'a>(fields: &mut Fields<'a>) -> Option<Option<&'a [u8]>> {
    fields.optional(primitive(1))?;
    fields.optional(primitive(2))?;
    fields.optional(constructed(3)).filter(|_| fields.0.is_empty())
}

fn time(fields: &mut Fields<'_>) -> Option<i64> {
    let field = fields.any()?;
    parse_time(field.tag, str::from_utf8(field.value).ok()?)
}

/// Parses a time. Like Go, accepts an offset in place of the `Z`, and a UTCTime without seconds.
pub(super) fn parse_time(tag: u8, text: &str) -> Option<i64> {
    let (digits, zone) = text.split_at(text.find(|c: char| !c.is_ascii_digit())?);
    let century = if digits < "50" { "20" } else { "19" };
    let whole = match (tag, digits.len()) {
        (UTC_TIME, 10) => format!("{century}{digits}00"),
        (UTC_TIME, 12) => format!("{century}{digits}"),
        (GENERALIZED_TIME, 14) => digits.into(),
        _ => return None,
    };
    let offset = match (zone, zone.len()) {
        ("Z", _) => Offset::UTC,
        (_, 5) => strtime::parse("%z", zone).ok()?.offset()?,
        _ => return None,
    };
    let time = DateTime::strptime("%Y%m%d%H%M%S", whole).ok()?;
    // A `Timestamp` cannot hold the last day of 9999, which RFC 5280 uses for "no expiry".
    Some(time.duration_since(offset.to_datetime(jiff::Timestamp::UNIX_EPOCH)).as_secs())
}
