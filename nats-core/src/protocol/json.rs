//! JSON parsing that follows Go's rules, since clients are tested against the Go server.

use alloc::string::String;
use alloc::vec::Vec;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

/// Reads an object whose keys may be in any letter case or repeated, and where `null` means absent.
pub(crate) fn from_object<T: DeserializeOwned>(json: &[u8]) -> Option<T> {
    let text = String::from_utf8_lossy(json);
    let object: Option<Map<String, Value>> = serde_json::from_str(&text).ok()?;
    let fields = object.into_iter().flatten().filter(|(_, value)| !value.is_null());
    let fields = fields.map(|(key, value)| (key.to_ascii_lowercase(), value));
    serde_json::from_value(fields.collect()).ok()
}

pub(crate) fn to_vec(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("wire types have string keys and infallible fields")
}

/// For `skip_serializing_if`, as Go's `omitempty`.
pub(crate) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
