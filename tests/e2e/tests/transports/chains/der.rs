//! DER encoding helpers that do no validation.

use yasna::models::ObjectIdentifier;

pub(super) const NULL: &[u8] = &[5, 0];
pub(super) const TRUE: &[u8] = &[1, 1, 0xff];

pub(super) fn tagged(tag: u8, value: impl AsRef<[u8]>) -> Vec<u8> {
    let mut der = yasna::construct_der(|der| der.write_bytes(value.as_ref()));
    der[0] = tag;
    der
}

pub(super) fn sequence(fields: impl IntoIterator<Item = Vec<u8>>) -> Vec<u8> {
    tagged(0x30, Vec::from_iter(fields).concat())
}

pub(super) fn integer(value: u64) -> Vec<u8> {
    yasna::construct_der(|der| der.write_u64(value))
}

pub(super) fn bits(bytes: &[u8]) -> Vec<u8> {
    tagged(3, [&[0], bytes].concat())
}

pub(super) fn oid(dotted: &str) -> Vec<u8> {
    yasna::construct_der(|der| der.write_oid(&dotted.parse::<ObjectIdentifier>().unwrap()))
}
