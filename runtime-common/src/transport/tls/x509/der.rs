//! Reads DER field by field.
//!
//! The structs of `x509-cert` do not keep the signed bytes, and reject certificates that Go
//! accepts: those with a long serial number, a long object identifier, or a date before 1970.

use x509_cert::der::asn1::AnyRef;
use x509_cert::der::{self, Decode, Reader, SliceReader};

pub(crate) const BOOLEAN: u8 = 0x01;
pub(crate) const INTEGER: u8 = 0x02;
pub(crate) const BIT_STRING: u8 = 0x03;
pub(crate) const OCTET_STRING: u8 = 0x04;
pub(crate) const OID: u8 = 0x06;
pub(crate) const UTC_TIME: u8 = 0x17;
pub(crate) const GENERALIZED_TIME: u8 = 0x18;
pub(crate) const SEQUENCE: u8 = 0x30;
pub(crate) const SET: u8 = 0x31;
/// The complete encoding of NULL.
pub(crate) const NULL: &[u8] = &[0x05, 0x00];

/// The context-specific tag `[number]` of a primitive field.
pub(crate) const fn primitive(number: u8) -> u8 {
    0x80 | number
}

/// The context-specific tag `[number]` of a constructed field.
pub(crate) const fn constructed(number: u8) -> u8 {
    0xa0 | number
}

/// One tag, length and value.
#[derive(Clone, Copy)]
pub(crate) struct Field<'a> {
    pub(crate) tag: u8,
    pub(crate) value: &'a [u8],
    /// The complete field, including the tag and the length.
    pub(crate) encoded: &'a [u8],
}

/// A reader over the remaining fields. Every method returns `None` for unexpected input.
#[derive(Clone, Copy)]
pub(crate) struct Fields<'a>(pub(crate) &'a [u8]);

impl<'a> Fields<'a> {
    /// The fields of a SEQUENCE, which must span all of `encoded`.
    pub(crate) fn from_sequence(encoded: &'a [u8]) -> Option<Self> {
        let mut outer = Self(encoded);
        outer.nested(SEQUENCE).filter(|_| outer.0.is_empty())
    }

    pub(crate) fn any(&mut self) -> Option<Field<'a>> {
        let mut reader = SliceReader::new(self.0).ok()?;
        let value = AnyRef::decode(&mut reader).ok()?.value();
        let encoded = self.0.split_off(..usize::try_from(reader.position()).ok()?)?;
        Some(Field { tag: encoded[0], value, encoded })
    }

    pub(crate) fn field(&mut self, tag: u8) -> Option<Field<'a>> {
        self.any().filter(|field| field.tag == tag)
    }

    pub(crate) fn value(&mut self, tag: u8) -> Option<&'a [u8]> {
        Some(self.field(tag)?.value)
    }

    pub(crate) fn nested(&mut self, tag: u8) -> Option<Self> {
        self.value(tag).map(Self)
    }

    /// The value of the next field, or `Some(None)` if there is no next field with `tag`.
    pub(crate) fn optional(&mut self, tag: u8) -> Option<Option<&'a [u8]>> {
        if self.0.first() == Some(&tag) { self.value(tag).map(Some) } else { Some(None) }
    }

    /// Reads an optional BOOLEAN that defaults to false.
    pub(crate) fn flag(&mut self) -> Option<bool> {
        match self.optional(BOOLEAN)? {
            None | Some([0x00]) => Some(false),
            Some([0xff]) => Some(true),
            Some(_) => None,
        }
    }

    /// Reads an optional non-negative INTEGER with `tag`. Returns `Some(None)` if it is absent.
    pub(crate) fn optional_uint(&mut self, tag: u8) -> Option<Option<u64>> {
        let Some(value) = self.optional(tag)? else { return Some(None) };
        AnyRef::new(der::Tag::Integer, value).ok()?.decode_as().ok().map(Some)
    }

    /// Reads a BIT STRING that has no unused bits.
    pub(crate) fn bit_string(&mut self) -> Option<&'a [u8]> {
        self.value(BIT_STRING)?.strip_prefix(&[0])
    }

    /// Calls `read` until no field is left. Each call must consume a field.
    pub(crate) fn each<T>(
        mut self,
        mut read: impl FnMut(&mut Self) -> Option<T>,
    ) -> Option<Vec<T>> {
        std::iter::from_fn(|| (!self.0.is_empty()).then(|| read(&mut self))).collect()
    }
}

/// An object identifier in dotted form, or in hex if it cannot be decoded. Distinct encodings give
/// distinct texts, so a subject attribute cannot be mistaken for one of another type.
pub(crate) fn oid_text(oid: &[u8]) -> String {
    let arcs = oid.split_inclusive(|byte| byte & 0x80 == 0).map(|digits| {
        let is_minimal = digits[0] != 0x80 && digits[digits.len() - 1] & 0x80 == 0;
        let append = |arc: u128, digit: &u8| Some(arc.checked_mul(128)? | u128::from(digit & 0x7f));
        digits.iter().try_fold(0, append).filter(|_| is_minimal)
    });
    match arcs.collect::<Option<Vec<_>>>().as_deref() {
        Some([joined, rest @ ..]) => {
            let first = (joined / 40).min(2);
            let arcs = [first, joined - 40 * first].into_iter().chain(rest.iter().copied());
            Vec::from_iter(arcs.map(|arc| arc.to_string())).join(".")
        }
        _ => oid.iter().map(|byte| format!("{byte:02x}")).collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::oid_text;

    #[test]
    fn other_oid_encodings_differ_from_the_common_name_oid() {
        assert_eq!(oid_text(b"\x55\x04\x03"), "2.5.4.3");
        assert_eq!(oid_text(b"\x55\x04\x90\x80\x80\x80\x03"), "2.5.4.4294967299");
        assert_eq!(oid_text(b"\x55\x04\x80\x03"), "55048003");
        assert_eq!(oid_text(b"\x55\x04\x83"), "550483");
    }
}
