//! The extensions of a certificate that verification depends on.

use std::collections::HashSet;
use std::net::IpAddr;

use super::certificate::Malformed;
use super::der::{
    BIT_STRING, Fields, INTEGER, OCTET_STRING, OID, SEQUENCE, constructed, oid_text, primitive,
};
use super::name::{Name, ascii};
use super::name_constraints::NameConstraints;
use super::policy::Policies;

/// The tags of the kinds of GeneralName.
pub(super) const EMAIL: u8 = primitive(1);
pub(super) const DNS_NAME: u8 = primitive(2);
pub(super) const DIRECTORY_NAME: u8 = constructed(4);
pub(super) const URI: u8 = primitive(6);
pub(super) const IP_ADDRESS: u8 = primitive(7);

/// 1.3.6.1.5.5.7.1.1
const AUTHORITY_INFO_ACCESS: &[u8] = b"\x2b\x06\x01\x05\x05\x07\x01\x01";
/// 1.3.6.1.5.5.7.1.24
const TLS_FEATURE: &[u8] = b"\x2b\x06\x01\x05\x05\x07\x01\x18";
/// 1.3.6.1.5.5.7.48.1
const OCSP_ACCESS: &[u8] = b"\x2b\x06\x01\x05\x05\x07\x30\x01";

/// The parsed extensions. A field is `None` or empty if its extension is absent.
#[derive(Debug, Default)]
pub(crate) struct Extensions {
    /// The `cA` flag of the basic constraints.
    pub(super) is_ca: Option<bool>,
    /// The `pathLenConstraint` of the basic constraints.
    pub(super) max_path_length: Option<u64>,
    /// Whether the key usage has `keyCertSign`.
    pub(super) signs_certificates: Option<bool>,
    /// The object identifiers of the extended key usage.
    pub(super) extended_key_usages: Option<Vec<Vec<u8>>>,
    pub(crate) names: AlternativeNames,
    pub(super) name_constraints: Option<NameConstraints>,
    pub(super) policies: Policies,
    pub(super) key_id: Option<Vec<u8>>,
    pub(super) issuer_key_id: Option<Vec<u8>>,
    /// The `http` and `https` URLs of the OCSP responders.
    pub(crate) ocsp_urls: Vec<String>,
    /// Whether the TLS features include `status_request`.
    pub(crate) must_staple: bool,
    /// The OID of the first critical extension that is not fully supported.
    pub(super) unhandled: Option<String>,
}

/// The subject alternative names.
#[derive(Debug, Default)]
pub(crate) struct AlternativeNames {
    /// The DER-encoded extension value. Empty if the extension is absent.
    pub(super) encoded: Vec<u8>,
    pub(crate) emails: Vec<String>,
    pub(crate) dns_names: Vec<String>,
    pub(crate) uris: Vec<String>,
    pub(super) addresses: Vec<IpAddr>,
    pub(super) directory_names: Vec<Name>,
}

impl Extensions {
    pub(super) fn parse(encoded: &[u8]) -> Result<Self, Malformed> {
        let list = Fields::from_sequence(encoded).and_then(|list| {
            list.each(|list| {
                let mut fields = list.nested(SEQUENCE)?;
                Some((fields.value(OID)?, fields.flag()?, fields.value(OCTET_STRING)?))
            })
        });
        let (mut extensions, mut seen) = (Self::default(), HashSet::new());
        for (oid, is_critical, value) in list.ok_or(Malformed("invalid extensions"))? {
            if !seen.insert(oid) {
                return Err(Malformed("it has an extension twice"));
            }
            if !extensions.read(oid, value)? && is_critical {
                extensions.unhandled.get_or_insert_with(|| oid_text(oid));
            }
        }
        Ok(extensions)
    }

    /// Parses one extension into `self`. Returns whether the extension may be marked critical.
    fn read(&mut self, oid: &[u8], value: &[u8]) -> Result<bool, Malformed> {
        const STATUS_REQUEST: &[u8] = &[5];
        if oid == AUTHORITY_INFO_ACCESS {
            self.read_ocsp_urls(value).ok_or(Malformed("invalid authority information access"))?;
        } else if oid == TLS_FEATURE {
            let features =
                Fields::from_sequence(value).and_then(|it| it.each(|it| it.value(INTEGER)));
            self.must_staple = features.is_some_and(|features| features.contains(&STATUS_REQUEST));
        }
        // The standard extensions are under 2.5.29.
        let [0x55, 0x1d, number] = *oid else { return Ok(false) };
        let (read, problem) = match number {
            14 => (self.read_key_id(value).map(|()| false), "invalid subject key identifier"),
            15 => (self.read_key_usage(value).map(|()| true), "invalid key usage"),
            17 => (self.names.read(value), "invalid subject alternative name"),
            19 => (self.read_basic_constraints(value).map(|()| true), "invalid basic constraints"),
            30 => (self.read_name_constraints(value), "invalid name constraints"),
            // CRL distribution points. Like the Go server, natsd reads no revocation lists.
            31 => return Ok(true),
            32 => (self.policies.read_list(value).map(|()| true), "invalid certificate policies"),
            33 => (self.policies.read_mappings(value).map(|()| true), "invalid policy mappings"),
            35 => {
                (self.read_issuer_key_id(value).map(|()| false), "invalid authority key identifier")
            }
            36 => (self.policies.read_limits(value).map(|()| true), "invalid policy constraints"),
            37 => {
                (self.read_extended_key_usage(value).map(|()| true), "invalid extended key usage")
            }
            54 => (self.policies.read_any_limit(value).map(|()| true), "invalid inhibitAnyPolicy"),
            _ => return Ok(false),
        };
        read.ok_or(Malformed(problem))
    }

    fn read_ocsp_urls(&mut self, value: &[u8]) -> Option<()> {
        for mut access in Fields::from_sequence(value)?.each(|list| list.nested(SEQUENCE))? {
            let is_ocsp = access.value(OID)? == OCSP_ACCESS;
            let url = access.value(URI).filter(|_| is_ocsp).and_then(ascii);
            self.ocsp_urls.extend(url.filter(|url| {
                let scheme = url.split_once("://").map(|(scheme, _)| scheme.to_ascii_lowercase());
                matches!(scheme.as_deref(), Some("http" | "https"))
            }));
        }
        Some(())
    }

    fn read_key_id(&mut self, value: &[u8]) -> Option<()> {
        self.key_id = Some(Fields(value).value(OCTET_STRING)?.into());
        Some(())
    }

    fn read_issuer_key_id(&mut self, value: &[u8]) -> Option<()> {
        self.issuer_key_id = Fields::from_sequence(value)?.optional(primitive(0))?.map(Vec::from);
        Some(())
    }

    fn read_key_usage(&mut self, value: &[u8]) -> Option<()> {
        const KEY_CERT_SIGN: u8 = 0x80 >> 5;
        let (_unused_bits, bits) = Fields(value).value(BIT_STRING)?.split_first()?;
        self.signs_certificates = Some(bits.first().is_some_and(|it| it & KEY_CERT_SIGN != 0));
        Some(())
    }

    fn read_basic_constraints(&mut self, value: &[u8]) -> Option<()> {
        let mut fields = Fields::from_sequence(value)?;
        (self.is_ca, self.max_path_length) = (Some(fields.flag()?), fields.optional_uint(INTEGER)?);
        Some(())
    }

    fn read_extended_key_usage(&mut self, value: &[u8]) -> Option<()> {
        let extended_key_usages =
            Fields::from_sequence(value)?.each(|it| it.value(OID).map(Vec::from))?;
        // Go treats an empty list as no restriction.
        self.extended_key_usages = Some(extended_key_usages).filter(|list| !list.is_empty());
        Some(())
    }

    fn read_name_constraints(&mut self, value: &[u8]) -> Option<bool> {
        Some(self.name_constraints.insert(NameConstraints::parse(value)?).may_be_critical())
    }
}

impl AlternativeNames {
    /// Parses the extension. Returns whether it has an email address, DNS name, URI or IP address.
    fn read(&mut self, value: &[u8]) -> Option<bool> {
        self.encoded = value.into();
        for name in Fields::from_sequence(value)?.each(Fields::any)? {
            match name.tag {
                EMAIL => self.emails.push(ascii(name.value)?),
                DNS_NAME => self.dns_names.push(ascii(name.value)?),
                URI => self.uris.push(ascii(name.value)?),
                IP_ADDRESS => self.addresses.push(address(name.value)?),
                DIRECTORY_NAME => self.directory_names.push(Name::read(&mut Fields(name.value))?),
                _ => {}
            }
        }
        let texts = [&self.emails, &self.dns_names, &self.uris];
        Some(!self.addresses.is_empty() || texts.iter().any(|names| !names.is_empty()))
    }
}

pub(super) fn address(bytes: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    v4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}
