//! Distinguished names.

use std::sync::{Arc, OnceLock};

use x509_cert::attr::AttributeTypeAndValue;
use x509_cert::der::Decode;

use super::der::{Field, Fields, OID, SEQUENCE, SET, oid_text};

/// 1.2.840.113549.1.9.1
const EMAIL_ADDRESS: &[u8] = b"\x2a\x86\x48\x86\xf7\x0d\x01\x09\x01";

/// A name in normalized form: the attribute types and values of each relative distinguished name.
pub(super) type NormalizedName = Vec<Vec<(Vec<u8>, String)>>;

/// A subject or an issuer.
#[derive(Debug)]
pub(crate) struct Name {
    /// The DER encoding. As in Go, issuers are looked up by these exact bytes.
    pub(crate) encoded: Vec<u8>,
    /// The relative distinguished names, in the certificate's order.
    pub(crate) parts: Vec<Vec<Attribute>>,
    text: OnceLock<Arc<str>>,
}

#[derive(Debug)]
pub(crate) struct Attribute {
    pub(crate) oid: Vec<u8>,
    pub(crate) value: String,
    encoded: Vec<u8>,
}

impl Name {
    pub(super) fn read(fields: &mut Fields<'_>) -> Option<Self> {
        let name = fields.field(SEQUENCE)?;
        let attribute = |part: &mut Fields<'_>| {
            let whole = part.field(SEQUENCE)?;
            let mut pair = Fields(whole.value);
            let (oid, value) = (pair.value(OID)?.into(), text(pair.any()?)?);
            Some(Attribute { oid, value, encoded: whole.encoded.into() })
        };
        let parts = Fields(name.value).each(|parts| parts.nested(SET)?.each(attribute))?;
        Some(Self { encoded: name.encoded.into(), parts, text: OnceLock::new() })
    }

    /// The name in RFC 4514 form.
    pub(crate) fn text(&self) -> &Arc<str> {
        self.text.get_or_init(|| {
            let parts = self.parts.iter().rev();
            let parts = parts.map(|it| Vec::from_iter(it.iter().map(Attribute::text)).join("+"));
            Vec::from_iter(parts).join(",").into()
        })
    }

    pub(super) fn emails(&self) -> impl Iterator<Item = &str> {
        self.parts.iter().flatten().filter(|it| it.oid == EMAIL_ADDRESS).map(|it| &*it.value)
    }

    /// Normalizes the name for comparison. Case, repeated whitespace and the order of attributes
    /// within a relative distinguished name are ignored.
    pub(super) fn normalized(&self) -> NormalizedName {
        let fold = |Attribute { oid, value, .. }: &Attribute| {
            (oid.clone(), value.split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase())
        };
        let mut parts: Vec<Vec<_>> =
            self.parts.iter().map(|part| part.iter().map(fold).collect()).collect();
        parts.iter_mut().for_each(|part| part.sort());
        parts
    }
}

impl Attribute {
    fn text(&self) -> String {
        match AttributeTypeAndValue::from_der(&self.encoded) {
            Ok(attribute) => attribute.to_string(),
            Err(_) => format!("{}={:?}", oid_text(&self.oid), self.value),
        }
    }
}

/// Decodes an attribute value. Invalid text returns `None`, since lossy decoding could make two
/// names equal. A value that is not a string is returned in hex, as in RFC 4514.
fn text(Field { tag, value, encoded }: Field<'_>) -> Option<String> {
    const UTF8: u8 = 0x0c;
    const NUMERIC: u8 = 0x12;
    const PRINTABLE: u8 = 0x13;
    const TELETEX: u8 = 0x14;
    const IA5: u8 = 0x16;
    const BMP: u8 = 0x1e;
    match (tag, value.as_chunks()) {
        (UTF8, _) => String::from_utf8(value.into()).ok(),
        (NUMERIC | PRINTABLE | IA5, _) => ascii(value),
        (TELETEX, _) => Some(value.iter().copied().map(char::from).collect()),
        (BMP, (units, [])) => {
            let units = units.iter().copied().map(u16::from_be_bytes);
            char::decode_utf16(units).map(Result::ok).collect()
        }
        (BMP, _) => None,
        _ => Some(encoded.iter().fold("#".into(), |text, byte| text + &format!("{byte:02x}"))),
    }
}

pub(super) fn ascii(bytes: &[u8]) -> Option<String> {
    str::from_utf8(bytes).ok().filter(|text| text.is_ascii()).map(String::from)
}
