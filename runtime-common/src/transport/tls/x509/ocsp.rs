//! OCSP requests and responses (RFC 6960).

use std::fmt;
use std::time::Duration;

use ring::digest::{self, SHA1_FOR_LEGACY_USE_ONLY};
use serde::{Deserialize, Serialize};
use x509_cert::der::asn1::AnyRef;
use x509_cert::der::{Encode, Tag};

use super::certificate::parse_time;
use super::der::{
    Fields, GENERALIZED_TIME, INTEGER, NULL, OCTET_STRING, OID, SEQUENCE, constructed, primitive,
};
use super::{Algorithm, Certificate, Hash};

const ENUMERATED: u8 = 0x0a;
/// 1.3.14.3.2.26
const SHA1: &[u8] = b"\x2b\x0e\x03\x02\x1a";
/// 1.3.6.1.5.5.7.48.1.1
const BASIC_RESPONSE: &[u8] = b"\x2b\x06\x01\x05\x05\x07\x30\x01\x01";
/// 1.3.6.1.5.5.7.3.9
const OCSP_SIGNING: &[u8] = b"\x2b\x06\x01\x05\x05\x07\x03\x09";
/// The most certificates in a response that are tried as its signer.
const MAX_SIGNERS: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Status {
    Good,
    Revoked,
    #[serde(other)]
    Unknown,
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Good => "good",
            Self::Revoked => "revoked",
            Self::Unknown => "unknown",
        })
    }
}

/// What a response says about one certificate. Its signature has been traced to the issuer.
#[derive(Debug)]
pub(crate) struct Response {
    pub(crate) der: Vec<u8>,
    pub(crate) status: Status,
    /// Unix time in seconds.
    pub(crate) this_update: i64,
    /// Unix time in seconds.
    pub(crate) next_update: Option<i64>,
    /// Whether the signer is the issuer, or has a valid certificate with the usage `OCSPSigning`.
    /// If not, any holder of a certificate from that issuer could have signed the response.
    pub(crate) is_authorized: bool,
}

/// The request for the status of `certificate`. It identifies the issuer by SHA-1, which is the one
/// hash that all responders know.
pub(crate) fn request(certificate: &Certificate, issuer: &Certificate) -> Vec<u8> {
    let field = |tag, value: &[u8]| {
        let encoded = AnyRef::new(tag, value).and_then(|field| field.to_der());
        encoded.expect("a part of a parsed certificate has a valid length")
    };
    let hash =
        |bytes| field(Tag::OctetString, digest::digest(&SHA1_FOR_LEGACY_USE_ONLY, bytes).as_ref());
    let id = [
        field(Tag::Sequence, &[&field(Tag::ObjectIdentifier, SHA1), NULL].concat()),
        hash(&issuer.subject.encoded),
        hash(key_bits(issuer)),
        field(Tag::Integer, &certificate.serial),
    ];
    // CertID, Request, requestList, TBSRequest and OCSPRequest.
    (0..5).fold(id.concat(), |inner, _| field(Tag::Sequence, &inner))
}

impl Response {
    /// Finds the status of `certificate` in `der`. `now` is Unix time in seconds.
    pub(crate) fn parse(
        der: &[u8],
        certificate: &Certificate,
        issuer: &Certificate,
        now: i64,
    ) -> Result<Self, &'static str> {
        const MALFORMED: &str = "malformed response";
        let mut fields = Fields::from_sequence(der).ok_or(MALFORMED)?;
        match fields.value(ENUMERATED).ok_or(MALFORMED)? {
            [0] => {}
            [1] => return Err("the responder answers: malformed request"),
            [2] => return Err("the responder answers: internal error"),
            [3] => return Err("the responder answers: try later"),
            [5] => return Err("the responder answers: signature required"),
            [6] => return Err("the responder answers: unauthorized"),
            _ => return Err(MALFORMED),
        }
        let signed = Signed::read(fields).ok_or(MALFORMED)?;
        let is_authorized = signed.check_signer(issuer, now)?;
        let mut statuses = signed.statuses().ok_or(MALFORMED)?.into_iter();
        let (_, rest) = statuses
            .find(|(id, _)| identifies(*id, certificate, issuer) == Some(true))
            .ok_or("the response is about another certificate")?;
        Self::read_status(rest, der, is_authorized).ok_or(MALFORMED)
    }

    /// Reads the fields of a SingleResponse that follow the CertID.
    fn read_status(mut fields: Fields<'_>, der: &[u8], is_authorized: bool) -> Option<Self> {
        let status = match fields.any()?.tag {
            tag if tag == primitive(0) => Status::Good,
            tag if tag == constructed(1) => Status::Revoked,
            tag if tag == primitive(2) => Status::Unknown,
            _ => return None,
        };
        let this_update = time(&mut fields)?;
        let next_update = match fields.optional(constructed(0))? {
            Some(explicit) => Some(time(&mut Fields(explicit))?),
            None => None,
        };
        // No extension is handled, so none may be critical.
        if let Some(extensions) = fields.optional(constructed(1))? {
            Fields::from_sequence(extensions)?.each(|list| {
                let mut extension = list.nested(SEQUENCE)?;
                extension.value(OID)?;
                extension.flag().filter(|is_critical| !is_critical)
            })?;
        }
        Some(Self { der: der.into(), status, this_update, next_update, is_authorized })
    }

    /// Whether `now` is within `skew` of the period of validity, which lasts for `ttl` if the
    /// response names no end.
    pub(crate) fn is_current(&self, now: i64, skew: Duration, ttl: Duration) -> bool {
        let (now, skew) = (now as f64, skew.as_secs_f64());
        let start = self.this_update as f64;
        let end = self.next_update.map_or(start + ttl.as_secs_f64(), |end| end as f64);
        start <= now + skew && now - skew < end
    }
}

/// A BasicOCSPResponse whose signature has not been checked.
struct Signed<'a> {
    /// The complete encoding of the ResponseData.
    data: &'a [u8],
    algorithm: Algorithm,
    signature: &'a [u8],
    certificates: Vec<&'a [u8]>,
}

impl<'a> Signed<'a> {
    fn read(mut response: Fields<'a>) -> Option<Self> {
        let mut typed = response.nested(constructed(0))?.nested(SEQUENCE)?;
        typed.value(OID).filter(|oid| *oid == BASIC_RESPONSE)?;
        let mut fields = Fields::from_sequence(typed.value(OCTET_STRING)?)?;
        Some(Self {
            data: fields.field(SEQUENCE)?.encoded,
            algorithm: Algorithm::parse(fields.value(SEQUENCE)?)?,
            signature: fields.bit_string()?,
            certificates: match fields.optional(constructed(0))? {
                Some(list) => Fields::from_sequence(list)?.each(|it| Some(it.any()?.encoded))?,
                None => Vec::new(),
            },
        })
    }

    /// Checks that the signer is `issuer` or has a certificate from it. Returns whether the signer
    /// is authorized.
    fn check_signer(&self, issuer: &Certificate, now: i64) -> Result<bool, &'static str> {
        let has_signed = |signer: &Certificate| {
            signer.key.verify(&self.algorithm, self.data, self.signature).is_ok()
        };
        if matches!(self.algorithm, Algorithm::Unsupported(_)) {
            return Err("the response is signed with an algorithm that is not accepted");
        } else if has_signed(issuer) {
            return Ok(true);
        }
        let listed = self.certificates.iter().take(MAX_SIGNERS);
        let signer = (listed.filter_map(|der| Certificate::parse(der).ok()))
            .find(|signer| signer.is_signed_by(issuer) && has_signed(signer))
            .ok_or("the response is not signed by the certificate's issuer or its responder")?;
        let mut usages = signer.extensions.extended_key_usages.iter().flatten();
        Ok(usages.any(|usage| usage == OCSP_SIGNING)
            && (signer.not_before..=signer.not_after).contains(&now))
    }

    /// The fields of each SingleResponse's CertID, and the fields after it.
    fn statuses(&self) -> Option<Vec<(Fields<'a>, Fields<'a>)>> {
        let mut data = Fields::from_sequence(self.data)?;
        let (_version, _responder) = (data.optional(constructed(0))?, data.any()?);
        let _produced_at = data.value(GENERALIZED_TIME)?;
        data.nested(SEQUENCE)?.each(|list| {
            let mut single = list.nested(SEQUENCE)?;
            Some((single.nested(SEQUENCE)?, single))
        })
    }
}

/// Whether a CertID has the serial number of `certificate` and the key of `issuer`.
fn identifies(mut id: Fields<'_>, certificate: &Certificate, issuer: &Certificate) -> Option<bool> {
    let key_hash = match Hash::read(&mut { id }) {
        Some(hash) => hash.digest(key_bits(issuer)),
        None => digest::digest(&SHA1_FOR_LEGACY_USE_ONLY, key_bits(issuer)),
    };
    let (_algorithm, _name_hash) = (id.any()?, id.any()?);
    Some(id.value(OCTET_STRING)? == key_hash.as_ref() && id.value(INTEGER)? == certificate.serial)
}

/// The public key, without its algorithm.
fn key_bits(certificate: &Certificate) -> &[u8] {
    let bits = Fields::from_sequence(&certificate.key_info)
        .and_then(|mut fields| fields.any().and_then(|_| fields.bit_string()));
    bits.expect("a parsed certificate has a key")
}

/// Reads a GeneralizedTime, and drops any fraction of a second.
fn time(fields: &mut Fields<'_>) -> Option<i64> {
    let text = str::from_utf8(fields.value(GENERALIZED_TIME)?).ok()?;
    let (whole, rest) = text.split_once('.').unwrap_or((text, ""));
    let zone = rest.trim_start_matches(|c: char| c.is_ascii_digit());
    parse_time(GENERALIZED_TIME, &[whole, zone].concat())
}

#[cfg(test)]
mod tests {
    use rcgen::{CertificateParams, CertifiedIssuer, KeyPair, PKCS_ECDSA_P256_SHA256, SigningKey};

    use super::*;

    fn field(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
        AnyRef::new(tag.try_into().unwrap(), &parts.concat()).unwrap().to_der().unwrap()
    }

    #[test]
    fn corrupted_or_truncated_response_is_rejected() {
        let key = || KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256).unwrap();
        let ca = CertifiedIssuer::self_signed(CertificateParams::default(), key()).unwrap();
        let certificate = CertificateParams::default().signed_by(&key(), &ca).unwrap();
        let [certificate, issuer] =
            [certificate.der(), ca.der()].map(|der| Certificate::parse(der).unwrap());

        let request = request(&certificate, &issuer);
        let id = (0..4).fold(&request[..], |outer, _| Fields::from_sequence(outer).unwrap().0);
        let time = field(GENERALIZED_TIME, &[b"19700101000100.25Z"]);
        let statuses = field(SEQUENCE, &[&field(SEQUENCE, &[id, b"\x80\0", &time])]);
        let data = field(SEQUENCE, &[b"\xa2\x02\x04\0", &time, &statuses]);
        let algorithm = b"\x30\x0a\x06\x08\x2a\x86\x48\xce\x3d\x04\x03\x02";
        let signature = field(0x03, &[&[0], &ca.key().sign(&data).unwrap()]);
        let basic = field(OCTET_STRING, &[&field(SEQUENCE, &[&data, algorithm, &signature])]);
        let typed = field(SEQUENCE, &[&field(OID, &[BASIC_RESPONSE]), &basic]);
        let der = field(SEQUENCE, &[b"\x0a\x01\0", &field(constructed(0), &[&typed])]);

        let parse = |der: &[u8]| Response::parse(der, &certificate, &issuer, 0);
        let Response { status, this_update, next_update, .. } = parse(&der).unwrap();
        assert_eq!((status, this_update, next_update), (Status::Good, 60, None));
        for at in 0..der.len() {
            assert!(parse(&der[..at]).is_err());
            for flipped in [0x01, 0x80] {
                let mut changed = der.clone();
                changed[at] ^= flipped;
                assert!(parse(&changed).is_err(), "byte {at}");
            }
        }
    }
}
